"""A whole run: from a configuration, through the coordinator, to a finished run folder."""

import os
import time
import uuid
from collections.abc import Mapping
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from pathlib import PurePosixPath
from typing import Any

from georce.errors import GeorceError, InputError
from georce.geometry.registry import Space
from georce.pipeline.applying import Application
from georce.pipeline.config import Config, load_config
from georce.pipeline.coordinator import Position, coordinate, deadline_of, solution_at
from georce.pipeline.result import Result, plain
from georce.pipeline.run import memory, run_folder, shelving
from georce.pipeline.run.identity import identity_of, require_same
from georce.pipeline.run.inputs import data_name, open_inputs, starting_points
from georce.pipeline.run.interrupts import Interrupts
from georce.pipeline.run.journal import Journal
from georce.pipeline.run.listener import Listener
from georce.pipeline.run.locking import default_folder, lock_folder
from georce.pipeline.run.rehearsal import likely_passes
from georce.pipeline.run.row_outputs import RowOutputs
from georce.pipeline.run.run_folder import Manifest, RunFolder
from georce.pipeline.run.watch import RUNNING, STOPPED, Pace, Watch
from georce.pipeline.tracking import answer, updates
from georce.pipeline.tracking.messages import Record, RunStatus
from georce.pipeline.tracking.tracker import Tracker, under_active_run
from georce.solver.protocol import Solution
from georce.solver.solvers import AnySolver, solver_for
from georce.storage import patience
from georce.storage.locks import Lock
from georce.storage.source import Source
from georce.workers import devices, launch, machine
from georce.workers.batch import WorkerSpec, layout_of
from georce.workers.pool import Pool
from georce.workers.shelves import UNSHARED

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
    config = config.model_copy(update={"tracking": under_active_run(config.tracking)})
    if config.output.dir is None:
        named = data_name(config) if path is None or isinstance(path, Mapping) else os.fspath(path)
        stem = PurePosixPath(named).name.partition(".")[0]
        name = "".join(each if each.isalnum() else "-" for each in stem).strip("-") or "run"
        config = config.with_value("output", "dir", default_folder(name, may_continue))
    return execute(config, listener, may_continue)


def resume(location: str, overrides: Mapping[str, Any] | None, listener: Listener) -> Result:
    """Continue the run in the folder `location`."""
    return execute(RunFolder.at(location).read_config(overrides), listener, may_continue=True)


def publish_report(location: str, listener: Listener) -> str:
    """Write a run's report and say where it is. A finished run's is added to it in MLflow."""
    folder = RunFolder.at(location)
    if applied := folder.read_config().apply:
        raise InputError(
            f"{folder.shown} holds only distances. For a report on the means: "
            f"{RunFolder(applied).command('report')}"
        )
    if not folder.has(run_folder.RESULT):
        _write_report(folder, listener, _checkpointed(folder, listener))
        return f"{folder.shown}/{run_folder.REPORT}"
    options, is_tracked = folder.read_config().tracking, folder.read_result().mlflow_run_id
    options = options.model_copy(update={"enabled": options.enabled and bool(is_tracked)})
    with Tracker(options, listener, folder.command("report")) as tracker:
        _write_report(folder, listener)
        page = updates.artifacts(folder, run_folder.REPORT)
        tracker.begin(folder.read_manifest().run_id, Record(artifacts=page))
        tracker.flush()
    return f"{folder.shown}/{run_folder.REPORT}"


def _checkpointed(folder: RunFolder, listener: Listener) -> Result:
    """The estimate in the last checkpoint, with the groups that `estimate.json` only counts."""
    config, manifest = folder.read_config(), folder.read_manifest()
    space, source = open_inputs(config, folder, listener)
    require_same(manifest.identity, identity_of(config, space, source), folder.shown)
    solver = _solver(config, folder, manifest, space, source)
    journal: Any = Journal(folder, None, solver, config, listener.warn)
    if (found := journal.solver.estimate(journal.position.state, RUNNING)) is None:
        raise InputError(
            f"The run in {folder.shown} has no estimate yet. Wait for one or, if the run has "
            f"stopped, continue it with `{folder.command('resume')}`."
        )
    return Result.from_solution(found, source, space, config.solver.statistic)


def _solver(
    config: Config, folder: RunFolder, manifest: Manifest, space: Space, source: Source
) -> AnySolver:
    settings = config.solver.model_copy(update={"init": manifest.start})
    manifold, layout = space.bind(source.point_shape), layout_of(source)
    return solver_for(
        manifold, settings, layout, config.output.extras, True, shelving.shelf_in(folder)
    )


