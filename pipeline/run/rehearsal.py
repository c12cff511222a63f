"""Passes like those that will follow the survey, on which idle workers compile while it runs."""

import numpy as np

from georce.solver import points
from georce.solver.descent.candidates import Candidates
from georce.solver.descent.error import FORCING, GEODESIC_SHARE
from georce.solver.driver import Solver
from georce.solver.factors import ByFactors
from georce.solver.methods.descent import evaluation
from georce.solver.protocol import Round
from georce.solver.solvers import AnySolver


@np.errstate(all="ignore")
def likely_passes(solver: AnySolver) -> list[Round]:
    """A first and a last pass, at the rows' average. Their answers are never used."""
    if not isinstance(solver, Solver):
        return []
    if isinstance(solver, ByFactors):
        passes = enumerate(map(likely_passes, solver.solvers))
        return [solver.widened(place, each) for place, own in passes for each in own]
    problem = solver.problem
    schedule = problem.schedule
    if problem.paper or schedule.fits_one_task or not schedule.sample:
        return []
    average = problem.average_row
    center = (
        points.decode(problem.manifold, average[None]) if problem.init is None else problem.init
    )
    if not np.isfinite(center).all():
        return []
    accuracies = [FORCING * schedule.sample**-0.5] * (not problem.closed_form)
    accuracies.append(GEODESIC_SHARE * problem.settings.tol)
    at = Candidates.at(problem.goal(), np.zeros(1), center)
    return [evaluation(problem, schedule.everything, at, each) for each in accuracies]
