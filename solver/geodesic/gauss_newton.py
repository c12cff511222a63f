"""The Gauss–Newton matrix of a curve's energy under an embedding, as GEORCE's preconditioner.

With J the embedding's Jacobian, the energy is ∫‖Ju‖², and a variation δx changes Ju by
J δu + J̇ δx. GEORCE's G = JᵀJ keeps the first term alone. A network's Jacobian turns so quickly
along a curve that the second is as large, so H here is the matrix of ∫‖J δu + J̇ δx‖².

On each panel δx is written by its two ends and by integrated Legendre polynomials, as in the
p-version of finite elements, which makes H banded. NumPy factors it, a curve at a time.
"""

from functools import cache
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre

from georce.geometry.backend import linalg
from georce.geometry.backend.linalg import Dense
from georce.geometry.custom.embeddings import Embedding
from georce.geometry.manifold import Anchor, Manifold, with_ridge
from georce.geometry.spaces.composite.randers import Randers
from georce.solver import records
from georce.solver.geodesic import kernel
from georce.solver.geodesic.kernel import Curves
from georce.solver.geodesic.mesh import PANEL
from georce.solver.geodesic.quadrature import Panels, Quadrature, Rule

# J is taken at these nodes of a panel and interpolated: a cubic is exact enough to precondition.
SAMPLED = Rule(4)
# Added to H's diagonal, as a share of it: above the rounding of a banded Cholesky factor.
RIDGE = 1e-11


def suits(manifold: Manifold) -> bool:
    embedding = embedding_of(manifold)
    return isinstance(embedding, Embedding) and embedding.cost.is_large_network


def embedding_of(manifold: Manifold) -> Any:
    return manifold.base if isinstance(manifold, Randers) else manifold


class GaussNewton(NamedTuple):
    """H for each of some curves, with the members of `kernel.Preconditioner`."""

    inverse_metric: Dense
    W: Dense
    extension: np.ndarray  # (dim, dim, nodes, panels): the change of u for each move of the end
    factors: list["_Factor"]

    @classmethod
    def of(cls, curves: Curves, u: np.ndarray) -> "GaussNewton":
        """In a wind, the embedding's lengths are scaled to L at the nodes."""
        manifold, rule = curves.manifold, curves.rule
        counts, width = np.ones(u.shape[2], int), np.ones(u.shape[2])
        if isinstance(rule, Panels):
            counts, width = rule.counts, rule.width
        x, dim, parts, factors = curves.positions(u).T, manifold.dim, [], []
        values = None if manifold.facts.riemannian else curves.lagrangian(u).T
        of_all = _grams(embedding_of(manifold), curves.anchor, x)
        for own in np.split(np.arange(len(x)), np.cumsum(counts)[:-1]):
            grams = of_all[own]
            metric = grams[..., :dim, :dim]
            metric[:] = with_ridge(metric.T).T
            if values is not None:
                calm = np.einsum("pqi,pqij,pqj->pq", u.T[own], metric, u.T[own])
                grams *= np.where(values[own] * calm > 0, values[own] / calm, 1)[..., None, None]
            factors.append(_Factor(grams, width[own]))
            responses = factors[-1].solve(np.broadcast_to(np.eye(dim), metric.shape))
            W = _inverse(np.tensordot(width[own, None] * PANEL.weights, responses, 2))
            parts.append(
                (_inverse(metric), np.broadcast_to(W, (len(own), dim, dim)), (responses @ W).mT)
            )
        inverse, W, extension = records.each(lambda a: a.T.astype(u.dtype), records.joined(parts))
        return cls(Dense(inverse), Dense(W), extension, factors)

    def multiplier(self, rule: Quadrature, r: np.ndarray) -> np.ndarray:
        return rule.average(np.einsum("ijqp,iqp->jqp", self.extension, r))

    def step(self, residual: np.ndarray) -> np.ndarray:
        counts = [len(each.width) for each in self.factors]
        parts = zip(
            self.factors, np.split(residual.T[..., None], np.cumsum(counts)[:-1]), strict=True
        )
        u = np.concatenate([factor.solve(part) for factor, part in parts])[..., 0].T / -2
        width = np.concatenate([each.width for each in self.factors])
        moved = Panels(PANEL, width, width, np.array(counts)).average(u)  # by rounding
        return (u - self.shift(moved)).astype(residual.dtype)

    def shift(self, move: np.ndarray) -> np.ndarray:
        return np.einsum("ijqp,jp->iqp", self.extension, move)

    def take(self, chosen: np.ndarray) -> "GaussNewton":
        lasts = np.cumsum([len(each.width) for each in self.factors]) - 1
        return GaussNewton._make(
            (*kernel.columns(self[:3], chosen), [*compress(self.factors, chosen[lasts])])
        )


