"""An actor as the coordinator knows it, and the events that it gives rise to."""

import time
from collections import deque
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import ray

from georce.workers.environment import without_secrets
from georce.workers.ray.actor import Actor, Reply
from georce.workers.ray.connection import POLL_SECONDS
from georce.workers.ray.placement import BUSY_SECONDS, Placement

_HEARTBEAT_THREAD: dict[str, Any] = {"concurrency_groups": {"heartbeat": 1}}


@dataclass
class Task:
    round: int
    positions: range
    is_copied: bool = False


@dataclass(eq=False)
class Worker:
    """One actor. Times are on the supervisor's clock."""

    handle: Any
    had_room: bool  # when it was asked for
    is_outgoing: bool = False  # it works only until one of a better placement has started
    name: str = "a worker"
    node: str | None = None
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
    """The worker's `tasks` were never answered. It has no `reason` if it was only dismissed."""

    worker: Worker
    reason: str


def launch(placement: Placement, count: int) -> list[Worker]:
    """New actors, which load their libraries and then wait to be given to a `Supervisor`."""
    actor = ray.remote(**_HEARTBEAT_THREAD)(Actor).options(**placement.actor_options())
    room, environment = placement.free_room(), placement.environment()
    workers = [Worker(actor.remote(), had_room=number < room) for number in range(count)]
    for worker in workers:
        worker.handle.load.remote(environment)
    return workers


def release(placement: Placement, workers: list[Worker]) -> None:
    """End `workers`, and wait until Ray counts what they held as free."""
    room = min(placement.free_room() + len(workers), placement.capacity())
    for worker in workers:
        ray.kill(worker.handle)
    deadline = time.monotonic() + BUSY_SECONDS
    while placement.free_room() < room and time.monotonic() < deadline:
        time.sleep(POLL_SECONDS)


def cause_of_death(error: BaseException) -> str:
    if isinstance(error, ray.exceptions.OutOfMemoryError):
        return "ran out of memory"
    text = str(error)
    if "node has died" in text or "node was terminated" in text:
        return "was lost with its node"
    if isinstance(error, ray.exceptions.RuntimeEnvSetupError) or "Traceback" in text:
        return f"failed ({without_secrets(text.strip().splitlines()[-1])})"
    return "died"
