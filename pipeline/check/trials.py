"""Solves the problems on one actor of each kind of device, and reports what it found."""

import platform
import resource
import socket
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from importlib.metadata import version
from typing import Any, NamedTuple

import numpy as np

import georce
from georce.errors import GeorceError
from georce.geometry.backend import device
from georce.geometry.backend.arrays import jax
from georce.pipeline.check.problems import PROBLEMS, Known
from georce.pipeline.coordinator import Observer, Position, coordinate
from georce.solver.protocol import Query, Selection, Solution
from georce.solver.settings import Extras, Settings
from georce.solver.solvers import AnySolver, solver_for
from georce.storage.expectation import expectation_of
from georce.storage.opening import open_data
from georce.storage.options import ReadOptions
from georce.workers import devices, gpu_choice, launch
from georce.workers.batch import WorkerSpec, layout_of
from georce.workers.options import ClusterOptions

START, KILL = "an actor starts", "a killed actor"
# The actor is killed in this round, when the averages are under way.
FATAL_ROUND = 3
# The problems are easy: a sound kernel leaves far fewer of their rows than this to the host.
HARD_SHARE = 1 / 20
COUNTS = ("launches", "rows_redone")


class Kind(NamedTuple):
    gpus: int
    card: str = ""  # as Ray calls it

    @property
    def share(self) -> float:
        """The least that `auto` gives a worker, so that its limit on memory is tried too."""
        return self.gpus / gpu_choice.card_of(self.card).sharers

    @property
    def name(self) -> str:
        return f"GPU {self.card}".strip() if self.gpus else "CPU"


@dataclass
class Report:
    """The JSON of `georce check`, which docs/clusters.md describes."""

    ok: bool = True
    devices: list[dict[str, Any]] = field(default_factory=list)
    checks: list[dict[str, Any]] = field(default_factory=list)


def check(address: str | None, notify: Callable[[str], None]) -> Report:
    """On this machine, or on the cluster at `address` or in which this is a job."""
    report, options = Report(), ClusterOptions(executor="ray", address=address, workers=1)
    for kind in _kinds(options):
        own = options.model_copy(update={"gpus_per_worker": kind.share})
        with launch.keeping_workers():
            _Trials(kind, own, report, notify).run()
    report.ok = all(each["ok"] for each in report.checks)
    return report


def _kinds(options: ClusterOptions) -> list[Kind]:
    if not launch.has_cluster(options):
        return [Kind(0), *[Kind(1)] * devices.shows_gpu()]
    launch.join(options)

    from georce.workers.ray.placement import nodes

    cards = {gpu_choice.kind_of(node) for node in nodes() if node.get("GPU")}
    return [Kind(0), *(Kind(1, card) for card in sorted(cards))]


