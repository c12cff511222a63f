"""Whole jobs of real sizes on a GPU's branches: what they launch, and what they answer."""

import subprocess
import sys
from functools import partial
from unittest.mock import patch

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
from georce.pipeline.check import problems, trials
from georce.solver.geodesic.eager import Eager
from georce.solver.settings import Settings
from georce.workers import devices, launch
from georce.workers.options import ClusterOptions
from georce.workers.pool import LocalPool

MOST_PROGRAMS = 6
solve_eagerly = Eager.solve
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


def test_k_means_by_georce_is_launched():
    random = np.random.default_rng(0)
    rows = random.normal(random.integers(0, 2, (90_001, 1)), 0.05, (90_001, 2))
    with on_gpu() as programs, patch.object(Eager, "solve", autospec=True) as on_host:
        on_host.side_effect = solve_eagerly
        found = Run(rows, georce.manifold("paraboloid"), clusters=2, tol=1e-4).solve()
    assert names(programs) == {"sub_iterations", "add_up"}
    assert sum(len(call.args[2]) for call in on_host.call_args_list) < len(rows)
    for center in found.means:
        exact = georce.frechet_mean(rows[(rows[:, 0] > 0.5) == (center[0] > 0.5)], "paraboloid")
        assert georce.distance("paraboloid", center, exact.mean) < 1e-4 * exact.variance**0.5


def test_many_singular_matrices_are_decomposed_in_parts():
    variances = np.random.default_rng(0).uniform(0.5, 2, (70_001, 6))
    variances[::1000, 0] = 0
    space = georce.manifold("spd", metric="bures_wasserstein")
    with on_gpu() as programs:
        found = Run(variances[:, :, None] * np.eye(6), space, method="full").solve()
    assert any("cusolver_syevd" in each.compiled.as_text() for each in programs)
    np.testing.assert_allclose(np.diag(found.means[0]), np.sqrt(variances).mean(0) ** 2, atol=1e-6)


def test_a_small_call_is_not_padded_to_a_whole_batch():
    known = problems.covariances(2_500, 8, "affine_invariant")
    with on_gpu() as programs:
        Run(known.rows, known.space).solve()
    assert {each.kinds[-1][0][-1] for each in programs} == {4096}


def test_a_formula_in_a_program_without_jax_does_not_start_it():
    script = (
        "import sys, numpy, georce; rows = numpy.tile([0.0, 0.6, 0.8], (100_000, 1));"
        "georce.frechet_mean(rows, 'sphere'); georce.distance('sphere', rows[0], rows);"
        "sys.exit('jax' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0


@pytest.mark.parametrize(
    ("fault", "message"), [("sub_iterations", "kernel failed on"), ("idle", "nothing ran")]
)
def test_georce_check_fails_a_gpu_whose_work_the_host_does(fault, message, monkeypatch):
    def broken(program, leaves):
        found = on_cpu(program, leaves)
        if program.name != fault:
            return found
        return found._replace(unresolved=program.nesting.unflatten(leaves)[1].is_wanted)

    monkeypatch.setattr(problems, "DIRECTIONS", 100 if fault == "idle" else 40_001)
    monkeypatch.setattr(devices, "has_usable_gpu", lambda: True)
    monkeypatch.setattr(launch, "open_pool", lambda spec, *_, **__: LocalPool(spec))
    trial = trials._Trials(trials.Kind(1), ClusterOptions(), trials.Report(), print)
    with h100.simulated(broken):
        found = trial._solved(problems.on_a_sphere(geodesics="georce"))
    assert not found["ok"] and message in found["message"]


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
