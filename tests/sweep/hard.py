"""Cases that defeat short cuts: unequal factors, ill-conditioned rows, float32 and narrow bumps."""

from collections.abc import Iterator
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import precise
from oracles import unit
from scipy.spatial.transform import Rotation

import georce
from sweep import families
from sweep.cases import Outcome, judge
from sweep.search import Objective

TURNS = families.round_space({}, np.eye(4)[3], 2, families.either_sign, rounding=5e-15)


def poses(seed: int) -> Iterator[Outcome]:
    """Headings along a few roads, at places that spread 1 to 10⁴ times as far."""
    random = np.random.default_rng([5, seed])
    count, ratio, tol = random.choice([10, 60, 300]), 10 ** random.uniform(0, 4), 1e-7
    headings = random.uniform(0, 2 * np.pi, 3)[random.choice(3, count, p=random.dirichlet([3] * 3))]
    vectors = np.outer(headings, [0, 0, 1]) + random.normal(0, 0.1, (count, 3))
    places, turns = ratio * random.normal(size=(count, 3)), Rotation.from_rotvec(vectors).as_quat()
    weights, statistic = random.lognormal(0, 0.5, count), ["mean", "mean", "median"][seed % 3]
    weights /= weights.sum()
    found = georce.frechet_mean(np.c_[places, turns], "pose", weights, tol, statistic=statistic)
    story = f"seed {seed}, {count} rows, ratio {ratio:.0f}; {found.minimum}. {found.reason}"
    if statistic == "mean":
        turn = SimpleNamespace(**vars(found) | {"mean": found.mean[3:]})
        verdict, more = judge(Objective(TURNS, turns, weights, 2), turn, tol, random)
        is_placed = np.linalg.norm(found.mean[:3] - weights @ places) <= tol * ratio
        yield Outcome(verdict if is_placed else "outside", "unequal pose mean", f"{story} {more}")
        return
    whole = families.Family(
        {},
        found.mean,
        lambda y, a: np.c_[a[:, :3] - y[:3], TURNS.log(y[3:], a[:, 3:])],
        lambda y, v: np.r_[y[:3] + v[:3], TURNS.exp(y[3:], TURNS.tangent(y[3:], v[3:]))],
    )
    objective = Objective(whole, np.c_[places, turns], weights, 1)
    starts = [found.mean, *(np.r_[found.mean[:3], turn] for turn in turns[:8])]
    own, *others = (objective.polished(start, 1e-9 * ratio) for start in starts)
    is_beaten = min(each.value for each in others) < own.value - 1e-4 / ratio
    is_plain = all(objective.gap(own.point, each.point) < 1e-3 for each in others)
    if found.status != "converged":
        verdict = "doubted" if is_plain else "ill-posed"
    elif objective.gap(found.mean, own.point) > 1.1 * tol * found.variance**0.5:
        verdict = "outside"
    else:
        verdict = "search beaten" if is_beaten else "right"
    yield Outcome(verdict, "unequal pose median", story)


def conditioned(seed: int) -> Iterator[Outcome]:
    """Conditions up to 1e14. Without positive curvature the gradient bounds the error."""
    random = np.random.default_rng([6, seed])
    count, hardness = random.choice([2, 5, 9]), 10 ** random.uniform(2, 14)
    name = ["affine_invariant", "log_euclidean", "log_cholesky", "poincare"][seed % 4]
    if name == "poincare":
        space, rows = "hyperbolic", precise.near_the_edge(random, count, 3, 1 / hardness)
    else:
        kinds = random.random() < 0.5, random.random() < 0.25
        rows = precise.ill_conditioned(random, count, random.choice([2, 3, 5]), hardness, *kinds)
        space = georce.manifold("spd", metric=name)
    tol, groups = 10.0 ** -random.integers(3, 9), [0] * count if random.random() < 0.3 else None
    story = f"seed {seed}, {rows.shape}, condition {hardness:.0e}, tol {tol:.0e}"
    try:
        result = georce.frechet_mean(rows, space, tol=tol, groups=groups)
    except georce.InputError as error:
        yield Outcome(
            "ill-posed" if hardness > 1e13 else "raised", f"{name} conditioned", f"{story}: {error}"
        )
        return
    (found,) = result.groups or [result]
    if result.notes:  # they are singular to rounding, and were averaged in their range
        yield Outcome("ill-posed" if hardness > 1e13 else "outside", f"{name} conditioned", story)
        return
    logs = [getattr(precise, name)(found.mean, row) for row in rows]
    gradient = precise.length(sum(logs[1:], logs[0])) / count
    spread = np.mean([precise.length(each) ** 2 for each in logs]) ** 0.5
    allowed = found.error_estimate if "float64 can hold" in found.reason else tol * spread
    if (
        found.status != "converged"
    ):  # no rounding can be blamed where 1e-16·condition is far below tol
        verdict = "doubted" if 1e-13 * hardness < tol else "ill-posed"
    else:  # the curved ones have a Hessian of up to about their spread, which magnifies the error
        is_flat = name.startswith("log")
        verdict = "right" if gradient <= allowed * (1 if is_flat else 1 + spread) else "outside"
    story += f": gradient {gradient:.1e}, allowed {allowed:.1e}. {found.reason}"
    yield Outcome(verdict, f"{name} conditioned", story)


