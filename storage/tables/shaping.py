"""From a reader's side columns to the rows that are wanted, their groups, and what they keep."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
from pyarrow import compute

from georce.errors import InputError
from georce.storage.options import Key, ReadOptions
from georce.storage.rows.labels import WRITTEN, Labels
from georce.storage.rows.raw import RawRows, Schema
from georce.storage.tables import keys, kinds
from georce.storage.tables.arrow import labels_of, plain, to_numpy
from georce.storage.tables.filtering import Column, holds, missing_texts


class Shaping:
    """Of one reader's rows. `schema` describes them afterwards."""

    def __init__(self, name: str, schema: Schema, options: ReadOptions) -> None:
        if len(schema.side) != len(options.side):
            raise InputError(
                f"{name} has no columns beside its points, which data.where, data.keep and "
                "several keys or bins in data.group_by need. Leave those out, or give a table."
            )
        self._options, self._described = options, dict(zip(options.side, schema.side, strict=True))
        kept = tuple(self._described[each] for each in dict.fromkeys(options.keep or ()))
        self.schema = replace(schema, side=kept)
        if grouping := tuple(self._key(name, key) for key in options.keys):
            group_by = ", ".join(name for name, _ in grouping)
            self.schema = replace(self.schema, keys=grouping, group_by=group_by)

    def _key(self, file: str, key: Key) -> tuple[str, str]:
        name, kind = self._described[key.column]
        if key.every is None or kind.startswith(("timestamp", "date", "null")):
            return name, kind
        if not kind.startswith((WRITTEN, "string")):
            raise InputError(
                f"data.group_by bins {name} by time, but in {file} it holds {kind}. Store it as "
                "dates or timestamps, or leave `every` out."
            )
        return name, kinds.TIMES

    def __call__(self, raw: RawRows) -> RawRows:
        if raw.side is None:  # rows that were never read, since none could be wanted
            return raw
        options = self._options
        try:
            if condition := options.condition:
                columns = self._columns(raw)
                wanted = holds(condition, {str(key): each for key, each in columns.items()})
                if raw.origin.is_text:  # a line that could not be split has nulls, and is reported
                    wanted = compute.or_(wanted, plain(raw.side[0]).is_null())
                raw = raw.take(np.flatnonzero(to_numpy(wanted.cast(pa.int8()))))
            columns, labels = self._columns(raw), raw.labels
            if options.keys:
                labels = keys.combined([_labels(key, columns[key.column]) for key in options.keys])
        except kinds.UnreadableError as error:
            raise InputError(
                f"{raw.origin.place(raw.line(error.row))}, column {error.column}, value "
                f"{error.value!r:.200}: it is not {error.wanted}. Correct it or, if it means that "
                "there is no value, list it in data.missing."
            ) from None
        kept = [columns[each].values for each in dict.fromkeys(options.keep or ())]
        return replace(raw, labels=labels, side=kinds.side_table(kept))

    def _columns(self, raw: RawRows) -> dict[int | str, Column]:
        missing = missing_texts(self._options)
        return {
            wanted: Column(
                name,
                plain(values),
                kind.startswith(WRITTEN) and values.type == pa.string(),
                missing,
                raw.number,
            )
            for (wanted, (name, kind)), values in zip(
                self._described.items(), raw.side.columns, strict=True
            )
        }


def _labels(key: Key, column: Column) -> Labels:
    if key.every is None or column.values.type == pa.null():
        return labels_of(column.values)
    times = column.read(kinds.as_times) if column.values.type == pa.string() else column.values
    codes, names = labels_of(keys.binned(times, *key.bin))
    return Labels(codes, [name.removesuffix(" 00:00:00") for name in names])
