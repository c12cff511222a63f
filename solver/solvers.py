"""Which state machine serves a problem. They all have the interface of the mean's `Solver`."""

from georce.geometry.manifold import Manifold
from georce.solver.driver import Solver
from georce.solver.factors import solver_of_means
from georce.solver.kmeans.driver import Clustering
from georce.solver.protocol import Layout
from georce.solver.settings import Extras, Settings

AnySolver = Solver | Clustering


def solver_for(
    manifold: Manifold, settings: Settings, layout: Layout, extras: Extras, labels: bool = False
) -> AnySolver:
    if settings.clusters is None:
        return solver_of_means(manifold, settings, layout, extras)
    return Clustering(manifold, settings, layout, extras, labels)
