"""A whole run: from a configuration, through the coordinator, to a finished run folder."""

import os
import uuid
from collections.abc import Mapping
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import PurePosixPath
from typing import Any

from georce.errors import GeorceError, InputError
from georce.pipeline.config import Config, load_config
from georce.pipeline.coordinator import Position, coordinate
from georce.pipeline.result import Result
from georce.pipeline.run import memory, run_folder
from georce.pipeline.run.identity import identity_of, require_same
from georce.pipeline.run.inputs import data_name, open_inputs, starting_points
from georce.pipeline.run.interrupts import Interrupts
from georce.pipeline.run.journal import Journal
from georce.pipeline.run.listener import Listener
from georce.pipeline.run.locking import default_folder, lock_folder
from georce.pipeline.run.rehearsal import likely_passes
from georce.pipeline.run.run_folder import Manifest, RunFolder
from georce.pipeline.tracking import updates
from georce.pipeline.tracking.messages import Record, RunStatus
from georce.pipeline.tracking.tracker import Tracker
from georce.solver.solvers import solver_for
from georce.storage import patience
from georce.storage.locks import Lock
from georce.storage.store.per_point import PerPointStore
from georce.workers import devices, launch, machine
from georce.workers.batch import WorkerSpec, layout_of

# For the last checkpoint of a run that is stopping. A job that is stopped has 30 s in all.
STOPPING_SECONDS = 5


def start(
    path: str | os.PathLike[str] | Mapping[str, Any] | None,
    overrides: Mapping[str, Any] | None,
    listener: Listener,
    may_continue: bool = False,
) -> Result:
    """Run a configuration. With `may_continue`, go on if its folder holds this run already."""
    config = load_config(path, overrides)
    if config.output.dir is None:
        named = data_name(config) if path is None or isinstance(path, Mapping) else os.fspath(path)
        stem = PurePosixPath(named).name.partition(".")[0]
        name = "".join(each if each.isalnum() else "-" for each in stem).strip("-") or "run"
        config = config.with_value("output", "dir", default_folder(name, may_continue))
    return _execute(config, listener, may_continue)


def resume(location: str, overrides: Mapping[str, Any] | None, listener: Listener) -> Result:
    """Continue the run in the folder `location`."""
    return _execute(RunFolder.at(location).read_config(overrides), listener, may_continue=True)


def publish_report(location: str, listener: Listener) -> str:
    """Write a finished run's report, add it to the run in MLflow, and say where it is."""
    folder = RunFolder.at(location)
    options, is_tracked = folder.read_config().tracking, folder.read_result().mlflow_run_id
    options = options.model_copy(update={"enabled": options.enabled and bool(is_tracked)})
    with Tracker(options, listener, folder.command("report")) as tracker:
        _write_report(folder, listener)
        page = updates.artifacts(folder, run_folder.REPORT)
        tracker.begin(folder.read_manifest().run_id, Record(artifacts=page))
        tracker.flush()
    return f"{folder.shown}/{run_folder.REPORT}"


def _write_report(folder: RunFolder, listener: Listener) -> None:
    from georce.pipeline.report.page import write_report

    listener.stage("Writing the report")
    write_report(folder.url)


def _execute(config: Config, listener: Listener, may_continue: bool) -> Result:
    machine.require_posix()
    assert config.output.dir is not None
    folder = RunFolder(config.output.dir)
    with ExitStack() as stack:
        interrupts = stack.enter_context(Interrupts())
        stack.enter_context(patience.lasting(config.cluster.storage_wait_seconds, listener.warn))
        lock = stack.enter_context(lock_folder(folder, may_continue, listener))
        tracker = stack.enter_context(Tracker(config.tracking, listener, folder.command("resume")))
        if config.tracking.enabled:
            config = config.with_value("tracking", "uri", tracker.uri)
        stack.callback(launch.shut_down)
        if not folder.has(run_folder.RESULT):
            launch.warm_up(config.cluster)
        stack.enter_context(devices.on_cpu())
        return _Run(config, folder, lock, tracker, listener, interrupts).run()


