"""The chunks of a remote store: fetched side by side, ahead of need, and kept for a while."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future
from typing import Any

import numpy as np

from georce.storage.source import Source

# At 30 ms a request, this many chunks of 256 KiB come about as fast as one core takes them in.
CHUNKS_AHEAD = 16
# Holds a sample's blocks, and a small store from round to round, at a tenth of a worker's memory.
KEPT_BYTES = 64 * 2**20
# However large the blocks: one in use, and some on their way.
LEAST_KEPT = 4

Fetch = Callable[[int], np.ndarray]


class ReadAhead:
    """Blocks of `block_bytes`, each made of one chunk from each of `fetches`. Thread-safe."""

    def __init__(self, fetches: Sequence[Fetch], block_bytes: int) -> None:
        self._fetches, self._block_bytes = fetches, block_bytes
        self._most_kept = max(LEAST_KEPT, KEPT_BYTES // block_bytes)
        self._window = max(1, min(CHUNKS_AHEAD // len(fetches), self._most_kept // 2))
        self._lock = threading.Lock()
        self._kept: OrderedDict[int, list[Future[np.ndarray]]] = OrderedDict()
        self.expect(())

    def expect(self, blocks: Iterable[int]) -> None:
        """These will be asked for, about in this order. Asking for one starts on those after it."""
        order = list(dict.fromkeys(blocks))
        places = {block: place for place, block in enumerate(order)}
        with self._lock:
            self._order, self._places = order, places

    def get(self, block: int) -> list[np.ndarray]:
        """The block's chunks, in the order of the fetches."""
        with self._lock:
            chunks = self._start(block)
            if (place := self._places.get(block)) is not None:
                for coming in self._order[place + 1 : place + 1 + self._window]:
                    self._start(coming)
            while len(self._kept) > self._most_kept:
                self._kept.popitem(last=False)
        try:
            return [chunk.result() for chunk in chunks]
        except Exception:
            with self._lock:  # those ahead have likely failed too, and must not be remembered so
                self._kept.clear()
            raise

    def _start(self, block: int) -> list[Future[np.ndarray]]:
        if block not in self._kept:
            self._kept[block] = [_in_background(fetch, block) for fetch in self._fetches]
        self._kept.move_to_end(block)
        return self._kept[block]

    def __reduce__(self) -> tuple[Any, ...]:
        return ReadAhead, (self._fetches, self._block_bytes)


def announce(source: Source, blocks: Iterable[int]) -> None:
    """Tell `source` which blocks will be read next, if it has a use for that."""
    if expect := getattr(source, "expect", None):
        expect(blocks)


def _in_background(fetch: Fetch, block: int) -> Future[np.ndarray]:
    """Not in an executor, whose threads would hold up the process's exit during an outage."""
    outcome: Future[np.ndarray] = Future()

    def run() -> None:
        try:
            outcome.set_result(fetch(block))
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=run, name="georce-fetch", daemon=True).start()
    return outcome
