"""Rows that do not fit one task, in awkward orders, and the adaptive average of them.

Each case judges the result, and the estimate that a stop at a random moment would have left.
"""

from collections.abc import Iterator
from unittest.mock import patch

import jax.numpy as jnp
import numpy as np
from oracles import from_stereographic, sphere_log, unit
from solver_support import Run

import georce
from georce.solver import shuffle
from sweep import families
from sweep.cases import Outcome

ORDERS = ("shuffled", "sorted", "clustered", "a burst")
TAILS = ("normal", "heavy tails")
WEIGHTS = ("equal", "log-normal", "Pareto", "one heavy row")


def _on_sphere(steps, most):
    """The exponential at the last axis, with lengths squeezed to under `most`."""
    lengths = np.linalg.norm(steps, axis=1, keepdims=True)
    angles = most * np.tanh(lengths / most)
    return np.c_[np.sin(angles) * steps / lengths, np.cos(angles)]


def _sphere_exp(y, step):
    length = np.linalg.norm(step) + 1e-300
    return unit(np.cos(length) * y + np.sin(length) * step / length)


def _round(space, points, rows=None, read=unit, scale=1):
    family = families.Family(space, points[0], sphere_log, _sphere_exp, read=read, scale=scale)
    return family, points, points if rows is None else rows


def _flat(space, points, rows, read=families.same):
    return families.flat(space, points[0], read=read), points, rows


def euclidean(steps, random):
    return _flat({"name": "euclidean"}, steps[:, :1], steps[:, :1])


def circle(steps, random):
    angles = 2 * np.tanh(steps[:, :1] / 2)
    return _flat({"name": "flat_torus"}, angles, angles % (2 * np.pi), families.wrap)


def sphere(steps, random):
    return _round({"name": "sphere"}, _on_sphere(steps[:, :2], 3.1))


def rotation(steps, random):
    points = _on_sphere(steps[:, :3] / 2, 1)
    rows = points * random.choice([-1, 1], (len(points), 1))
    return _round({"name": "rotation"}, points, rows, lambda q: unit(q) * np.sign(q[:, 3:]), 2)


def hyperbolic(steps, random):
    lengths = np.linalg.norm(steps[:, :2], axis=1, keepdims=True)
    points = np.tanh(5 * np.tanh(lengths / 10)) * steps[:, :2] / lengths
    return families.ball({"name": "hyperbolic"}, points[0]), points, points