class _Run:
    """One process's share of a run. Making one checks every input, and writes no part of a run."""

    def __init__(
        self,
        config: Config,
        folder: RunFolder,
        lock: Lock,
        tracker: Tracker,
        listener: Listener,
        interrupts: Interrupts,
    ) -> None:
        self.config, self.folder, self.lock = config, folder, lock
        self.tracker, self.listener, self.interrupts = tracker, listener, interrupts
        self.is_first, self.has_begun = not folder.holds_run(), False
        self.space, self.source = open_inputs(config, folder, listener)
        self.manifest = self._manifest()
        self.solver = solver_for(
            self.space.bind(self.source.point_shape),
            config.solver.model_copy(update={"init": self.manifest.start}),
            layout_of(self.source),
            config.output.extras,
            labels=True,
        )
        memory.require_room(self.solver.memory_estimate(), config.cluster)
        self.journal = Journal(folder, lock, self.solver, config, listener.warn)
        tracker.prepare()

    def run(self) -> Result:
        with ExitStack() as workers:
            try:
                if self.solver.plan(self.journal.position.state) is not None or self._lost_rows():
                    self._solve(workers)
                else:
                    self._begin(mlflow_status=None)
                self.journal.save()
                earlier = self._earlier_result()
                result = self._store_result(earlier)
                workers.close()
                return self._publish(result, earlier)
            except BaseException as error:
                patience.current().shorten(STOPPING_SECONDS)
                # Before the workers are released: SIGKILL may follow a SIGTERM within seconds.
                if self.has_begun:
                    self._record_stop(error)
                raise

    def _manifest(self) -> Manifest:
        identity = identity_of(self.config, self.space, self.source)
        if self.is_first:
            points = starting_points(self.config.solver, self.space, self.source)
            return Manifest(uuid.uuid4().hex, identity, points)
        manifest = self.folder.read_manifest()
        require_same(manifest.identity, identity, self.folder.shown)
        return manifest

    def _solve(self, workers: ExitStack) -> None:
        config, source, solver = self.config, self.source, self.solver
        workers.callback(self._drop_unused_points)
        points = self._per_point_store()
        self.listener.stage("Starting the workers")
        pool = launch.open_pool(
            WorkerSpec(self.space, source, config.solver.precision, points),
            config.cluster,
            solver.estimated_seconds(),
            self.listener.warn,
            solver.memory_estimate(),
        )
        workers.callback(launch.shut_down)
        workers.enter_context(closing(pool))
        self._begin()
        rounds = self.journal.progress.rounds
        verb = f"Resuming after round {rounds} with" if self.journal.restored else "Solving for"
        self.listener.stage(
            f"{verb} {source.n_rows - source.n_skipped:,} points: {pool.description}, "
            f"about {memory.in_words(solver.memory_estimate())} of memory a worker"
        )
        self.tracker.send(Record(tags={"georce.workers": pool.description}))
        if not rounds:
            pool.rehearse(lambda: likely_passes(solver))
        self.journal.start_clock()
        coordinate(solver, pool, self.journal.position, self._observe)
        if self._lost_rows():
            self.listener.stage(f"Writing {run_folder.POINTS} again, since some of it was lost")
            state: Any = self.journal.position.state
            coordinate(solver, pool, Position(solver.rewind_to_rows(state)), self._observe)

    def _lost_rows(self) -> bool:
        """Whether a finished solver's per-point output, of an earlier start, is not all there."""
        points = self._per_point_store() if self.journal.restored else None
        return bool(points and points.first_missing())

    def _per_point_store(self) -> PerPointStore | None:
        source, url = self.source, self.folder.path(run_folder.POINTS)
        names = ("log",) * self.config.output.per_point
        names += ("cluster",) * (self.config.solver.clusters is not None)
        layout = source.n_rows, source.block_rows, source.point_shape
        return PerPointStore.create(url, *layout, ("distance", *names)) if names else None

    def _drop_unused_points(self) -> None:
        if self.is_first and not self.has_begun:
            self.folder.remove(run_folder.POINTS)

    def _begin(self, mlflow_status: RunStatus | None = "RUNNING") -> None:
        """From here on the folder holds a run."""
        if self.is_first:
            self.folder.write_manifest(self.manifest)
        self.folder.write(run_folder.CONFIG, self.config.to_yaml())
        self.has_begun = True
        if self.source.n_skipped:
            self.folder.write_skipped(self.source.skipped())
        self.journal.save()
        record = updates.at_start(self.config, self.source, self.folder)
        record = replace(record, status=mlflow_status, history=list(self.journal.history))
        self.tracker.begin(self.manifest.run_id, record)

    def _observe(self, position: Position, batches: int) -> None:
        known = len(self.journal.history)
        steps = self.journal.record(position)
        if rows := self.journal.history[known:]:
            self.tracker.send(Record(history=rows))
        for progress in steps:
            self.listener.solving(progress, position.batches_done, batches)
        self.interrupts.check()

    def _earlier_result(self) -> Result | None:
        try:
            return self.folder.read_result()
        except InputError:  # there is none, or it is damaged
            return None

    def _store_result(self, earlier: Result | None) -> Result:
        config, source, folder = self.config, self.source, self.folder
        solution = self.solver.solution(self.journal.position.state)
        result = Result.from_solution(solution, source, self.space, config.solver.statistic)
        run_id = self.tracker.run_id or (earlier.mlflow_run_id if earlier else None)
        result = replace(result, folder=str(folder), mlflow_run_id=run_id)
        self.lock.verify()
        if points := self._per_point_store():
            points.finish()
        folder.write_history(self.journal.history)
        folder.write_result(result)
        return result

    def _publish(self, result: Result, earlier: Result | None) -> Result:
        """Add what can wait until the result is safe: MLflow's id, the report, the delivery."""
        folder, tracker, output = self.folder, self.tracker, self.config.output
        if self.config.tracking.enabled:
            self.listener.stage("Recording the run in MLflow")
        if tracker.run_id is None:
            tracker.flush()
        if tracker.run_id not in (None, result.mlflow_run_id):
            result = replace(result, mlflow_run_id=tracker.run_id)
            folder.write(run_folder.RESULT, result.to_json())
        is_new = earlier is None or earlier.to_json() != result.to_json()
        has_moved = earlier is None or earlier.rounds != result.rounds
        stale = run_folder.POINTS + "/log" * bool(result.clusters)
        if has_moved and folder.has(stale) and not output.per_point:
            self.listener.warn(f"{stale} was written for an earlier result of this run.")
        if output.report or (is_new and folder.has(run_folder.REPORT)):
            try:
                _write_report(folder, self.listener)
            except GeorceError as error:
                self.listener.warn(f"The result is saved, but no report was written: {error}")
        tracker.send(updates.at_finish(result, self.config, folder))
        tracker.flush()
        return result

    def _record_stop(self, error: BaseException) -> None:
        self.tracker.send(updates.at_stop(error))
        if (
            isinstance(error, InputError)
            and self.is_first
            and not self.folder.has(run_folder.RESULT)
        ):
            self.folder.discard_run()  # it can never finish, and would block the corrected command
        elif not isinstance(error, InputError):
            checkpoint = "its checkpoint"
            try:
                self.journal.save()
            except (GeorceError, OSError):  # the disk is full, or the store is still away
                checkpoint = "the last checkpoint that could be saved"
            again = "submit the job again" if launch.in_job() else self.folder.command("resume")
            self.listener.warn(f"The run stopped early. To continue from {checkpoint}: {again}")
        self.tracker.flush(patient=False)
