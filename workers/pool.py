"""The interface of a pool of workers, and the pool that runs in this process."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, Protocol

from georce.solver.protocol import Answer, Batch, Round
from georce.threads import in_order
from georce.workers.batch import BatchWorker, WorkerSpec
from georce.workers.tree import Part


class Pool(Protocol):
    """Runs batches. An answer depends on the query and the batch alone, so it may be redone."""

    description: str
    size: int  # its workers, at the start

    def parts(self, query: Any, batches: Sequence[Batch], start: int = 0) -> Iterator[Part]:
        """The sums of the batches from `start` on, in order, as nodes of the round's tree."""

    def rehearse(self, plan: Callable[[], Sequence[Round]]) -> None:
        """Have idle workers try a batch of each round of `plan`, to compile ahead of need."""

    def close(self) -> None:
        """Release the workers."""


class LocalPool:
    """One worker in the caller's process. If `is_threaded`, it has the call's threads."""

    description, size = "this process", 1

    def __init__(self, spec: WorkerSpec, is_threaded: bool = False) -> None:
        self._worker, self._is_threaded = BatchWorker(spec), is_threaded

    def map(self, query: Any, batches: Sequence[Batch]) -> Iterator[Answer]:
        if self._is_threaded and len(batches) > 1:
            yield from in_order(partial(self._worker.run_alone, query), batches)
            return
        for position, batch in enumerate(batches, start=1):
            upcoming = batches[position] if position < len(batches) else None
            yield self._worker.run(query, batch, upcoming)

    def parts(self, query: Any, batches: Sequence[Batch], start: int = 0) -> Iterator[Part]:
        for position, answer in enumerate(self.map(query, batches[start:]), start):
            yield Part(position, position + 1, answer)

    def rehearse(self, plan: Callable[[], Sequence[Round]]) -> None:
        """The one worker is never idle."""

    def close(self) -> None:
        self._worker.close()
