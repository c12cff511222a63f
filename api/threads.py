"""The threads of a call in the user's process. Work is cut into the same parts for any number."""

import os
import sys
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar, copy_context
from functools import cache
from numbers import Integral
from threading import Lock
from typing import Any, TypeVar

from georce.errors import InputError

Item = TypeVar("Item")
Value = TypeVar("Value")

# Each thread is given this many parts ahead of need, which bounds the memory of their results.
AHEAD = 2
# A part that is over sooner consists of such short operations that threads would queue for the GIL.
SHORTEST_SECONDS = 2.5e-3
# On fewer numbers, BLAS uses one thread anyway.
BLAS_NUMBERS = 2**13

_count = ContextVar[Callable[[], int] | None]("threads", default=None)


@contextmanager
def using(n_jobs: Any, cores: Callable[[], int]) -> Iterator[None]:
    """Lets `in_order` use `n_jobs` of the `cores`, which are counted only if there is work."""
    if n_jobs is not None and (
        isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral) or not n_jobs
    ):
        raise InputError(
            f"n_jobs must be a number of threads, or -1 for all cores, not {n_jobs!r}."
        )
    if n_jobs is None and _count.get():  # an outer call has decided
        yield
        return
    token = _count.set(cache(lambda: _threads(n_jobs, cores())))
    try:
        yield
    finally:
        _count.reset(token)


def _threads(n_jobs: Any, cores: int) -> int:
    """As joblib counts them. By default there are as many as BLAS has been allowed."""
    if (limit := os.environ.get("LOKY_MAX_CPU_COUNT", "")).isdecimal():
        cores = min(cores, int(limit))
    if n_jobs is None and (joblib := sys.modules.get("joblib")):
        n_jobs = joblib.parallel.get_active_backend()[1]
    if n_jobs is None:
        return max(min(cores, _BLAS.threads()), 1)
    return int(n_jobs) if n_jobs > 0 else max(cores + 1 + int(n_jobs), 1)


def in_order(function: Callable[[Item], Value], items: Sequence[Item]) -> Iterator[Value]:
    """`map`, on the threads of the call. Within a part, and in a worker, there is one."""
    if len(items) < 2 or (counted := _count.get()) is None:
        yield from map(function, items)
        return

    def alone(item: Item) -> Value:
        _count.set(None)
        return function(item)

    with _BLAS.held_to_one():
        done = 0
        if (count := min(counted(), len(items))) > 1:
            pool = ThreadPoolExecutor(count, "georce")
            try:
                waiting = deque([pool.submit(copy_context().run, alone, items[0])])
                done = 1 if wait(waiting, SHORTEST_SECONDS).done else len(items)
                for item in items[1:done]:
                    waiting.append(pool.submit(copy_context().run, alone, item))
                    if len(waiting) > AHEAD * count:
                        yield waiting.popleft().result()
                while waiting:
                    yield waiting.popleft().result()
            finally:
                pool.shutdown(cancel_futures=True)
        yield from (copy_context().run(alone, item) for item in items[done:])


class _Blas:
    """Its own threads would crowd ours, and would change the last bits of a sum."""

    def __init__(self) -> None:
        self._lock, self._holders, self._before = Lock(), 0, dict[str, int]()

    def threads(self) -> int:
        """The limit that the user has set, or that joblib has for its workers."""
        with self._lock:
            counts = [self._before.get(each.filepath, each.num_threads) for each in _libraries()]
        stated = os.environ.get("OMP_NUM_THREADS", "")
        return min(counts, default=int(stated) if stated.isdecimal() else sys.maxsize)

    @contextmanager
    def held_to_one(self) -> Iterator[None]:
        with self._lock:
            for each in _libraries():
                self._before.setdefault(each.filepath, each.num_threads)
                each.set_num_threads(1)
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    for each in _libraries():
                        each.set_num_threads(self._before.pop(each.filepath, each.num_threads))


def _libraries() -> list[Any]:
    """SciPy brings a BLAS of its own, on which JAX runs LAPACK's routines."""
    return _loaded("scipy.linalg" in sys.modules)


@cache
def _loaded(_with_scipy: bool) -> list[Any]:
    """The search for them is made again only once SciPy has been imported."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers


_BLAS = _Blas()


def without_blas_threads(numbers: int) -> AbstractContextManager[None]:
    """For work on so many numbers, whose threads are to be ours alone."""
    return _BLAS.held_to_one() if numbers >= BLAS_NUMBERS else nullcontext()
