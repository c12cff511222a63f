"""Which ranges of a round's batches go to which worker, and in what order their sums come out.

Ranges shrink towards the end of a round, so that the workers finish together: guided
self-scheduling (Polychronopoulos and Kuck, 1987).
"""

from bisect import insort
from collections import Counter, deque
from collections.abc import Hashable
from math import sqrt

from georce.workers.tree import Part

# Quick batches travel together until a task takes this long. Longer tasks would make progress
# jerky, and a lost worker dearer.
TASK_SECONDS = 0.5
# What a task costs the coordinator, nearly whatever its size. No task is shorter than it takes to
# serve every worker once, as they would then only wait for their turn.
CALL_SECONDS = 2e-3
# Where there are many workers, tasks are longer, so that calls take this share of its time.
CALLING_SHARE = 1 / 4
# What a batch is taken to last until one has been timed: about a GPU's time.
UNTIMED_SECONDS = 0.02

# One task runs while the next waits at the worker, which hides the round trip.
QUEUE_DEPTH = 2
# One more is promised to it, and prefetched. Together they are at most its share of what is left.
HELD_TASKS = QUEUE_DEPTH + 1

# How many tasks for each worker may be handed out past the oldest missing batch. This bounds the
# sums held for reordering, and lets others go on while one worker is a few times slower.
WINDOW_TASKS = 8

NOTHING = range(0)


class Schedule:
    """The positions from `start` up to `stop` of one round. Each may be answered more than once."""

    def __init__(self, start: int, stop: int, guess: float | None = None) -> None:
        """`guess` is what a batch took in a round like this one."""
        self._stop, self._count, self._guess = stop, stop - start, guess or UNTIMED_SECONDS
        self._delivered = start
        self._fresh = start  # no position from here on has been handed out or promised
        self._window: deque[int] = deque()  # where the ranges that are not yet delivered end
        self._returned: list[tuple[int, int]] = []  # sorted
        self._promised: dict[Hashable, range] = {}  # oldest first
        self._parts: dict[int, Part] = {}  # by their starts
        self._failures: Counter[int] = Counter()
        self.batch_seconds: float | None = None
        self.unassigned = stop - start

    @property
    def is_finished(self) -> bool:
        return self._delivered == self._stop

    def take(self, worker: Hashable, workers: int, idle: bool) -> tuple[range, int | None]:
        """The next task for one of `workers` workers, and the position it should prefetch."""
        seconds = self.batch_seconds or self._guess
        # A short round ends soonest on so many workers that serving them takes as long as a task.
        turn = min(workers * CALL_SECONDS, sqrt(self._count * seconds * CALL_SECONDS))
        least = max(1, int(turn / seconds))
        longest = max(turn / CALLING_SHARE, TASK_SECONDS if self.batch_seconds else 0)
        share = (self._stop - self._fresh) // workers
        size = max(least, min(int(longest / seconds), share // HELD_TASKS))
        # Work is not bound to a worker ahead of need near the end, so that the last tasks go to
        # whoever is free first. Nor is it while a range may last much longer than was guessed.
        is_guess = self.batch_seconds is None and size > 1
        reserve = self._stop if is_guess else workers * (1 + HELD_TASKS * (least - 1))
        if not idle and self.unassigned <= reserve:
            return NOTHING, None
        task = self._promised.pop(worker, None) or self._next(size, workers)
        if not task and idle and self._promised:  # a wasted prefetch is cheaper than a wait
            task = self._promised.pop(next(iter(self._promised)))
        self.unassigned -= len(task)
        if not (task and self.unassigned >= reserve and (upcoming := self._next(size, workers))):
            return task, None
        self._promised[worker] = upcoming
        return task, upcoming.start

    def give_back(self, positions: range, worker: Hashable = None) -> None:
        """Have `positions` done again, and give others whatever was promised to `worker`."""
        self.unassigned += len(positions)
        for each in (positions, self._promised.pop(worker, NOTHING)):
            if each:
                insort(self._returned, (each.start, each.stop))

    def count_failure(self, position: int) -> int:
        """The number of times that `position` has now failed."""
        self._failures[position] += 1
        return self._failures[position]

    def answer(self, part: Part) -> None:
        """Nodes of the tree nest, so of two that start together the longer holds the other."""
        known = self._parts.get(part.start)
        if part.start >= self._delivered and (known is None or known.stop < part.stop):
            self._parts[part.start] = part

    def measure(self, batches: int, seconds: float) -> None:
        """Size the coming tasks by one that took `seconds`."""
        self.batch_seconds = max(seconds, 1e-6) / batches

    def deliver(self) -> Part | None:
        """The next part in order, if it is in."""
        if (part := self._parts.pop(self._delivered, None)) is not None:
            self._delivered = part.stop
            while self._window and self._window[0] <= part.stop:
                self._window.popleft()
        return part

    def _next(self, size: int, workers: int) -> range:
        while self._returned:
            first, stop = self._returned.pop(0)
            start = max(first, self._delivered)
            while start < stop and start in self._parts:  # answered since it came back
                start = self._parts[start].stop
            self.unassigned -= min(start, stop) - first
            if start < stop:
                task = _cut(start, stop, size)
                if task.stop < stop:
                    insort(self._returned, (task.stop, stop))
                return task
        if self._fresh == self._stop or len(self._window) >= WINDOW_TASKS * workers:
            return NOTHING
        task = _cut(self._fresh, self._stop, size)
        self._fresh = task.stop
        self._window.append(task.stop)
        return task


def _cut(start: int, stop: int, size: int) -> range:
    """Nearly `size` positions, ending on a round number so that they make few nodes of the tree."""
    grain = 1 << max(size.bit_length() - 3, 0)
    return range(start, min(stop, (start + size) // grain * grain))