def covariances(steps, random):
    """Of a dimension at which no whole Hessian is measured."""
    logs = np.zeros((len(steps) // 4, 5, 5))
    logs[:, *np.triu_indices(5)] = np.tanh(steps[::4] @ random.normal(0, 0.3, (4, 15)))
    points = families.of_eigenvalues(np.exp, logs + logs.mT)

    def log(y, others):
        whiten = families.of_eigenvalues(lambda x: x**-0.5, y)
        return families.of_eigenvalues(np.log, whiten @ others @ whiten).reshape(len(others), -1)

    def exp(y, step):
        root = families.of_eigenvalues(np.sqrt, y)
        return root @ families.of_eigenvalues(np.exp, step.reshape(5, 5)) @ root

    return families.Family({"name": "spd"}, points[0], log, exp), points, points


def _sheared(x, xp=jnp, sign=1):
    return xp.stack([x[..., 0], x[..., 1] + sign * xp.sin(x[..., 0]) / 2, x[..., 2]], axis=-1)


def warped(steps, random):
    """Flat space in a curved chart."""
    points = 4 * np.tanh(steps[:, :3] / 4) + 0.5
    space = {"name": "custom", "embedding": _sheared}
    return _flat(space, points, _sheared(points, np, -1), lambda x: _sheared(x, np))


def _conformal(x):
    return 4 * jnp.eye(3) / (1 + x @ x) ** 2


def stereographic(steps, random):
    """S³, given only as a metric."""
    rows = np.tanh(steps[:, :3] / 2) / 1.2 + 0.1
    space = {"name": "custom", "metric": _conformal}
    return _round(space, from_stereographic(rows), rows, from_stereographic)


SPACES = (euclidean, circle, sphere, rotation, hyperbolic, covariances, warped, stereographic)


def _steps(random, count, order, tails):
    steps = random.normal(size=(count, 4)) * random.uniform(0.3, 1, 4)
    if tails == "heavy tails":
        steps /= np.sqrt(random.chisquare(2.2, (count, 1)))
    if order == "sorted":
        steps = steps[np.argsort(steps[:, 0])]
    elif order == "clustered":
        ends = np.sort(random.integers(count, size=random.choice([3, 30, 300])))
        places = np.searchsorted(ends, np.arange(count))
        steps = 0.3 * steps + 0.6 * random.normal(size=(len(ends) + 1, 4))[places]
    elif order == "a burst":
        steps[random.integers(count - 3000) :][: random.integers(30, 3000)] = 3
    return steps * random.uniform(0.1, 0.6)


def _weights(random, count, kind):
    if kind == "one heavy row":
        return 1 + count * random.uniform(0.001, 0.1) * (np.arange(count) == random.integers(count))
    heavy = random.lognormal(0, 2, count) if kind == "log-normal" else random.pareto(1.2, count)
    return None if kind == "equal" else heavy


def _mean(family, points, shares, y):
    """Karcher's iteration, each step scaled as by Barzilai and Borwein."""
    share, V = 0.5, shares @ family.log(y, points)
    for _ in range(200):
        if np.linalg.norm(V) < 1e-13:
            break
        y = family.exp(y, share * V)
        V, before = shares @ family.log(y, points), V
        share = np.clip(share * (before @ before) / (before @ (before - V)), 0.2, 2)
    assert np.linalg.norm(V) < 1e-12
    return y


def averaged(seed: int, runs: int = 5, count: int = 2**17) -> Iterator[Outcome]:
    random, build = np.random.default_rng([3, seed]), SPACES[seed % len(SPACES)]
    order, tails, kind = (random.choice(each) for each in (ORDERS, TAILS, WEIGHTS))
    family, points, rows = build(_steps(random, count, order, tails), random)
    weights = _weights(random, len(rows), kind)
    shares = np.full(len(rows), 1 / len(rows)) if weights is None else weights / weights.sum()
    space, mean = georce.manifold(**family.parameters), None
    for run in range(runs):
        tol = random.choice([1e-1, 3e-2, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-8])
        # A third of the runs shuffle within an eighth of the rows, as those of a huge store do.
        window = shuffle.WINDOW_NUMBERS if random.random() < 2 / 3 else rows.size // 8
        with patch.object(shuffle, "WINDOW_NUMBERS", window):
            job = Run(rows, space, weights=weights, method="adaptive", tol=tol, seed=run)
            result = job.solve()
            states = [at.state for at in job.positions if not at.parts and at.state.phase != "done"]
            estimates = [job.solver.estimate(state, "") for state in states]
        if mean is None:
            mean = _mean(family, points, shares, family.read(result.means)[0])
            spread = family.scale * np.sqrt(
                shares @ np.square(family.log(mean, points)).sum(axis=1)
            )

        def error_of(found, mean=mean):
            return family.scale * np.linalg.norm(family.log(mean, family.read(found.means)))

        name, error = f"{build.__name__} large", error_of(result)
        story = f"seed {seed}, run {run}, {order}, {tails}, {kind} weights, tol {tol:.0e}"
        stated = tol * spread if result.all_rows_read else result.error_estimates[0]
        verdict = "sampled " * (not result.all_rows_read) + (
            "right" if error <= stated else "outside"
        )
        yield Outcome(
            verdict if result.statuses == ["converged"] else "doubted",
            name,
            f"{story}: error {error / spread:.1e}. {result.reasons[0]}",
        )
        if known := [each for each in estimates if each and each.error_estimates[0] < np.inf]:
            stopped = known[random.integers(len(known))]
            share = error_of(stopped) / stopped.error_estimates[0]
            verdict = "stopped right" if share <= 1 else "stopped outside"
            yield Outcome(verdict, name, f"{story}: {share:.2f} of it at round {stopped.rounds}")
