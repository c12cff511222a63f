"""Which state machine serves a problem. They all have the interface of the mean's `Solver`."""

from georce.geometry.manifold import Manifold
from georce.solver.driver import Solver
from georce.solver.factors import solver_of_means
from georce.solver.groups.driver import ByShards
from georce.solver.groups.shard import GROUP_DIMENSIONS
from georce.solver.groups.shelf import Shelf
from georce.solver.kmeans.driver import Clustering
from georce.solver.methods import direct
from georce.solver.protocol import Layout
from georce.solver.scoring import Scoring
from georce.solver.settings import Extras, Settings

AnySolver = Solver | Clustering | ByShards | Scoring


def solver_for(
    manifold: Manifold,
    settings: Settings,
    layout: Layout,
    extras: Extras,
    labels: bool = False,
    shelf: Shelf | None = None,
) -> Solver | Clustering | ByShards:
    """Given a `shelf`, groups go by shards if they are many, or if gathering them costs nothing.

    A statistic of each group is part of the result, which holds them all in any case.
    """
    if settings.clusters is not None:
        return Clustering(manifold, settings, layout, extras, labels)
    whole = solver_of_means(manifold, settings, layout, extras)
    if shelf is None or layout.n_groups is None or extras.pga or extras.confidence:
        return whole
    # Passes over all groups at once have an estimate for each, whenever their time runs out.
    is_free = (
        shelf.is_in_memory and not settings.max_seconds and direct.is_plain(manifold, settings)
    )
    is_many = layout.n_groups * manifold.dim > GROUP_DIMENSIONS
    return ByShards(whole, shelf) if is_many or is_free else whole
