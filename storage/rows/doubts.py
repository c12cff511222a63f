"""Warnings about values that are valid, but were probably meant in another way.

They rest on a bounded sample. It holds the rows with the least and the greatest value, which
the scan has found, since that is where a code or a wrong unit shows.
"""

import math
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from georce.storage.options import ReadOptions
from georce.storage.rows.conversion import is_code
from georce.storage.rows.raw import Schema
from georce.storage.rows.units import DEGREES
from georce.storage.rows.validation import OFF_MANIFOLD
from georce.storage.source import WARNING, Expectation, Source

# Values to look at in each block: under a tenth of a millisecond's work.
SAMPLE_VALUES = 2**13
# However wide the rows are, this many are needed to see a pattern.
SAMPLE_ROWS = 16
# The skipped rows are judged by this many of them.
SAMPLE_RECORDS = 1_000
# Slips are rarer than this. Swapping latitude and longitude puts a third of cities off the globe.
MANY_SHARE, MANY_ROWS = 0.1, 5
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
    found = _on_skipped(source) if source.n_skipped else []
    if not _is_worth_a_look(extremes.size if extremes else math.inf, options, expect):
        return found
    blocks = {0, extremes.low_block, extremes.high_block} if extremes else {0}
    samples = (_sample(source.read(block).points, source.n_skipped > 0) for block in sorted(blocks))
    schema = Schema(source.point_shape, columns=tuple(source.columns or ()) or None)
    return found + _on_sample(np.concatenate(list(samples)), schema, options, expect)


def doubts_about(
    rows: np.ndarray, schema: Schema, options: ReadOptions, expect: Expectation
) -> list[str]:
    """The warnings for finite rows (n, width) that are held whole."""
    if not _is_worth_a_look(np.abs(rows).max(initial=0), options, expect):
        return []
    return _on_sample(_sample(rows, False), schema, options, expect)


def _seeks_codes(options: ReadOptions, expect: Expectation) -> bool:
    """A code among latitudes and longitudes is off the manifold, or else a place like any other."""
    return options.missing != () and expect.coords != "latlon"


def _is_worth_a_look(size: float, options: ReadOptions, expect: Expectation) -> bool:
    if expect.angle_unit == "radians":
        return size >= MOST_RADIANS
    return expect.may_hide_misreading or (size >= SMALLEST_CODE and _seeks_codes(options, expect))


def _on_skipped(source: Source) -> list[str]:
    """Skipping is for slips. Where many rows are off the manifold, the rest may be misread too."""
    reasons = [record.reason for record in islice(source.skipped(), SAMPLE_RECORDS)]
    refused = [reason for reason in reasons if reason.startswith(OFF_MANIFOLD)]
    count = round(len(refused) / len(reasons) * source.n_skipped)
    if count < max(MANY_ROWS, MANY_SHARE * (count + source.n_rows - source.n_skipped)):
        return []
    return [
        f"{WARNING}{count / source.n_rows:.0%} of the rows are skipped as off the manifold, so the "
        f"others may be read wrongly too. In the first, {refused[0].partition('. ')[0]}. Check the "
        "columns and the coords. To see the likely cause, set data.on_invalid to error."
    ]


def _on_sample(
    sample: np.ndarray, schema: Schema, options: ReadOptions, expect: Expectation
) -> list[str]:
    found, in_radians = [], expect.angle_unit == "radians"
    explain = expect.misreading if expect.may_hide_misreading else None
    if explain and (cause := explain(sample, schema.names)):
        found.append(WARNING + cause[0].lower() + cause[1:])
    seeks_codes = _seeks_codes(options, expect)
    written, coded = sample, _codes_in(sample, expect) if seeks_codes else np.zeros(0, bool)
    if seeks_codes and in_radians and not coded.any():
        # A column that declares degrees has been converted by now, its codes with it.
        written = np.degrees(sample, dtype=float).round(CONVERTED_DECIMALS)
        coded = _codes_in(written, replace(expect, angle_unit="degrees"))
    if np.count_nonzero(coded):
        row, position = np.argwhere(coded)[0].tolist()
        code = str(written[row, position]).removesuffix(".0")
        found.append(
            f"{WARNING}the value {code} in column {schema.names[position]} looks like a code for "
            f"a missing value, but it counts as a number. If it is a code, add {code} to "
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


def _sample(points: np.ndarray, has_skipped: bool) -> np.ndarray:
    """Evenly spaced rows of a block, and those with its extremes; no skipped row."""
    if has_skipped:
        points = points[~np.isnan(points[:, 0])]
    if points.size <= SAMPLE_VALUES:
        return points
    step = max(1, min(math.ceil(points.size / SAMPLE_VALUES), len(points) // SAMPLE_ROWS))
    extreme = np.array([points.argmin(), points.argmax()]) // points.shape[1]
    return np.concatenate([points[::step], points[extreme]])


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
