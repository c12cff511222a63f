"""How many workers a cluster can give, and what each of them holds."""

import math
import os
import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import ray

from georce.errors import GeorceError, InputError
from georce.solver.work import Work
from georce.workers import devices, gpu_choice
from georce.workers.environment import storage_credentials
from georce.workers.gpu_choice import Choice, Resources
from georce.workers.machine import workers_in
from georce.workers.options import ClusterOptions
from georce.workers.ray import compat
from georce.workers.ray.connection import POLL_SECONDS, Cluster

# Long enough for the workers of a job that has just ended to give back what they held.
BUSY_SECONDS = 15


@dataclass(frozen=True)
class Placement:
    """A worker holds one CPU and `gpus` of a GPU."""

    cluster: Cluster
    options: ClusterOptions
    gpus: float
    most_useful: int
    memory_bytes: int
    work: Work = Work()  # noqa: RUF009 (it is frozen)
    reason: str = ""  # why `auto` chose as it did
    kind: str = ""  # of GPU, if any will not do

    def wanted(self, placed: int) -> int:
        """The number of workers to have now, given that `placed` of them hold their resources."""
        if self.options.workers is not None:
            return self.options.workers
        # Only what is free is taken: more would have an autoscaler add nodes without end.
        count = min(self.capacity(), placed + self.free_room())
        return max(1, min(count, self.most_useful))

    def chosen_for(self, work: Work, held: Sequence[str | None] = ()) -> "Placement":
        """With what `auto` takes for `work`. Our own workers hold a place on each `held` node."""
        if self.options.gpus_per_worker != "auto":
            return replace(self, work=work)
        share, reason, kind = gpu_choice.choose(work, self._offer(held), self.options.workers)
        return replace(self, work=work, gpus=share, reason=reason, kind=kind)

    def with_more_gpus(self, held: Sequence[str | None]) -> "Placement | None":
        """The placement to move to, if GPUs have joined or come free that repay a new start."""
        if self.options.gpus_per_worker != "auto":
            return None
        given = self.work, self._offer(held), self.options.workers
        best = gpu_choice.choose(*given)
        other = replace(self, gpus=best.share, reason=best.reason, kind=best.kind)
        if not other.gpus or other.holds_as(self):
            return None
        now = gpu_choice.seconds(*given, Choice(self.gpus, kind=self.kind))
        return other if gpu_choice.repays(gpu_choice.seconds(*given, best), now) else None

    def holds_as(self, other: "Placement") -> bool:
        return (self.gpus, self.kind) == (other.gpus, other.kind)

    def gpu_nodes(self) -> set[str]:
        return {node["NodeID"] for node in ray.nodes() if node["Resources"].get("GPU")}

    def free_room(self) -> int:
        return sum(map(self.room_in, gpu_choice.of_kind(self._offer(()), self.kind)))

    def _offer(self, held: Sequence[str | None]) -> list[Resources]:
        """The nodes, with those of their CPUs and GPUs that no other work holds."""
        free, ours = compat.free_resources(), Counter(held)

        def offered(name: str, total: Resources) -> Resources:
            own = dict(total)
            for key, each in (("CPU", 1), ("GPU", self.gpus)):
                if key in total:
                    amount = free.get(name, {}).get(key, 0) + ours[name] * each
                    own[key] = min(round(amount, 4), total[key])
            return own

        return [offered(node["NodeID"], node["Resources"]) for node in ray.nodes() if node["Alive"]]

    def capacity(self) -> int:
        """The workers that the living nodes could hold, if nothing else ran there."""
        total = 0
        for node in gpu_choice.of_kind(nodes(), self.kind):
            room = self.room_in(node)
            if self.options.workers is None:
                each = self.memory_bytes + gpu_choice.HOST_BYTES * bool(self.gpus)
                room = min(room, max(1, workers_in(node.get("memory", 0), each)))
            total += room
        return total

    def room_in(self, resources: Resources) -> int:
        cpus, gpus = int(resources.get("CPU", 0)), resources.get("GPU", 0)
        if not self.gpus:
            return cpus
        # Ray does not join the remainders of two GPUs into one share.
        whole, part = divmod(gpus, 1)
        return min(cpus, int(whole) * _shares(1, self.gpus) + _shares(part, self.gpus))

    def actor_options(self) -> dict[str, Any]:
        """Keywords for Ray's `options`."""
        held: dict[str, Any] = {"num_cpus": 1, "num_gpus": self.gpus}
        if self.kind:
            held["accelerator_type"] = self.kind
        if not self.cluster.is_private:  # there, workers are started ahead with these set
            # NumPy fixes its threads on import, which comes before any code of ours.
            held["runtime_env"] = {"env_vars": dict(devices.ONE_THREAD)}
        return held

    def environment(self) -> dict[str, str]:
        """Variables that a worker sets for itself. They travel in a call, so Ray logs none."""
        if self.gpus:
            variables = devices.gpu_environment(self.gpus, self.options.gpu_memory_fraction)
        else:
            variables = devices.cpu_environment()
        if self.cluster.is_private:
            variables["HOME"] = os.environ.get("HOME") or str(Path("~").expanduser())
        if self.cluster.is_private or self.options.send_credentials:
            variables |= storage_credentials()
        return variables

    def describe(self, workers: int) -> str:
        holding = f"{self.gpus:g} GPU" if self.gpus else "1 CPU"
        who = f"{workers} Ray workers with {holding} each"
        who = who if workers > 1 else f"1 Ray worker with {holding}"
        return f"{who} on {self.cluster.name}" + f" ({self.reason})" * bool(self.reason)

    def needs(self) -> str:
        return f"1 CPU and {self.gpus:g} GPU" if self.gpus else "1 CPU"


