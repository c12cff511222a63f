"""Whole jobs of real sizes on a GPU's branches: what they launch, and what they answer."""

from functools import partial

import jax
import numpy as np
import pytest
from simulated_gpu import on_cpu, on_gpu
from solver_support import Run
from use_cases import directions

import georce
from benchmarks.gpu import counting, h100
from georce.errors import GeorceError
from georce.geometry.backend import device
from georce.pipeline.check import problems
from georce.solver.settings import Settings
from georce.workers import devices

MOST_PROGRAMS = 6
SPHERE, CAP = georce.manifold("sphere"), directions(0, 0, 1)(70_001, 1)


def names(programs):
    assert len(programs) <= MOST_PROGRAMS
    share = devices.GPU_MEMORY_SHARE * h100.MEMORY / device.MOST_SHARERS
    assert max(each.bytes for each in programs) < share
    return {each.name for each in programs}


@pytest.mark.parametrize("name", problems.PROBLEMS)
def test_the_problems_of_georce_check_reach_the_gpu_and_their_answers(name):
    known = problems.PROBLEMS[name]()
    with on_gpu() as programs:
        found = Run(known.rows, known.space, known.groups, **known.settings).solve()
    assert set(found.statuses) == {"converged"}
    assert known.errors(found.means).max() <= Settings(**known.settings).tol
    wanted = {
        "large covariances": {"terms_at"},
        "k-means": {"nearest", "add_up"},
        "decoder": {"derivatives", "products"},
    }
    assert names(programs) >= wanted.get(name, {"add_up"})


def test_rows_that_fit_one_task_are_launched():
    known = problems.covariances(16_000, 6, "affine_invariant")
    with on_gpu() as programs:
        found = Run(known.rows, known.space).solve()
    assert names(programs) == {"terms_at"} and known.errors(found.means).max() <= 1e-6


def test_a_median_is_launched():
    expected = Run(CAP, SPHERE, statistic="median").solve()
    with on_gpu() as programs:
        found = Run(CAP, SPHERE, statistic="median").solve()
    assert names(programs) == {"add_up"}
    np.testing.assert_allclose(found.means, expected.means, atol=1e-6)


@pytest.mark.parametrize("geodesics", ["auto", "georce"])
def test_principal_geodesics_are_launched(geodesics):
    rows = directions(*np.eye(11)[0])(100_001, 0.5)
    expected = georce.pga(rows, "sphere")
    with on_gpu() as programs:
        found = georce.pga(rows, "sphere", geodesics=geodesics)
    assert "with_gram" in names(programs)
    np.testing.assert_allclose(found.variances, expected.variances, rtol=1e-5)


def test_a_torus_with_hard_rows_compiles_few_programs():
    rows = np.random.default_rng(0).normal(0.3, 0.3, (300_001, 2))
    with on_gpu() as programs:
        found = Run(rows, georce.manifold("torus")).solve()
    assert names(programs) == {"sub_iterations", "add_up"}
    exact = georce.frechet_mean(rows, "torus", tol=1e-9)
    assert georce.distance("torus", found.means[0], exact.mean) < 1e-6 * exact.variance**0.5


def test_a_loop_over_tiles_does_not_wait_for_the_host():
    with on_gpu(memory=2**28) as programs:
        Run(CAP, SPHERE, method="full").solve()
    listing = counting.Listing(programs[0].compiled.as_text())
    (loop,) = listing.loops(listing.entry)
    assert loop.turns > 1 and listing.totals({})["waits"] == 0


def crowded(room, program, leaves):
    if program.static.tile > room:
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
    return on_cpu(program, leaves)


def test_a_batch_that_runs_out_of_memory_is_split(monkeypatch):
    monkeypatch.setattr(device, "halvings", 0)
    with h100.simulated(partial(crowded, 2**12)):
        found = Run(CAP, SPHERE, method="full").solve()
    assert device.halvings > 1
    expected = Run(CAP, SPHERE, method="full").solve()
    np.testing.assert_allclose(found.means, expected.means, atol=1e-9)


def test_a_gpu_without_room_is_an_error_with_advice(monkeypatch):
    monkeypatch.setattr(device, "halvings", 0)
    with h100.simulated(partial(crowded, 0)), pytest.raises(GeorceError, match="gpus_per_worker"):
        Run(CAP, SPHERE, method="full").solve()
