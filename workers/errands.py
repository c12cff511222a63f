"""Jobs that a pool's workers do before there are any rows to read: those of an ingest."""

import pickle
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import cloudpickle

from georce.workers.pool import Pool


class _Results(NamedTuple):
    found: list[bytes]

    def merge(self, later: "_Results") -> "_Results":
        return _Results(self.found + later.found)


class ErrandWorker:
    """Stands in for the batch worker. A batch is one pickled job, and the query its argument."""

    def run(self, shared: Any, batch: Any, upcoming: Any = None) -> _Results:
        return _Results([cloudpickle.dumps(pickle.loads(batch[0])(shared))])


class Errands:
    """A pool of such workers, which redoes the jobs of any that dies."""

    def __init__(self, pool: Pool) -> None:
        self._pool, self.size = pool, pool.size

    def map(self, shared: Any, jobs: Sequence[Callable[[Any], Any]]) -> Iterator[Any]:
        batches: list[Any] = [(cloudpickle.dumps(job),) for job in jobs]
        for part in self._pool.parts(shared, batches) if jobs else ():
            yield from map(pickle.loads, part.answer.found)
