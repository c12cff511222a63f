"""Which batches of a round go to which worker, and in what order their sums come out."""

from bisect import insort
from collections import Counter
from collections.abc import Hashable, Iterable
from typing import Generic, TypeVar

# A call costs the coordinator a millisecond or two, so quick batches travel together until a
# task takes this long. Longer tasks would make progress jerky, and a lost worker dearer.
TASK_SECONDS = 0.5
# However quick the batches, these bound what is redone after a loss and the size of one reply.
MAX_TASK_BATCHES = 64
MAX_TASK_BYTES = 4 * 2**20

# One task runs while the next waits at the worker, which hides the round trip.
QUEUE_DEPTH = 2

# How many tasks for each worker may be handed out past the oldest missing batch. This bounds the
# sums held for reordering, and lets others go on while one worker is a few times slower.
WINDOW_TASKS = 8

Answer = TypeVar("Answer")


class Schedule(Generic[Answer]):
    """The positions 0 to `count` − 1 of one round. Each may be answered more than once."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._delivered = 0
        self._fresh = 0  # no position from here on has been handed out or promised
        self._returned: list[int] = []  # sorted
        self._promised: dict[Hashable, int] = {}
        self._answers: dict[int, Answer] = {}
        self._failures: Counter[int] = Counter()
        self._task_size = 1

    @property
    def is_finished(self) -> bool:
        return self._delivered == self._count

    @property
    def unassigned(self) -> int:
        return self._count - self._fresh + len(self._returned) + len(self._promised)

    def lacks(self, position: int) -> bool:
        return position >= self._delivered and position not in self._answers

    def take(self, worker: Hashable, workers: int, idle: bool) -> tuple[list[int], int | None]:
        """The next task for one of `workers` workers, and the position it should prefetch."""
        # Near the end, tasks shrink and none queues, so that all workers finish together.
        if not idle and self.unassigned <= workers:
            return [], None
        size = max(1, min(self._task_size, self.unassigned // (QUEUE_DEPTH * workers)))
        horizon = self._delivered + WINDOW_TASKS * self._task_size * workers
        task = [self._promised.pop(worker)] if worker in self._promised else []
        while len(task) < size and (position := self._next(horizon)) is not None:
            task.append(position)
        if not task and idle and self._promised:  # a wasted prefetch is cheaper than a wait
            task = [self._promised.pop(min(self._promised, key=self._promised.__getitem__))]
        upcoming = None
        if task and self.unassigned >= workers and (upcoming := self._next(horizon)) is not None:
            self._promised[worker] = upcoming
        return task, upcoming

    def give_back(self, positions: Iterable[int], worker: Hashable = None) -> None:
        """Have `positions` done again, and whatever was promised to `worker`."""
        promised = [self._promised.pop(worker)] if worker in self._promised else []
        for position in (*positions, *promised):
            if self.lacks(position) and position not in self._returned:
                insort(self._returned, position)

    def count_failure(self, position: int) -> int:
        """The number of times that `position` has now failed."""
        self._failures[position] += 1
        return self._failures[position]

    def answer(self, position: int, answer: Answer) -> None:
        if self.lacks(position):
            self._answers[position] = answer
            if position in self._returned:
                self._returned.remove(position)

    def measure(self, batches: int, seconds: float, size: int) -> None:
        """Size the coming tasks by one that took `seconds` and returned `size` bytes."""
        scale = min(TASK_SECONDS / max(seconds, 1e-6), MAX_TASK_BYTES / max(size, 1))
        self._task_size = max(1, min(int(batches * scale), MAX_TASK_BATCHES))

    def deliver(self) -> Answer | None:
        """The next answer in order, if it is in."""
        answer = self._answers.pop(self._delivered, None)
        self._delivered += answer is not None
        return answer

    def _next(self, horizon: int) -> int | None:
        if self._returned:
            return self._returned.pop(0)
        if self._fresh >= min(self._count, horizon):
            return None
        self._fresh += 1
        return self._fresh - 1
