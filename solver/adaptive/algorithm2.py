"""Algorithm 2 of Rygaard, Hauberg and Markvorsen: the phases of the adaptive method.

Workers run the sub-iterations on a random mini-batch, and return W̃, Ṽ and the energy. The
coordinator adds them to its averages (`average.py`), which give y, and bounds the error of y
(`doubt.py`). It stops on a sample if that meets the tolerance. Otherwise it reads every row, and
hands y and its error to the descent, which makes an exact pass only if the error calls for one.

Unlike the paper's, the curves of a mini-batch end at the coordinator's point and not at their own
mean, so the fixed point is the true mean whatever the size of a mini-batch.
"""

from dataclasses import dataclass, replace

import numpy as np

from georce.geometry.manifold import Manifold
from georce.solver import points
from georce.solver.adaptive import doubt, plan, probe
from georce.solver.adaptive.average import Average, MiniBatch, Model, squares
from georce.solver.descent import error
from georce.solver.descent.objectives import length
from georce.solver.geodesic.source import Request
from georce.solver.methods import descent, hessian
from georce.solver.problem import PASSES, Problem
from georce.solver.protocol import Points, Round
from georce.solver.rows import weighted
from georce.solver.state import State, Turn
from georce.solver.terms import JUMP


@dataclass(frozen=True)
class SubIterate(descent.Evaluate):
    """A worker's half of an update."""

    def answer(self, manifold: Manifold, points: Points) -> MiniBatch:  # type: ignore[override]
        rows, weights, *_ = weighted(points)
        others = weights @ rows, weights @ weights, weights.max(initial=0)
        return MiniBatch(super().answer(manifold, points), *others)


def suits(problem: Problem, state: State) -> bool:
    """The average refines one well-defined minimum of a smooth objective."""
    base = state.candidates
    is_wanted = problem.settings.method in ("auto", "adaptive") and problem.is_one_mean
    if not is_wanted or problem.schedule.fits_one_task or len(base.group) > 1:
        return False
    is_soft = hessian.relative_least(problem, base) < hessian.TOO_SOFT
    return bool(base.evaluated & ~is_soft & ~error.coincide(base))


def begin(problem: Problem, state: State) -> State:
    average = Average(np.zeros(problem.manifold.dim), state.candidates.sums.energy[0])
    return replace(state, survey=False, average=average, curves=None)


def is_averaging(state: State) -> bool:
    return bool(state.sample) and state.average is not None


def has_read_all(problem: Problem, state: State) -> bool:
    return is_averaging(state) and state.average.rows == problem.layout.n_rows


def has_converged(problem: Problem, state: State) -> bool:
    """On a sample."""
    if not is_averaging(state) or has_read_all(problem, state):
        return False
    return state.average.meets(problem.settings.tol)


def lacks_probe(problem: Problem, state: State) -> bool:
    return is_averaging(state) and state.average.probe is None


def measure(problem: Problem, state: State) -> Turn:
    """The phase `probe`."""
    found = yield probe.differences(problem, state)
    return replace(state, average=state.average._replace(probe=found))


def is_due(problem: Problem, state: State) -> bool:
    if not is_averaging(state) or state.average.meets(problem.settings.tol):
        return False
    return plan.has_more(problem, state.candidates, state.average)


