"""Orientation maps from electron backscatter diffraction: EDAX's .ang and Oxford's .ctf.

Both are tables of Bunge's angles (ZXZ), which turn the crystal's axes into the sample's.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from georce.errors import InputError, suggest
from georce.storage.options import ReadOptions
from georce.storage.readers.inputs import InputFile
from georce.storage.readers.objects import as_array
from georce.storage.readers.text.reader import TextReader
from georce.storage.rows.raw import Defect, RawRows, Schema
from georce.storage.source import WARNING, Expectation

ANG_COLUMNS = ("phi1", "phi", "phi2", "x", "y", "iq", "ci", "phase", "signal", "fit")
# The proper point group of each of EDAX's symmetry codes, and of Oxford's Laue groups from 1, in
# the file's own axes. EDAX puts x along the lattice vector a, and Oxford along the reciprocal a*.
# So quartz, whose two-fold axes are along a and b, has one along x in an .ang and y in a .ctf.
# MTEX's readers of these files have the same frames.
EDAX_CODES = {"1": "1", "2": "2", "20": "121", "22": "222", "4": "4", "42": "422", "3": "3",
              "32": "32", "6": "6", "62": "622", "23": "23", "43": "432"}  # fmt: skip
LAUE_GROUPS = ("1", "121", "222", "4", "422", "3", "312", "6", "622", "23", "432")
# The monoclinic group whose axis is a, b or c: the one opposite the angle that is not 90°.
MONOCLINIC = ("211", "121", "2")
# The space groups of the class -31m, whose two-fold axes are along a* and not along a.
ACROSS_A = (149, 151, 153, 157, 159, 162, 163)
# In these lattices a and a* are the same direction.
RECTANGULAR = ("222", "4", "422", "23", "432", "211")
# EDAX writes 4π, or in older versions 8π, for the angles of a pixel that was not indexed.
UNINDEXED_RADIANS = 12.5

_ANG_KEY = re.compile(rb"(?i)#\s*(TEM_PIXperUM|x-star|MaterialName|Symmetry|GRID:)\s")
_PHASE = re.compile(rb"[\d.,]+;[\d.,]+;[\d.,]+\t([\d.,;]+)\t[^\t]*\t(\d+)(?:\t(\d+))?")


class Layout(NamedTuple):
    """What the header says of the table below it."""

    columns: tuple[str, ...]
    angles: tuple[str, ...]
    flag: str  # the column that tells whether a pixel was indexed
    skipped_lines: int
    symmetries: list[str]  # one for each phase


def layout_of(lines: list[bytes], name: str) -> Layout | None:
    """None unless the file that starts with `lines` is an orientation map."""
    for number, line in enumerate(lines, 1):
        names = tuple(line.decode(errors="replace").lower().split())
        if names[:1] == ("phase",) and "euler3" in names and b"," not in line and b";" not in line:
            phases = filter(None, map(_PHASE.match, lines[:number]))
            known = [_oxford_group(*phase.groups(b"0")) for phase in phases]
            return Layout(names, ("euler1", "euler2", "euler3"), "phase", number, known)
    rows = [line.split() for line in lines if re.match(rb"\s*-?\d", line)]
    is_named = re.search(r"(?i)\.ang(\.\w+)?$", name)
    if not rows or len(rows[0]) <= ANG_COLUMNS.index("ci"):
        return None
    if not (is_named or any(map(_ANG_KEY.match, lines))):
        return None
    header = b"\n".join(lines)
    codes = re.findall(rb"(?im)^#\s*Symmetry\s+(\w+)", header)
    cells = re.findall(rb"(?im)^#\s*LatticeConstants(.*)", header)
    known = [
        _in_its_setting(EDAX_CODES.get(code.decode(), ""), cell.split()[3:])
        for code, cell in zip(codes, cells + [b""] * len(codes), strict=False)
    ]
    return Layout(ANG_COLUMNS[: len(rows[0])], ANG_COLUMNS[:3], "ci", 0, known)


def _oxford_group(angles: bytes, laue: bytes, space_group: bytes) -> str:
    group = dict(enumerate(LAUE_GROUPS, 1)).get(int(laue), "")
    if group == "312" and int(space_group) in ACROSS_A:
        return "32"
    return _in_its_setting(group, angles.split(b";"))


def _in_its_setting(group: str, angles: list[bytes]) -> str:
    """A monoclinic group has its axis where the cell's angles α, β and γ put it, if they tell."""
    oblique = [
        at for at, angle in enumerate(angles[:3]) if not re.fullmatch(rb"90([.,]0*)?", angle)
    ]
    return MONOCLINIC[oblique[0]] if group in MONOCLINIC and len(oblique) == 1 else group


