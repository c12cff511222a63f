"""Complex points are held as real ones, whose last axis has the real and the imaginary part."""

from collections.abc import Mapping
from typing import Any

import numpy as np


def as_complex(parts: np.ndarray) -> np.ndarray:
    return parts[..., 0] + 1j * parts[..., 1]


def as_real(matrix: np.ndarray) -> np.ndarray:
    """With the block [[a, −b], [b, a]] for each entry a + ib, which multiplies as that does."""
    return np.kron(matrix.real, np.eye(2)) + np.kron(matrix.imag, [[0, -1], [1, 0]])


def from_json(value: Any) -> np.ndarray:
    """Nested lists of numbers, or {"real": ..., "imag": ...}, or a list of those."""
    if isinstance(value, Mapping) and value.keys() == {"real", "imag"}:
        return np.array(value["real"], float) + 1j * np.array(value["imag"], float)
    if isinstance(value, list | tuple) and value and isinstance(value[0], Mapping):
        return np.array([from_json(each) for each in value])
    array = np.asarray(value)
    return array if array.dtype.kind == "c" else np.asarray(value, float)


def as_parts(value: Any) -> np.ndarray:
    """Of anything that `from_json` takes. A real array stays as it is."""
    array = from_json(value)
    return np.stack([array.real, array.imag], axis=-1) if array.dtype.kind == "c" else array
