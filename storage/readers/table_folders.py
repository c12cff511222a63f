"""Folders in which not every file counts: a log says which of them hold the table's rows."""

import re
from collections.abc import Iterable
from contextlib import suppress

from georce.errors import GeorceError, InputError
from georce.storage import files

_MARKS = {
    "a Delta": r"_delta_log(/|$)",
    "a Hudi": r"\.hoodie(/|$|_partition_metadata)",
    "an Iceberg": r"[^/\n]*\.metadata\.json$",
}


def kind_of_table(paths: Iterable[str]) -> str | None:
    """The kind of table that some of these relative paths are the log of."""
    text = "\n".join(paths)
    kinds = (kind for kind, mark in _MARKS.items() if re.search(rf"(?m)(^|/){mark}", text))
    return next(kinds, None)


def table_around(folders: Iterable[str]) -> tuple[str, str] | None:
    """The folder and the kind of a table of which one of these is the top, or a partition."""
    tops = dict.fromkeys(re.sub(r"(/[^/]*=[^/]*)+$", "", folder) for folder in folders)
    for top in tops:
        # The right to read files does not bring the right to list what lies around them.
        with suppress(GeorceError):
            if kind := kind_of_table(files.listdir(top)):
                return top, kind
            if top.endswith("/data"):
                top = top.removesuffix("/data")
                if kind := kind_of_table(files.listdir(files.join(top, "metadata"))):
                    return top, kind
    return None


def refusal(folder: str, kind: str) -> InputError:
    """The error for reading all files of such a table."""
    return InputError(
        f"{files.redact(folder)} is {kind} table, whose files may hold deleted rows. "
        "Export the table to Parquet."
    )
