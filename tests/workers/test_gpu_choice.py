"""`gpus_per_worker: auto`, on clusters as Ray lists them."""

import numpy as np
import pytest
from solver_support import Run
from use_cases import directions

import georce
from georce.solver.work import Work
from georce.workers.gpu_choice import choose

LONG = Work(cores=1e5, host=1e4, gpu=200)


def node(cpus=16, gpus=1, card="H100"):
    return {"CPU": cpus, "GPU": gpus, f"accelerator_type:{card}": 1}


@pytest.mark.parametrize(
    ("nodes", "workers", "share"),
    [
        ([node()], None, 1 / 16),
        ([node(32, 4)], None, 1 / 8),
        ([node(64)], None, 1 / 16),
        ([node(32, 4), node(16, 4)], None, 1 / 8),
        ([node(64, 4), node(2)], None, 1 / 16),
        ([node(0), {"CPU": 2}], None, 0),
        ([node(121, 1)], None, 0),
        ([node(card="V100")], None, 1 / 3),
        ([node(32, 4)], 8, 1 / 2),
        ([node(64)], 40, 0),
        ([node(card="T4")], None, 1 / 3),
        ([node(), *[{"CPU": 64}] * 3], None, 0),
        ([{"CPU": 16}], None, 0),
    ],
)
def test_each_core_beside_a_gpu_feeds_it_unless_the_cores_alone_are_as_fast(nodes, workers, share):
    assert choose(LONG, nodes, workers).share == pytest.approx(share, abs=1e-4)


@pytest.mark.parametrize(
    ("work", "card"),
    [
        (Work(cores=100, host=1, gpu=0.1), "H100"),
        (Work(cores=1e5, host=9e4, gpu=10), "H100"),
        (Work(cores=1e5, host=1e3, gpu=1e3), "T4"),
    ],
)
def test_short_work_reading_and_a_slow_card_stay_on_the_cores(work, card):
    share, reason, _ = choose(work, [node(card=card)], None)
    assert share == 0 and "would not repay" in reason


def test_of_several_kinds_it_takes_the_quickest_alone():
    assert choose(LONG, [node(64, 4), node(4, card="T4")], None)[::2] == (1 / 16, "H100")
    assert choose(LONG, [node(64, 4), node(4)], None)[::2] == (1 / 16, "")


def test_a_formula_is_mostly_reading_and_georce_is_not():
    rows, sphere = directions(*np.eye(11)[0])(20_000, 1), georce.manifold("sphere")
    formula, curves = (
        Run(rows, sphere, geodesics=each).solver.work() for each in ("auto", "georce")
    )
    shares = [
        choose(Work(*1e6 * np.array(each)), [node()], None).share for each in (formula, curves)
    ]
    assert shares == [0, 1 / 16]
