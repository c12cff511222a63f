"""The actors of a pool: hiring them, hearing from them, and replacing those that die or hang."""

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
from georce.workers.environment import without_secrets
from georce.workers.options import ClusterOptions
from georce.workers.ray.actor import Actor, Failure, Pulse, Reply
from georce.workers.ray.placement import Placement

TICK_SECONDS = 0.25
CENSUS_SECONDS = 2

# For this long, a worker that has not answered may be starting and not waiting for room.
START_SECONDS = 30

# How long a run waits with no worker at all: about the time a cloud takes to replace a node.
RECOVERY_SECONDS = 600

# A worker is at work while its threads use this share of a core. One that is starved by other
# programs still does; one that waits on a lock or a dead socket does not.
WORKING_CPU_SHARE = 0.002

# Each worker given up for hung doubles the patience, in case the storage is merely slow.
MAX_PATIENCE_FACTOR = 16

_PULSE_THREAD: dict[str, Any] = {"concurrency_groups": {"pulse": 1}}


@dataclass
class Task:
    round: int
    positions: list[int]
    is_copied: bool = False


@dataclass(eq=False)
class Member:
    """One actor. Times are on the crew's clock."""

    handle: Any
    name: str = "a worker"
    is_placed: bool = False
    is_started: bool = False
    is_lost: bool = False
    in_doubt: bool = False  # it may have died with another, so it gets no work until it answers
    awaits_pulse: bool = False
    tasks: deque[Task] = field(default_factory=deque)
    busy_since: float = 0
    last_sign: float = 0
    last_pulse: float = 0
    work_seconds: float = 0


class Done(NamedTuple):
    member: Member
    task: Task
    reply: Reply


class Lost(NamedTuple):
    """The member's `tasks` were never answered."""

    member: Member
    reason: str


