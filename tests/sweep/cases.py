"""Seeded cases, and the verdict on each."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import oracles
import space_oracles
from geographiclib.geodesic import Geodesic

import georce
from sweep import families
from sweep.search import Objective


class Outcome(NamedTuple):
    verdict: str
    kind: str
    story: str


def scattered(seed: int, by_curves: bool = False) -> Iterator[Outcome]:
    """One call on a closed-form space. Each of its groups is a case."""
    random = np.random.default_rng([1, seed])
    # Each shape of a point takes seconds to compile, so curves get one for each space.
    family = families.FAMILIES[seed % len(families.FAMILIES)](
        np.random.default_rng(0) if by_curves else random
    )
    power, tol = random.choice([2, 2, 2, 1]), 10.0 ** -random.integers(2, 9 if by_curves else 11)
    power, groups, samples = 2 if by_curves else power, random.choice([1, 1, 1, 6]), []
    for _ in range(groups):
        spread = family.widest * (
            10 ** random.uniform(-6, 0) if random.random() < 0.5 else random.uniform(0.1, 1)
        )
        center = family.scatter(random, family.home, 1, min(family.widest, 1) / 2)[0]
        count = random.choice([2, 3, 10, 30, 30, 100])
        rows = family.write(family.scatter(random, center, count, spread))
        is_even = power == 2 and random.random() < 0.5
        samples.append((rows, np.ones(count) if is_even else random.lognormal(size=count)))
    rows, weights = map(np.concatenate, zip(*samples, strict=True))
    labels = np.arange(groups).repeat([len(each) for each, _ in samples]) if groups > 1 else None
    options = {"statistic": ["median", "mean"][power - 1], "seed": seed, "groups": labels}
    options["geodesics"] = "georce" if by_curves else "auto"
    result = georce.frechet_mean(
        rows, georce.manifold(**family.parameters), weights, tol, **options
    )
    kind = f"{family.parameters['name']} {options['statistic']}"
    for found, (rows, weights) in zip(result.groups or [result], samples, strict=True):
        objective = Objective(family, family.read(rows), weights / weights.sum(), power)
        verdict, story = judge(objective, found, tol, random)
        story = f"seed {seed}, {family.parameters}, {rows.shape}, tol {tol:.0e}: {story}"
        yield Outcome(verdict, kind, f"{story}; {found.minimum}. {found.reason}")


def judge(objective, found, tol, random):
    family = objective.family
    y = family.read(found.mean[None])[0]
    spread = np.sqrt(objective.weights @ objective.distances(y) ** 2)
    rounding = family.rounding * family.scale * (1 + spread / family.scale) ** 2
    # A result that names the limit of float64 is held to its own estimate.
    allowed = found.error_estimate if "float64 can hold" in found.reason else tol * spread
    own = objective.polished(y, max(allowed / 100, rounding))
    others = objective.lowest(random, y, spread / family.scale)
    if found.status != "converged":
        is_plain = all(objective.gap(own.point, each.point) < 1e-4 * spread for each in others)
        # One of several means must still be as low as any, and a local minimum must be one.
        floor = (
            own.value if found.minimum == "local" else min(each.value for each in [own, *others])
        )
        slack = (1e-7 + 4 * tol) * spread**objective.power + 10 * rounding * spread ** (
            objective.power - 1
        )
        if found.status == "not_unique" and objective.value(y) > floor + slack:
            return "outside", f"not_unique, and higher by {objective.value(y) / floor - 1:.1e}"
        return "doubted" if is_plain and own.is_reached else "ill-posed", found.status
    if not own.is_reached:
        return "unjudged", "the oracle did not converge"
    if (error := objective.gap(y, own.point)) > 1.01 * allowed + 10 * rounding:
        return "outside", f"error {error:.1e}, allowed {allowed:.1e}, spread {spread:.1e}"
    lowest = min(others, key=lambda each: each.value)
    lead = own.value - lowest.value
    is_lower = lead > 1e-9 * own.value + 10 * rounding * spread ** (objective.power - 1)
    if is_lower and (gap := objective.gap(y, lowest.point)) > allowed + 1e-4 * spread:
        verdict = "proof beaten" if found.minimum == "proved" else "search beaten"
        return verdict, f"lower by {lead / own.value:.1e} at {gap:.1e}, spread {spread:.1e}"
    return "right", ""


def _graph(signs):
    return lambda x: np.eye(2) + 4 * np.outer(signs * x, signs * x)


def _bump(x, xp=jnp):
    return xp.array([x[0], x[1], xp.sin(x[0]) * x[1] / 2])


def _breeze(x, xp=jnp):
    return 0.3 * xp.cos(x[::-1])


# A space, its metric, and a point of it.
CHARTS = (
    ({"name": "torus"}, lambda x: np.diag([1, (3 + np.cos(x[0])) ** 2]), (1, 0.5)),
    ({"name": "paraboloid"}, _graph(1), (1, 0.7)),
    ({"name": "hyperbolic_paraboloid"}, _graph(np.array([1, -1])), (1, 0.7)),
    ({"name": "fisher_gamma"}, space_oracles.gamma_metric, (3, 2)),
    ({"name": "fisher_dirichlet"}, space_oracles.dirichlet_metric, (3, 2)),
    ({"name": "custom", "embedding": _bump}, oracles.pullback(partial(_bump, xp=np)), (0.5, 0.3)),
    (
        {"name": "euclidean", "wind": {"field": _breeze, "speed": 1}},
        lambda x: np.eye(2),
        (0.5, 0.3),
    ),
)


def planted(seed: int) -> Iterator[Outcome]:
    """A space with no closed form, whose rows were shot from their mean. One case a tolerance."""
    random = np.random.default_rng([2, seed])
    size = 10 ** random.uniform(-4, -0.4)
    if seed % (len(CHARTS) + 1) == len(CHARTS):
        parameters = {"name": "ellipsoid", "axes": "wgs84", "coords": "latlon"}
        mean, weights = random.uniform([-89, -180], [89, 180]), random.lognormal(size=20)
        ways = random.normal(0, 6e6 * size, (20, 2))
        ways -= np.average(ways, 0, weights)
        headings, distances = np.degrees(np.arctan2(*ways.T[::-1])), np.hypot(*ways.T)
        ends = map(partial(Geodesic.WGS84.Direct, *mean), headings, distances)
        rows, rounding = [[end["lat2"], end["lon2"]] for end in ends], 2e-8

        def error_of(found):
            return Geodesic.WGS84.Inverse(*mean, *found)["s12"]
    else:
        parameters, metric, mean = CHARTS[seed % (len(CHARTS) + 1)]
        wind = partial(_breeze, xp=np) if "wind" in parameters else None
        rows, weights, distances = oracles.plant(metric, mean, size, wind=wind, count=5, seed=seed)
        rounding = 1e-9 * size

        def error_of(found):
            return np.sqrt((found - mean) @ metric(np.array(mean, float)) @ (found - mean))

    space, spread = georce.manifold(**parameters), np.average(distances**2, weights=weights) ** 0.5
    for tol in (1e-2, 1e-4, 1e-6, 1e-8):
        result = georce.frechet_mean(rows, space, weights, tol, seed=seed)
        error = error_of(result.mean)
        verdict = "right" if error <= tol * spread + rounding else "outside"
        story = f"seed {seed}, size {size:.1e}, tol {tol:.0e}: error {error / spread:.1e}"
        yield Outcome(
            verdict if result.status == "converged" else "doubted",
            f"{parameters['name']} planted",
            f"{story}. {result.reason}",
        )


def coverage(name: str, count: int, is_weighted: bool, repeats: int = 2000) -> float:
    """The share of 95% regions that hold the population's mean. Each repeat is a group."""
    random, total = np.random.default_rng([4, count, is_weighted]), count * repeats
    if name == "sphere":
        mean = np.array([0.0, 0, 1])
        rows = oracles.unit(random.normal(mean, [0.3, 0.15, 0], (total, 3)))
    else:
        mean, noise = np.eye(2), random.normal(0, 0.3, (total, 2, 2))
        rows = families.of_eigenvalues(np.exp, noise + noise.mT)
    weights = random.lognormal(size=total) if is_weighted else None
    labels = np.arange(repeats).repeat(count)
    result = georce.frechet_mean(rows, name, weights, groups=labels, confidence=0.95)
    means, held = np.array([group.mean for group in result.groups]), []
    for log, region in zip(georce.log(name, means, mean), result.confidence, strict=True):
        if region is None:  # one or two rows carry nearly all the weight
            continue
        axes = np.reshape(region["axes"], (len(region["axes"]), -1))
        along = np.linalg.lstsq(axes.T, log.ravel())[0]
        held.append(np.linalg.norm(along / region["semi_axes"]) <= 1)
    return float(np.mean(held))
