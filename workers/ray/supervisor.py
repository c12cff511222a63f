"""The actors of a pool: starting them, hearing from them, and replacing those that die or hang."""

import queue
import time
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import cloudpickle
import ray

import georce
from georce.errors import GeorceError
from georce.solver.protocol import Batch
from georce.storage.patience import NOTICE_SECONDS
from georce.workers.environment import without_secrets
from georce.workers.options import ClusterOptions
from georce.workers.ray.actor import Actor, Failure, Heartbeat, Reply
from georce.workers.ray.placement import Placement

# The longest wait for an answer before the workers are checked: well under the least stall_seconds.
TICK_SECONDS = 0.25
# Each check of the cluster is a call to its head, and nodes come and go far more slowly.
CLUSTER_CHECK_SECONDS = 2

# For this long, a worker that has not answered may be starting and not waiting for room.
START_SECONDS = 30

# How long a run waits with no worker at all: about the time a cloud takes to replace a node.
RECOVERY_SECONDS = 600

# A worker is at work while its threads use this share of a core. One that is starved by other
# programs still does; one that waits on a lock or a dead socket does not.
WORKING_CPU_SHARE = 0.002

# A worker that has been silent this long is asked why, so that a failing store is soon named.
HEARTBEAT_SECONDS = 3

# Each worker given up for hung doubles the limit, in case the storage is merely slow.
MAX_STALL_FACTOR = 16

_HEARTBEAT_THREAD: dict[str, Any] = {"concurrency_groups": {"heartbeat": 1}}


@dataclass
class Task:
    round: int
    positions: list[int]
    is_copied: bool = False


@dataclass(eq=False)
class Worker:
    """One actor. Times are on the supervisor's clock."""

    handle: Any
    name: str = "a worker"
    is_placed: bool = False
    is_started: bool = False
    is_lost: bool = False
    is_suspect: bool = False  # it may have died with another, so it gets no work until it answers
    awaits_heartbeat: bool = False
    tasks: deque[Task] = field(default_factory=deque)
    busy_since: float = 0
    last_progress: float = 0
    last_heartbeat: float = 0
    work_seconds: float = 0
    waiting_for: str | None = None


class Done(NamedTuple):
    worker: Worker
    task: Task
    reply: Reply


class Lost(NamedTuple):
    """The worker's `tasks` were never answered."""

    worker: Worker
    reason: str


