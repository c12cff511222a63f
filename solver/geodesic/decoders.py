"""How an embedding's curves are evaluated: in what precision, and with how sharp kinks."""

import numpy as np

from georce.geometry.custom.embeddings import MANY_KINKS, Embedding
from georce.geometry.manifold import Anchor, Manifold
from georce.solver import records
from georce.solver.geodesic.gauss_newton import embedding_of, suits
from georce.solver.terms import SAFETY, Tolerances, finest_accuracy

# A gradient is about this many times as noisy as L, and must be some times better than its curve.
NOISE_MARGIN = 100


def kinks_of(manifold: Manifold) -> int:
    embedding = embedding_of(manifold)
    return embedding.kinks if isinstance(embedding, Embedding) else 0


def has_many_kinks(manifold: Manifold) -> bool:
    return kinks_of(manifold) >= MANY_KINKS


def anchors(manifold: Manifold, centers: np.ndarray, rows: np.ndarray, share: float) -> Anchor:
    """For centres and rows on the last axis, with kinks rounded over a `share` of the way."""
    anchor = manifold.anchor(centers)
    if kinks_of(manifold):
        anchor[-1] = share * np.sqrt(np.square(rows - centers).mean(axis=0))
    return anchor


def is_eager(manifold: Manifold) -> bool:
    """Whether the compiled kernel cannot serve, for want of what only the host has."""
    return not manifold.cost.can_compile or suits(manifold) or has_many_kinks(manifold)


def precision_for(
    manifold: Manifold, anchor: Anchor, rows: np.ndarray, tolerances: Tolerances
) -> str:
    """float32 for a large network, if its L at the centres shows that this is exact enough."""
    embedding, asked = embedding_of(manifold), tolerances.precision
    accuracy = np.min(tolerances.accuracy)
    if not (isinstance(embedding, Embedding) and embedding.has_float32):
        return asked
    if asked == "float32" or accuracy < SAFETY * finest_accuracy("float32"):
        return asked
    x = manifold.origin(anchor)[:, None]
    given = manifold.anchor(x), x, rows[:, None] - x
    exact, rough = (
        manifold.lagrangian(*given),
        manifold.derivatives(*records.cast(given, "float32"))[0],
    )
    is_exact = NOISE_MARGIN * abs(rough - exact).sum() <= accuracy * exact.sum()
    return "float32" if is_exact else asked
