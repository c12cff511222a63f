"""What idle workers try during the survey is what the passes after it ask of them."""

import numpy as np
from oracles import unit
from solver_support import Run

import georce
from georce.pipeline.run.rehearsal import likely_passes

SPHERE = georce.manifold("sphere")
ROWS = unit(np.random.default_rng(0).normal(2, 1, (40_000, 3)))


def test_a_rehearsal_is_a_finishing_pass_near_the_mean():
    run = Run(ROWS, SPHERE, method="full", batch_size=4096)
    (rehearsal,) = likely_passes(run.solver)
    run.solve()
    real = run.solver.plan(next(each.state for each in reversed(run.positions) if each.parts))
    assert (type(rehearsal.query), rehearsal.batches) == (type(real.query), real.batches)
    assert rehearsal.query.selection == real.query.selection
    assert np.abs(rehearsal.query.centers - real.query.centers).max() < 0.01


def test_rows_that_fit_one_task_have_no_passes_to_rehearse():
    assert likely_passes(Run(ROWS[:5000], SPHERE).solver) == []
