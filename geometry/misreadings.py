"""What a sample of rows looks like, if it does not look like what its manifold was told.

One row off the manifold may be a slip. If nearly all are off in the same way, the columns or the
parameters are wrong, and a repair would hide that: `normalize`, or the projection of rounded rows.
"""

from collections.abc import Callable, Sequence
from math import isqrt
from typing import Any, NamedTuple, Protocol

import numpy as np

from georce.geometry.coordinates import PRINTING_ERROR, Faults
from georce.geometry.spaces.quotients.grassmann import FROM_PROJECTORS
from georce.geometry.spaces.spheres.coordinates import off_unit_length

# A pattern in fewer distinct rows than this may be chance.
FEWEST_ROWS = 5
# Enough to be sure of a pattern, and quick to test in every way.
MOST_ROWS = 64
# Another reading must suit this share of the rows, since real data have a few bad ones.
NEARLY_ALL = 0.9
# Tables print a total that differs from the sum of the printed parts by their rounding.
TOTAL_ROUNDING = 0.01
# A law that rows obey holds at least this many times more closely than a coincidence does.
AGREEMENT = 10


class Space(Protocol):
    """A manifold as the registry describes it."""

    name: str
    coords: str | None

    @property
    def factors(self) -> Sequence[Any]: ...

    def check(self, points: np.ndarray) -> Faults: ...

    def parameter(self, key: str) -> Any: ...


class Misreading(NamedTuple):
    """What the rows look like, and which of their columns to read instead, in order."""

    cause: str
    order: Sequence[int] = ()


Detector = Callable[[Space, np.ndarray, Sequence[str]], Misreading | None]


def may_hide(space: Space) -> bool:
    """Whether rows that were read wrongly can pass the manifold's check."""
    is_lenient = space.parameter("normalize") or space.parameter("rank")
    inner = (may_hide(each.space) for each in space.factors)
    return bool(is_lenient) or space.coords == "hyperboloid" or any(inner)


