"""The files of a run folder, local or remote. docs/runs.md describes each."""

import csv
import io
import json
import shlex
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple, Self, TextIO

from georce.errors import InputError, require_known_format
from georce.pipeline.config import Config, absolute, load_config
from georce.pipeline.result import Result
from georce.pipeline.run.history import HistoryRow, parse_row
from georce.storage import files
from georce.storage.source import Skipped

FORMAT_VERSION = 1

MANIFEST = "georce.json"
CONFIG = "config.yaml"
CHECKPOINTS = "checkpoints"
HISTORY = "history.csv"
RESULT = "result.json"
ESTIMATE = "estimate.json"
GROUPS = "groups.parquet"
POINTS = "points.zarr"
POINTS_TABLE = "points.parquet"
SHARDS = ".shards"  # the shelf of a run of many groups, until they are in `GROUPS`
SKIPPED = "skipped.csv"
REPORT = "report.html"
SWEEP = "sweep.json"  # in the folder of a sweep, which holds runs

# A run has begun once its configuration is there. The manifest is written just before, so alone
# it is only the trace of a start that failed.
_CONTENTS = (
    RESULT,
    ESTIMATE,
    GROUPS,
    POINTS,
    POINTS_TABLE,
    REPORT,
    HISTORY,
    SKIPPED,
    SHARDS,
    CHECKPOINTS,
    CONFIG,
)

HISTORY_COLUMNS = tuple(HistoryRow.__annotations__)

History = list[HistoryRow]


class Manifest(NamedTuple):
    """What stays fixed from a run's first start to its last resume."""

    run_id: str
    identity: dict[str, Any]
    start: Any  # `solver.init` as points, so that the run which it named may be deleted


class RunFolder:
    """Reads and writes one run's files. Every write is atomic."""

    def __init__(self, url: str) -> None:
        self.url = url.rstrip("/") or url

    @classmethod
    def at(cls, location: str) -> Self:
        """The folder of an existing run."""
        folder = cls(absolute(location))
        if not folder.holds_run() and folder.has(SWEEP):
            raise InputError(
                f"{folder.shown} holds a sweep. Name one of the runs in it or, to continue them "
                "all, give its `georce sweep` command again."
            )
        if not folder.holds_run():
            raise InputError(
                f"{folder.shown} holds no run. Name the folder that `georce run` wrote, which "
                f"has a {MANIFEST} and a {CONFIG}."
            )
        return folder

    def __str__(self) -> str:
        return files.redact(self.url)

    @property
    def name(self) -> str:
        return files.basename(self.url)

    @property
    def shown(self) -> str:
        """The folder as the user would type it from the current one."""
        try:
            return str(self).removeprefix(f"{Path.cwd()}/")
        except FileNotFoundError:  # the current folder was removed during the run
            return str(self)

    def command(self, verb: str) -> str:
        return f"georce {verb} {shlex.quote(self.shown)}"

    def path(self, name: str) -> str:
        return files.join(self.url, name)

    def has(self, name: str) -> bool:
        return files.exists(self.path(name))

    def read(self, name: str) -> bytes:
        return files.read_bytes(self.path(name))

    def write(self, name: str, content: str | bytes) -> None:
        files.write_atomic(
            self.path(name), content.encode() if isinstance(content, str) else content
        )

    def remove(self, *names: str) -> None:
        for name in names:
            files.remove(self.path(name))

    def holds_run(self) -> bool:
        return self.has(MANIFEST) and self.has(CONFIG)

    def obstacle(self) -> str | None:
        """A file here that a new run would overwrite."""
        return next((name for name in _CONTENTS if self.has(name)), None)

    def discard_run(self) -> None:
        self.remove(*_CONTENTS, MANIFEST)

    def write_manifest(self, manifest: Manifest) -> None:
        document = {"format_version": FORMAT_VERSION, **manifest._asdict()}
        self.write(MANIFEST, json.dumps(document, indent=2) + "\n")

    def read_manifest(self) -> Manifest:
        try:
            document = json.loads(self.read(MANIFEST))
            require_known_format(document["format_version"], FORMAT_VERSION, f"The run in {self}")
            return Manifest(*(document[name] for name in Manifest._fields))
        except (json.JSONDecodeError, UnicodeError, KeyError, TypeError):
            raise InputError(
                f"{MANIFEST} in {self} is damaged, so the run's inputs cannot be checked. "
                "Restore the file, or start again in another folder."
            ) from None

    def read_config(self, overrides: Mapping[str, Any] | None = None) -> Config:
        """The saved configuration, pointing at this folder even if it has been moved."""
        self.read_manifest()  # a later format is better refused as such than by its unknown keys
        return load_config(self.path(CONFIG), {**(overrides or {}), "output.dir": self.url})

    def write_history(self, history: History) -> None:
        self.write_table(HISTORY, history, HISTORY_COLUMNS)

    def write_table(
        self, name: str, rows: Sequence[Mapping[str, Any]], first: Sequence[str]
    ) -> None:
        """As CSV, with the columns `first` and then any other that a row has."""
        columns, text = list(dict.fromkeys(chain(first, *rows))), io.StringIO()
        _write_csv(text, columns, ([row.get(each) for each in columns] for row in rows))
        self.write(name, text.getvalue())

    def read_history(self) -> History:
        if not self.has(HISTORY):
            return []
        with self._rewritten_if_damaged(HISTORY):
            text = io.StringIO(self.read(HISTORY).decode())
            return [parse_row(row) for row in csv.DictReader(text)]

    def write_skipped(self, records: Iterable[Skipped]) -> None:
        with (
            files.drafted(self.path(SKIPPED)) as draft,
            draft.open("w", encoding="utf-8", errors="backslashreplace", newline="") as text,
        ):
            _write_csv(text, Skipped._fields, records)

    def write_result(self, result: Result) -> Result:
        """The groups first, so that a result never stands without them. It then reads them here."""
        if (groups := result.table) is not None:
            from georce.pipeline import group_table

            group_table.write(groups, self.path(GROUPS))
            saved = group_table.Saved(self.path(GROUPS)).pieces()
            result = result.changed(groups=groups.with_pieces(saved))
        self.write(RESULT, result.to_json())
        return result

    def read_result(self) -> Result:
        if not self.has(RESULT):
            advice = "Finish it with `georce resume`." if self.holds_run() else "Check the path."
            raise InputError(f"{self} holds no finished run. {advice}")
        content = self.read(RESULT)
        result = Result.from_json(content, str(self))
        if not json.loads(content)["n_groups"]:
            return result
        from georce.pipeline import group_table

        with self._rewritten_if_damaged(GROUPS):
            return result.changed(groups=group_table.read(self.path(GROUPS)))

    def estimate_json(self) -> str | None:
        """A run from before there were estimates has only its result."""
        name = next(filter(self.has, (ESTIMATE, RESULT)), None)
        return name and self.read(name).decode(errors="replace")

    def read_estimate(self) -> Result | None:
        """Without its groups."""
        return Result.from_json(text, str(self)) if (text := self.estimate_json()) else None

    @contextmanager
    def _rewritten_if_damaged(self, name: str) -> Iterator[None]:
        try:
            yield
        except (OSError, ValueError, KeyError, TypeError, csv.Error):
            raise InputError(
                f"{name} in {self.shown} is missing or damaged. `{self.command('resume')}` "
                "writes it again."
            ) from None


def _write_csv(text: TextIO, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(header)
    writer.writerows(rows)
