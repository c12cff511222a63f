"""Lanczos's method stops early only where it has missed no low eigenvalue."""

import numpy as np
import pytest

from georce.solver import iterative


def least_seen(matrix):
    """And after how many products."""
    known = np.zeros((2, 1, 0, len(matrix)))
    while not iterative.has_least_eigenvalue(*known):
        way = iterative.lanczos_direction(*known)[:, None]
        known = np.concatenate([known, [way, way @ matrix]], axis=2)
    return np.linalg.eigvalsh(known[0] @ known[1].mT).min(), known.shape[2]


@pytest.mark.parametrize("lowest", [0.01, 0.5, 0.9])
def test_a_lone_low_eigenvalue_is_found_in_far_fewer_products_than_there_are_axes(lowest):
    random, found = np.random.default_rng(0), []
    for _ in range(50):
        axes = np.linalg.qr(random.normal(size=(60, 60)))[0]
        found.append(least_seen(axes * np.r_[lowest, random.uniform(0.9, 1.3, 59)] @ axes.T))
    values, counts = np.transpose(found)
    assert np.mean(iterative.MUCH_BELOW * values > lowest) <= 2 * iterative.CHANCE
    assert counts.max() <= 12
