"""Passes like those that will follow the survey, on which idle workers compile while it runs."""

import numpy as np

from georce.solver import points
from georce.solver.clustering.driver import AnySolver
from georce.solver.descent.errors import FORCING, GEODESIC_SHARE
from georce.solver.driver import Solver
from georce.solver.protocol import Round


@np.errstate(all="ignore")
def likely_passes(solver: AnySolver) -> list[Round]:
    """A first and a last pass, at the rows' average. Their answers are never used."""
    if not isinstance(solver, Solver):
        return []
    problem = solver.problem
    layout, schedule = problem.layout, problem.schedule
    if problem.paper or schedule.fits_one_task or not schedule.sample:
        return []
    average = layout.block_sums().sum(axis=0) / layout.block_weights.sum()
    center = (
        points.decode(problem.manifold, average[None]) if problem.init is None else problem.init
    )
    if not np.isfinite(center).all():
        return []
    accuracies = [FORCING * schedule.sample**-0.5] * (not problem.closed_form)
    accuracies.append(GEODESIC_SHARE * problem.settings.tol)
    group = np.zeros(1, int)
    return [problem.evaluate(schedule.everything, center, group, each) for each in accuracies]
