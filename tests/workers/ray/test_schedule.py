import random

import pytest

from georce.workers.ray.schedule import MAX_TASK_BATCHES, WINDOW_TASKS, Schedule


@pytest.mark.parametrize("seed", range(200))
def test_every_answer_comes_once_and_in_order_whatever_fails(seed):
    rng = random.Random(seed)
    count, workers = rng.randint(1, 300), rng.randint(1, 6)
    schedule, queues, delivered = Schedule(count), [[] for _ in range(workers)], []
    while not schedule.is_finished:
        for worker, queue in enumerate(queues):
            if len(queue) < 2 and (task := schedule.take(worker, workers, idle=not queue)[0]):
                queue.append(task)
        busy = [worker for worker, queue in enumerate(queues) if queue]
        assert busy, "the round is stuck"
        worker, fate = rng.choice(busy), rng.random()
        if fate < 0.2:  # it is overdue or dead, and if only overdue it may still answer
            schedule.give_back([each for task in queues[worker] for each in task], worker)
            if fate < 0.1:
                queues[worker].clear()
            continue
        task = queues[worker].pop(0)
        for position in task:
            schedule.answer(position, [position])
        schedule.measure(len(task), seconds=10 ** rng.uniform(-4, 1), size=100)
        while (answer := schedule.deliver()) is not None:
            delivered += answer
    assert delivered == list(range(count))


def test_work_stops_a_bounded_way_past_a_missing_batch():
    schedule = Schedule(10_000)
    schedule.take("stuck", 2, idle=True)
    answered = 0
    while task := schedule.take("quick", 2, idle=True)[0]:
        schedule.answer(task[0], "sums")
        answered += len(task)
    assert answered == 2 * WINDOW_TASKS - 1


@pytest.mark.parametrize(
    ("seconds", "size", "batches"),
    [(1e-4, 100, MAX_TASK_BATCHES), (0.05, 100, 10), (60, 100, 1), (1e-4, 10**7, 1)],
)
def test_only_quick_batches_with_small_sums_travel_together(seconds, size, batches):
    schedule = Schedule(10_000)
    schedule.measure(1, seconds, size)
    assert len(schedule.take("worker", 2, idle=True)[0]) == batches


def test_the_last_batches_wait_for_an_idle_worker():
    schedule = Schedule(3)
    assert [schedule.take(worker, 2, idle=True)[0] for worker in "ab"] == [[0], [2]]
    assert schedule.take("a", 2, idle=False)[0] == []
    assert schedule.take("b", 2, idle=True)[0] == [1]