class Supervisor:
    """Keeps as many actors as `placement` wants. All of it runs in the thread that calls it."""

    def __init__(
        self,
        spec: Any,
        placement: Placement,
        options: ClusterOptions,
        notify: Callable[[str], None],
    ) -> None:
        # Seconds spent listening. Time in a checkpoint, or suspended, is no worker's fault.
        self.clock = 0.0
        self.workers: list[Worker] = []
        self._started: list[Worker] = []
        self._placement, self._options, self._notify = placement, options, notify
        self._actor = ray.remote(**_HEARTBEAT_THREAD)(Actor)
        self._spec = ray.put(cloudpickle.dumps(spec))
        self._inbox: queue.SimpleQueue[tuple[Worker, Task | str, Future[Any], Any]]
        self._inbox = queue.SimpleQueue()
        self._stall_limit = options.stall_seconds
        self._failed_starts = 0
        self._last_examined = self._last_with_workers = self._last_complete = 0.0
        self._next_cluster_check = (
            0.0  # on the wall clock, which also runs while the coordinator is busy
        )
        self._size = placement.wanted(placed=0)
        self._told_of_shortage = False
        self._told_of_wait: float | None = None  # when to say it again
        self.description = placement.describe(self._size)
        self._start_workers()

    def available(self) -> list[Worker]:
        """The workers that can take work, in the order in which they started."""
        return [worker for worker in self._started if not worker.is_suspect]

    def send(
        self,
        worker: Worker,
        task: Task,
        request: Any,
        batches: Sequence[Batch],
        upcoming: Batch | None,
    ) -> None:
        if not worker.tasks:
            worker.busy_since = worker.last_progress = self.clock
        worker.tasks.append(task)
        call = worker.handle.run.remote(task.round, [request], batches, upcoming)
        self._expect(worker, task, call)

    def listen(self, wait: bool) -> list[Done | Lost]:
        """What has happened since the last call. With `wait`, it allows a tick for something to."""
        began, arrived = time.monotonic(), []
        try:
            arrived.append(self._inbox.get(block=wait, timeout=TICK_SECONDS))
            while True:
                arrived.append(self._inbox.get_nowait())
        except queue.Empty:
            self.clock += min(time.monotonic() - began, 2 * TICK_SECONDS)
        events = [self._receive(worker, subject, future) for worker, subject, future, _ in arrived]
        if self.clock - self._last_examined >= TICK_SECONDS:
            self._last_examined = self.clock
            events += [self._examine(worker) for worker in list(self.workers)]
        if time.monotonic() >= self._next_cluster_check:
            self._check_cluster()
        return [event for event in events if event is not None]

    def close(self) -> None:
        workers, self.workers, self._started = self.workers, [], []
        if workers and ray.is_initialized() and self._placement.cluster.has_head():
            for worker in workers:
                ray.kill(worker.handle)

    def _start_workers(self) -> None:
        while len(self.workers) < self._size:
            worker = Worker(self._actor.options(**self._placement.actor_options()).remote())
            self.workers.append(worker)
            self._ask_heartbeat(worker)
            arguments = (self._spec, self._placement.environment(), georce.__version__)
            call = worker.handle.start.remote(*arguments, self._options.storage_wait_seconds)
            self._expect(worker, "start", call)

    def _expect(self, worker: Worker, subject: Task | str, call: Any) -> None:
        # The callback holds on to `call`, or Ray would drop its result.
        call.future().add_done_callback(lambda done: self._inbox.put((worker, subject, done, call)))

    def _ask_heartbeat(self, worker: Worker) -> None:
        if not worker.awaits_heartbeat:
            worker.awaits_heartbeat, worker.last_heartbeat = True, self.clock
            call = worker.handle.heartbeat.options(concurrency_group="heartbeat").remote()
            self._expect(worker, "heartbeat", call)

    def _receive(
        self, worker: Worker, subject: Task | str, done: Future[Any]
    ) -> Done | Lost | None:
        if worker.is_lost:
            return None
        if (error := done.exception()) is not None:
            return self._lose(worker, _cause_of_death(error))
        if isinstance(subject, Task):
            worker.tasks.remove(subject)
            worker.busy_since = worker.last_progress = self.clock
            if done.result().failure is None:
                self._note_read(worker)
            return Done(worker, subject, done.result())
        if subject == "heartbeat":
            self._note_heartbeat(worker, done.result())
            return None
        return self._note_start(worker, done.result())

    def _note_heartbeat(self, worker: Worker, heartbeat: Heartbeat) -> None:
        has_worked = abs(heartbeat.work_seconds - worker.work_seconds) > (
            WORKING_CPU_SHARE * self._stall_limit
        )
        self._note_wait(worker, heartbeat.waiting_for)
        # A wait for a failing store has its own limit.
        if has_worked or heartbeat.waiting_for or not worker.is_placed:
            worker.work_seconds, worker.last_progress = heartbeat.work_seconds, self.clock
        worker.name = f"the worker with pid {heartbeat.pid} on {heartbeat.host}"
        worker.is_placed, worker.awaits_heartbeat, worker.is_suspect = True, False, False

    def _note_wait(self, worker: Worker, waiting_for: str | None) -> None:
        worker.waiting_for = waiting_for
        if waiting_for and (self._told_of_wait is None or self.clock >= self._told_of_wait):
            self._told_of_wait = self.clock + NOTICE_SECONDS
            limit = self._options.storage_wait_seconds
            self._notify(f"Waiting for {waiting_for}. Workers try for up to {limit:g} s.")

    def _note_read(self, worker: Worker) -> None:
        worker.waiting_for = None
        if self._told_of_wait is not None and not any(each.waiting_for for each in self.workers):
            self._told_of_wait = None
            self._notify("The store answers again.")

    def _note_start(self, worker: Worker, failure: Failure | None) -> Lost | None:
        if failure is not None and failure.kind is not None:
            raise failure.kind(failure.message)
        if failure is not None:
            return self._lose(worker, f"could not start ({failure.message})")
        worker.is_placed = worker.is_started = True
        self._started.append(worker)
        self._failed_starts = 0
        return None

    def _examine(self, worker: Worker) -> Lost | None:
        """Tell a hung worker from a slow one, which goes on using its CPU."""
        owes = worker.tasks or worker.is_suspect or not worker.is_started
        if not (worker.is_placed and owes):
            worker.last_progress = self.clock
            return None
        if self.clock - worker.last_progress > self._stall_limit:
            reason = f"did no work for {self._stall_limit:g} s"
            self._stall_limit = min(
                2 * self._stall_limit, MAX_STALL_FACTOR * self._options.stall_seconds
            )
            return self._lose(worker, reason)
        quiet = self.clock - max(worker.last_progress, worker.last_heartbeat)
        if quiet > min(self._stall_limit / 8, HEARTBEAT_SECONDS):
            self._ask_heartbeat(worker)
        return None

    def _lose(self, worker: Worker, reason: str) -> Lost:
        self._placement.cluster.require_head()
        worker.is_lost = True
        self.workers.remove(worker)
        ray.kill(worker.handle)
        if worker.is_started:
            self._started.remove(worker)
        else:
            self._failed_starts += 1
            if self._failed_starts > self._options.retries * self._size:
                raise GeorceError(
                    f"Workers on {self._placement.cluster.name} keep failing to start; the last "
                    f"{reason}. Check that every node has georce, and memory to spare."
                )
        self._notify(f"Replacing {worker.name}, which {reason}.")
        for other in self._started:
            other.is_suspect = True
            self._ask_heartbeat(other)
        self._start_workers()
        return Lost(worker, reason)

    def _check_cluster(self) -> None:
        """Use nodes that have joined, and give up when there has been no worker for too long."""
        self._next_cluster_check = time.monotonic() + CLUSTER_CHECK_SECONDS
        cluster, placed = self._placement.cluster, sum(m.is_placed for m in self.workers)
        cluster.require_head()
        if not cluster.is_private and (wanted := self._placement.wanted(placed)) > self._size:
            self._size = wanted
            self._notify(f"There is more room now: using {self._placement.describe(wanted)}.")
            self._start_workers()
        if placed == self._size:
            self._last_complete, self._told_of_shortage = self.clock, False
        elif self.clock - self._last_complete > START_SECONDS and not self._told_of_shortage:
            self._told_of_shortage = True
            self._notify(f"{placed} of {self._size} workers are running; the rest wait for room.")
        limit = max(self._options.wait_seconds or RECOVERY_SECONDS, START_SECONDS)
        if placed:
            self._last_with_workers = self.clock
        elif self.clock - self._last_with_workers > limit:
            raise GeorceError(
                f"For {limit:g} s, {cluster.name} has had no room for a worker of "
                f"{self._placement.needs()}. Resume when it has, or raise cluster.wait_seconds."
            )


def _cause_of_death(error: BaseException) -> str:
    if isinstance(error, ray.exceptions.OutOfMemoryError):
        return "ran out of memory"
    text = str(error)
    if "node has died" in text or "node was terminated" in text:
        return "was lost with its node"
    if isinstance(error, ray.exceptions.RuntimeEnvSetupError) or "Traceback" in text:
        return f"failed ({without_secrets(text.strip().splitlines()[-1])})"
    return "died"
