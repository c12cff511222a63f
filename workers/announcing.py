"""Tells a source which batches are coming, so that a remote one can fetch them ahead of need."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from georce.solver.protocol import Answer, Batch, Query
from georce.storage.source import Source
from georce.storage.store.read_ahead import announce
from georce.workers.batch import WorkerSpec
from georce.workers.pool import LocalPool


def announce_batches(source: Source, query: Query, batches: Iterable[Batch]) -> None:
    announce(source, (block for batch in batches for block in query.selection.blocks(batch)))


class AnnouncingPool(LocalPool):
    """The pool in this process, which knows each round's batches from its start."""

    def __init__(self, spec: WorkerSpec) -> None:
        super().__init__(spec)
        self._announced = spec.source

    def map(self, query: Any, batches: Sequence[Batch]) -> Iterator[Answer]:
        announce_batches(self._announced, query, batches)
        return super().map(query, batches)
