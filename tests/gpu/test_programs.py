"""Every bulk program of every space, compiled for an H100 and run as that compiler rewrote it."""

from contextlib import contextmanager
from unittest.mock import patch

import numpy as np
import pytest
from law_cases import CASES, CLOSED, SPELLINGS, WINDY
from simulated_gpu import on_gpu
from use_cases import covariances

import georce
from georce.geometry.backend import device
from georce.geometry.complex_parts import as_parts
from georce.geometry.registry import catalogue
from georce.solver import legendre, points
from georce.solver.descent.objectives import Mean, Median
from georce.solver.geodesic import compiled, pairwise
from georce.solver.geodesic.compiled import Compiled
from georce.solver.geodesic.eager import Eager
from georce.solver.geodesic.formula import Formula
from georce.solver.geodesic.source import Workload
from georce.solver.protocol import Points
from georce.solver.terms import Tolerances

SPACES = CASES | CLOSED | WINDY | {key: SPELLINGS[key] for key in ("rotation-matrix", "poincare")}
# A ragged batch of several tiles, on a card that is as much smaller than an H100 as the batch is.
ROWS, SMALL_CARD = 450, 2**26


def rows_of(key):
    case, random = SPACES[key], np.random.default_rng(0)
    ends = np.array(case.mean) + case.size / 3 * random.uniform(-1, 1, (ROWS, len(case.mean)))
    rows = as_parts(np.array([case.to_row(end) for end in ends]))
    manifold = georce.manifold(case.name, **case.parameters).bind(rows.shape[1:])
    return manifold, rows.reshape(ROWS, -1)


@contextmanager
def on_small_gpu(memory=SMALL_CARD):
    """All work goes to it, however little."""
    with (
        on_gpu(lambda program, leaves: program.rewritten(leaves), memory) as programs,
        patch.object(device, "BULK_NUMBERS", 0),
    ):
        yield programs


BOUND = {key: rows_of(key) for key in SPACES}
IN_CLOSED_FORM = [key for key, (manifold, _) in BOUND.items() if manifold.closed_form]


def sums_by(kind, manifold, rows, tolerances, objective, is_grouped):
    random, count = np.random.default_rng(1), len(rows)
    groups = np.arange(count, dtype=np.int32) % 3 if is_grouped else None
    batch = Points(rows, random.uniform(0.5, 2, count), groups, np.arange(count))
    centers = points.decode(manifold, rows[1 : 4 if is_grouped else 2])
    geodesics = kind(manifold, tolerances, Workload(count, n_groups=3 if is_grouped else None))
    return geodesics.evaluate(
        objective, centers, np.arange(len(centers)), geodesics.padded(batch, 0)
    )


def assert_same_sums(found, expected, accuracy):
    assert not found.failed_row.any()
    np.testing.assert_allclose(found.weight, expected.weight, rtol=1e-12)
    np.testing.assert_allclose(found.objective, expected.objective, rtol=accuracy)
    np.testing.assert_allclose(found.reach, expected.reach, rtol=accuracy)
    scale = np.sqrt(expected.weight * expected.objective).max()
    np.testing.assert_allclose(found.V, expected.V, rtol=0, atol=accuracy * scale)


def test_every_space_is_here():
    assert {case.name for case in SPACES.values()} >= {entry.name for entry in catalogue()}


@pytest.mark.parametrize("key", IN_CLOSED_FORM)
def test_the_passes_in_closed_form(key):
    (manifold, rows), exact = BOUND[key], Tolerances(True, 0)

    def passes(kind):
        means = sums_by(kind, manifold, rows, exact, Mean(), is_grouped=False)
        medians = sums_by(kind, manifold, rows, exact, Median(), is_grouped=True)
        nearest = pairwise.nearest(manifold, rows[:5], rows, True, 0)
        V = kind(manifold, exact, Workload(ROWS)).terms(points.decode(manifold, rows[:1]), rows).V
        return means, medians, nearest, points.to_tangent(manifold, rows[[0] * ROWS], V)

    expected = passes(Formula)
    with on_small_gpu():
        means, medians, nearest, tangents = passes(Compiled)
    assert_same_sums(means, expected[0], 1e-11)
    assert_same_sums(medians, expected[1], 1e-7)
    np.testing.assert_array_equal(nearest.center, expected[2].center)
    np.testing.assert_allclose(nearest.energy, expected[2].energy, rtol=1e-9, atol=1e-14)
    np.testing.assert_allclose(tangents, expected[3], atol=1e-10 * np.abs(expected[3]).max())


@pytest.mark.parametrize("key", SPACES)
def test_the_passes_by_georce(key, monkeypatch):
    """Three nodes are too few for this accuracy, so both rules run."""
    (manifold, rows), tolerances = BOUND[key], Tolerances(False, 1e-8, nodes=3)
    is_grouped = key in ("sphere", "custom-metric")
    kind, exact = (Formula, Tolerances(True, 0)) if manifold.closed_form else (Eager, tolerances)
    expected = sums_by(kind, manifold, rows, exact, Mean(), is_grouped)
    monkeypatch.setattr(compiled, "FEW_ROWS", 0)
    with (
        on_small_gpu(),
        patch.object(Compiled, "tally", autospec=True, side_effect=Compiled.tally) as left,
    ):
        found = sums_by(Compiled, manifold, rows, tolerances, Mean(), is_grouped)
    assert sum(len(call.args[3].owner) for call in left.call_args_list) < ROWS / 20
    assert_same_sums(found, expected, 1e-7)


def test_velocities_in_a_wind():
    manifold, rows = BOUND["wind-backward"]
    V = np.random.default_rng(0).normal(size=rows.shape)
    expected = legendre.velocities(manifold, rows, V)
    with on_small_gpu():
        np.testing.assert_allclose(legendre.velocities(manifold, rows, V), expected, atol=1e-12)


def test_an_outlier_at_the_start_of_a_tile_keeps_its_logarithm():
    """The scatter that mends wide spectra must not leave an index for XLA to drop."""
    logs = np.random.default_rng(0).normal(0, 0.3, (1000, 6))
    logs[::512, 0] += 9
    rows = (np.exp(logs)[:, :, None] * np.eye(6)).reshape(1000, -1)
    manifold = georce.manifold("spd").bind((6, 6))
    with on_small_gpu(2**30):
        found = sums_by(Compiled, manifold, rows, Tolerances(True, 0), Mean(), False)
    weights = np.random.default_rng(1).uniform(0.5, 2, 1000)
    assert np.linalg.norm(found.V) == pytest.approx(np.linalg.norm(weights @ (logs - logs[1])))
    assert found.energy[0] == pytest.approx(weights @ np.square(logs - logs[1]).sum(1), rel=1e-12)


@pytest.mark.parametrize("metric", ["affine_invariant", "bures_wasserstein", "log_euclidean"])
def test_large_matrices_are_decomposed_all_at_once(metric):
    rows = covariances(60, 40)
    rows[7, 0] *= 1e3
    rows[7, :, 0] *= 1e3
    manifold, rows = georce.manifold("spd", metric=metric).bind((40, 40)), rows.reshape(60, -1)
    given = manifold, rows, Tolerances(True, 0), Mean(), False
    expected = sums_by(Formula, *given)
    with on_small_gpu(2**30) as programs:
        found = sums_by(Compiled, *given)
    assert not any("gesvd" in each.compiled.as_text() for each in programs)
    np.testing.assert_allclose(found.energy, expected.energy, rtol=1e-10)
    np.testing.assert_allclose(np.linalg.norm(found.V), np.linalg.norm(expected.V), rtol=1e-9)