@dataclass(frozen=True)
class _Trials:
    kind: Kind
    options: ClusterOptions
    report: Report
    notify: Callable[[str], None]

    def run(self) -> None:
        described = {"name": self.kind.name}
        self.report.devices.append(described)
        first = next(iter(PROBLEMS.values()))()
        with self._noting(START) as found, self._opened(first) as (_, pool):
            described |= _ask(pool, _Describe(Selection()))
            found["ok"] = True
        if not found["ok"]:
            return
        for name, make in PROBLEMS.items():
            with self._noting(name) as found:
                found |= self._solved(make())
                on_core = next(each for each in self.report.checks if each["name"] == name)
                if rate := on_core.get("rows_per_second"):
                    found["times_one_core"] = found["rows_per_second"] / rate
        with self._noting(KILL) as found:
            found |= self._killed(first)

    @contextmanager
    def _noting(self, name: str) -> Iterator[dict[str, Any]]:
        self.notify(f"{self.kind.name}: {name}")
        self.report.checks.append(found := {"name": name, "device": self.kind.name, "ok": False})
        try:
            yield found
        except GeorceError as error:
            found["message"] = str(error)

    @contextmanager
    def _opened(self, known: Known) -> Iterator[tuple[AnySolver, Any]]:
        if self.kind.gpus and not (launch.has_cluster(self.options) or devices.has_usable_gpu()):
            raise GeorceError(
                "This machine has an NVIDIA GPU, but JAX lacks its plugin. Install georce-fm[cuda]."
            )
        space, settings = known.space, Settings(**known.settings)
        source = open_data(known.rows, ReadOptions(), expectation_of(space), None, known.groups)
        solver = solver_for(space.bind(source.point_shape), settings, layout_of(source), Extras())
        spec = WorkerSpec(space, source, settings.precision)
        pool = launch.open_pool(spec, self.options, 0, self.notify, gpu_kind=self.kind.card)
        with closing(pool):
            yield solver, pool

    def _solved(self, known: Known) -> dict[str, Any]:
        """The first run takes longer than the second by its compiling."""
        with self._opened(known) as (solver, pool):
            before = _ask(pool, _Usage(Selection()))  # so the actor's start is not timed either
            (first, cold), (second, warm) = _timed(solver, pool), _timed(solver, pool)
            after = _ask(pool, _Usage(Selection()))
        counts = {key: (after[key] - before[key]) // 2 for key in COUNTS}
        figures = {
            "rows_per_second": len(known.rows) / warm,
            "compile_seconds": max(cold - warm, 0),
        }
        found = _verdict(known, first, second) | figures | after | counts
        if found["ok"] and (doubt := self._evasion(len(known.rows), **counts)):
            return found | {"ok": False, "message": f"The mean is right, but {doubt}."}
        return found

    def _evasion(self, rows: int, launches: int, rows_redone: int) -> str:
        """The host redoes what compiled code fails on, and so would hide a faulty device."""
        if rows_redone > HARD_SHARE * rows:
            return f"the compiled kernel failed on {rows_redone:,} curves, which the host redid"
        return "nothing ran on the GPU" * bool(self.kind.gpus and not launches)

    def _killed(self, known: Known) -> dict[str, Any]:
        kills: list[Position] = []

        def kill(position: Position, _: int) -> None:
            if position.state.rounds >= FATAL_ROUND and not kills:
                pool.kill_a_worker()
                kills.append(position)

        with self._opened(known) as (solver, pool):
            undisturbed, disturbed = _timed(solver, pool)[0], _timed(solver, pool, kill)[0]
        if not kills:
            raise GeorceError("The run ended before its actor could be killed.")
        return _verdict(known, undisturbed, disturbed)


def _timed(solver: Any, pool: Any, observe: Observer | None = None) -> tuple[Solution, float]:
    began = time.perf_counter()
    state = coordinate(solver, pool, Position(solver.start()), observe)
    return solver.solution(state), time.perf_counter() - began


@np.errstate(all="ignore")
def _verdict(known: Known, first: Solution, second: Solution) -> dict[str, Any]:
    tol, error = Settings(**known.settings).tol, np.inf
    if np.isfinite(first.means).all():
        error = float(known.errors(first.means).max())
    doubts = [
        why
        for status, why in zip(first.statuses, first.reasons, strict=True)
        if status != "converged"
    ]
    found = {"ok": False, "error": error if error < np.inf else None, "tol": tol}
    if not error <= tol:
        return found | {"message": f"The mean is wrong by {error:.1e} of the spread."}
    if doubts:
        return found | {"message": f"The run did not converge. {doubts[0]}"}
    if not np.array_equal(first.means, second.means):
        return found | {"message": "A second run gave other bits."}
    return found | {"ok": True}


def _ask(pool: Any, query: Query) -> dict[str, Any]:
    (part,) = pool.parts(query, [(0,)])
    return part.answer


class _Describe(Query):
    def answer(self, *_: Any) -> dict[str, Any]:
        versions = {"georce": georce.__version__, "python": platform.python_version()}
        versions |= {name: version(name) for name in ("jax", "jaxlib", "ray", "numpy", "zarr")}
        chosen = jax.devices()[0]
        found = {"node": socket.gethostname(), "model": chosen.device_kind, "versions": versions}
        if device.is_cpu():
            return found | {"model": platform.machine()}
        versions["cuda"] = chosen.client.platform_version.split()[-1]
        return found | {"gpu_bytes": device.gpu_bytes()}


class _Usage(Query):
    """The actor's peak memory and its counts, so far."""

    def answer(self, *_: Any) -> dict[str, Any]:
        unit = 1 if sys.platform == "darwin" else 1024
        found = {"peak_host_bytes": unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss}
        if peak := (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use"):
            found["peak_gpu_bytes"] = peak
        return found | {key: device.counts[key] for key in COUNTS}
