"""Every run that a release left behind, finished or not, ends where that release would have.

make_runs.py froze those in v1/, and make_v2.py those in v2/, whose names here begin with "v2-".
`expected.json` has the checkpoint's phase and rounds, the answer that the release reached from it,
and its answer after a refinement.
"""

import csv
import json
import logging
import re
import runpy
import shutil
from copy import deepcopy
from pathlib import Path

import numpy as np
import pytest
import yaml
import zarr
from run_support import angles_from, assert_is_sphere_mean, command, read_result  # noqa: F401

import georce
from georce.pipeline.result import STATUSES

V1, V2 = (Path(__file__).parent / version for version in ("v1", "v2"))
RECORDS = {each: json.loads((each / "runs/expected.json").read_text()) for each in (V1, V2)}
EXPECTED = RECORDS[V1] | {f"v2-{name}": record for name, record in RECORDS[V2].items()}
CLUSTERED = [name for name in EXPECTED if re.match("v2-(done-)?clusters", name)]
FAILING = [name for name in EXPECTED if name.startswith("v2-failing")]
FINISHED = [name for name, record in EXPECTED.items() if record["phase"] == "done"]
UNFINISHED = [name for name in EXPECTED if name not in FINISHED + FAILING]
REFINABLE = [name for name in FINISHED if "refine" in EXPECTED[name]]
IN_BOTH = {"seed", "survey", "curvature", "adaptive", "finish", "statistics", "hessian", "paper"}
PHASES = {
    V1: IN_BOTH | {"rivals"},
    V2: IN_BOTH | {"newton", "proof", "multistart", "lloyd", "means", "labels"},
}
# What is known of a minimum, from the least to the most.
MINIMA = (None, "local", "searched", "proved")
# A confidence region rests on a Hessian from differences over 3% of the spread.
HESSIAN_ERROR = 5e-3


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    """One copy for all tests, so that each file is ingested once."""
    folder = shutil.copytree(V1 / "runs", tmp_path_factory.mktemp("frozen") / "runs")
    for path in (V2 / "runs").iterdir():
        if path.is_dir():
            shutil.copytree(path, folder / f"v2-{path.name}")
        else:
            shutil.copy(path, folder)
    np.save(folder / "many.npy", runpy.run_path(V1 / "inputs.py")["many_places"]())
    return folder


@pytest.fixture
def thaw(inputs, tmp_path, caplog):
    """Gives a fresh copy of a run. A warning would mean that its checkpoint was passed over."""
    yield lambda name: shutil.copytree(inputs / name, inputs / f"{name}-{tmp_path.name}")
    records = caplog.get_records("call")
    assert not [each for each in records if each.name == "georce" and each.levelno > logging.INFO]


def in_both(*names):
    return [*names, *(f"v2-{name}" for name in names)]


WITH_RESULTS = [*in_both("done-with-statistics", "done-grouped-from-a-store"), "v2-done-clusters"]


def history(folder):
    with (folder / "history.csv").open() as file:
        return [(row["round"], row["time"], row["energy"]) for row in csv.DictReader(file)]


def towns(inputs):
    return np.genfromtxt(inputs / "towns.csv", delimiter=",", skip_header=1, usecols=(2, 3))


def widening(inputs, country):
    """The release's regions were too small by this factor, for these uneven weights."""
    with (inputs / "towns.csv").open() as file:
        rows = [row for place, row in enumerate(csv.DictReader(file)) if place != 20]
    shares = np.array([float(row["people"]) for row in rows if row["country"] == country])
    squares, cubes = (((shares / shares.sum()) ** power).sum() for power in (2, 3))
    return np.sqrt((1 - squares) / (1 - 2 * cubes / squares + squares))


def as_array(mean):
    """JSON has a complex mean in two parts."""
    return np.add(mean["real"], 1j * np.array(mean["imag"])) if isinstance(mean, dict) else mean


def separation(manifold, a, b):
    """The distance between two near points or, where that would take a geodesic, a lower bound."""
    if manifold == "product":
        return np.hypot(2 * separation("sphere", a[:2], b[:2]), 0.01 * (a[2] - b[2]))
    if manifold == "sphere":
        return angles_from(a, [b])[0]
    if manifold == "spd":
        return np.linalg.norm(np.log(np.linalg.eigvals(np.linalg.solve(a, as_array(b))).real))
    # The wind adds at most 1 to a speed of 1.5, and the decoder only stretches.
    return np.linalg.norm(np.subtract(a, b)) / (2.5 if manifold == "euclidean" else 1)


def in_the_order_of(result, answer):
    """A run that has yet to choose its centres may number them otherwise."""
    frozen = answer["means"]
    centres = [each["mean"] for each in frozen]
    places = [angles_from(group.mean, centres).argmin() for group in result.groups]
    assert sorted(places) == list(range(len(frozen)))
    return answer | {"means": [frozen[old] | {"label": str(new)} for new, old in enumerate(places)]}


