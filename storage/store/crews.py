"""Who does the jobs of writing a store, one wave at a time: threads here, or a run's workers."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import partial
from itertools import islice
from typing import Any, NamedTuple, Protocol

from georce.errors import GeorceError
from georce.storage import files
from georce.storage.rows.raw import RawRows, Reader
from georce.storage.store.blocks import Checked, Written, spooled
from georce.storage.store.chunks import METADATA

# Beyond this the disk sets the pace, and each thread holds rows in memory.
MAX_THREADS = 8
# Jobs of reading in one wave, for each thread or worker: enough that few idle at the wave's end.
# A thread's are held in memory, and a worker's in spools.
TASKS_PER_THREAD, PORTIONS_PER_WORKER = 2, 8

Check = Callable[[Callable[[], RawRows]], Checked]
Write = Callable[[], dict[int, Written]]


class Read(NamedTuple):
    """Consecutive rows of the reader with this `number`."""

    number: int
    checked: list[Checked]
    notes: Sequence[str] = ()  # that a worker's copy of the reader has made


class Crew(Protocol):
    def wave(self, writes: list[Write]) -> Iterator[Read | dict[int, Written]]:
        """The next rows in order, and what `writes` give. Nothing, once both have run out."""


class Workers(Protocol):
    size: int

    def map(self, shared: Any, jobs: Sequence[Callable[[Any], Any]]) -> Iterator[Any]:
        """What each job gives for `shared`, in order. A job may be done more than once."""


Hire = Callable[[int], AbstractContextManager[Workers]]
"""Takes the number of workers that could be kept busy."""


def threads() -> int:
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(MAX_THREADS, usable or 1)


class Threads:
    """Dask runs a wave, in which it also fetches the bytes of the next."""

    def __init__(self, readers: Sequence[Reader], check: Check, pool: ThreadPoolExecutor) -> None:
        self._tasks = (
            partial(_read, number, check, task)
            for number, reader in enumerate(readers)
            for task in reader.tasks()
        )
        self._pool, self._next = pool, self._fetch()

    def wave(self, writes: list[Write]) -> Iterator[Read | dict[int, Written]]:
        from dask.threaded import get

        jobs = [self._fetch, *self._next, *writes]
        graph = {("wave", number): (job,) for number, job in enumerate(jobs)}
        self._next, *found = get(graph, list(graph), pool=self._pool)
        for each in found:
            if isinstance(each, GeorceError):
                raise each
            yield each

    def _fetch(self) -> list[Any]:
        return list(islice(self._tasks, threads() * TASKS_PER_THREAD))


def _read(number: int, check: Check, task: Callable[[], RawRows]) -> Read | GeorceError:
    """An error waits for its turn, so that it is the first bad row which is named."""
    try:
        return Read(number, [check(task)])
    except GeorceError as error:
        return error


class Hired:
    """Workers put checked rows in spools, and then make blocks of those. Only counts travel.

    A job whose file or folder a worker cannot see is done in this process.
    """

    def __init__(self, readers: Sequence[Any], check: Check, workers: Workers, url: str) -> None:
        self._check, self._workers, self._url = check, workers, url
        self._portions = (
            (at, each) for at, reader in enumerate(readers) for each in reader.portions()
        )

    def wave(self, writes: list[Write]) -> Iterator[Read | dict[int, Written]]:
        portions = islice(self._portions, self._workers.size * PORTIONS_PER_WORKER)
        jobs: list[Any] = [_Reading(self._url, *each) for each in portions]
        jobs += [_Writing(self._url, write) for write in writes]
        for job, found in zip(jobs, self._workers.map(self._check, jobs), strict=True):
            yield job.do(self._check) if found is None else found


class _Reading(NamedTuple):
    url: str
    number: int
    portion: Any

    def __call__(self, check: Check) -> Read | None:
        return self.do(check) if _is_there(self.url) and self.portion.is_at_hand() else None

    def do(self, check: Check) -> Read:
        folder = files.join(self.url, "spools")
        checked = [spooled(check(task), folder) for task in self.portion.tasks()]
        return Read(self.number, checked, self.portion.notes)


class _Writing(NamedTuple):
    url: str
    write: Write

    def __call__(self, check: Check) -> dict[int, Written] | None:
        return self.do(check) if _is_there(self.url) else None

    def do(self, check: Check) -> dict[int, Written]:
        return self.write()


def _is_there(url: str) -> bool:
    return files.exists(files.join(url, METADATA))
