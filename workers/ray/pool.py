"""The pool of Ray actors. They read their own batches, and only requests and sums travel."""

import pickle
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import count
from typing import Any

import ray

from georce.errors import GeorceError
from georce.solver.protocol import Batch, Round
from georce.workers.options import ClusterOptions
from georce.workers.ray.schedule import NOTHING, QUEUE_DEPTH, Schedule
from georce.workers.ray.sharing import share
from georce.workers.ray.supervisor import Supervisor
from georce.workers.ray.worker import Done, Lost, Task, Worker
from georce.workers.tree import Part

# An idle worker copies a task that has taken this many times the slowest so far, and at least
# this share of `stall_seconds`. The first answer counts, so a slow worker need not be killed.
OVERDUE_FACTOR = 4
OVERDUE_STALL_SHARE = 1 / 6


@dataclass(frozen=True)
class _Round:
    number: int
    request: Any  # from `share`
    batches: Sequence[Batch]
    schedule: Schedule
    rehearsed: set[Worker] = field(default_factory=set)


class RayPool:
    """Runs batches on supervised actors, and redoes those that a failure takes away."""

    def __init__(self, supervisor: Supervisor, options: ClusterOptions) -> None:
        self.description, self.size = supervisor.description, supervisor.size
        self._supervisor, self._options = supervisor, options
        self._numbers = count()
        self._slowest_task = 0.0
        self._batch_seconds: dict[type, float | None] = {}  # in the last round of each kind
        self._rehearsals: list[_Round] = []

    def parts(self, request: Any, batches: Sequence[Batch], start: int = 0) -> Iterator[Part]:
        """An error is raised at its batch's turn, as in one process."""
        if len(batches) > 1:
            self._rehearsals.clear()
        current = self._round(request, batches, start)
        self._hand_out(current)
        while not current.schedule.is_finished:
            part = current.schedule.deliver()
            if part is not None and isinstance(part.answer, GeorceError):
                raise part.answer
            events = self._supervisor.listen(wait=part is None)
            for event in events:
                if isinstance(event, Done):
                    self._accept(current, event)
                else:
                    self._redo(current, event)
            if events or part is None:
                self._hand_out(current)
            if part is not None:
                yield part
            elif not events:
                self._copy_overdue(current)
        self._batch_seconds[type(request)] = current.schedule.batch_seconds

    def rehearse(self, plan: Callable[[], Sequence[Round]]) -> None:
        self._rehearsals = [self._round(*each, start=0) for each in plan()]

    def kill_a_worker(self) -> None:
        """As a crash would, for `georce check`."""
        ray.kill(self._supervisor.workers[0].handle)

    def close(self) -> None:
        self._supervisor.close()

    def _round(self, request: Any, batches: Sequence[Batch], start: int) -> _Round:
        shared = share(request, self._supervisor.cluster)
        schedule = Schedule(start, len(batches), self._batch_seconds.get(type(request)))
        return _Round(next(self._numbers), shared, batches, schedule)

    def _hand_out(self, current: _Round) -> None:
        # Idle workers come first and always in the same order, so that rounds of one batch meet
        # the worker that has it cached. Nothing is queued behind a task of another round.
        workers, schedule = self._supervisor.available(), current.schedule
        for depth in range(QUEUE_DEPTH):
            for worker in [worker for worker in workers if len(worker.tasks) == depth]:
                if not schedule.unassigned:
                    break
                if not self._is_held_up(worker, current):
                    positions, upcoming = schedule.take(worker, len(workers), idle=not depth)
                    if positions:
                        self._send(current, worker, positions, upcoming)
                    elif depth:  # there is too little left to queue
                        break
        for rehearsal in self._rehearsals:
            for place, worker in enumerate(workers[1:]):
                if not worker.tasks and worker not in rehearsal.rehearsed:
                    rehearsal.rehearsed.add(worker)
                    position = place % len(rehearsal.batches)
                    self._send(rehearsal, worker, range(position, position + 1), None)

    def _is_held_up(self, worker: Worker, current: _Round) -> bool:
        return any(task.is_copied or task.round != current.number for task in worker.tasks)

    def _send(
        self, current: _Round, worker: Worker, positions: range, upcoming: int | None
    ) -> None:
        batches = current.batches[positions.start : positions.stop]
        following = None if upcoming is None else current.batches[upcoming]
        task = Task(current.number, positions)
        self._supervisor.send(worker, task, current.request, batches, following)

    def _accept(self, current: _Round, done: Done) -> None:
        _, task, reply = done
        if task.round != current.number:
            return
        schedule, parts = current.schedule, pickle.loads(reply.parts)
        for part in parts:
            schedule.answer(part)
        self._slowest_task = max(self._slowest_task, reply.seconds)
        if (failure := reply.failure) is None:
            schedule.measure(len(task.positions), reply.seconds)
            return
        rest = range(parts[-1].stop if parts else task.positions.start, task.positions.stop)
        if failure.kind is not None:
            schedule.answer(Part(rest.start, rest.start + 1, failure.kind(failure.message)))
        else:
            self._count_failure(current, rest.start, f"raised {failure.message}", failure.trace)
        schedule.give_back(NOTHING if task.is_copied else rest)

    def _redo(self, current: _Round, lost: Lost) -> None:
        tasks = [task for task in lost.worker.tasks if task.round == current.number]
        # Only the task that was running can have been the cause.
        for position in tasks[0].positions if tasks and lost.reason else ():
            self._count_failure(current, position, lost.reason)
        current.schedule.give_back(NOTHING, lost.worker)
        for task in tasks:
            current.schedule.give_back(NOTHING if task.is_copied else task.positions)

    def _count_failure(self, current: _Round, position: int, reason: str, trace: str = "") -> None:
        attempts = current.schedule.count_failure(position)
        if attempts <= self._options.retries:
            return
        error = GeorceError(
            f"Batch {position + 1} of {len(current.batches)} in this round failed on each of "
            f"{attempts} attempts; the last worker {reason.rstrip('.')}. If memory is short, use "
            "fewer workers or a smaller solver.batch_size. If storage is slow, raise "
            "cluster.stall_seconds. Then resume the run."
        )
        if trace:
            error.add_note(f"In the worker:\n{trace}")
        current.schedule.answer(Part(position, position + 1, error))

    def _copy_overdue(self, current: _Round) -> None:
        workers = self._supervisor.available()
        if not self._slowest_task or all(worker.tasks for worker in workers):
            return
        limit = max(
            OVERDUE_FACTOR * self._slowest_task, OVERDUE_STALL_SHARE * self._options.stall_seconds
        )
        for worker in self._supervisor.workers:
            if self._supervisor.clock - worker.busy_since <= limit:
                continue
            for task in worker.tasks:
                if task.round == current.number and not task.is_copied:
                    task.is_copied = True
                    current.schedule.give_back(task.positions, worker)
