"""The actors of a pool: starting them, hearing from them, and replacing those that die or hang."""

import queue
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import Any

import ray

import georce
from georce.errors import GeorceError
from georce.solver.protocol import Batch
from georce.storage.patience import NOTICE_SECONDS
from georce.workers.options import ClusterOptions
from georce.workers.ray.actor import Failure, Heartbeat
from georce.workers.ray.placement import Placement
from georce.workers.ray.sharing import share
from georce.workers.ray.worker import Done, Lost, Task, Worker, cause_of_death, launch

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
# Many workers are asked less often, as this many calls take a tenth of the coordinator's time.
HEARTBEATS_A_SECOND = 100

# Each worker given up for hung doubles the limit, in case the storage is merely slow.
MAX_STALL_FACTOR = 16

SPLIT = (
    "A GPU ran out of memory, so its worker goes on with smaller tiles. That is slower, and may "
    "change the result's last bits."
)


class Supervisor:
    """Keeps as many actors as `placement` wants. All of it runs in the thread that calls it."""

    def __init__(
        self,
        spec: Any,
        placement: Placement,
        options: ClusterOptions,
        notify: Callable[[str], None],
        launched: Sequence[Worker] = (),
        keep: Callable[[Placement, list[Worker]], None] | None = None,
    ) -> None:
        """At the end the actors are given to `keep` for another run, or else killed."""
        self._keep = keep
        # Seconds spent listening. Time in a checkpoint, or suspended, is no worker's fault.
        self.clock = 0.0
        self.workers: list[Worker] = []
        self._started: list[Worker] = []
        self._placement, self._options, self._notify = placement, options, notify
        self._spec = share(spec, placement.cluster)
        self._inbox: queue.SimpleQueue[tuple[Worker, Task | str, Future[Any], Any]]
        self._inbox = queue.SimpleQueue()
        self._stall_limit = options.stall_seconds
        self._failed_starts = 0
        self._last_examined = self._last_with_workers = self._last_complete = 0.0
        # On the wall clock, which also runs while the coordinator is busy.
        self._next_cluster_check = 0.0
        self.size = placement.wanted(placed=len(launched))
        self._former: tuple[Placement, int] | None = None  # during a move to more GPUs
        self._may_move = not placement.cluster.is_private
        self._dismissed: list[Lost] = []
        self._told_of_shortage = self._told_of_split = False
        self._told_of_wait: float | None = None  # when to say it again
        self.cluster, self.description = placement.cluster, placement.describe(self.size)
        self._adopt(launched)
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
        call = worker.handle.run.remote(
            task.round, [request], task.positions.start, batches, upcoming
        )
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
        dismissed, self._dismissed = self._dismissed, []
        return [event for event in events if event is not None] + dismissed

    def close(self) -> None:
        workers, self.workers, self._started = self.workers, [], []
        if not (workers and ray.is_initialized()) or self.cluster.fault():
            return
        if self._keep and not self._former:
            kept = [Worker(each.handle, had_room=True, node=each.node) for each in workers]
            self._keep(self._placement, kept)
        else:
            for worker in workers:
                ray.kill(worker.handle)

    def _start_workers(self) -> None:
        if (missing := self.size - len(self._incoming())) > 0:
            self._adopt(launch(self._placement, missing))

    def _incoming(self) -> list[Worker]:
        return [worker for worker in self.workers if not worker.is_outgoing]

    def _adopt(self, workers: Sequence[Worker]) -> None:
        arguments = self._spec, georce.__version__, self._options.storage_wait_seconds
        for worker in workers:
            self.workers.append(worker)
            self._ask_heartbeat(worker)
            self._expect(worker, "start", worker.handle.start.remote(*arguments))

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
            return self._lose(worker, cause_of_death(error))
        if isinstance(subject, Task):
            worker.tasks.remove(subject)
            worker.busy_since = worker.last_progress = self.clock
            if done.result().failure is None:
                self._note_read(worker)
            if done.result().has_split and not self._told_of_split:
                self._told_of_split = True
                self._notify(SPLIT)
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
        worker.node = heartbeat.node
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
        is_first_to_move = self._former is not None and not worker.is_outgoing
        if failure is not None and is_first_to_move:
            self._move_back(failure.message)
            return None
        if failure is not None and failure.kind is not None:
            raise failure.kind(failure.message)
        if failure is not None:
            return self._lose(worker, f"could not start ({failure.message})")
        worker.is_placed = worker.is_started = True
        self._started.append(worker)
        self._failed_starts = 0
        if is_first_to_move:
            self._former = None
            self._dismiss([each for each in self.workers if each.is_outgoing])
            self._notify(f"GPUs have joined: using {self._placement.describe(self.size)}.")
        return None

    def _move(self, placement: Placement) -> None:
        """Start workers on those GPUs. The present ones go on until one of those can."""
        if not placement.free_room():  # our own workers may hold the CPUs beside those GPUs
            nodes = placement.gpu_nodes()
            if not (in_the_way := [worker for worker in self.workers if worker.node in nodes]):
                return
            self._dismiss(in_the_way)
        self._former = self._placement, self.size
        for worker in self.workers:
            worker.is_outgoing = True
        self._placement, self.size = placement, placement.wanted(placed=0)
        self._start_workers()

    def _move_back(self, cause: str) -> None:
        assert self._former is not None
        (self._placement, self.size), self._former, self._may_move = self._former, None, False
        self._dismiss(self._incoming())
        for worker in self.workers:
            worker.is_outgoing = False
        self._notify(f"Going on without the GPUs that have joined. {cause}")
        self._start_workers()

    def _dismiss(self, workers: Sequence[Worker]) -> None:
        for worker in workers:
            self._remove(worker)
            self._dismissed.append(Lost(worker, ""))

    def _remove(self, worker: Worker) -> None:
        worker.is_lost = True
        self.workers.remove(worker)
        if worker.is_started:
            self._started.remove(worker)
        ray.kill(worker.handle)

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
        interval = max(HEARTBEAT_SECONDS, len(self.workers) / HEARTBEATS_A_SECOND)
        if quiet > min(self._stall_limit / 8, interval):
            self._ask_heartbeat(worker)
        return None

    def _lose(self, worker: Worker, reason: str) -> Lost:
        self.cluster.require_running()
        self._remove(worker)
        if not worker.is_started:
            self._failed_starts += 1
            if self._failed_starts > self._options.retries * self.size:
                raise GeorceError(
                    f"Workers on {self.cluster.name} keep failing to start; the last "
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
        cluster = self.cluster
        cluster.require_running()
        held = [worker.node for worker in self.workers]
        # A worker that had room holds it before it has told us where.
        is_known = not any(each.had_room and not each.is_placed for each in self.workers)
        may_move = self._may_move and is_known and not self._former
        if may_move and (better := self._placement.with_more_gpus(held)):
            self._move(better)
        placed = sum(worker.is_placed for worker in self._incoming())
        if not cluster.is_private and (wanted := self._placement.wanted(placed)) > self.size:
            self.size = wanted
            self._notify(f"There is more room now: using {self._placement.describe(wanted)}.")
            self._start_workers()
        if placed == self.size:
            self._last_complete, self._told_of_shortage = self.clock, False
        elif self.clock - self._last_complete > START_SECONDS and not self._told_of_shortage:
            self._told_of_shortage = True
            self._notify(f"{placed} of {self.size} workers are running; {self._shortage()}.")
        limit = max(self._options.wait_seconds or RECOVERY_SECONDS, START_SECONDS)
        if any(worker.is_placed for worker in self.workers):
            self._last_with_workers = self.clock
        elif self.clock - self._last_with_workers > limit:
            raise GeorceError(
                f"For {limit:g} s, {cluster.name} has had no room for a worker of "
                f"{self._placement.needs()}. Resume when it has, or raise cluster.wait_seconds."
            )

    def _shortage(self) -> str:
        if (capacity := self._placement.capacity()) < self.size:
            return f"the nodes have room for {capacity}, so the rest wait for more nodes"
        has_room = all(worker.is_placed or worker.had_room for worker in self.workers)
        if has_room or self._placement.free_room():
            return "there is room for the rest, which are still starting"
        return "the rest start as soon as other work leaves room"
