"""Warnings about values that are valid, but were probably meant in another way.

They rest on a bounded sample. It holds the rows with the least and the greatest value, which
the scan has found, since that is where a code or a wrong unit shows.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from georce.storage.options import ReadOptions
from georce.storage.rows.columns import plain
from georce.storage.rows.conversion import is_code
from georce.storage.rows.units import DEGREES
from georce.storage.source import WARNING, Expectation, Source

# Values to look at in each block: under a tenth of a millisecond's work.
SAMPLE_VALUES = 2**13
# A turn and a quarter, since noise carries angles in radians a little past 2π.
MOST_RADIANS = 2.5 * math.pi
# 99, 99.9, 999 and so on, up to the seven digits that float32 tells from a round number.
_NINES = [
    float("9" * whole + "." + "9" * more) for whole in range(2, 8) for more in range(8 - whole)
]
# The ends of the 16-bit and 32-bit integers, and the fill values of CMIP, NetCDF and GDAL.
_FILLS = [32767, 32768, 65535, 2**31 - 1, 2**31, 1e20, 1e30, 9.969209968386869e36, 3.4028235e38]
CODES = tuple(sign * code for code in _NINES + _FILLS for sign in (1, -1))
SMALLEST_CODE = 99.0
# Few enough to undo the rounding of a conversion, and too many for a match by chance.
CONVERTED_DECIMALS = 8


class Extremes(NamedTuple):
    """The least and the greatest coordinate among valid rows, and the blocks that hold them."""

    low: float = math.inf
    high: float = -math.inf
    low_block: int = 0
    high_block: int = 0

    @property
    def size(self) -> float:
        return max(-self.low, self.high)

    def including(self, low: float, high: float, block: int) -> "Extremes":
        """These extremes and those of one more block."""
        return Extremes(
            min(low, self.low),
            max(high, self.high),
            block if low < self.low else self.low_block,
            block if high > self.high else self.high_block,
        )


def doubts(
    source: Source, extremes: Extremes | None, options: ReadOptions, expect: Expectation
) -> list[str]:
    """The warnings for a source. Where its extremes are unknown, the first block stands for it."""
    found = _on_euler_names(source) if expect.coords == "rotvec" else []
    in_radians = expect.angle_unit == "radians"
    # A code among latitudes and longitudes is off the manifold, or else a place like any other.
    seeks_codes = options.missing != () and expect.coords != "latlon"
    harmless = MOST_RADIANS if in_radians else SMALLEST_CODE if seeks_codes else math.inf
    if harmless == math.inf or (extremes and extremes.size < harmless):
        return found
    blocks = {0, extremes.low_block, extremes.high_block} if extremes else {0}
    sample = np.concatenate([_sample(source, block) for block in sorted(blocks)])
    written, coded = sample, _codes_in(sample, expect) if seeks_codes else np.zeros(0, bool)
    if seeks_codes and in_radians and not coded.any():
        # A column that declares degrees has been converted by now, its codes with it.
        written = np.degrees(sample, dtype=float).round(CONVERTED_DECIMALS)
        coded = _codes_in(written, replace(expect, angle_unit="degrees"))
    if np.count_nonzero(coded):
        row, position = np.argwhere(coded)[0].tolist()
        code = str(written[row, position]).removesuffix(".0")
        found.append(
            f"{WARNING}the value {code} in {_column(source, position)} looks like a code for a "
            f"missing value, but it counts as a number. If it is a code, add {code} to "
            "data.missing and set data.on_invalid to skip. If not, set data.missing to []."
        )
        sample = np.where(coded, 0, sample)
    if in_radians and (largest := np.abs(sample).max(initial=0)) > MOST_RADIANS:
        remedy = expect.other_unit or (
            "convert them; for Euler angles set manifold.coords to euler, with manifold.sequence "
            "and manifold.degrees"
        )
        found.append(
            f"{WARNING}these angles look like degrees, since they reach {largest:.4g}, but they "
            f"are read as radians. If they are degrees, {remedy}."
        )
    return found


def _sample(source: Source, block: int) -> np.ndarray:
    """Evenly spaced rows of a block, and those with its extremes; no skipped row."""
    points = source.read(block).points
    if source.n_skipped:
        points = points[~np.isnan(points[:, 0])]
    if points.size <= SAMPLE_VALUES:
        return points
    extreme = np.array([points.argmin(), points.argmax()]) // points.shape[1]
    return np.concatenate([points[:: math.ceil(points.size / SAMPLE_VALUES)], points[extreme]])


def _codes_in(sample: np.ndarray, expect: Expectation) -> np.ndarray:
    """The usual codes that stand apart: their column has no other value within half their size."""
    least = SMALLEST_CODE
    if expect.angle_unit:
        least = max(least, 360 / DEGREES[expect.angle_unit])
    coded = is_code(sample, CODES)
    if not np.count_nonzero(coded):
        return coded
    coded &= np.abs(sample) >= least
    for position in np.flatnonzero(coded.any(axis=0)).tolist():
        column, suspects = sample[:, position].astype(float), coded[:, position]
        others = column[~suspects]
        for code in np.unique(column[suspects]):
            if (np.abs(others - code) <= abs(code) / 2).any():
                suspects &= column != code
    return coded


def _on_euler_names(source: Source) -> list[str]:
    names = plain(" ".join(source.columns or ()))
    if not any(word in names for word in ("yaw", "pitch", "heading", "phi1", "euler")):
        return []
    return [
        f"{WARNING}by their names the columns are Euler angles, but they are read as a rotation "
        "vector. Set manifold.coords to euler, with manifold.sequence and manifold.degrees."
    ]


def _column(source: Source, position: int) -> str:
    is_named = source.columns and len(source.columns) == math.prod(source.point_shape)
    return f"column {source.columns[position] if source.columns and is_named else position}"
