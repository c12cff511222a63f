"""A few numbers that stand for a point which has too many coordinates to read."""

import numpy as np

# A mean of symmetric matrices is symmetric to rounding, also when it was computed in float32.
ASYMMETRY = 1e-6


def eigenvalues(point: np.ndarray) -> np.ndarray | None:
    """Largest first, if the point is a covariance. Those that rounding hides are left out."""
    if point.ndim != 2 or point.shape[0] != point.shape[1] or not np.isfinite(point).all():
        return None
    if np.abs(point - point.conj().T).max() > ASYMMETRY * np.abs(point).max():
        return None
    values = np.linalg.eigvalsh(point)[::-1]
    rounding = 4 * len(values) * np.finfo(float).eps * values[0]
    return values[values > rounding] if values[-1] > -rounding and rounding > 0 else None


def strongest_correlation(covariance: np.ndarray) -> tuple[int, int, float]:
    """Its row, its column and its value: the modulus, if the matrix is complex."""
    deviations = np.sqrt(np.diag(covariance).real)
    correlations = np.triu(covariance / (np.outer(deviations, deviations) + 1e-300), 1)
    row, column = np.unravel_index(np.abs(correlations).argmax(), correlations.shape)
    value = correlations[row, column]
    return int(row), int(column), float(abs(value) if np.iscomplexobj(value) else value)


def key_figures(point: np.ndarray) -> dict[str, float]:
    if (values := eigenvalues(point)) is not None:
        figures = {
            "trace": values.sum(),
            "log_determinant": np.log(values).sum(),
            "largest_eigenvalue": values[0],
            "smallest_eigenvalue": values[-1],
        } | ({"rank": len(values)} if len(values) < len(point) else {})
    else:
        entries = np.abs(point) if np.iscomplexobj(point) else point
        figures = {
            "norm": np.linalg.norm(entries),
            "average_entry": entries.mean(),
            "largest_entry": entries.max(),
            "smallest_entry": entries.min(),
        }
    return {name: float(value) for name, value in figures.items()}
