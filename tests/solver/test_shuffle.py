"""Stretches of the shuffle hold every row once, and are fair samples."""

from itertools import pairwise

import numpy as np
import pytest

from georce.solver import shuffle
from georce.solver.protocol import Layout

SIZE = 64


def rows_of(batches, count, seed):
    for start, stop, *blocks in batches:
        held = np.concatenate(
            [np.arange(each * SIZE, each * SIZE + SIZE) for each in sorted(blocks)]
        )
        held = held[held < count]
        yield from held[shuffle.drawn(len(held), SIZE, (seed, min(blocks)), start, stop)]


def shuffled(count, seed=0, reuses=False):
    layout = Layout(count, SIZE, np.ones(-(-count // SIZE)), None, None)
    return shuffle.Shuffle(layout, 1, seed, 2 * SIZE, reuses)


@pytest.mark.parametrize("reuses", [False, True])
@pytest.mark.parametrize("window", [4 * SIZE, 2**24])
@pytest.mark.parametrize("count", [1, 63, 64, 65, 1000, 4096])
def test_any_cuts_give_each_row_once(count, window, reuses, monkeypatch):
    monkeypatch.setattr(shuffle, "WINDOW_NUMBERS", window)
    order, found = shuffled(count, reuses=reuses), []
    cuts = np.unique([0, count, *np.random.default_rng(0).integers(count, size=9)])
    for start, stop in pairwise(cuts):
        batches = order.batches(start, stop, 50)
        assert max(batch[1] - batch[0] for batch in batches) <= 50
        found += rows_of(batches, count, 0)
        assert len(found) == stop
    assert sorted(found) == list(range(count))


def test_every_row_is_as_likely_to_come_early():
    count, seeds = 300, 2000
    early = [list(rows_of(shuffled(count, n).batches(0, 30, 30), count, n)) for n in range(seeds)]
    shares = np.bincount(np.ravel(early), minlength=count) / seeds
    assert np.abs(shares - 0.1).max() < 5 * np.sqrt(0.1 * 0.9 / seeds)
