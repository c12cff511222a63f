"""Checkpoints of format 1, as states of today. An unfinished round is done again.

Format 1 has the arrays `state/NAME` and `state/PART.NAME`. It kept no curves.
"""

from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np

from georce.solver import points
from georce.solver.checkpoint import version3
from georce.solver.checkpoint.codec import Arrays
from georce.solver.descent import error
from georce.solver.descent.candidates import Candidates
from georce.solver.methods import descent, hessian
from georce.solver.methods.paper import PrintedIterate
from georce.solver.problem import Problem
from georce.solver.results.moments import Moments
from georce.solver.state import State

Part = dict[str, Any]


@np.errstate(all="ignore")
def migrate(problem: Problem, arrays: Arrays) -> State:
    """A finished state is as it was. Any other has yet to be given its phase."""
    parts = defaultdict[str, Part](dict)
    for path, array in arrays.items():
        if path.startswith("state/"):
            part, _, name = path.removeprefix("state/").rpartition(".")
            parts[part][name] = array if array.ndim else array.item()
    old, moments = parts[""], parts["statistics"]
    is_sampled = old["on_sample"] or old.get("first_sample")
    candidates = _candidates(problem, parts["candidates"])
    candidates = candidates.with_search(
        minima=candidates.search.minima + old.get("minima", 0),
        confirmed=candidates.search.minima == 0,
    )
    state = State(
        phase=old["phase"],
        candidates=candidates,
        sample=problem.schedule.sample if is_sampled else 0,
        survey=(old["left_off"] or old["phase"]) in ("paper", "seed", "survey", "rivals"),
        rounds=old["rounds"],
        rows_read=old["rows_read"],
        generations=old["waves"] + 1 if len(candidates.group) else 0,
        starts=problem.schedule.starts * (old["waves"] > 0 or old["phase"] == "done"),
        enumerated=old["phase"] == "done",
        measurements=old["measurements"],
        average=version3.average(parts["average"]) if parts["average"] else None,
        printed=PrintedIterate(**parts["paper"]) if parts["paper"] else None,
        moments=_moments(moments) if moments else None,
        hessian=moments.get("hessian"),
    )
    if old["phase"] == "curvature" and is_sampled:
        state = replace(state, survey=True)
    if is_sampled and not state.sample:  # these rows are no longer worth a sample
        state = descent.onto_all_rows(problem, state, candidates.trial)
    return state


def _candidates(problem: Problem, old: Part) -> Candidates:
    goal = problem.goal()
    new = Candidates.at(goal, old["group"], old["center"])
    if not len(new.group):
        return new
    nearest = new.sums.nearest and new.sums.nearest._replace(
        # V was stored less what a row on the centre resists.
        resting=np.where(np.isfinite(old["hold"]), old["hold"].clip(1e-300), 0),
        distance=old["clearance"],
    )
    W = old["W"][:, None, None] * np.eye(new.sums.W.shape[1])
    found = {name: old[name] for name in ("objective", "energy", "V")}
    found |= {"W": W, "error": old["noise"], "objective_error": old["slack"]}
    same = "trial step weight resolution failed_row contraction rejections"
    new = new._replace(
        sums=new.sums._replace(**found, weight=new.weight + 1, reach=old["reach"], nearest=nearest),
        curvature=new.curvature._replace(moved=old["moved"], changed=old["changed"]),
        excess_error=old["shortfall"],
        **{name: old[name] for name in same.split()},
    ).with_search(drift=_unsearched(problem, old), hopped=old["hopped"] > 0)
    if old["probes"].size:
        measured = hessian.curvature_of(problem, new, old["probes"] @ old["responses"].mT)
        least = np.where(np.isfinite(old["drift"]), measured.least, np.nan)
        measured = measured._replace(least=least, drift=old["drift"], sampled=old["sampled"] > 0)
        new = new._replace(curvature=measured)
    return new._replace(accuracy=error.accuracy(goal, new, error.estimate(goal, new)))


def _unsearched(problem: Problem, old: Part) -> np.ndarray:
    """Every pass searched, unless its curves were followed from the stops of a trail."""
    way = np.zeros(len(old["group"]))
    for place, trail in enumerate(old.get("trail", ())):
        if len(stops := trail[np.isfinite(trail[:, 0])]):
            way[place] = points.separation(problem.manifold, old["center"][[place]], stops[-1:])[0]
    return way


def _moments(old: Part) -> Moments:
    weight, squared = old["weight"], old.get("weight_squared", 0 * old["weight"])
    known = weight, squared, squared**2 / weight, old["energy"]  # Σ w³ as for equal weights
    asked = old.get("tangents"), old.get("scores")
    return Moments(*known, old["max_failed_row"], *asked, outliers=old.get("top_outliers"))