def single(seed: int) -> Iterator[Outcome]:
    """Geodesics in float32, of rows at unit scale."""
    random = np.random.default_rng([7, seed])
    while True:
        family = families.FAMILIES[seed % len(families.FAMILIES)](random)
        rows = family.write(
            family.scatter(random, family.home, 30, family.widest * 10 ** random.uniform(-2, -0.7))
        )
        if 1e-3 < np.abs(rows).max() < 1e3:
            break
    space, tol = georce.manifold(**family.parameters), 10.0 ** -random.integers(2, 5)
    found = georce.frechet_mean(rows, space, tol=tol, precision="float32")
    verdict, story = judge(
        Objective(family, family.read(rows), np.full(30, 1 / 30), 2), found, tol, random
    )
    story = f"seed {seed}, {family.parameters}, tol {tol:.0e}: {story}. {found.reason}"
    yield Outcome(verdict, f"{space.name} float32", story)


def warp(x, bumps, xp=jnp):
    """A diffeomorphism: each bump shifts the points near it by up to half of its width."""
    spots, widths, shifts = bumps
    heights = xp.exp(-(((x[..., None, :] - spots) / widths[:, None]) ** 2).sum(axis=-1))
    return x + (heights * widths) @ shifts


def bumps(seed: int) -> Iterator[Outcome]:
    """Flat space, pulled back. Its mean is the point whose image is the average one."""
    random = np.random.default_rng([8, seed])
    dim, count = [(2, 40), (2, 40_000), (1, 40_000), (3, 300), (8, 100), (2, 150_000)][seed % 6]
    rows = random.standard_t([3, 30][seed // 6 % 2], (count, dim))
    weights, tol = np.ones(count), 10.0 ** -random.integers(4, 8)
    spots, widths = random.normal(size=(2, dim)), 10 ** random.uniform(-2.5, -1, 2)
    crowd = max(1, int(count * 10 ** random.uniform(-2.5, -1)))
    rows[:crowd] = spots[0] + widths[0] / 2 * random.normal(size=(crowd, dim)) / dim**0.5
    rows[-1], weights[-1] = spots[1] + widths[1] / 3 / dim**0.5, random.choice([1, count / 10])
    parameters = spots, widths, unit(random.normal(size=(2, dim))) / 2
    space = georce.manifold("custom", embedding=warp, weights=parameters)
    result, images = (
        georce.frechet_mean(rows, space, weights, tol, seed=seed),
        warp(rows, parameters, np),
    )
    average = np.average(images, 0, weights)
    spread = np.average(((images - average) ** 2).sum(axis=1), 0, weights) ** 0.5
    error = np.linalg.norm(warp(result.mean, parameters, np) - average) / (tol * spread)
    verdict = "doubted" if result.status != "converged" else "right" if error <= 1 else "outside"
    story = f"seed {seed}, {rows.shape}, tol {tol:.0e}: {error:.2g} × tol. {result.reason}"
    yield Outcome(verdict, "bumps", story)


def coverage(
    name: str, concentration: float, count: int, repeats: int = 1000
) -> tuple[float, float]:
    """Of 95% regions near a cut locus: the shares that miss the mean unwarned, and that warn."""
    random, total = np.random.default_rng([9, count]), count * repeats
    if name == "angles":
        space, mean = georce.manifold("flat_torus"), np.zeros(1)
        rows = random.vonmises(0, concentration, (total, 1))
    elif name == "axes":
        space, mean = georce.manifold("projective"), np.eye(3)[2]
        rows = unit(random.normal(size=(total, 3)) + 2 * concentration**0.5 * mean)
    else:
        space, mean = georce.manifold("rotation", symmetry="432"), np.eye(4)[3]
        rows = Rotation.from_rotvec(
            random.normal(0, 0.25 / concentration**0.5, (total, 3))
        ).as_quat()
    result = georce.frechet_mean(
        rows, space, groups=np.arange(repeats).repeat(count), confidence=0.95
    )
    means, missed, warned = np.array([group.mean for group in result.groups]), 0, 0
    for log, region in zip(georce.log(space, means, mean), result.confidence, strict=True):
        if region is None or not region["reliable"]:
            warned += 1
            continue
        along = np.linalg.lstsq(np.array(region["axes"]).T, log)[0]
        missed += np.linalg.norm(along / region["semi_axes"]) > 1
    return missed / repeats, warned / repeats
