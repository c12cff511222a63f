"""The series for many logarithms stays within the error that it states."""

import numpy as np
import pytest
from scipy.linalg import logm

from georce.geometry.backend.matrix_log import by_series


@pytest.mark.parametrize("accuracy", [1e-2, 1e-5, 1e-9])
@pytest.mark.parametrize("imaginary", [0, 1j])
def test_sums_match_scipys_logarithms_even_with_outliers(accuracy, imaginary):
    random = np.random.default_rng(0)
    signals = random.normal(size=(60, 6, 40)) + imaginary * random.normal(size=(60, 6, 40))
    signals[[3, 20], 0] *= [[30], [0.03]]  # rows that the probes miss
    matrices, weights = signals @ signals.conj().mT, random.dirichlet(np.ones(60))
    logs = np.array([logm(each) for each in matrices / 36])
    found = by_series(np.eye(6, dtype=matrices.dtype) / 6, matrices, weights, accuracy)
    norms = np.linalg.norm(logs, axis=(1, 2))
    assert found.truncation <= 2 * accuracy * np.median(norms)
    assert np.linalg.norm(found.total - np.tensordot(weights, logs, 1)) <= found.truncation
    assert abs(np.sqrt(found.squares) - norms).max() <= found.truncation