def _inverse(matrices: np.ndarray) -> np.ndarray:
    """NaN where a curve has met a point without a metric."""
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        return np.nan * matrices


class _Basis(NamedTuple):
    """Each has a row for each node of a panel of width 1."""

    slopes: np.ndarray  # of the shape functions: the start, those inside, and the end
    values: np.ndarray
    from_samples: np.ndarray  # to the value and the slope of the polynomial through them


@cache
def _basis() -> _Basis:
    polynomials = legendre.legvander(2 * PANEL.times - 1, PANEL.size - 1)
    slopes = np.hstack([-polynomials[:, :1], polynomials[:, 1:], polynomials[:, :1]])
    values = PANEL.interpolation(PANEL.times, integrated=True) @ slopes
    values[:, 0] += 1
    derivatives = 2 * legendre.legval(2 * PANEL.times - 1, legendre.legder(np.eye(PANEL.size))).T
    resample = SAMPLED.interpolation(PANEL.times)
    turning = derivatives @ np.linalg.solve(polynomials, resample)
    return _Basis(slopes, values, np.stack([resample, turning], axis=1))


def _grams(embedding: Embedding, anchor: Anchor, x: np.ndarray) -> np.ndarray:
    """[J J̇]ᵀ[J J̇] at the nodes of each panel, whose positions are x (panels, nodes, dim)."""
    (panels, count, dim), mix = x.shape, _basis().from_samples
    samples = (PANEL.interpolation(SAMPLED.times) @ x).T
    products = linalg.stacked(embedding.products(anchor, samples.astype(x.dtype)))
    products = products.reshape(panels, SAMPLED.size, dim, SAMPLED.size, dim).swapaxes(2, 3)
    pairs = np.einsum("qar,qbs->qabrs", mix, mix).reshape(-1, SAMPLED.size**2)
    grams = pairs @ products.reshape(panels, SAMPLED.size**2, dim**2)
    grams = grams.reshape(panels, count, 2, 2, dim, dim).swapaxes(3, 4)
    return grams.reshape(panels, count, 2 * dim, 2 * dim)


class _Factor:
    """The Cholesky factor of H for one curve. Its arrays are (panels, nodes, dim, ...)."""

    def __init__(self, grams: np.ndarray, width: np.ndarray) -> None:
        from scipy.linalg import cholesky_banded  # SciPy takes a third of a second to import

        self.width, banded = width, _banded(grams, width)
        try:
            self._factor = cholesky_banded(banded, lower=True, check_finite=False)
        except np.linalg.LinAlgError:
            self._factor = np.nan * banded

    def solve(self, r: np.ndarray) -> np.ndarray:
        """H⁻¹r with the end free, for each r on the last axis. It takes the place of G⁻¹r."""
        from scipy.linalg import cho_solve_banded

        slopes, panels = _basis().slopes, len(r)
        loads = (slopes.T * PANEL.weights) @ r.reshape(panels, PANEL.size, -1)
        loads[:-1, -1] += loads[1:, 0]
        flat = loads[:, 1:].reshape(-1, r.shape[-1])
        found = cho_solve_banded((self._factor, True), flat, check_finite=False)
        found = found.reshape(panels, PANEL.size, -1)
        u = slopes[:, 1:] @ found
        u[1:] += slopes[:, :1] * found[:-1, -1:]
        return (u / self.width[:, None, None]).reshape(r.shape)


def _banded(grams: np.ndarray, width: np.ndarray) -> np.ndarray:
    """H in LAPACK's lower banded form. Neighbouring panels share the unknowns of one end."""
    dim, shapes = grams.shape[-1] // 2, np.stack(_basis()[:2], axis=1)
    size, stride = (PANEL.size + 1) * dim, PANEL.size * dim
    products = np.einsum("q,qak,qbl->klqab", PANEL.weights, shapes, shapes)
    columns = np.zeros((len(width) * stride + dim, size))
    # Read with rows one longer, row j of this matrix starts at its diagonal.
    storage = np.zeros(2 * size**2 + size)
    block = storage[: 2 * size**2].reshape(size, 2 * size)[:, :size]
    for panel, gram in enumerate(grams.reshape(*grams.shape[:2], 2, dim, 2, dim)):
        local = np.tensordot(products, gram, ((2, 3, 4), (0, 1, 3)))
        block[:] = local.swapaxes(1, 2).reshape(size, size) / width[panel]
        columns[panel * stride :][:size] += storage.reshape(size, -1)[:, :size]
    columns[:, 0] *= 1 + RIDGE
    return columns[dim:].T