def assert_is_answer(result, answer, folder):
    tol = yaml.safe_load((folder / "config.yaml").read_text())["solver"]["tol"]
    # The release let a group without weight, which has no mean, decide the status of all.
    has_mean = [each["status"] for each in answer["means"] if each["variance"] is not None]
    assert result.status == max(has_mean, key=STATUSES.index), result.reason
    for found, frozen in zip(result.groups or [result], answer["means"], strict=True):
        assert (getattr(found, "label", None), found.status) == (frozen["label"], frozen["status"])
        if "minimum" in frozen:  # version 1 recorded neither
            assert MINIMA.index(found.minimum) >= MINIMA.index(frozen["minimum"])
            assert found.n_points == frozen["n_points"]
        if frozen["variance"] is None:
            assert np.isnan(found.mean).all()
            continue
        assert found.variance == pytest.approx(frozen["variance"], rel=2 * tol)
        allowed = tol * np.sqrt(frozen["variance"])
        if found.status == "converged":  # the frozen mean is not the exact one either
            assert found.error_estimate <= tol * np.sqrt(found.variance)
            allowed += frozen["error_estimate"]
        # The only tie is between the poles, and either will do.
        pair = found.mean, frozen["mean"]
        pair = np.abs(pair) if found.status == "not_unique" else pair
        assert separation(result.manifold, *pair) <= allowed
    assert_has_details(result, answer)


def assert_has_details(result, answer):
    for name in ("pga", "confidence", "outliers", "paper", "clusters"):
        assert (getattr(result, name) is None) == (name not in answer)
    for name in answer.keys() & {"n_points", "n_skipped"}:
        assert getattr(result, name) == answer[name], name
    if "clusters" in answer:
        assert result.clusters == pytest.approx(answer["clusters"], rel=1e-5)
    for name, key, rtol in (("pga", "variances", 1e-5), ("confidence", "semi_axes", HESSIAN_ERROR)):
        if name in answer:
            pair = getattr(result, name), answer[name]
            for found, frozen in zip(*pair, strict=True) if result.groups else [pair]:
                assert (found is None) == (frozen is None)  # too few rows have no region
                if frozen is not None:
                    np.testing.assert_allclose(found[key], frozen[key], rtol=rtol)
    if "outliers" in answer:
        assert result.outliers == [pytest.approx(each, rel=1e-5) for each in answer["outliers"]]
    if "paper" in answer:
        assert result.paper == pytest.approx(answer["paper"], rel=1e-5)


@pytest.mark.parametrize("version", RECORDS, ids=lambda version: version.name)
def test_every_phase_and_every_folder_is_covered(version):
    records = RECORDS[version].values()
    assert {record["phase"] for record in records} == PHASES[version] | {"done"}
    assert {record["phase"] for record in records if record["batches_done"]} == PHASES[version]
    assert {path.parent.name for path in version.glob("runs/*/georce.json")} == set(
        RECORDS[version]
    )


@pytest.mark.parametrize("name", UNFINISHED)
def test_an_unfinished_run_goes_on_to_the_same_mean(thaw, name):
    folder = thaw(name)
    before = history(folder)
    result = georce.resume(folder)
    answer = EXPECTED[name]["answer"]
    if name.startswith("v2-clusters-seed"):
        answer = in_the_order_of(result, answer)
    assert_is_answer(result, answer, folder)
    assert result.rounds >= EXPECTED[name]["rounds"]
    # A run that began afresh would have rounds of today's date.
    assert history(folder)[: len(before)] == before


@pytest.mark.parametrize("result_file", ["kept", "deleted"])
@pytest.mark.parametrize("name", FINISHED)
def test_a_finished_run_keeps_its_result_without_another_round(thaw, name, result_file):
    folder = thaw(name)
    frozen, before = read_result(folder), history(folder)
    if result_file == "deleted":
        (folder / "result.json").unlink()
        (folder / "groups.parquet").unlink(missing_ok=True)
    result = georce.resume(folder)
    assert_is_answer(result, EXPECTED[name]["answer"], folder)
    assert history(folder) == before
    again = read_result(folder)
    if name == "done-with-a-weightless-group":  # it no longer counts among the worst
        frozen |= {
            "status": "converged",
            "error_estimate": max(g.error_estimate for g in result.groups if g.minimum),
        }
    for key in frozen.keys() - {
        "format_version",
        "reason",
        "pga",
        "confidence",
        "outliers",
        "clusters",
    }:
        if key in ("mean", "variance", "error_estimate") and frozen[key] is not None:
            pair = as_array(again[key]), as_array(frozen[key])
            np.testing.assert_allclose(*pair, rtol=1e-12, atol=1e-12, err_msg=key)
        else:
            assert again[key] == frozen[key], key