class Crew:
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
        self.members: list[Member] = []
        self._started: list[Member] = []
        self._placement, self._options, self._notify = placement, options, notify
        self._actor = ray.remote(**_PULSE_THREAD)(Actor)
        self._spec = ray.put(cloudpickle.dumps(spec))
        self._inbox: queue.SimpleQueue[tuple[Member, Task | str, Future[Any], Any]]
        self._inbox = queue.SimpleQueue()
        self._patience = options.stall_seconds
        self._failed_starts = 0
        self._last_examined = self._last_staffed = self._last_complete = 0.0
        self._next_census = 0.0  # on the wall clock, which also runs while the coordinator is busy
        self._size = placement.wanted(placed=0)
        self._told_of_shortage = False
        self.description = placement.describe(self._size)
        self._hire()

    def available(self) -> list[Member]:
        """Those who can take work, in the order in which they started."""
        return [member for member in self._started if not member.in_doubt]

    def send(
        self,
        member: Member,
        task: Task,
        request: Any,
        batches: Sequence[Batch],
        upcoming: Batch | None,
    ) -> None:
        if not member.tasks:
            member.busy_since = member.last_sign = self.clock
        member.tasks.append(task)
        call = member.handle.run.remote(task.round, [request], batches, upcoming)
        self._expect(member, task, call)

    def listen(self, wait: bool) -> list[Done | Lost]:
        """What has happened since the last call. With `wait`, it allows a tick for something to."""
        began, mail = time.monotonic(), []
        try:
            mail.append(self._inbox.get(block=wait, timeout=TICK_SECONDS))
            while True:
                mail.append(self._inbox.get_nowait())
        except queue.Empty:
            self.clock += min(time.monotonic() - began, 2 * TICK_SECONDS)
        events = [self._open(member, subject, future) for member, subject, future, _ in mail]
        if self.clock - self._last_examined >= TICK_SECONDS:
            self._last_examined = self.clock
            events += [self._examine(member) for member in list(self.members)]
        if time.monotonic() >= self._next_census:
            self._take_census()
        return [event for event in events if event is not None]

    def dismiss(self) -> None:
        members, self.members, self._started = self.members, [], []
        if members and ray.is_initialized() and self._placement.cluster.has_head():
            for member in members:
                ray.kill(member.handle)

    def _hire(self) -> None:
        while len(self.members) < self._size:
            member = Member(self._actor.options(**self._placement.actor_options()).remote())
            self.members.append(member)
            self._ask_pulse(member)
            arguments = (self._spec, self._placement.environment(), georce.__version__)
            self._expect(member, "start", member.handle.start.remote(*arguments))

    def _expect(self, member: Member, subject: Task | str, call: Any) -> None:
        # The callback holds on to `call`, or Ray would drop its result.
        call.future().add_done_callback(lambda done: self._inbox.put((member, subject, done, call)))

    def _ask_pulse(self, member: Member) -> None:
        if not member.awaits_pulse:
            member.awaits_pulse, member.last_pulse = True, self.clock
            call = member.handle.pulse.options(concurrency_group="pulse").remote()
            self._expect(member, "pulse", call)

    def _open(self, member: Member, subject: Task | str, done: Future[Any]) -> Done | Lost | None:
        if member.is_lost:
            return None
        if (error := done.exception()) is not None:
            return self._lose(member, _cause_of_death(error))
        if isinstance(subject, Task):
            member.tasks.remove(subject)
            member.busy_since = member.last_sign = self.clock
            return Done(member, subject, done.result())
        if subject == "pulse":
            self._note_pulse(member, done.result())
            return None
        return self._note_start(member, done.result())

    def _note_pulse(self, member: Member, pulse: Pulse) -> None:
        has_worked = abs(pulse.work_seconds - member.work_seconds) > (
            WORKING_CPU_SHARE * self._patience
        )
        if has_worked or not member.is_placed:
            member.work_seconds, member.last_sign = pulse.work_seconds, self.clock
        member.name = f"the worker with pid {pulse.pid} on {pulse.host}"
        member.is_placed, member.awaits_pulse, member.in_doubt = True, False, False

    def _note_start(self, member: Member, failure: Failure | None) -> Lost | None:
        if failure is not None and failure.kind is not None:
            raise failure.kind(failure.message)
        if failure is not None:
            return self._lose(member, f"could not start ({failure.message})")
        member.is_placed = member.is_started = True
        self._started.append(member)
        self._failed_starts = 0
        return None

    def _examine(self, member: Member) -> Lost | None:
        """Tell a hung worker from a slow one, which goes on using its CPU."""
        owes = member.tasks or member.in_doubt or not member.is_started
        if not (member.is_placed and owes):
            member.last_sign = self.clock
            return None
        if self.clock - member.last_sign > self._patience:
            reason = f"did no work for {self._patience:g} s"
            self._patience = min(
                2 * self._patience, MAX_PATIENCE_FACTOR * self._options.stall_seconds
            )
            return self._lose(member, reason)
        if self.clock - max(member.last_sign, member.last_pulse) > self._patience / 8:
            self._ask_pulse(member)
        return None

    def _lose(self, member: Member, reason: str) -> Lost:
        self._placement.cluster.require_head()
        member.is_lost = True
        self.members.remove(member)
        ray.kill(member.handle)
        if member.is_started:
            self._started.remove(member)
        else:
            self._failed_starts += 1
            if self._failed_starts > self._options.retries * self._size:
                raise GeorceError(
                    f"Workers on {self._placement.cluster.name} keep failing to start; the last "
                    f"{reason}. Check that every node has georce, and memory to spare."
                )
        self._notify(f"Replacing {member.name}, which {reason}.")
        for other in self._started:
            other.in_doubt = True
            self._ask_pulse(other)
        self._hire()
        return Lost(member, reason)

    def _take_census(self) -> None:
        """Use nodes that have joined, and give up when there has been no worker for too long."""
        self._next_census = time.monotonic() + CENSUS_SECONDS
        cluster, placed = self._placement.cluster, sum(m.is_placed for m in self.members)
        cluster.require_head()
        if not cluster.is_private and (wanted := self._placement.wanted(placed)) > self._size:
            self._size = wanted
            self._notify(f"There is more room now: using {self._placement.describe(wanted)}.")
            self._hire()
        if placed == self._size:
            self._last_complete, self._told_of_shortage = self.clock, False
        elif self.clock - self._last_complete > START_SECONDS and not self._told_of_shortage:
            self._told_of_shortage = True
            self._notify(f"{placed} of {self._size} workers are running; the rest wait for room.")
        limit = max(self._options.wait_seconds or RECOVERY_SECONDS, START_SECONDS)
        if placed:
            self._last_staffed = self.clock
        elif self.clock - self._last_staffed > limit:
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
