"""The commands, as a user gives them."""
# ruff: noqa: F811

import csv
import errno
import io
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest
import zarr
from rich.console import Console
from run_support import (
    PLACES,
    UNTRACKED,
    angles_from,
    assert_is_sphere_mean,
    command,  # noqa: F401
    read_result,
    snapshot,
    write_places,
)

import georce
from georce.pipeline.cli.display import Display
from georce.solver.protocol import Progress

RUN = ["run", *PLACES, *UNTRACKED]


def test_help_and_version_load_nothing_heavy():
    script = (
        "import sys; from georce.pipeline.cli.commands import app\n"
        "for flags in ['--help'], ['run', '-h'], ['--version']: app(flags, standalone_mode=False)\n"
        "print({'numpy', 'jax', 'yaml', 'ray', 'mlflow'} & set(sys.modules))"
    )
    printed = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert printed.endswith(f"georce {georce.__version__}\nset()\n")
    assert "--group-by" in printed


def test_a_run_prints_a_summary_and_fills_its_folder(command):
    points, weights, _ = write_places()
    code, summary, progress = command(*RUN, "--weights", "People")
    result = read_result("runs/places")
    assert code == 0
    assert_is_sphere_mean(result["mean"], points, weights)
    squares = angles_from(result["mean"], points) ** 2
    assert result["variance"] == pytest.approx(np.average(squares, weights=weights), rel=1e-5)
    assert (result["n_points"], result["mlflow_run_id"]) == (300, None)
    for expected in ("Converged.", f"lat = {result['mean'][0]:.8g}", "lat, lon", "runs/places"):
        assert expected in summary
    assert "round   1" in progress
    assert "\x1b" not in summary + progress
    with Path("runs/places/history.csv").open() as history:
        rounds = [int(row["round"]) for row in csv.DictReader(history)]
    assert rounds == list(range(1, result["rounds"] + 1))
    assert not Path("runs/mlflow.db").exists()


def test_json_prints_the_result_file_and_nothing_else(command):
    write_places()
    outcome = command(*RUN, "--json", "--out", "out")
    assert outcome.stdout == Path("out/result.json").read_text()


def test_the_saved_configuration_repeats_the_run(command):
    write_places()
    command(*RUN, "--out", "first", "--tol", "1e-3")
    assert command("run", "first/config.yaml", "--out", "second").code == 0
    assert read_result("second") == read_result("first")


def test_a_doubtful_mean_is_exit_3_with_its_reason(command):
    write_places()
    code, summary, _ = command(*RUN, "--set", "solver.max_rounds=1", "--tol", "1e-12")
    assert code == 3
    assert "Not converged." in summary
    assert read_result("runs/places")["reason"][1:] in summary


def test_a_folder_that_holds_a_run_is_untouched_and_the_default_moves_on(command):
    write_places()
    command(*RUN)
    before = snapshot("runs/places")
    code, _, message = command(*RUN, "--out", "runs/places")
    assert code == 2
    assert "georce resume runs/places" in message
    assert "runs/places-2" in command(*RUN).stdout
    assert snapshot("runs/places") == before


def test_the_users_own_files_are_not_overwritten(command):
    write_places()
    Path("config.yaml").write_text("solver: {tol: 1e-3}\n")
    before = snapshot(".")
    code, _, message = command("run", "config.yaml", *RUN[1:], "--out", ".", "--continue")
    assert (code, snapshot(".")) == (2, before)
    assert "holds a config.yaml" in message


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (["--data", "absent.csv"], "absent.csv"),
        (["--columns", "lat,long"], "'lon'"),
        (["--manifold", "spere"], "Did you mean 'sphere'?"),
        (["--set", "manifold.cords=latlon"], "Did you mean 'coords'?"),
        (["--tol", "0"], "solver.tol"),
        (["--tol", "small"], "--tol"),
        (["--workers", "9999", "--set", "output.per_point=true"], "workers"),
        (["--set", "solver.init=[1,2,3]"], "init"),
        (["--set", "solver.init=nowhere"], "holds no finished run"),
        (["--out", "places.csv/out"], "a file is in the way"),
    ],
    ids=lambda value: value[1] if isinstance(value, list) else "",
)
def test_bad_input_is_exit_2_and_leaves_no_folder(command, mistake, message):
    write_places()
    code, printed, complaint = command(*RUN, "--out", "out", *mistake)
    assert (code, printed) == (2, "")
    assert message in complaint
    assert "Traceback" not in complaint
    assert not Path("out").exists()