def update(problem: Problem, state: State) -> Turn:
    """The phase `adaptive`: one mini-batch, and the averages after it."""
    base, old = state.candidates, state.average
    due = plan.next_update(problem, base, old)
    batch = yield sub_iterations(problem, current(problem, state, due.z), due)

    rows = due.stop - due.start
    state = replace(state, rounds=state.rounds + 1, rows_read=state.rows_read + rows)
    if batch.sums.failed_row.any():  # exact passes will step round it, or say where it is
        return descent.onto_all_rows(problem, state, base.trial)
    V = points.carried(
        problem.manifold, base.trial, due.z[None], batch.sums.V, probe.half_width(base)
    )
    batch = batch._replace(sums=batch.sums._replace(V=V))
    model = Model.of(batch, rows, due.z, doubt.variance(problem, base, old.probe, batch))
    early, settled = old.early[: len(old.early) - due.replaces], old.settled
    if due.is_early:
        early = (*early, model)
    else:
        settled = settled.merge(model) if settled else model
    repeats = old.repeats + (due.is_early and due.replaces > 0)
    new = old._replace(updates=old.updates + 1, repeats=repeats, early=early, settled=settled)
    return replace(state, average=_with_estimate(problem, state, new, model))


def sub_iterations(problem: Problem, center: np.ndarray, due: plan.Update) -> Round:
    selection, batches = problem.schedule.stretch(due.start, due.stop)
    selection = selection._replace(is_checked=due.replaces > 0)
    tolerances, workload = problem.geodesics(float(due.accuracy))
    # A first estimate should not wait for the kernel to compile, nor should a small sample.
    size = PASSES * min(problem.layout.n_rows, max(plan.needed_rows(problem), due.stop))
    if not (due.start or due.replaces or problem.closed_form):
        size = due.stop
    tolerances = tolerances._replace(steps=problem.settings.sub_iters)
    geodesics = Request(tolerances, workload._replace(size=int(size)))
    query = SubIterate(selection, problem.objective, geodesics, center, np.zeros(1, int))
    return Round(query, batches)


def _with_estimate(problem: Problem, state: State, average: Average, last: Model) -> Average:
    goal, base, whole = problem.goal(), state.candidates, average.whole
    assert average.probe is not None
    if not whole.weight:
        return average
    y, least = whole.minimum(goal, base, average.probe), plan.least_eigenvalue(problem, base)
    center = current(problem, state, y)
    off = doubt.of_model(problem, base, average.probe, whole, y) / least
    off += doubt.of_sampling(problem, average.probe, whole, center, least)
    off += points.resolution(problem.manifold, center)[0]
    return average._replace(
        z=y,
        energy=whole.energy(goal, base, y),
        error=np.nan_to_num(off, nan=np.inf, posinf=np.inf),
        alpha=last.weight / whole.weight,
        step=length(y - average.z),
        V_norm=length(last.batch.sums.averaged().V[0]),
    )


def current(problem: Problem, state: State, z: np.ndarray) -> np.ndarray:
    """The point at z, with a leading axis."""
    return points.retract(problem.manifold, state.candidates.trial, z[None])


def hand_over(problem: Problem, state: State) -> State | None:
    """Once every row has been read, y is a point that has been evaluated, with a known error."""
    if not is_averaging(state):
        return None
    goal, average = problem.goal(), state.average
    center = current(problem, state, average.z)
    state = descent.onto_all_rows(problem, state, center, is_warm=True)
    if not average.error < np.inf:
        return state
    old, whole, way = state.candidates, average.whole, length(average.z)
    sums, energy = whole.batch.sums.averaged(), np.array([average.energy])
    # The energy's second-order term may be wrong by more than its own size.
    unsure = JUMP * squares(whole.mass, average.z) / whole.weight
    sums = sums._replace(
        objective=energy,
        energy=energy,
        V=0 * sums.V,
        objective_error=sums.objective_error + unsure + 2 * average.error * energy**0.5,
        reach=sums.reach + way,
    )
    new = old._replace(
        sums=sums,
        weight=np.array([whole.weight]),
        resolution=points.resolution(problem.manifold, center),
        curvature=old.curvature._replace(drift=old.curvature.drift + way),
    )
    found, off = error.estimate(goal, new), average.error - new.resolution
    new = new._replace(
        sums=sums._replace(error=off * found.least),
        accuracy=error.accuracy(goal, new, found, error.NEWTON_GAIN * off / new.spread),
    )
    return replace(state, candidates=new)
