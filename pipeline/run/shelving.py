"""The shelf of a run of many groups, which lasts only until their table is written."""

from georce.pipeline.result import Result
from georce.pipeline.run import run_folder
from georce.pipeline.run.journal import Journal
from georce.pipeline.run.run_folder import RunFolder
from georce.solver.groups.driver import ByShards
from georce.workers.shelves import FolderShelf


def shelf_in(folder: RunFolder) -> FolderShelf:
    return FolderShelf(folder.path(run_folder.SHARDS), witness=folder.path(run_folder.MANIFEST))


def is_gone(journal: Journal) -> bool:
    """Whether it lacks what an earlier start has put there."""
    solver, position = journal.solver, journal.position
    has_worked = position.state.phase != "gather" or position.batches_done > 0
    return isinstance(solver, ByShards) and has_worked and not solver.is_shelved(position.state)


def with_most_means(unfinished: Result, earlier: Result | None) -> Result:
    """A run that is being refined has not reached every group, and must not lose their means."""
    if earlier is None or _count_of_means(earlier) <= _count_of_means(unfinished):
        return unfinished
    reason = f"{unfinished.reason} Until then, the groups are those of the earlier result."
    return earlier.changed(status=unfinished.status, reason=reason, rows_read=unfinished.rows_read)


def _count_of_means(result: Result) -> int:
    return int(result.table.has_mean.sum()) if result.table else 0
