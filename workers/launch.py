"""Chooses between this process, a private Ray and an existing cluster, and opens the pool."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING

from georce.errors import InputError
from georce.solver.work import Work
from georce.workers import devices, gpu_choice
from georce.workers.machine import usable_cores, usable_memory, workers_in
from georce.workers.options import ClusterOptions
from georce.workers.ray import private_ray

if TYPE_CHECKING:
    from georce.storage.store.crews import Hire
    from georce.workers.batch import WorkerSpec
    from georce.workers.errands import Errands
    from georce.workers.pool import Pool
    from georce.workers.ray.connection import Cluster
    from georce.workers.ray.placement import Placement
    from georce.workers.ray.worker import Worker

# About twice what it takes to start Ray and its workers, because the estimate of work is rough.
RAY_REPAID_SECONDS = 15

# Workers may share cores, so that one configuration runs on any laptop. Past this they only
# get in each other's way.
MAX_WORKERS_PER_CORE = 2

# The workers that `warm_up` has launched or a run has left, until `open_pool` takes them.
_early: dict[ClusterOptions, tuple["Placement", list["Worker"]]] = {}
_is_keeping = False


def open_pool(
    spec: "WorkerSpec",
    options: ClusterOptions,
    estimated_seconds: float,
    notify: Callable[[str], None],
    memory_bytes: int = 0,
    work: Work = Work(),  # noqa: B008 (it is frozen)
    gpu_kind: str = "",
) -> "Pool":
    """The pool that `options` ask for, or that suits the work where they leave it open.

    `estimated_seconds` is the work on one core and `memory_bytes` what one worker needs for it.
    `work` decides on GPUs, which may have to be of one `gpu_kind`. `notify` hears of lost workers
    and the like, in whole sentences.
    """
    if not uses_ray(options, estimated_seconds, memory_bytes, work):
        from georce.workers.announcing import AnnouncingPool

        pool = AnnouncingPool(spec)
        if options.executor == "auto" and _wants_gpus(options):
            pool.description += " (a GPU would not repay)"
        return pool

    placement, launched = _placed(options, memory_bytes, work, notify)
    # A worker is worth starting for a block of its own or, where rows are slow, a second of work.
    most_useful = max(len(spec.source.block_weights), int(estimated_seconds))
    kind = gpu_kind or placement.kind
    placement = replace(placement, most_useful=most_useful, memory_bytes=memory_bytes, kind=kind)
    return _on_ray(spec, placement, launched, options, notify, _is_keeping)


def for_ingest(options: ClusterOptions, notify: Callable[[str], None]) -> "Hire | None":
    """The run's workers, if `options` alone say that it has any. `open_pool` takes them next."""

    @contextmanager
    def hire(most_useful: int) -> Iterator["Errands"]:
        from georce.workers.errands import Errands
        from georce.workers.ray.worker import release

        placement, launched = _placed(options, 0, Work(), notify)
        placement = replace(placement, most_useful=most_useful)
        try:
            with closing(_on_ray(None, placement, launched, options, notify, keeps=True)) as pool:
                yield Errands(pool)
        except Exception:  # they would go on writing into a draft that is about to be removed
            if options in _early:
                release(*_early.pop(options))
            raise

    return hire if _needs_ray(options) else None


def _on_ray(
    spec: "WorkerSpec | None",
    placement: "Placement",
    launched: list["Worker"],
    options: ClusterOptions,
    notify: Callable[[str], None],
    keeps: bool,
) -> "Pool":
    from georce.workers.ray.pool import RayPool
    from georce.workers.ray.supervisor import Supervisor

    keep = (lambda *kept: _early.update({options: kept})) if keeps else None
    return RayPool(Supervisor(spec, placement, options, notify, launched, keep), options)


@contextmanager
def keeping_workers() -> Iterator[None]:
    """Runs with the same `cluster` section share Ray and its actors, with their compiled code."""
    global _is_keeping
    _is_keeping = True
    try:
        yield
    finally:
        _is_keeping = False
        shut_down()


def warm_up(options: ClusterOptions, notify: Callable[[str], None] = lambda text: None) -> None:
    """Start Ray or its workers in the background, if `options` alone say that they are needed."""
    if options in _early:
        return
    _early.clear()  # they would hold the room that these need
    if not _needs_ray(options):
        return
    if not has_cluster(options):
        _start_private(options, memory_bytes=0)  # which loads its workers' libraries by itself
        return
    placement = _place(options, 0, Work(), notify)
    if placement.reason:  # there are GPUs, and the data will decide whether to take them
        return

    from georce.workers.ray.worker import launch

    # If the data decide their number, the first does the survey, during which the others start.
    _early[options] = placement, launch(placement, options.workers or 1)