def _write_report(folder: RunFolder, listener: Listener, estimate: Result | None = None) -> None:
    from georce.pipeline.report.page import write_report

    listener.stage("Writing the report")
    write_report(folder.url, estimate)


def execute(config: Config, listener: Listener, may_continue: bool) -> Result:
    """Run a configuration that has been loaded, and names its folder."""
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
        watch = stack.enter_context(Watch(folder, listener))
        stack.callback(launch.shut_down)
        if not folder.has(run_folder.RESULT):
            launch.warm_up(config.cluster, listener.stage)
        stack.enter_context(devices.on_cpu())
        kind = _Run if config.apply is None else _Applying
        return kind(config, folder, lock, tracker, listener, interrupts, watch).run()


class _Run:
    """One process's share of a run. Making one checks every input, and writes no part of a run."""

    fitted: Result | None = None  # the result that it applies

    def __init__(
        self,
        config: Config,
        folder: RunFolder,
        lock: Lock,
        tracker: Tracker,
        listener: Listener,
        interrupts: Interrupts,
        watch: Watch,
    ) -> None:
        began, self.deadline, self.watch = time.monotonic(), deadline_of(config.solver), watch
        self.config, self.folder, self.lock = config, folder, lock
        self.tracker, self.listener, self.interrupts = tracker, listener, interrupts
        self.is_first, self.has_begun = not folder.holds_run(), False
        hire = launch.for_ingest(config.cluster, listener.warn)
        self.space, self.source = open_inputs(config, folder, listener, self.fitted, hire)
        machine.release_free_memory()
        self.manifest = self._manifest()
        solver, self.rows = self._prepare()
        self.journal = Journal(folder, lock, solver, config, listener.warn, began)
        memory.require_room(self._memory(), config.cluster)
        if config.data.keep and not self.rows.has_table:
            listener.warn("data.keep has no effect without output.per_point.")
        self.pace = self._pace(workers=config.cluster.workers or 1)
        listener.earlier_seconds = self.journal.earlier_seconds
        watch.seconds = lambda: self.journal.seconds
        tracker.prepare()

    @property
    def solver(self) -> Any:
        return self.journal.solver

    def run(self) -> Result:
        with ExitStack() as workers:
            try:
                earlier = self._earlier_result()
                if shelving.is_gone(self.journal) and not self._is_all_in(earlier):
                    self.journal.start_again()
                if self.solver.plan(self.journal.position.state) is not None or self._lost_rows():
                    self._solve(workers)
                else:
                    self._begin(mlflow_status=None)
                self.journal.save()
                result = self._store_result(earlier)
                workers.close()
                return self._publish(result, earlier)
            except BaseException as error:
                patience.current().shorten(STOPPING_SECONDS)
                # Before the workers are released: SIGKILL may follow a SIGTERM within seconds.
                if self.has_begun:
                    self._record_stop(error)
                raise

    def _memory(self) -> int:
        theirs = self.fitted.table.labels if self.fitted and self.fitted.table else None
        labels = memory.of_labels(self.source.group_labels) + memory.of_labels(theirs)
        return self.solver.memory_estimate() + labels

    def _prepare(self) -> tuple[AnySolver, RowOutputs]:
        solver = _solver(self.config, self.folder, self.manifest, self.space, self.source)
        return solver, RowOutputs.asked_for(self.config, self.folder, self.source)

    def _is_all_in(self, result: Result | None) -> bool:
        """Whether an earlier start has left nothing to do but to give this result."""
        progress = self.journal.progress
        is_last = result is not None and result.rows_read == progress.rows_read
        return is_last and progress.phase == "done" and not self._lost_rows()

    def _manifest(self) -> Manifest:
        identity = identity_of(self.config, self.space, self.source, self.fitted)
        if self.is_first:
            points = starting_points(self.config.solver, self.space, self.source)
            return Manifest(uuid.uuid4().hex, identity, points)
        manifest = self.folder.read_manifest()
        require_same(manifest.identity, identity, self.folder.shown)
        return manifest

    def _solve(self, workers: ExitStack) -> None:
        config, source, solver = self.config, self.source, self.solver
        workers.callback(self._drop_unused_points)
        points = self.rows.store()
        self.watch.eta_seconds = self.pace.seconds_left(self.journal.progress)
        self.listener.stage("Starting the workers")
        pool = launch.open_pool(
            WorkerSpec(self.space, source, config.solver.precision, points),
            config.cluster,
            solver.estimated_seconds(),
            self.listener.warn,
            self._memory(),
            solver.work(),
        )
        workers.callback(launch.shut_down)
        workers.enter_context(closing(pool))
        self._begin()
        rounds = self.journal.progress.rounds
        verb = f"Resuming after round {rounds} with" if self.journal.restored else "Solving for"
        self.listener.stage(
            f"{verb} {source.n_rows - source.n_skipped:,} points: {pool.description}, "
            f"about {memory.in_words(self._memory())} of memory a worker"
        )
        self.tracker.send(Record(tags={"georce.workers": pool.description}))
        if not rounds:
            pool.rehearse(lambda: likely_passes(solver))
        self.journal.start_clock()
        self.pace = self._pace(pool.size)
        self.watch.eta_seconds = self.pace.seconds_left(self.journal.progress)
        self.watch.renew(self._estimate)
        state = self._coordinate(pool)
        if state.phase == "done" and self._lost_rows():
            self.listener.stage(f"Writing {run_folder.POINTS} again, since some of it was lost")
            coordinate(
                self.solver, pool, Position(self.solver.rewind_to_rows(state)), self._observe
            )

    def _coordinate(self, pool: Pool) -> Any:
        try:
            return coordinate(
                self.solver, pool, self.journal.position, self._observe, self.deadline
            )
        except GeorceError as error:
            if str(error) != UNSHARED:
                raise
        self.journal.solver = self.solver.whole
        self.listener.warn(
            f"{UNSHARED} So they are solved all at once, which is slower and takes about "
            f"{memory.in_words(self._memory())}. Put output.dir on shared storage."
        )
        self.journal.start_again()
        self.folder.remove(run_folder.SHARDS)
        return self._coordinate(pool)

    def _pace(self, workers: int) -> Pace:
        return Pace(self.solver.seconds_a_row() / workers)

    def _lost_rows(self) -> bool:
        """Whether a finished solver's per-point output, of an earlier start, is not all there."""
        return self.journal.restored and self.rows.are_incomplete()

    def _drop_unused_points(self) -> None:
        if self.is_first and not self.has_begun:
            self.folder.remove(run_folder.POINTS)

    def _begin(self, mlflow_status: RunStatus | None = "RUNNING") -> None:
        """From here on the folder holds a run."""
        if self.is_first:
            self.folder.write_manifest(self.manifest)
        self.folder.write(run_folder.CONFIG, self.config.to_yaml())
        self.has_begun = True
        if self.source.n_skipped and not self.config.data.is_along_axis:  # gaps are only counted
            self.folder.write_skipped(self.source.skipped())
        self.journal.save()
        record = updates.at_start(self.config, self.space, self.source, self.folder)
        record = replace(
            record, status=mlflow_status, history=updates.thinned(self.journal.history)
        )
        self.tracker.begin(self.manifest.run_id, record)

    def _observe(self, position: Position, batches: int) -> None:
        journal, watch, known = self.journal, self.watch, len(self.journal.history)
        steps, had_estimate = journal.record(position), watch.estimate is not None
        watch.eta_seconds = self.pace.seconds_left(
            steps[-1], position.batches_done / (batches or 1)
        )
        if not batches:
            watch.renew(self._estimate)
        if rows := journal.history[known:]:
            rows[-1]["eta_seconds"] = watch.eta_seconds
            if watch.estimate and watch.estimate.table is None:
                rows[-1].update(plain(answer.metrics(watch.estimate)))
        if watch.estimate and not had_estimate:  # from now on there is a run to report on
            journal.save()
        journal.save_if_due()
        if rows := updates.thinned(rows):
            self.tracker.send(Record(history=rows))
        for progress in steps:
            self.listener.solving(progress, position.batches_done, batches)
        self.interrupts.check()

    def _estimate(self, reason: str = RUNNING) -> Result | None:
        state: Any = self.journal.position.state
        found = self.solver.estimate(state, reason)
        return self._result_of(found) if found else None

    def _result_of(self, solution: Solution) -> Result:
        result = Result.from_solution(
            solution, self.source, self.space, self.config.solver.statistic
        )
        return result.changed(folder=str(self.folder), mlflow_run_id=self.tracker.run_id)

    def _end_watch(self, last: Result | None) -> None:
        left = 0 if self.journal.progress.phase == "done" else self.watch.eta_seconds
        self.watch.end(last, left, self.journal.saved_seconds)

    def _earlier_result(self) -> Result | None:
        try:
            return self.folder.read_result()
        except InputError:  # there is none, or it is damaged
            return None

    def _store_result(self, earlier: Result | None) -> Result:
        folder, state = self.folder, self.journal.position.state
        self.lock.verify()
        run_id = self.tracker.run_id or (earlier.mlflow_run_id if earlier else None)
        result = self._last_result(earlier).changed(mlflow_run_id=run_id)
        folder.write_history(self.journal.history)
        result = folder.write_result(result)
        if state.phase == "done":
            folder.remove(run_folder.SHARDS)
        self._end_watch(result)
        return result

    def _last_result(self, earlier: Result | None) -> Result:
        """Of this start. If the run is finished, the output for each row is completed first."""
        state = self.journal.position.state
        if state.phase != "done":
            return shelving.with_most_means(
                self._result_of(solution_at(self.solver, state)), earlier
            )
        self.rows.finish(self.listener)
        if earlier and shelving.is_gone(self.journal):
            return earlier
        return self._result_of(self.solver.solution(state))

    def _publish(self, result: Result, earlier: Result | None) -> Result:
        """Add what can wait until the result is safe: MLflow's id, the report, the delivery."""
        folder, tracker, output = self.folder, self.tracker, self.config.output
        if self.config.tracking.enabled:
            self.listener.stage("Recording the run in MLflow")
        if tracker.run_id is None:
            tracker.flush()
        if tracker.run_id not in (None, result.mlflow_run_id):
            result = result.changed(mlflow_run_id=tracker.run_id)
            folder.write(run_folder.RESULT, result.to_json())
            self._end_watch(result)
        is_new = earlier is None or earlier.to_json() != result.to_json()
        has_moved = earlier is None or earlier.rounds != result.rounds
        stale = run_folder.POINTS + "/log" * bool(result.clusters)
        if has_moved and folder.has(stale) and not (output.per_point or self.fitted):
            self.listener.warn(f"{stale} was written for an earlier result of this run.")
        if output.report or (is_new and folder.has(run_folder.REPORT)):
            try:
                _write_report(folder, self.listener)
            except GeorceError as error:
                self.listener.warn(f"The result is saved, but no report was written: {error}")
        tracker.send(
            updates.at_finish(
                result, self.config, folder, self.journal.history, self.journal.saved_seconds
            )
        )
        tracker.flush()
        return result

    def _record_stop(self, error: BaseException) -> None:
        self.tracker.send(updates.at_stop(error))
        if (
            isinstance(error, InputError)
            and self.is_first
            and not self.folder.has(run_folder.RESULT)
        ):
            self.watch.end(None, None, 0)
            self.folder.discard_run()  # it can never finish, and would block the corrected command
        elif isinstance(error, InputError):
            self._end_watch(self._estimate(STOPPED))
        else:
            checkpoint = "the last checkpoint that could be saved"
            with suppress(GeorceError, OSError):  # the disk is full, or the store is still away
                self.journal.save()
                checkpoint = "its checkpoint"
                if self.journal.progress.phase != "done":
                    self._end_watch(self._estimate(STOPPED))
            again = "submit the job again" if launch.in_job() else self.folder.command("resume")
            self.listener.warn(f"The run stopped early. To continue from {checkpoint}: {again}")
        self.tracker.flush(patient=False)


class _Applying(_Run):
    """A run whose means are another's, and which only measures its rows by them."""

    def __init__(self, config: Config, *others: Any) -> None:
        assert config.apply is not None
        self._theirs = RunFolder.at(config.apply)
        self.fitted = self._theirs.read_result()
        super().__init__(config.with_value("output", "report", False), *others)

    def _prepare(self) -> tuple[AnySolver, RowOutputs]:
        assert self.fitted is not None
        if self._theirs.read_manifest().identity["manifold"] != self.manifest.identity["manifold"]:
            raise InputError(
                f"The manifold, its coords or its code are not those of the run in "
                f"{self._theirs.shown}. Leave them as that run had them."
            )
        self._application = Application(self.fitted, self.space, self.source, self.config.solver)
        names, known = self._application.names, self._application.known
        return self._application.solver, RowOutputs(self.folder, self.source, names, known=known)

    def _last_result(self, earlier: Result | None) -> Result:
        table = self.rows.finish(self.listener)
        result = self._application.result(self.source, table, self.journal.position.state)
        return result.changed(folder=str(self.folder))