class EbsdReader:
    """Gives each pixel's orientation in the manifold's coords. One with none is invalid."""

    def __init__(
        self, file: InputFile, options: ReadOptions, expect: Expectation, layout: Layout
    ) -> None:
        self._expect, self._layout, self._is_ctf = expect, layout, layout.flag == "phase"
        place = partial(_position, layout.columns, file.name)
        chosen = {
            "columns": tuple(map(place, (*layout.angles, layout.flag))),
            "weights": None if options.weights is None else place(options.weights),
            "group_by": None if options.label is None else place(options.label),
            "where": None,
            "keep": None,
            "header": False,
            "skip_rows": layout.skipped_lines or options.skip_rows,
            "delimiter": " ",
        }
        self._table = table = TextReader(file, options.model_copy(update=chosen), Expectation())
        self.origin, is_bunge = table.origin, expect.sequence == "ZXZ"
        self.schema = Schema(
            self._written(np.zeros((1, 3))).shape[1:],
            columns=("phi1", "Phi", "phi2") if is_bunge else None,
            weights=table.schema.weights and str(options.weights),
            group_by=table.schema.group_by and str(options.group_by),
        )
        is_oblique = any(group not in RECTANGULAR for group in layout.symmetries)
        self.crystal_frame = ("a*" if self._is_ctf else "a") if is_oblique else None
        unit = "degrees" if self._is_ctf else "radians"
        self.notes = [f"{file.name} is read as an EBSD map, of Bunge angles in {unit}."]
        self.notes += _on_phases(file.name, layout.symmetries, options, expect.symmetry)

    def _written(self, angles: np.ndarray) -> np.ndarray:
        from scipy.spatial.transform import Rotation  # SciPy takes a third of a second to import

        turns = Rotation.from_euler("ZXZ", angles, degrees=self._is_ctf)
        return as_array(turns, "the map", ReadOptions(), self._expect)

    def tasks(self) -> Iterator[Callable[[], RawRows]]:
        return (partial(self._rows, task) for task in self._table.tasks())

    def _rows(self, task: Callable[[], RawRows]) -> RawRows:
        raw = task()
        angles, flags = raw.points[:, :3], raw.points[:, 3]
        unindexed = flags == 0 if self._is_ctf else (flags < 0) | (angles[:, 0] > UNINDEXED_RADIANS)
        usable = np.isfinite(raw.points).all(axis=1) & ~unindexed
        points = self._written(np.where(usable[:, None], angles, 0)).reshape(-1, self.schema.width)

        def defect(row: int) -> Defect | None:
            if unindexed[row]:
                reason = "the pixel was not indexed, so it has no orientation"
                return Defect(self._layout.flag, f"{flags[row]:g}", reason)
            return raw.defect(row) if raw.defect else None

        return replace(raw, points=np.where(usable[:, None], points, np.nan), defect=defect)


def _position(columns: tuple[str, ...], name: str, wanted: int | str) -> int:
    text = str(wanted).strip().lower()
    if text.isdecimal():
        return int(text)
    if text not in columns:
        raise InputError(f"{name} has no column {wanted!r}. {suggest(text, columns)}")
    return columns.index(text)


def _on_phases(name: str, groups: list[str], options: ReadOptions, symmetry: str) -> list[str]:
    notes = []
    if len(groups) > 1 and options.group_by is None:
        notes.append(
            f"{WARNING}{name} lists {len(groups)} phases, whose pixels are averaged together. "
            "Set --group-by phase for a mean of each."
        )
    if others := [group for group in dict.fromkeys(groups) if group not in ("", symmetry or "1")]:
        setting = f"is {symmetry}" if symmetry else "is not set"
        notes.append(
            f"{WARNING}{name} has a phase with the symmetry {others[0]}, but manifold.symmetry "
            f"{setting}. The mean of that phase needs --set manifold.symmetry={others[0]}."
        )
    return notes