def test_a_bad_row_found_in_mid_run_does_not_block_the_corrected_command(command):
    points = np.random.default_rng(0).normal([30, 40], 5, (70_000, 2))
    points[-1, 0] = 95
    np.save("points.npy", points)
    assert command("ingest", "points.npy", "--to", "points.zarr").code == 0
    run = [*RUN[:1], "--data", "points.zarr", *PLACES[2:6], *UNTRACKED, "--out", "out"]
    code, _, message = command(*run)
    assert code == 2
    assert "69999" in message.replace(",", "")
    assert command(*run, "--set", "data.on_invalid=skip").code == 0
    assert_is_sphere_mean(read_result("out")["mean"], points[:-1])


def test_a_run_too_large_for_the_machine_is_refused(command, monkeypatch):
    write_places()
    monkeypatch.setattr("georce.pipeline.run.memory.usable_memory", lambda: 1000)
    code, _, message = command(*RUN)
    assert code == 2
    assert "of memory" in message
    assert not Path("runs/places").exists()


def test_skipped_rows_are_counted_listed_and_keep_their_place(command):
    points, _, _ = write_places()
    lines = Path("places.csv").read_text().splitlines()
    lines[3], lines[8] = "NA,north,5,1", "NA,91,5,1"
    Path("places.csv").write_text("\n".join(lines))
    flags = ["--set", "data.on_invalid=skip", "--set", "output.per_point=true", "--out", "out"]
    assert "2 invalid rows" in command(*RUN, *flags).stdout
    result = read_result("out")
    assert (result["n_points"], result["n_skipped"]) == (298, 2)
    with Path("out/skipped.csv").open() as listing:
        assert [row["line"] for row in csv.DictReader(listing)] == ["4", "9"]
    expected = angles_from(result["mean"], points)
    expected[[2, 7]] = np.nan
    distances = zarr.open_group("out/points.zarr", mode="r")["distance"][:]
    np.testing.assert_allclose(distances, expected, atol=1e-7)


def test_groups_get_a_table_and_can_start_another_run(command):
    points, weights, labels = write_places()
    grouped = [*RUN, "--weights", "people", "--group-by", "country"]
    code, summary, _ = command(*grouped, "--out", "first")
    assert (code, read_result("first")["mean"]) == (0, None)
    groups = pq.read_table("first/groups.parquet").to_pylist()
    assert {group["group"] for group in groups} == {"NA", "007", "[red]"}
    for group in groups:
        rows = labels == group["group"]
        assert_is_sphere_mean(group["mean"], points[rows], weights[rows])
        assert (group["n_points"], group["status"]) == (rows.sum(), "converged")
        assert group["group"] in summary

    header, *rows = Path("places.csv").read_text().splitlines()
    Path("places.csv").write_text("\n".join([header, *sorted(rows, reverse=True)]))
    assert command(*grouped, "--out", "second", "--set", "solver.init=first").code == 0
    assert read_result("second")["rounds"] < read_result("first")["rounds"]
    assert "only means of groups" in command(*RUN, "--set", "solver.init=first").stderr


def test_a_point_or_an_earlier_run_is_a_warm_start(command):
    write_places()
    command(*RUN, "--out", "cold")
    cold = read_result("cold")
    for out, init in (("point", json.dumps(cold["mean"])), ("folder", "cold")):
        assert command(*RUN, "--out", out, "--set", f"solver.init={init}").code == 0
        assert read_result(out)["rounds"] < cold["rounds"]
    other = ["--manifold", "euclidean", "--set", "manifold.coords=null"]
    assert "is on sphere" in command(*RUN, *other, "--set", "solver.init=cold").stderr


def test_statistics_reach_the_result_and_the_summary(command):
    write_places()
    asked = "output={confidence: 0.9, pga: 2, per_point: true}"
    summary = command(*RUN, "--set", asked).stdout
    assert read_result("runs/places").keys() >= {"confidence", "pga", "outliers"}
    for expected in ("90% region", "principal", "farthest", "points.zarr"):
        assert expected in summary


