"""A minimum that is called proved is the lowest of all, and one that is not says so."""

import numpy as np
import pytest
from oracles import circle_mean, sphere_distance, unit
from solver_support import Run

import georce
from georce.pipeline.coordinator import Position
from georce.solver.checkpoint import codec


def wrap(angles):
    return (angles + np.pi) % (2 * np.pi) - np.pi


def restored(record):
    return codec.decode("record", codec.encode("record", record))


def rotamers(count, dim, seed=0):
    random = np.random.default_rng(seed)
    states = [random.choice([-1, 1, 3.1], count, p=random.dirichlet([2] * 3)) for _ in range(dim)]
    return wrap(np.transpose(states) + random.normal(0, 0.25, (count, dim)))


@pytest.mark.parametrize(
    ("rows", "options"),
    [
        (rotamers(200, 40), {}),
        (rotamers(3000, 3), {"batch_size": 1024}),
        (np.random.default_rng(0).uniform(-np.pi, np.pi, (100_000, 1)), {}),
    ],
)
def test_a_flat_torus_has_the_exact_mean_of_each_circle(rows, options):
    result = georce.frechet_mean(rows, "flat_torus", **options)
    assert (result.status, result.minimum) == ("converged", "proved")
    assert np.linalg.norm(wrap(result.mean - [circle_mean(each) for each in rows.T])) < 1e-7


@pytest.mark.parametrize("statistic", ["mean", "median"])
def test_each_group_of_wide_angles_has_its_own_exact_answer(statistic):
    angles = np.random.default_rng(0).vonmises(1, 0.3, (200, 41))
    labels = np.arange(200).repeat(41)
    result = georce.frechet_mean(angles.ravel(), "flat_torus", groups=labels, statistic=statistic)
    assert (result.status, result.minimum) == ("converged", "proved")
    for group in result.groups:
        own = angles[int(group.label)]
        median = own[np.abs(wrap(own - own[:, None])).sum(axis=1).argmin()]
        assert abs(wrap(group.mean - (circle_mean(own) if statistic == "mean" else median))) < 1e-6


@pytest.mark.parametrize(("name", "size", "radius"), [("sphere", 3, 1), ("rotation", 4, 2)])
def test_no_point_beats_the_mean_of_uniform_rows(name, size, radius):
    random = np.random.default_rng(0)
    rows = unit(random.normal(size=(150, size)))
    result = georce.frechet_mean(rows, name)
    assert (result.status, result.minimum) == ("converged", "proved")
    near = (random.normal(result.mean, scale, (5000, size)) for scale in (1e-3, 0.02, 0.1, 10))
    cosines = unit(np.concatenate(list(near))) @ rows.T
    angles = np.arccos(np.abs(cosines) if name == "rotation" else cosines)
    assert result.variance <= np.square(radius * angles).mean(axis=1).min()


@pytest.mark.parametrize(("name", "rows"), [("flat_torus", rotamers(3000, 2)), ("rotation", None)])
def test_a_proof_goes_on_from_any_stored_position(name, rows):
    options = {} if rows is None else {"batch_size": 1024}
    rows = unit(np.random.default_rng(0).normal(size=(20, 4))) if rows is None else rows
    run = Run(rows, georce.manifold(name), **options)
    whole = run.solve()
    proving = [each for each in run.positions if each.state.phase == "proof"]
    for state, parts in proving[:: 1 + len(proving) // 4]:
        sums = tuple(part._replace(answer=restored(part.answer)) for part in parts)
        stored = Position(restored(state), sums)
        assert run.solve(stored).means.tobytes() == whole.means.tobytes()
    assert proving


def test_theory_proves_a_mean_with_a_few_far_rows_at_no_cost():
    rows = unit(np.random.default_rng(0).normal([0, 0, 1], 0.45, (500, 3)))
    run = Run(rows, georce.manifold("sphere"))
    solution = run.solve()
    assert sphere_distance(solution.means[0], rows).max() > np.pi / 2
    assert solution.minima == ["proved"]
    assert {each.state.phase for each in run.positions} == {"newton", "done"}


def test_starts_bound_the_search_and_the_result_says_what_it_found():
    rows = unit(np.random.default_rng(1).normal(0.1, 1, (300, 6)))
    found = {starts: georce.frechet_mean(rows, "sphere", starts=starts) for starts in (1, 5)}
    assert (found[5].status, found[5].minimum) == ("converged", "searched")
    assert (found[1].status, found[1].minimum) == ("not_unique", "local")
    assert "solver.starts" in found[1].reason


def test_starts_that_all_end_apart_give_a_local_minimum():
    rows = unit(np.random.default_rng(0).normal(size=(60, 12)))
    result = georce.frechet_mean(rows, "projective", starts=9)
    assert (result.status, result.minimum) == ("not_unique", "local")
    assert "a lower one is likely" in result.reason
