"""The interface of a pool of workers, and the pool that runs in this process."""

from collections.abc import Iterator, Sequence
from typing import Any, Protocol

from georce.solver.protocol import Answer, Batch
from georce.workers.batch import BatchWorker, WorkerSpec


class Pool(Protocol):
    """Runs batches. An answer depends on the query and the batch alone, so it may be redone."""

    description: str

    def map(self, query: Any, batches: Sequence[Batch]) -> Iterator[Answer]:
        """Each batch's sums, in the order of `batches`."""

    def close(self) -> None:
        """Release the workers."""


class LocalPool:
    """One worker in the caller's process."""

    description = "this process"

    def __init__(self, spec: WorkerSpec) -> None:
        self._worker = BatchWorker(spec)

    def map(self, query: Any, batches: Sequence[Batch]) -> Iterator[Answer]:
        for position, batch in enumerate(batches, start=1):
            upcoming = batches[position] if position < len(batches) else None
            yield self._worker.run(query, batch, upcoming)

    def close(self) -> None:
        self._worker.close()
