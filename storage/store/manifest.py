"""What a point store says of itself, and where its arrays are."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from itertools import chain
from typing import Any

import numpy as np

from georce.storage import files
from georce.storage.rows.doubts import Extremes
from georce.storage.rows.labels import as_json
from georce.storage.rows.raw import Schema
from georce.storage.source import Skipped
from georce.storage.store.chunks import (
    TEXT,
    ChunkedArray,
    ChunkedTable,
    damage,
    group_attributes,
    group_metadata,
)

KIND = "georce-points"
# Skipped rows are listed this many to a chunk, which bounds the memory that listing takes.
SKIPPED_PER_CHUNK = 1_024
# The fields of a row of the array `block_index`: the checksums of three arrays' chunks, and a line.
CHECKSUMS = {"points": 0, "weights": 1, "groups": 2}
FIRST_LINE = 3
# The first line of a block whose rows do not follow on; the array `lines` then has each.
IRREGULAR = -1

_BESIDE_SCHEMA = ("units", "keys", "side")


@dataclass(frozen=True)
class Manifest:
    """The attributes of a finished store. Writing them is what finishes it."""

    schema: Schema
    n_rows: int
    block_rows: int
    n_skipped: int
    n_groups: int
    fingerprint: str
    recipe: str  # a digest of the input and the options, which tells an unchanged source
    origins: list[tuple[str, bool, int]]  # name, whether it is text, rows
    folder: str = ""  # the subgroup with the arrays, once a remote store has been replaced
    notes: list[str] = field(default_factory=list)
    description: dict[str, Any] = field(default_factory=dict)
    n_filtered: int = 0

    @property
    def n_blocks(self) -> int:
        return -(-self.n_rows // self.block_rows)

    @property
    def extremes(self) -> Extremes | None:
        """The least and the greatest value, if the release that wrote the store looked for them."""
        found = self.description.get("extremes")
        return Extremes(*found) if found else None

    def starts_with(self, other: "Manifest") -> bool:
        """Whether this store holds the rows of `other`, or has grown from one that did."""
        earlier = (state["fingerprint"] for state in self.description.get("earlier", ()))
        return other.fingerprint in (self.fingerprint, *earlier)

    def before_appends(self, n_rows: int | None) -> "Manifest | None":
        """The manifest as it was when the store had this many rows, if it has grown since."""
        for state in self.description.get("earlier", ()):
            if state["n_rows"] == n_rows:
                return replace(self, **state, description=self.description | {"extremes": None})
        return None

    def encode(self) -> bytes:
        attributes = asdict(self)
        # Beside the schema, where earlier releases pass over what they do not know.
        for name in _BESIDE_SCHEMA:
            if value := attributes["schema"].pop(name):
                attributes[name] = value
        return group_metadata(KIND, complete=True, **attributes)


def read_manifest(url: str) -> Manifest | None:
    """The manifest of the store at `url`; None if there is no store, or it is unfinished."""
    attributes = group_attributes(url, KIND)
    if attributes is None or not attributes.get("complete"):
        return None
    try:
        attributes.setdefault("n_filtered", 0)
        known: dict[str, Any] = {name: attributes[name] for name in Manifest.__dataclass_fields__}
        schema = attributes["schema"] | {name: attributes.get(name, []) for name in _BESIDE_SCHEMA}
        known["schema"] = Schema(**{name: _in_tuples(value) for name, value in schema.items()})
        return Manifest(**known)
    except (KeyError, TypeError, AttributeError):
        raise damage(url, "has damaged attributes") from None


def _in_tuples(value: Any) -> Any:
    return tuple(map(_in_tuples, value)) if isinstance(value, list) else value


def is_store(url: str) -> bool:
    """Whether `url` is a point store, finished or not."""
    return group_attributes(url, KIND) is not None


# The names of all arrays that a store may have.
ARRAYS = {"points", "weights", "groups", "lines", "skipped", "kept", "spools"}
ARRAYS |= {"block_totals", "block_index", "group_labels", "group_sizes"}


class StoreArrays:
    """The arrays of a store. Those of one chunk are sized by the count that they are given."""

    def __init__(self, url: str, schema: Schema, block_rows: int) -> None:
        self.url, self.width = url, schema.width
        self.points = self._array("points", schema.dtype, block_rows, schema.point_shape)
        self.weights = self._array("weights", "float64", block_rows)
        self.groups = self._array("groups", "int32", block_rows)
        self.lines = self._array("lines", "int64", block_rows)
        self.kept = ChunkedTable(files.join(url, "kept"))
        fields = (len(Skipped._fields),)
        self.skipped = self._array("skipped", TEXT, SKIPPED_PER_CHUNK, fields, ("record", "field"))

    def block_totals(self, count: int) -> ChunkedArray:
        return self._array("block_totals", "float64", count, (1 + self.width,), ("block", "total"))

    def block_index(self, count: int) -> ChunkedArray:
        return self._array("block_index", "int64", count, (FIRST_LINE + 1,), ("block", "entry"))

    def group_labels(self, count: int) -> ChunkedArray:
        return self._array("group_labels", TEXT, count, (), ("group", ""))

    def group_sizes(self, count: int) -> ChunkedArray:
        return self._array("group_sizes", "int64", count, (), ("group", ""))

    def _array(self, name: str, *layout: Any) -> ChunkedArray:
        return ChunkedArray(files.join(self.url, name), *layout)


def fingerprint(
    schema: Schema, n_rows: int, n_skipped: int, index: np.ndarray, labels: Sequence[str] | None
) -> str:
    """A digest of the points, weights and groups, whatever file they came from."""
    present = [schema.weights is not None, schema.group_by is not None]
    facts = json.dumps([schema.point_shape, schema.dtype, present, n_rows, n_skipped])
    digest = hashlib.sha256(f"{facts[:-1]}, ".encode())
    for part in chain(as_json(labels), [b"]", index[:, :FIRST_LINE].astype("<u4").tobytes()]):
        digest.update(part)
    return digest.hexdigest()
