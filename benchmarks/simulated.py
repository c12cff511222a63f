"""Simulated actors on a simulated clock, for the real supervisor, pool and coordinator.

The clock advances by the CPU time of the coordinator's thread, by what Ray charges for each call,
and by its waits. So other work on the machine hardly moves it.
"""

import heapq
import itertools
import pickle
import queue
import random
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any, NamedTuple

from georce.solver.protocol import Batch
from georce.workers.batch import BatchWorker
from georce.workers.ray.actor import Heartbeat, Reply
from georce.workers.tree import Part

# One way between two nodes of a data centre, with Ray's own handling at the far end.
TRAVEL_SECONDS = 0.5e-3
# Workers differ in speed by this share, and so does each task from the next.
SCATTER = 0.05


class CallCost(NamedTuple):
    """Ray's CPU seconds in the coordinator's process for one call."""

    sending: float
    receiving: float


class World:
    """The clock, and the answers on their way. It also stands in for the supervisor's inbox."""

    def __init__(self, real: BatchWorker, batch_seconds: float, cost: CallCost) -> None:
        self.real, self.batch_seconds, self.cost = real, batch_seconds, cost
        self.random, self.busy_seconds, self.calls = random.Random(0), 0.0, 0
        self._offset = -time.thread_time()
        self._coming: list[tuple[float, int, Future[Any], Any]] = []
        self._order = itertools.count()
        self._arrived: deque[Any] = deque()
        self._nodes: dict[int, list[Any]] = {}

    def monotonic(self) -> float:
        return time.thread_time() + self._offset

    @contextmanager
    def call(self) -> Iterator[float]:
        """Gives the time at which a call arrives. What the block does is not the coordinator's."""
        self._offset += self.cost.sending
        self.calls += 1
        now = self.monotonic()
        yield now + TRAVEL_SECONDS
        self._offset = now - time.thread_time()

    def reply(self, when: float, value: Any) -> Any:
        future: Future[Any] = Future()
        heapq.heappush(self._coming, (when + TRAVEL_SECONDS, next(self._order), future, value))
        return SimpleNamespace(future=lambda: future)

    def parts(self, round_: int, request: bytes, batch: Batch, positions: range) -> list[Part]:
        """All batches hold the same rows, so a real worker computes one for the whole round."""
        if round_ not in self._nodes:
            self._nodes[round_] = [self.real.run(pickle.loads(request), batch)]
        nodes, start, parts = self._nodes[round_], positions.start, []
        while start < positions.stop:
            level = min((start & -start) or positions.stop, positions.stop - start).bit_length() - 1
            while len(nodes) <= level:
                nodes.append(nodes[-1].merge(nodes[-1]))
            # Copied, or two nodes of one size would be pickled as one.
            parts.append(Part(start, start + 2**level, pickle.loads(pickle.dumps(nodes[level]))))
            start += 2**level
        return parts

    def put(self, item: Any) -> None:
        self._arrived.append(item)

    def get(self, block: bool = False, timeout: float = 0) -> Any:
        due = self._coming[0][0] if self._coming else float("inf")
        wait = due - self.monotonic()
        self._offset += max(0, min(wait, timeout * block))
        if wait > timeout * block:
            raise queue.Empty
        _, _, future, value = heapq.heappop(self._coming)
        self._offset += self.cost.receiving
        future.set_result(value)
        return self._arrived.popleft()

    get_nowait = get


class SimulatedActor:
    """Has the methods of an actor's handle. It answers its tasks in order, after their time."""

    def __init__(self, world: World) -> None:
        self._world, self._free_at = world, 0.0
        self._pace = world.random.lognormvariate(0, SCATTER)
        self.start = _method(lambda *_: world.reply(world.monotonic(), None))
        self.run, self.heartbeat = _method(self._run), _method(self._heartbeat)

    def _run(
        self, round_: int, request: list[bytes], first: int, batches: Sequence[Batch], upcoming: Any
    ) -> Any:
        world = self._world
        pickle.dumps(batches)  # the part of Ray's cost that grows with a task
        with world.call() as arrival:
            parts = world.parts(round_, request[0], batches[0], range(first, first + len(batches)))
            pace = self._pace * world.random.lognormvariate(0, SCATTER)
            seconds = len(batches) * world.batch_seconds * pace
            self._free_at = max(self._free_at, arrival) + seconds
            world.busy_seconds += seconds
            return world.reply(self._free_at, Reply(pickle.dumps(parts, 5), seconds, None))

    def _heartbeat(self) -> Any:
        with self._world.call() as arrival:
            return self._world.reply(arrival, Heartbeat("node", "host", 0, arrival, None))


def _method(function: Callable[..., Any]) -> Any:
    method = SimpleNamespace(remote=function)
    method.options = lambda **options: method
    return method