def shut_down() -> None:
    """Leave the cluster, and stop it if it is the private one. Harmless when there is none."""
    if _is_keeping:
        return
    _early.clear()  # an actor ends with its handle
    if connection := sys.modules.get("georce.workers.ray.connection"):
        connection.disconnect()
    private_ray.stop()


def uses_ray(
    options: ClusterOptions, estimated_seconds: float, memory_bytes: int, work: Work
) -> bool:
    """Whether Ray is asked for, or would repay its start."""
    if _needs_ray(options) or options.executor == "local":
        return _needs_ray(options)
    workers = options.workers or _workers_that_fit(memory_bytes)
    # Only Ray will tell which GPUs there are.
    at_best = {"CPU": workers, "GPU": 1, f"{gpu_choice.KIND}H100": 1}
    if _wants_gpus(options) and gpu_choice.choose(work, [at_best], options.workers).share:
        return True
    return estimated_seconds * (1 - 1 / workers) > RAY_REPAID_SECONDS


def has_cluster(options: ClusterOptions) -> bool:
    """Whether a cluster is named, runs this job, or was joined by the program that calls us."""
    ray = sys.modules.get("ray")
    joined = ray is not None and ray.is_initialized() and not private_ray.is_running()
    return options.address is not None or in_job() or joined


def in_job() -> bool:
    """Whether Ray's Jobs API started this process."""
    return "RAY_JOB_CONFIG_JSON_ENV_VAR" in os.environ


def join(options: ClusterOptions, memory_bytes: int = 0) -> "Cluster":
    """Connect to the cluster that `options` mean, which may be a new private one."""
    head = None if has_cluster(options) else _start_private(options, memory_bytes)

    from georce.workers.ray.connection import connect

    return connect(head or options.address, options.wait_seconds)


def _placed(
    options: ClusterOptions, memory_bytes: int, work: Work, notify: Callable[[str], None]
) -> tuple["Placement", list["Worker"]]:
    """With the workers that are there already, unless `work` wants other devices."""
    if options not in _early:
        return _place(options, memory_bytes, work, notify), []
    former, launched = _early.pop(options)
    placement = former.chosen_for(work, [worker.node for worker in launched])
    if placement.holds_as(former):
        return placement, launched

    from georce.workers.ray.worker import release

    release(former, launched)
    return placement, []


def _place(
    options: ClusterOptions, memory_bytes: int, work: Work, notify: Callable[[str], None]
) -> "Placement":
    cluster = join(options, memory_bytes)

    from georce.workers.ray.placement import place

    return place(options, cluster, work, memory_bytes, notify if in_job() else None)


def _needs_ray(options: ClusterOptions) -> bool:
    if options.executor != "auto":
        return options.executor == "ray"
    several = (options.workers or 1) > 1
    return several or options.needs_gpus or options.address is not None or in_job()


def _wants_gpus(options: ClusterOptions) -> bool:
    return options.needs_gpus or (options.gpus_per_worker == "auto" and devices.has_usable_gpu())


def _workers_that_fit(memory_bytes: int) -> int:
    # One worker's worth of memory is left for the coordinator and Ray.
    by_memory = workers_in(usable_memory(), memory_bytes) - 1
    return max(1, min(usable_cores(), by_memory))


def _start_private(options: ClusterOptions, memory_bytes: int) -> private_ray.Head:
    cores = usable_cores()
    workers = options.workers or _workers_that_fit(memory_bytes)
    if workers > MAX_WORKERS_PER_CORE * cores:
        raise InputError(
            f"{workers} workers were asked for, but this machine has {cores} usable cores. "
            f"Ask for {cores}, or give cluster.address or use `georce submit` for a larger cluster."
        )
    if options.needs_gpus and not devices.has_usable_gpu():
        raise InputError(
            "cluster.gpus_per_worker asks for GPUs, but this machine shows no NVIDIA GPU, or "
            "georce-fm[cuda] is not installed. Set it to 0, or run on a cluster that has GPUs."
        )
    return private_ray.start(workers, use_gpus=_wants_gpus(options))
