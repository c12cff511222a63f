import random

import pytest

from georce.workers import tree
from georce.workers.ray.schedule import WINDOW_TASKS, Schedule


class Sum(str):
    """Shows the order and the nesting of its merges, which are what rounding depends on."""

    def merge(self, later):
        return Sum(f"({self}+{later})")


def reduced(positions, parts=()):
    for position in positions:
        parts = tree.joined(parts, tree.Part(position, position + 1, Sum(position)))
    return parts


def test_the_tree_is_pairwise():
    assert tree.total(reduced(range(7))) == "(((0+1)+(2+3))+((4+5)+6))"
    assert [part[:2] for part in reduced(range(3, 13))] == [(3, 4), (4, 8), (8, 12), (12, 13)]


@pytest.mark.parametrize("seed", range(200))
def test_the_sum_is_the_same_whatever_fails_and_wherever_it_resumes(seed):
    rng = random.Random(seed)
    count, workers = rng.randint(1, 300), rng.randint(1, 6)
    start = rng.choice([0, rng.randrange(count)])
    schedule, queues = Schedule(start, count), [[] for _ in range(workers)]
    parts = reduced(range(start))
    while not schedule.is_finished:
        for worker, queue in enumerate(queues):
            if len(queue) < 2 and schedule.unassigned:
                queue += filter(None, [schedule.take(worker, workers, idle=not queue)[0]])
        busy = [worker for worker, queue in enumerate(queues) if queue]
        assert busy, "the round is stuck"
        worker, fate = rng.choice(busy), rng.random()
        if fate < 0.2:  # it is overdue or dead, and if only overdue it may still answer
            for task in queues[worker]:
                schedule.give_back(task, worker)
            if fate < 0.1:
                queues[worker].clear()
            continue
        task = queues[worker].pop(0)
        reached = rng.randrange(len(task)) if fate < 0.3 else len(task)
        for part in reduced(task[:reached]):
            schedule.answer(part)
        schedule.give_back(task[reached:])
        schedule.measure(len(task), seconds=10 ** rng.uniform(-4, 1))
        while (part := schedule.deliver()) is not None:
            parts = tree.joined(parts, part)
    assert tree.total(parts) == tree.total(reduced(range(count)))


def test_work_stops_a_bounded_way_past_a_missing_batch():
    schedule = Schedule(0, 10_000)
    schedule.take("stuck", 2, idle=True)
    answered = 0
    while task := schedule.take("quick", 2, idle=True)[0]:
        schedule.answer(*reduced(task))
        answered += len(task)
    assert answered == 2 * WINDOW_TASKS - 1


@pytest.mark.parametrize(
    ("seconds", "workers", "batches"), [(2**-11, 2, 1024), (0.05, 2, 10), (60, 2, 1), (1, 1000, 8)]
)
def test_ranges_are_long_where_batches_are_quick_or_workers_many(seconds, workers, batches):
    schedule = Schedule(0, 100_000)
    schedule.measure(1, seconds)
    assert len(schedule.take("worker", workers, idle=True)[0]) == batches


def test_the_calls_of_a_round_follow_its_length_and_not_its_batches():
    def calls(count):
        schedule, made = Schedule(0, count), 0
        schedule.measure(count, seconds=100)
        while task := schedule.take(made % 4, 4, idle=True)[0]:
            schedule.answer(tree.Part(task.start, task.stop, None))
            made += 1
            while schedule.deliver():
                pass
        assert schedule.is_finished
        return made

    assert calls(10**8) < 1.3 * calls(10**4) < 400


def test_the_last_batches_wait_for_an_idle_worker():
    schedule = Schedule(0, 3)
    assert [list(schedule.take(worker, 2, idle=True)[0]) for worker in "ab"] == [[0], [2]]
    assert not schedule.take("a", 2, idle=False)[0]
    assert list(schedule.take("b", 2, idle=True)[0]) == [1]
