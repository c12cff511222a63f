"""The error of the adaptive average, at any moment.

With Δₖ = y − zₖ, the gradient at y over the rows that have been read is

    Σ αₖ (H − H̄)Δₖ  +  Σ αₖ (H̄ − Hₖ)Δₖ  +  ½ Σ αₖ V″(Δₖ, Δₖ)  +  the geodesics' errors,

where H̄ is the Hessian of all rows and Hₖ that of a mini-batch. The first term vanishes if the
centroid of the zₖ is y. The second has mean 0, since mini-batches are random. The probe gives the
size of each. Rows that have not been read add the error of sampling without replacement.
"""

import numpy as np

from georce.geometry.frechet import transverse
from georce.solver import points
from georce.solver.adaptive import probe as probing
from georce.solver.adaptive.average import MiniBatch, Model, squares
from georce.solver.adaptive.probe import Probe
from georce.solver.descent import error
from georce.solver.descent.candidates import Candidates
from georce.solver.descent.objectives import length
from georce.solver.problem import Problem
from georce.solver.terms import JUMP, SAFETY

# Rows count as reaching the cut locus from this share of the way there.
NEAR_THE_CUT = 0.95
# Unless the curvature says less, a row's Hessian is taken to be off by at most 1 within
# this many spreads, and in proportion beyond them, as under negative curvature.
USUAL_REACH = 4
# The standard error of n rows is uncertain itself, and is widened by this over n.
FEW_ROWS = 30
# Turns a gap between average rows into one between means, which a curved chart may make larger.
CHART_MARGIN = 2
# The scatter between sets of blocks comes from this many sets, of at most this many blocks.
REPLICATES, REPLICATE_BLOCKS = 8, 1024


def stiffest(problem: Problem, base: Candidates, reach: float) -> float:
    """By how much the Hessian of a row within `reach` may differ from flat space's.

    It leaves out the rows beyond a sphere's equator, which `Sums.stiff` counts one by one.
    """
    facts = problem.manifold.facts
    if reach > NEAR_THE_CUT * facts.cut_distance:
        return JUMP
    guess = np.clip(reach / (USUAL_REACH * base.spread[0]), 1, JUMP)
    low, high = facts.curvature or (-np.inf, np.inf)
    stiffer = transverse(min(low, 0), np.array(reach)) - 1
    return float(
        np.fmin(guess, np.maximum(stiffer, min(high * reach**2 / 2, guess if low < high else 1)))
    )


def variance(problem: Problem, base: Candidates, probe: Probe, batch: MiniBatch) -> float:
    """Of Σ w (Hᵢ − H̄)u over a mini-batch, for a unit step u.

    A row strays in proportion to its distance, as the probe's did. Rows unlike any of those hold
    about one part in `probe.ROWS` of the weight, or are the heaviest, and may be of the stiffest.
    """
    sums, flat = batch.sums, error.flat_curvature(problem.goal(), base)[0]
    # Rows that came by whole blocks may share an offset, and then stray together.
    usual = (probe.deviation / base.spread[0]) ** 2 * max(sums.scatter[0], sums.V[0] @ sums.V[0])
    unusual = batch.squares / probing.ROWS + batch.heaviest**2
    unusual *= stiffest(problem, base, sums.reach[0]) ** 2
    return usual + flat**2 * (unusual + sums.stiff[0])


def bias(problem: Problem, base: Candidates, probe: Probe) -> float:
    """How far H may be from H̄. The probe's few directions cannot vouch for an unmeasured one."""
    if probing.is_measured(base):
        return probe.deviation
    goal, values = problem.goal(), probe.gain * np.linalg.eigvalsh(base.sums.W[0])
    if (known := error.bounds(goal, base)).useful[0]:
        return max(probe.deviation, known.upper[0] - values[0], values[-1] - known.lower[0])
    flat = error.flat_curvature(goal, base)[0]
    return max(SAFETY * probe.deviation, flat, values[-1] - error.estimate(goal, base).least[0])


def of_model(
    problem: Problem, base: Candidates, probe: Probe, model: Model, y: np.ndarray
) -> float:
    """A bound on the gradient at y, over the rows of the model."""
    systematic = bias(problem, base, probe) + probe.bend * length(y)
    random = SAFETY * np.sqrt(squares(model.doubt, y))
    # Without the ½, as the probe has seen few directions.
    curved = probe.bend * squares(model.mass, y)
    totals = random + curved + model.batch.sums.error[0]
    return systematic * length(y - model.centroid) + totals / model.weight


def of_sampling(
    problem: Problem, probe: Probe, model: Model, center: np.ndarray, least: float
) -> float:
    """The distance from the mean of the rows that have been read to that of all.

    It is `SAFETY` standard errors. A rare heavy or far row that has not been read shows in none,
    but does in the store's totals: what chance cannot explain of the gap between the average row
    read and that of all is added, and so is weight that is missing, as if it lay farthest away.
    """
    manifold, batch = problem.manifold, model.batch
    unread = np.sqrt(1 - model.rows / problem.layout.n_rows)
    if not unread:
        return 0
    noise = np.sqrt(batch.squares) / model.weight
    usual = (1 + FEW_ROWS * noise**2) * np.sqrt(batch.sums.scatter[0]) / model.weight / least
    gap = problem.average_row - batch.columns / model.weight
    chance = SAFETY * probe.scales * noise * unread
    row = points.encode(manifold, center) + gap - gap.clip(-chance, chance)
    odd = points.separation(manifold, center, points.decode(manifold, row))[0]
    # The average weight of all rows is 1.
    luck = unread * np.sqrt(max(batch.squares - model.weight**2 / model.rows, 0))
    missing = max(1 - (model.weight + luck) / model.rows, 0) * batch.sums.reach[0] / least
    standard = np.maximum(usual * unread, _between_blocks(problem, model))
    return SAFETY * standard + CHART_MARGIN * odd + missing


def _between_blocks(problem: Problem, model: Model) -> float:
    """The standard error that comes of reading only some blocks, from other such sets' totals.

    Where a point has two spellings, as q and −q, the totals hide an odd block. Average rows then
    scatter widely, and so every block is read.
    """
    manifold, layout, shuffle = problem.manifold, problem.layout, problem.schedule.shuffle
    count, total = shuffle.blocks_behind(model.rows), len(shuffle.blocks)
    if count == total:
        return 0
    size = 1 << min(count, REPLICATE_BLOCKS, total // REPLICATES or 1).bit_length() - 1
    sets = shuffle.blocks[: size * REPLICATES].reshape(-1, size)
    sets = sets[layout.block_weights[sets].any(axis=1)]
    rows = layout.block_sums()[sets].sum(axis=1) / layout.block_weights[sets].sum(axis=1)[:, None]
    middle = points.decode(manifold, problem.average_row[None]).repeat(len(rows), axis=0)
    gaps = points.separation(manifold, middle, points.decode(manifold, rows))
    return np.sqrt(np.square(gaps).mean() * (total / count - 1) / (total / size - 1))