@pytest.mark.parametrize("name", REFINABLE)
def test_a_finished_run_can_be_refined(thaw, inputs, name):
    folder, record = thaw(name), deepcopy(EXPECTED[name])
    result = georce.resume(folder, record["refine"])
    if name in RECORDS[V1] and result.groups and result.confidence:
        for group, region in zip(result.groups, record["refined"]["confidence"], strict=True):
            region["semi_axes"] = widening(inputs, group.label) * np.array(region["semi_axes"])
    assert_is_answer(result, record["refined"], folder)
    assert result.rounds >= record["rounds"]


@pytest.mark.parametrize(
    "name",
    [
        *in_both("statistics-per-point", "hessian-mid-round", "done-with-statistics"),
        "v2-curves-statistics",
    ],
)
def test_every_row_has_its_distance(thaw, inputs, name):
    folder, places = thaw(name), towns(inputs)
    mean = georce.resume(folder).mean
    distances = zarr.open_group(folder / "points.zarr", mode="r")["distance"][:]
    # Row 7 has no weight, and row 20 is invalid.
    counted = np.delete(np.arange(len(places)), [7, 20])
    error = 1e-6 if "curves" in name else 1e-9  # a curve is solved only to the tolerance
    np.testing.assert_allclose(distances[counted], angles_from(mean, places[counted]), atol=error)
    assert np.isnan(distances[20])


@pytest.mark.parametrize("name", CLUSTERED)
def test_every_row_has_the_cluster_of_its_island(thaw, inputs, name):
    folder = thaw(name)
    groups = georce.resume(folder).groups
    stored = zarr.open_group(folder / "points.zarr", mode="r")
    clusters, distances = stored["cluster"][:], stored["distance"][:]
    table = np.genfromtxt(inputs / "islands.csv", delimiter=",", skip_header=1)
    islands, places, people = table[:, 0], table[:, 2:4], table[:, 4]
    assert (clusters[20], np.isnan(distances[20])) == (-1, True)  # the invalid row
    for island in range(3):
        rows = (islands == island) & np.isfinite(places[:, 0])
        (cluster,) = set(clusters[rows])
        mean = groups[cluster].mean
        assert_is_sphere_mean(mean, places[rows], people[rows])
        np.testing.assert_allclose(distances[rows], angles_from(mean, places[rows]), atol=1e-6)


@pytest.mark.filterwarnings("ignore:overflow")
@pytest.mark.parametrize("name", FAILING)
def test_a_row_without_a_geodesic_is_not_forgotten(thaw, name):
    folder = thaw(name)
    before = history(folder)
    result = georce.resume(folder)
    assert (result.status, result.n_points) == ("not_converged", 25)
    assert history(folder)[: len(before)] == before
    assert re.search(r"\b24\b", result.reason)  # the row's number


@pytest.mark.parametrize("name", in_both("done-out-of-rounds"))
def test_a_finished_run_takes_new_outputs(thaw, name):
    folder = thaw(name)
    outputs = {"output.pga": True, "output.confidence": 0.95, "output.per_point": True}
    result = georce.resume(folder, outputs | {"solver.max_rounds": 200})
    assert_is_answer(result, EXPECTED["done-with-statistics"]["answer"], folder)


@pytest.mark.parametrize("name", [*WITH_RESULTS, "v2-done-hermitian-grouped"])
def test_a_result_starts_a_new_run(inputs, tmp_path, name):
    folder = tmp_path / "new"
    keys = {"solver.init": inputs / name, "solver.max_rounds": 1, "output.dir": folder}
    result = georce.run(inputs / name / "config.yaml", keys)
    # One round from any other start would leave it far off.
    for found, frozen in zip(
        result.groups or [result], EXPECTED[name]["answer"]["means"], strict=True
    ):
        assert separation(result.manifold, found.mean, frozen["mean"]) < 2e-6


@pytest.mark.parametrize("name", WITH_RESULTS)
def test_a_result_gives_a_report(thaw, command, name):  # noqa: F811
    folder = thaw(name)
    assert command("report", folder).code == 0
    assert "converged" in (folder / "report.html").read_text().lower()


def test_changed_code_is_still_told_from_the_frozen_digest(thaw, inputs, tmp_path):
    edited = tmp_path / "decoder.py"
    edited.write_text((inputs / "decoder.py").read_text().replace("@ z", "@ (2 * z)"))
    with pytest.raises(georce.InputError, match="not the same"):
        georce.resume(thaw("done-decoder"), {"manifold.embedding": f"{edited}:decode"})
