"""Logarithms of many positive definite matrices in NumPy, by matrix products alone.

If the eigenvalues of A lie in [a, b], those of X = (2A − a − b)/(b − a) lie in [−1, 1], and

    log A = 2 log((√a + √b)/2) − 2 Σ (−ρ)ᵏ Tₖ(X)/k,    ρ = (√b − √a)/(√b + √a).

Paterson and Stockmeyer's scheme (1973), in Chebyshev polynomials, takes about 2√n products for n
terms. For a narrow spectrum and a modest accuracy, that is several times quicker than `eigh`.
"""

from math import ceil, log, sqrt
from typing import Any, NamedTuple

import numpy as np

# From this many terms on, the products take as long as `eigh`.
MOST_TERMS = 144
# A power of a part has this size: about what the cache allows, and enough to free the GIL for long.
PART_BYTES = 2**18


class Series(NamedTuple):
    low: float
    high: float
    blocks: np.ndarray  # (g, j): the coefficient of Tⱼ·T_gs, where s is the length of a row
    squarings: int  # of T_s, which show whether a spectrum is within the interval
    error: float  # a bound on that of a logarithm, in the Frobenius norm

    @classmethod
    def within(cls, low: float, high: float, side: int, error: float) -> "Series | None":
        """The shortest that is so exact, or None if it would be too long."""
        if not (0 < low < high and error > 0):
            return None
        rate = (sqrt(high) - sqrt(low)) / (sqrt(high) + sqrt(low))
        # The check lets |Tₙ| reach 2·side at one eigenvalue, and the others add up to √side.
        needed = np.arange(4, MOST_TERMS + 1)
        tails = (2 * side + sqrt(side)) * 2 * rate**needed / (needed * (1 - rate))
        if not tails[-1] <= error:
            return None
        stride = ceil(sqrt(count := needed[np.argmax(tails <= error)]))
        terms = np.arange(stride * ceil(count / stride))
        blocks = (-2 * (-rate) ** terms / np.maximum(terms, 1)).reshape(-1, stride)
        blocks[0, 0] = 2 * log((sqrt(low) + sqrt(high)) / 2)
        for giant in range(len(blocks) - 1, 0, -1):  # T_{gs + j} = 2 Tⱼ T_gs − T_{gs − j}
            blocks[giant - 1, :0:-1] -= blocks[giant, 1:]
            blocks[giant, 1:] *= 2
        squarings = max((len(blocks) - 1).bit_length() - 1, 0)
        return cls(float(low), float(high), blocks, squarings, float(tails[len(terms) - 4]))

    def workspace(self, side: int, dtype: Any) -> np.ndarray:
        """For as many matrices as its second axis is long. Fresh memory would double the time."""
        size = max(PART_BYTES // (side**2 * np.dtype(dtype).itemsize), 1)
        return np.empty((sum(self.blocks.shape) + 3, size, side, side), dtype)

    def logarithms(self, matrices: np.ndarray, work: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of real or complex matrices (n, side, side), and whether each was within the interval."""
        (count, stride), real = self.blocks.shape, work.real.dtype
        work = work.ravel()[: len(work) * matrices.size].reshape(-1, *matrices.shape)
        sums, powers, (twice, spare) = work[:count], work[count:-2], work[-2:]
        np.multiply(matrices, 4 / (self.high - self.low), out=twice, casting="same_kind")
        diagonals(twice)[...] -= 2 * (self.high + self.low) / (self.high - self.low)
        powers[0] = np.eye(matrices.shape[1])
        np.multiply(twice, 0.5, out=powers[1])
        for k in range(2, stride + 1):
            np.matmul(twice, powers[k - 1], out=powers[k])
            powers[k] -= powers[k - 2]
        flat, out = (each.reshape(len(each), -1).view(real) for each in (powers[:stride], sums))
        np.matmul(self.blocks.astype(real), flat, out=out)
        giant = np.multiply(powers[stride], 2, out=twice)
        for place in range(count - 2, -1, -1):  # Clenshaw's recurrence
            sums[place] += np.matmul(giant if place else powers[stride], sums[place + 1], out=spare)
            if place + 2 < count:
                sums[place] -= sums[place + 2]
        for _ in range(self.squarings):  # of 2T, to 2T of at least half the degree
            giant, spare = np.matmul(giant, giant, out=spare), giant
            diagonals(giant)[...] -= 2
        entries = giant.reshape(len(giant), -1).view(real)
        return sums[0], np.vecdot(entries, entries) <= 4 * matrices.shape[1]


def diagonals(matrices: np.ndarray) -> np.ndarray:
    return np.einsum("nii->ni", matrices)
