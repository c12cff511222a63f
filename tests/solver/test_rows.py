"""Random draws of rows."""

import numpy as np
import pytest

from georce.solver.protocol import Points
from georce.solver.rows import thin


def test_thinning_keeps_heavy_rows_and_is_unbiased():
    weights = np.r_[500.0, np.ones(999)]
    points = Points(np.arange(1000.0)[:, None], weights, None, np.arange(1000))
    samples = [thin(points, 50, [seed]) for seed in range(400)]
    assert all(len(each.rows) == 50 and each.numbers[0] == 0 for each in samples)
    totals = [each.weights @ each.rows[:, 0] for each in samples]
    assert np.mean(totals) == pytest.approx(weights @ np.arange(1000), rel=0.02)
