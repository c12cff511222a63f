"""Measures a job's batch on one core, and counts what the same batch would ask of an H100."""

import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple
from unittest.mock import patch

import jax
import numpy as np

from benchmarks.gpu import counting, h100
from georce.geometry.backend import device
from georce.pipeline.coordinator import Position, coordinate
from georce.solver import points
from georce.solver.descent.candidates import Candidates
from georce.solver.descent.error import GEODESIC_SHARE
from georce.solver.kmeans.cells import Assign
from georce.solver.methods.descent import evaluation
from georce.solver.protocol import Round
from georce.solver.settings import Extras, Settings
from georce.solver.solvers import solver_for
from georce.solver.work import Work
from georce.storage.ingesting.ingest import ingest
from georce.storage.options import ReadOptions
from georce.storage.source import Expectation
from georce.storage.store.reading import StoreSource
from georce.workers.batch import BatchWorker, WorkerSpec, layout_of
from georce.workers.pool import LocalPool

REPEATS = 3


class Job(NamedTuple):
    space: Any
    rows: np.ndarray
    settings: dict[str, Any]
    whole: int | None = None  # the whole job is run on only so many rows


class Batch(NamedTuple):
    work: Work  # as `auto` estimates it, for each row that is read
    rows: float
    programs: int  # of the whole job
    memory: int  # of the largest
    core_seconds: float  # without a GPU
    host_seconds: float  # beside one
    counts: Counter[str]  # kernels, waits, operations, bytes, and the bytes that are transferred


class Meter:
    """Runs launches on the CPU, and notes what they take."""

    def __init__(self) -> None:
        self.seconds, self.counts = 0.0, Counter[str]()
        self.launches: list[tuple[h100.Program, Counter[str]]] = []
        self._turns = Counter[str]()

    def run(self, program: h100.Program, leaves: list[Any]) -> Any:
        began = time.process_time()
        self._turns.clear()
        with counting.named_loops(self._turns):
            found = jax.block_until_ready(program.on_cpu(leaves))
        jax.effects_barrier()
        self.launches.append((program, self._turns.copy()))
        self.seconds += time.process_time() - began
        return found

    @contextmanager
    def transfers(self) -> Iterator[None]:
        upload, download, launch = device.upload, device.download, device.launch

        def note(values: Any) -> Any:
            fresh = (each for each in jax.tree.leaves(values) if id(each) not in device._sent)
            self.counts["moved"] += sum(a.nbytes for a in fresh if isinstance(a, np.ndarray))
            return values

        def waiting(values: Any) -> Any:
            self.counts["waits"] += 1
            return note(download(values))

        with patch.multiple(
            device,
            upload=lambda values: upload(note(values)),
            download=waiting,
            launch=lambda *given, **options: launch(*note(given), **options),
        ):
            yield


def measure(job: Job) -> Batch:
    with tempfile.TemporaryDirectory() as folder:
        spec, solver = _opened(job, job.rows, Path(folder, "all.zarr"))
        small = _opened(job, job.rows[: job.whole], Path(folder, "some.zarr"))
        meter = Meter()
        with h100.simulated(meter.run) as programs:
            with closing(LocalPool(small[0])) as pool:
                means = small[1].solution(coordinate(small[1], pool, Position(small[1].start())))
            query, batches = _a_pass(solver, means.means.reshape(len(means.means), -1))
            with meter.transfers():
                host_seconds = _timed(spec, Round(query, batches), meter)
        core_seconds = _timed(spec, Round(query, batches), Meter())
        with counting.named_loops():
            memory = max(each.bytes for each in programs)
    listings = {each: counting.Listing(each.compiled.as_text()) for each in programs}
    for program, turns in meter.launches:
        meter.counts.update(listings[program].totals(turns))
    counts = Counter({key: value / REPEATS for key, value in meter.counts.items()})
    rows = len(job.rows) / len(batches)
    manifold = job.space.bind(job.rows.shape[1:])
    schedule = getattr(solver, "problem", solver).schedule
    work = Work.of(manifold, 1, solver.seconds_a_row(), schedule.condenses)
    return Batch(work, rows, len(programs), memory, core_seconds, host_seconds, counts)


def _opened(job: Job, rows: np.ndarray, path: Path) -> tuple[WorkerSpec, Any]:
    np.save(file := path.with_suffix(".npy"), rows)
    ingest([str(file)], str(path), ReadOptions(), Expectation(job.space.check, job.space.roles))
    source = StoreSource(str(path))
    given = job.space.bind(source.point_shape), Settings(**job.settings), layout_of(source)
    return WorkerSpec(job.space, source), solver_for(*given, Extras())


def _a_pass(solver: Any, means: np.ndarray) -> Round:
    """The last one of the job, and so the most exact."""
    if len(means) > 1:
        (selection, batches), tol = solver.schedule.everything, solver.settings.tol
        return Round(Assign(selection, means, solver.closed_form, tol, tol), batches)
    problem = solver.problem
    at = Candidates.at(problem.goal(), np.zeros(1), points.decode(problem.manifold, means))
    return evaluation(
        problem, problem.schedule.everything, at, GEODESIC_SHARE * problem.settings.tol
    )


def _timed(spec: WorkerSpec, passing: Round, meter: Meter) -> float:
    """A warm batch's CPU time outside the meter's launches, with its reading and checking."""
    seconds = []
    for turn in range(1 + REPEATS):
        if turn == 1:
            meter.counts.clear()
            meter.launches.clear()
        with closing(BatchWorker(spec)) as worker:
            began = time.process_time() - meter.seconds
            worker.run(passing.query, passing.batches[turn % len(passing.batches)])
            seconds.append(time.process_time() - meter.seconds - began)
    return median(seconds[1:])