def test_a_report_is_written_on_request_and_follows_a_refined_result(command):
    write_places()
    command(*RUN, "--out", "out", "--tol", "1e-2")
    assert command("report", "out")[:2] == (0, "out/report.html\n")
    first = Path("out/report.html").read_text()
    assert "out/report.html" in command("resume", "out", "--tol", "1e-9").stdout
    assert Path("out/report.html").read_text() != first


def test_ingest_makes_a_store_that_brings_its_weights(command):
    points, weights, _ = write_places()
    ingest = ["ingest", "places.csv", "--to", "p.zarr", "--columns", "1,2", "--weights", "people"]
    assert "300 points" in command(*ingest).stdout
    command("run", "--data", "p.zarr", *PLACES[2:6], *UNTRACKED)
    assert_is_sphere_mean(read_result("runs/p")["mean"], points, weights)
    assert command(*ingest[:-2]).code == 2
    assert command(*ingest[:-2], "--overwrite").code == 0
    off_sphere = command(*ingest, "--overwrite", "--manifold", "sphere")
    assert (off_sphere.code, "line 2" in off_sphere.stderr) == (2, True)


@pytest.mark.parametrize("more", [[], ["--columns", "nope"], ["--set", "data.on_invalid=skip"]])
def test_no_control_code_of_a_file_reaches_the_terminal(command, more):
    Path(name := "a\x1b[2J.csv").write_text("x,\x1b[7my\n1.5,2.5\n3.5,\x1b]0;\n")
    run = ["run", "--data", name, "--manifold", "euclidean", *UNTRACKED]
    for outcome in (command("ingest", name, "--to", "store", *more), command(*run, *more)):
        said = outcome.stdout + outcome.stderr
        assert "\x1b" not in said and "\\x1b[7my" in said


def test_a_folder_that_cannot_be_written_is_explained(command, monkeypatch):
    def read_only(*_, **__):
        raise OSError(errno.EROFS, "Read-only file system")

    write_places()
    monkeypatch.setattr(Path, "mkdir", read_only)
    outcome = command("run", *PLACES, *UNTRACKED, "--out", "out")
    assert outcome.code == 2
    assert "Read-only file system. Choose another with --out" in outcome.stderr


def test_generate_is_seeded_and_takes_parameters(command):
    def drawn(name, *flags):
        ellipsoid = ["--manifold", "ellipsoid", "--set", "manifold.axes=[1,2,3]", "--n", "1e2"]
        assert command("generate", *ellipsoid, "--to", name, *flags).code == 0
        return zarr.open_group(name, mode="r")["points"][:]

    points = drawn("a.zarr")
    np.testing.assert_allclose(np.linalg.norm(points / [1, 2, 3], axis=1), np.ones(100))
    np.testing.assert_array_equal(drawn("b.zarr"), points)
    assert not np.array_equal(drawn("c.zarr", "--seed", "1"), points)
    assert command("generate", "--manifold", "sphere", "--n", "1.5", "--to", "d.zarr").code == 2


def test_manifolds_lists_names_with_their_coordinates(command):
    listing = command("manifolds").stdout
    assert "ambient, latlon, stereographic" in listing
    assert "fisher_pareto" in listing


@pytest.mark.parametrize("verb", ["resume", "report", "ui"])
def test_commands_on_a_folder_without_a_run_say_so(command, verb):
    code, _, message = command(verb, "nowhere")
    assert code == 2
    assert "nowhere" in message
    assert not Path("nowhere").exists()


def test_a_terminal_gets_a_live_bar_and_keeps_the_rounds():
    screen = io.StringIO()
    terminal = Console(file=screen, force_terminal=True, force_interactive=True, _environ={})
    with Display(terminal) as display:
        display.solving(Progress("finish", 1, 1234, energy=0.5), 0, 0)
        display.solving(Progress("finish", 1, 1234, energy=0.5), 1, 4)
    assert "25%" in screen.getvalue()
    assert "rows read 1,234" in screen.getvalue()


def test_no_line_is_broken_at_the_terminals_edge(command):
    path, screen = "/long" * 30, io.StringIO()
    with Display(
        Console(file=screen, force_terminal=True, force_interactive=True, width=80)
    ) as display:
        display.warn(f"georce resume {path}/a")
        print(f"from a library: {path}/b", file=sys.stderr)
    assert f"georce resume {path}/a" in screen.getvalue() and f"{path}/b" in screen.getvalue()
    assert "--coords latlon --columns lat,lon" in command("run", "--help").stdout