def place(
    options: ClusterOptions,
    cluster: Cluster,
    work: Work,
    memory_bytes: int,
    queued: Callable[[str], None] | None = None,
) -> Placement:
    """Settle what a worker holds, and refuse at once what the cluster cannot give.

    Given `queued`, which is told so, it waits for as long as other work fills the cluster.
    """
    asked = 0 if options.gpus_per_worker == "auto" else options.gpus_per_worker
    placement = Placement(cluster, options, asked, 1, memory_bytes)
    if options.wait_seconds is None or cluster.is_private:
        _require_capacity(placement)
        _await_room(placement, queued)
    return placement.chosen_for(work)


def _require_capacity(placement: Placement) -> None:
    asked, capacity = placement.options.workers or 1, placement.capacity()
    if capacity >= asked:
        return
    remedy = "Ask for fewer workers or a smaller cluster.gpus_per_worker"
    if not placement.cluster.is_private:
        remedy += ", or set cluster.wait_seconds if more nodes will join"
    raise InputError(
        f"Cannot place {asked} worker{'s' * (asked != 1)} of {placement.needs()}: "
        f"{placement.cluster.name} has {_total('CPU'):g} CPUs and {_total('GPU'):g} GPUs, "
        f"which hold {capacity}. {remedy}."
    )


def _await_room(placement: Placement, queued: Callable[[str], None] | None) -> None:
    if placement.free_room():
        return
    cause = f"work on {placement.cluster.name} leaves no room for a worker of {placement.needs()}"
    if queued:
        queued(f"Waiting for its turn: other {cause}")
    deadline = math.inf if queued else time.monotonic() + BUSY_SECONDS
    while not placement.free_room():
        if time.monotonic() > deadline:
            raise GeorceError(
                f"Other {cause}. Try later, or set cluster.wait_seconds to queue for it."
            )
        time.sleep(POLL_SECONDS)
        placement.cluster.require_running()


def nodes() -> list[Resources]:
    return [node["Resources"] for node in ray.nodes() if node["Alive"]]


def _total(resource: str) -> float:
    return sum(node.get(resource, 0) for node in nodes())


def _shares(amount: float, share: float) -> int:
    return math.floor(amount / share + 1e-9)  # 0.3 / 0.1 is just under 3
