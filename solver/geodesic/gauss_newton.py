"""The Gauss–Newton matrix of a curve's energy under an embedding, as GEORCE's preconditioner.

With J the embedding's Jacobian, the energy is ∫‖Ju‖², and a variation δx changes Ju by
J δu + J̇ δx. GEORCE's G = JᵀJ keeps the first term alone. A network's Jacobian turns so quickly
along a curve that the second is as large, so H here is the matrix of ∫‖J δu + J̇ δx‖².

On each panel δx is written by its two ends and by integrated Legendre polynomials, as in the
p-version of finite elements, which makes H banded. Arrays are (panels, nodes, dim), on the host.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from georce.geometry.backend import tiles
from georce.geometry.backend.arrays import Array
from georce.geometry.custom.metrics import FromEmbedding
from georce.geometry.manifold import with_ridge
from georce.solver.geodesic.mesh import PANEL
from georce.solver.geodesic.quadrature import Rule

# J is taken at these nodes of a panel and interpolated: a cubic is exact enough to precondition.
SAMPLED = Rule(4)
# Added to H's diagonal, as a share of it: above the rounding of a banded Cholesky factor.
RIDGE = 1e-11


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


def _columns(embedding: FromEmbedding, x: Array) -> Array:
    return embedding.jacobian(x).swapaxes(0, 1)


def _grams(embedding: FromEmbedding, x: np.ndarray) -> np.ndarray:
    """[J J̇]ᵀ[J J̇] at the nodes of one panel, whose positions are x."""
    (count, dim), mix = x.shape, _basis().from_samples
    samples = [PANEL.interpolation(SAMPLED.times) @ x]
    columns = tiles.run(_columns, embedding, samples, embedding.node_size, hasty=False, tile=1)
    columns = columns.reshape(SAMPLED.size * dim, -1)
    products = (columns @ columns.T).reshape(SAMPLED.size, dim, SAMPLED.size, dim)
    grams = np.tensordot(np.einsum("qar,qbs->qabrs", mix, mix), products, ((3, 4), (0, 2)))
    return grams.swapaxes(2, 3).reshape(count, 2 * dim, 2 * dim)


class GaussNewton:
    """H for one curve, whose start is fixed. Its methods are those of `kernel.Preconditioner`."""

    def __init__(
        self,
        embedding: FromEmbedding,
        width: np.ndarray,
        x: np.ndarray,
        u: np.ndarray,
        values: np.ndarray | None,
    ) -> None:
        """In a wind, `values` are L at the nodes, to which the embedding's lengths are scaled."""
        from scipy.linalg import cholesky_banded

        dim, grams = embedding.dim, np.stack([_grams(embedding, panel) for panel in x])
        metric = grams[..., :dim, :dim]
        metric[:] = with_ridge(metric.T).T
        calm = np.einsum("pqi,pqij,pqj->pq", u, metric, u)
        self.energy = width @ (calm if values is None else values) @ PANEL.weights
        if values is not None:
            grams *= np.where((values > 0) & (calm > 0), values / calm, 1)[..., None, None]
        self.inverse_metric = np.linalg.inv(metric)
        self._width, self._weights = width[:, None, None], width[:, None] * PANEL.weights
        self._factor = cholesky_banded(_banded(grams, width), lower=True, check_finite=False)
        responses = self._solve(np.broadcast_to(np.eye(dim), (*x.shape, dim)))
        self.W = np.linalg.inv(np.tensordot(self._weights, responses, 2))
        self._extension = responses @ self.W

    def _solve(self, r: np.ndarray) -> np.ndarray:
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
        return (u / self._width).reshape(r.shape)

    def multiplier(self, r: np.ndarray) -> np.ndarray:
        return np.tensordot(self._weights[..., None] * r, self._extension, 3)

    def step(self, r: np.ndarray) -> np.ndarray:
        u = self._solve((self.multiplier(r) - r)[..., None])[..., 0] / 2
        return u - self.shift(np.tensordot(self._weights, u, 2))  # rounding would move the end

    def shift(self, move: np.ndarray) -> np.ndarray:
        return self._extension @ move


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