def explain(space: Space, rows: np.ndarray, names: Sequence[str]) -> str | None:
    """Sentences that say how finite `rows` (n, width) were meant, if they show that."""
    sample = np.asarray(rows[:: -(-len(rows) // MOST_ROWS) or 1], float)
    distinct = np.array(list({row.tobytes(): row for row in sample}.values()))
    if len(distinct) < FEWEST_ROWS:
        return None
    with np.errstate(all="ignore"):
        found = _find(space, distinct, names)
    if found is None:
        return None
    columns = ",".join(names[at] for at in found.order)
    if len(found.order) > 16 and all(names[at].isdecimal() for at in found.order):
        columns = _as_ranges([int(names[at]) for at in found.order])
    return found.cause + f" If so, set data.columns to {columns}." * bool(found.order)


def _find(space: Space, rows: np.ndarray, names: Sequence[str]) -> Misreading | None:
    start, width = 0, rows.shape[1]
    for factor in space.factors:
        stop = start + (factor.columns or width - sum(each.columns or 0 for each in space.factors))
        if found := _find(factor.space, rows[:, start:stop], names[start:stop]):
            order = [*range(start), *(start + at for at in found.order), *range(stop, width)]
            return Misreading(found.cause, order if found.order else ())
        start = stop
    detector = _DETECTORS.get((space.name, space.coords))
    return detector(space, rows, names) if detector else None


def _as_ranges(positions: list[int]) -> str:
    runs = np.split(positions, np.flatnonzero(np.diff(positions) != 1) + 1)
    return ",".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)


def _share_valid(space: Space, rows: np.ndarray) -> float:
    refused = [np.zeros(len(rows), bool), *(mask for mask, _ in space.check(rows))]
    return 1 - float(np.any(refused, axis=0).mean())


def _fits_only_as(space: Space, rows: np.ndarray, order: Sequence[int]) -> bool:
    return _share_valid(space, rows) < NEARLY_ALL <= _share_valid(space, rows[:, order])


def _stray_column(holds: np.ndarray, names: Sequence[str], what: str) -> Misreading | None:
    """The one column of which something `holds` in nearly all rows."""
    (found,) = np.nonzero(holds.mean(axis=0) >= NEARLY_ALL)
    if len(found) != 1 or len(names) < 3:
        return None
    others = [at for at in range(len(names)) if at != found[0]]
    return Misreading(f"Column {names[found[0]]} looks like no coordinate: {what}.", others)


def _identifier(rows: np.ndarray, names: Sequence[str]) -> Misreading | None:
    """A sample takes rows at even steps, so a column that numbers them rises evenly too."""
    rises = np.diff(rows, axis=0)
    usual = np.median(rises, axis=0)
    is_even = ((rises == usual).mean(axis=0) >= 3 / 4) & (usual > 0)
    counts = is_even & (rows == rows.round()).all(axis=0)
    return _stray_column(counts[None], names, "it counts up from row to row")


def _directions(space: Space, rows: np.ndarray, names: Sequence[str]) -> Misreading | None:
    if off_unit_length(rows).mean() < 1 / 2:
        return None
    found = _stray_column(_is_unit_without(rows), names, "without it the rows have unit length")
    return found or _identifier(rows, names)


def _is_unit_without(rows: np.ndarray) -> np.ndarray:
    """For each entry, whether the rest of its row has unit length, and not merely by chance."""
    others, variation = _sums_of_the_others(rows**2), (rows**2).std(axis=0)
    is_law = AGREEMENT * others.std(axis=0) <= _sums_of_the_others(variation[None])[0]
    return (np.abs(others - 1) <= 2 * PRINTING_ERROR) & is_law


def _quaternions(space: Space, rows: np.ndarray, names: Sequence[str]) -> Misreading | None:
    (found,) = np.nonzero(_is_unit_without(rows).mean(axis=0) >= NEARLY_ALL)
    if len(found) != 1 or off_unit_length(rows).mean() < 1 / 2:
        return None
    return Misreading(
        f"The rows look like a unit axis and an angle, in column {names[found[0]]}, and not like "
        "quaternions. Convert them with scipy.spatial.transform.Rotation.from_rotvec(axis * angle)."
    )


def _shares(space: Space, rows: np.ndarray, names: Sequence[str]) -> Misreading | None:
    others = _sums_of_the_others(rows)
    # A share may also be near one half in a tight cluster, but then it varies as the others do.
    variation = (rows / rows.sum(axis=1, keepdims=True)).std(axis=0)
    is_total = np.abs(rows - others) <= TOTAL_ROUNDING * others
    is_total &= AGREEMENT * variation <= variation.max()
    if found := _stray_column(is_total, names, "it is the sum of the others"):
        return found
    for whole in (1, 100):
        if np.mean(np.abs(rows.sum(axis=1) / whole - 1) <= 2 * PRINTING_ERROR) > 1 / 2:
            return None
        is_whole = np.abs(others / whole - 1) <= 2 * PRINTING_ERROR
        if found := _stray_column(is_whole, names, f"without it the rows add up to {whole}"):
            return found
    return _identifier(rows, names)


def _sums_of_the_others(values: np.ndarray) -> np.ndarray:
    """Not the total less each value, in which a time stamp would swamp the rest."""
    padded = np.pad(values, ((0, 0), (1, 1)))
    return padded[:, :-2].cumsum(axis=1) + padded[:, :1:-1].cumsum(axis=1)[:, ::-1]


def _pose(space: Space, rows: np.ndarray, names: Sequence[str]) -> Misreading | None:
    shares = [1 - off_unit_length(rows[:, first : first + 4]).mean() for first in range(4)]
    if shares[3] >= NEARLY_ALL:
        return None
    if shares[0] >= NEARLY_ALL:
        cause = "The rows seem to have their quaternion first, but a pose has its position first."
        return Misreading(cause, [4, 5, 6, 0, 1, 2, 3])
    if (found := _quaternions(space, rows[:, 3:], names[3:])) or max(shares) < NEARLY_ALL:
        return found
    turn = ",".join(names[(first := int(np.argmax(shares))) : first + 4])
    return Misreading(
        f"The rows seem to have their quaternion in the columns {turn}. In data.columns, name the "
        "three of the position and then these."
    )


def _transform(space: Space, rows: np.ndarray, names: Sequence[str]) -> Misreading | None:
    width = rows.shape[1]
    orders = {"a matrix column by column": np.arange(width).reshape(4, -1).T.ravel()}
    if width == 12:
        rotation, position = np.arange(9).reshape(3, 3), np.arange(3)
        orders["a rotation, and then a position"] = np.c_[rotation, position + 9].ravel()
        orders["a position, and then a rotation"] = np.c_[rotation + 3, position].ravel()
    fitting = [what for what, order in orders.items() if _fits_only_as(space, rows, order.tolist())]
    if not fitting:
        return None
    # A rotation is one whichever way it is listed, so the rows cannot tell the first two apart.
    choices = (f"{what}: {','.join(names[at] for at in orders[what].tolist())}" for what in fitting)
    return Misreading(
        "The rows do not list [R | t] row by row. Set data.columns to suit them. For "
        f"{'. For '.join(choices)}."
    )


def _hyperboloid(space: Space, rows: np.ndarray, names: Sequence[str]) -> Misreading | None:
    width = rows.shape[1]
    if _fits_only_as(space, rows, order := [width - 1, *range(width - 1)]):
        return Misreading("The rows seem to have their time coordinate last.", order)
    squares = rows[:, 0] ** 2 - (rows[:, 1:] ** 2).sum(axis=1)
    low, middle, high = np.quantile(squares, [0.1, 0.5, 0.9])
    given = -1 / (space.parameter("curvature") or -1)
    if middle > high - low and abs(middle - given) > max(
        AGREEMENT * (high - low), PRINTING_ERROR * given
    ):
        return Misreading(
            f"The rows have t² − |x|² = {middle:.6g}, not {given:.6g}, so they lie on another "
            f"hyperboloid. Set manifold.curvature to {-1 / middle:.9g}."
        )
    return None


def _triangle(space: Space, rows: np.ndarray, names: Sequence[str]) -> Misreading | None:
    side, width = isqrt(2 * rows.shape[1]), rows.shape[1]
    if _share_valid(space, rows) >= NEARLY_ALL:
        return None
    upper, lower = np.triu_indices(side), np.tril_indices(side)
    ours, theirs = (upper, lower) if space.coords == "upper" else (lower, upper)

    def order_from(listed: tuple[np.ndarray, ...]) -> list[int]:
        places = np.zeros((side, side), int)
        places[listed] = places[listed[::-1]] = np.arange(width)
        return places[ours].tolist()

    if _fits_only_as(space, rows, order_from(theirs)):
        other = "lower" if space.coords == "upper" else "upper"
        return Misreading(
            f"The rows are positive definite in the order of the {other} triangle. If that is "
            f"their order, set manifold.coords to {other}."
        )
    above = np.triu_indices(side, 1)
    diagonal_first = tuple(np.r_[np.arange(side), each] for each in above)
    if _fits_only_as(space, rows, order := order_from(diagonal_first)):
        return Misreading(
            "The rows seem to have their diagonal first. Check that the rest follows row by row, "
            "as in MRtrix's order xx yy zz xy xz yz; Voigt's order has yz xz xy.",
            order,
        )
    correlations = np.tile(np.eye(side + 1), (len(rows), 1, 1))
    correlations[:, *np.triu_indices(side + 1, 1)] = rows
    if np.mean(np.linalg.eigvalsh(correlations, "U")[:, 0] > -PRINTING_ERROR) >= NEARLY_ALL:
        return Misreading(
            f"The rows look like {side + 1}×{side + 1} correlations without their diagonal. Give "
            "whole matrices, in the coords matrix: scipy.spatial.distance.squareform(row) + "
            f"numpy.eye({side + 1}) for each row."
        )
    return None


def _subspaces(space: Space, rows: np.ndarray, names: Sequence[str]) -> Misreading | None:
    side = isqrt(rows.shape[1])
    if side**2 != rows.shape[1]:
        return None
    matrices = rows.reshape(-1, side, side)
    if np.abs(matrices @ matrices.mT - matrices).max() > 2 * PRINTING_ERROR:
        return None
    return Misreading(f"The rows look like {side}×{side} projectors. {FROM_PROJECTORS}")


_DETECTORS: dict[tuple[str, str | None], Detector] = {
    ("sphere", "ambient"): _directions,
    ("projective", None): _directions,
    ("simplex", None): _shares,
    ("rotation", "xyzw"): _quaternions,
    ("rotation", "wxyz"): _quaternions,
    ("pose", "xyzw"): _pose,
    ("pose", "wxyz"): _pose,
    ("pose", "matrix"): _transform,
    ("hyperbolic", "hyperboloid"): _hyperboloid,
    ("spd", "upper"): _triangle,
    ("spd", "lower"): _triangle,
    ("grassmann", None): _subspaces,
}
