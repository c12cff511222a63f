"""TPS files, as Rohlf's tpsDig writes them: LM=k, then k landmarks, then keys such as ID=."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import islice

import numpy as np

from georce.errors import InputError
from georce.storage.limits import check_width, rows_per_read
from georce.storage.options import ReadOptions
from georce.storage.readers.inputs import InputFile
from georce.storage.readers.streams import Stream, unpacked
from georce.storage.readers.text.decoding import Decoder
from georce.storage.readers.text.lines import lines_of
from georce.storage.rows.labels import factorise
from georce.storage.rows.raw import Defect, NoRowsError, Origin, RawRows, Schema
from georce.storage.source import WARNING, Expectation

_START = re.compile(rb"(?i)\s*LM3?\s*=\s*(\d{1,9})(?:\s+(.*?))?\s*")
_KEY = re.compile(rb"\s*([A-Za-z]\w*)\s*=(.*)")
LABELS = ("id", "image", "comment")
# The notes rest on this many specimens.
SAMPLE = 1000


def is_tps(lines: Iterable[bytes]) -> bool:
    """Whether the first line that is not blank or a comment starts a specimen."""
    filled = (line for line in lines if line.strip() and not line.startswith(b"#"))
    return bool(_START.fullmatch(next(filled, b"")))


@dataclass
class Specimen:
    line: int
    count: int  # as LM= declares it
    landmarks: list[list[bytes]] = field(default_factory=list)
    keys: dict[str, bytes] = field(default_factory=dict)


class TpsReader:
    """A specimen is a row, numbered by its first line. Its SCALE= is applied."""

    def __init__(self, file: InputFile, options: ReadOptions, expect: Expectation) -> None:
        self._file, self._options, self.origin = file, options, Origin(file.name, is_text=True)
        self.notes: list[str] = []
        self._decoder = Decoder(file.name, options.encoding, self.notes)
        self._label = None if options.label is None else str(options.label).lower()
        if options.columns or options.weights is not None or self._label not in (None, *LABELS):
            raise InputError(
                f"{file.name} is a TPS file, which has no columns or weights to choose. "
                "It can be grouped by ID, IMAGE or COMMENT."
            )
        with unpacked(file) as stream:
            sample = list(islice(self._specimens(stream), SAMPLE))
        digitised = [each for each in sample if each.landmarks]
        if not digitised:
            raise NoRowsError(f"{file.name}, whose curves are not read as landmarks,")
        shapes = [(each.count, len(each.landmarks[0])) for each in digitised]
        self.schema = Schema(Counter(shapes).most_common(1)[0][0], group_by=self._label)
        check_width(self.schema.point_shape, file.name)
        if any(each.keys.keys() & {"curves", "outlines"} for each in sample):
            self.notes.append(f"The curves and outlines in {file.name} are not read.")
        if expect.manifold != "shape" and len({"scale" in each.keys for each in digitised}) > 1:
            self.notes.append(
                f"{WARNING}only some specimens of {file.name} have a SCALE, so the others stay in "
                "pixels. Give each its SCALE, or use the manifold shape, which ignores size."
            )
        landmarks = (fields for each in sample for fields in each.landmarks)
        if options.missing is None and any({*map(_number, each)} == {-1} for each in landmarks):
            self.notes.append(
                f"{WARNING}{file.name} has landmarks at -1, as tpsDig marks missing ones, but they "
                "count as places. To leave those specimens out, set data.missing to [-1] and "
                "data.on_invalid to skip. If they are places, set data.missing to []."
            )

    def _specimens(self, stream: Stream) -> Iterator[Specimen]:
        specimen = None
        for number, line in enumerate(lines_of(stream, self._options.encoding, self._file.name), 1):
            if b"=" in line and (start := _START.fullmatch(line)):
                if specimen:
                    yield specimen
                # Some programs put the specimen's name after the count.
                keys = {"id": start[2]} if start[2] else {}
                specimen = Specimen(number, int(start[1]), keys=keys)
            elif specimen is None or line.startswith(b"#"):
                continue
            elif b"=" in line and (key := _KEY.fullmatch(line)):
                specimen.keys[key[1].decode().lower()] = key[2].strip()
            elif not specimen.keys.keys() & {"curves", "outlines", "points", "radii", "variables"}:
                fields = line.replace(b",", b".").strip(b"\x1a").split()
                specimen.landmarks += [fields] * bool(fields)
        if specimen:
            yield specimen

    def tasks(self) -> Iterator[Callable[[], RawRows]]:
        # Lists of fields take some thirty times the memory of their numbers.
        size = max(1, rows_per_read(self.schema.width) // 32)
        with unpacked(self._file) as stream:
            specimens = self._specimens(stream)
            while some := list(islice(specimens, size)):
                yield partial(self._rows, some, stream.share())

    def _rows(self, specimens: list[Specimen], share: float | None) -> RawRows:
        points, defects = np.full((len(specimens), self.schema.width), np.nan), {}
        for row, specimen in enumerate(specimens):
            if isinstance(found := self._numbers(specimen), Defect):
                defects[row] = found
            else:
                points[row] = found
        labels = None
        if self._label:
            texts = [self._decoder.shown(each.keys.get(self._label, b"")) for each in specimens]
            labels = factorise(np.array(texts, object))
        lines = np.array([each.line for each in specimens])
        return RawRows(self.origin, lines, points, None, labels, defects.get, share)

    def _numbers(self, specimen: Specimen) -> np.ndarray | Defect:
        (count, dimensions), found = self.schema.point_shape, specimen.landmarks
        if len(found) != count or specimen.count != count:
            reason = f"the specimen has {len(found)} landmarks, where others have {count}"
            if len(found) != specimen.count:
                reason = f"{len(found)} landmarks follow"
            return Defect("", f"LM={specimen.count}", reason)
        numbers: list[float] = []
        for number, fields in enumerate(found, 1):
            values = [value for each in fields if (value := _number(each)) is not None]
            if not len(values) == len(fields) == dimensions:
                reason = f"landmark {number} of the specimen is not {dimensions} numbers"
                return Defect("", self._decoder.shown(b" ".join(fields)), reason)
            numbers += values
        written = specimen.keys.get("scale") or b"1"
        scale = _number(written.replace(b",", b"."))
        if scale is None or scale <= 0:
            return Defect("", self._decoder.shown(written), "the SCALE is not a positive number")
        # A mark for a missing landmark must stay what data.missing looks for.
        codes = self._options.missing or ()
        return np.array([value if value in codes else value * scale for value in numbers])


def _number(text: bytes) -> float | None:
    try:
        value = float(text)
    except ValueError:
        return None
    return value if abs(value) < np.inf and b"_" not in text else None
