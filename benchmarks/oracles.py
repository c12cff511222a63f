"""Exact means by fixed-point iteration on closed-form logarithms, in NumPy and without georce."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# A mean is exact once a step is this share of the points' RMS distance from it.
SETTLED, MOST_STEPS = 1e-10, 500


class Truth(NamedTuple):
    mean: np.ndarray
    spread: float  # the RMS distance of the points from the mean


class Oracle(NamedTuple):
    """`log` gives a row for each point, in a frame in which its length is the distance."""

    log: Callable[[np.ndarray, np.ndarray], np.ndarray]
    exp: Callable[[np.ndarray, np.ndarray], np.ndarray]

    def distance(self, a: np.ndarray, b: np.ndarray) -> float:
        return float(np.linalg.norm(self.log(a, b[None])))

    def truth(self, points: np.ndarray) -> Truth:
        mean = points[0]
        for _ in range(MOST_STEPS):
            logs = self.log(mean, points)
            step, spread = logs.mean(axis=0), np.linalg.norm(logs) / np.sqrt(len(points))
            mean = self.exp(mean, step)
            if np.linalg.norm(step) <= SETTLED * spread:
                return Truth(mean, float(spread))
        raise ArithmeticError("The oracle's iteration did not settle.")


def _sphere_log(mean: np.ndarray, points: np.ndarray) -> np.ndarray:
    cosine = points @ mean
    away = points - cosine[:, None] * mean
    sine = np.sqrt(np.einsum("ij,ij->i", away, away))
    away *= (np.arctan2(sine, cosine) / np.where(sine > 0, sine, 1))[:, None]
    return away


def _sphere_exp(mean: np.ndarray, step: np.ndarray) -> np.ndarray:
    angle = np.linalg.norm(step)
    end = np.cos(angle) * mean + np.sinc(angle / np.pi) * step
    return end / np.linalg.norm(end)


def _lift(z: np.ndarray) -> np.ndarray:
    square = (z * z).sum(axis=-1, keepdims=True)
    return np.concatenate([1 - square, 2 * z], axis=-1) / (1 + square)


def _project(point: np.ndarray) -> np.ndarray:
    return point[1:] * (1 - point[0]) / (point[1:] @ point[1:])


def _half_plane(gaussians: np.ndarray) -> np.ndarray:
    """The Gaussian family is the hyperbolic half-plane of μ/√2 + iσ, with lengths √2 times its."""
    return gaussians[..., 0] / np.sqrt(2) + 1j * gaussians[..., 1]


def _gaussian_log(mean: np.ndarray, points: np.ndarray) -> np.ndarray:
    centre, z = _half_plane(mean), _half_plane(points)
    in_disc = (z - centre) / (z - centre.conjugate())
    radius = np.abs(in_disc)
    return in_disc * np.sqrt(8) * np.arctanh(radius) / np.where(radius > 0, radius, 1)


def _gaussian_exp(mean: np.ndarray, step: np.ndarray) -> np.ndarray:
    centre = _half_plane(mean)
    in_disc = np.tanh(np.abs(step) / np.sqrt(8)) * np.exp(1j * np.angle(step))
    z = (centre - in_disc * centre.conjugate()) / (1 - in_disc)
    return np.array([np.sqrt(2) * z.real, z.imag])


def _spectral(function: Callable[[np.ndarray], np.ndarray], matrices: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * function(values)[..., None, :]) @ vectors.swapaxes(-1, -2)


def _spd_log(mean: np.ndarray, points: np.ndarray) -> np.ndarray:
    whitener = _spectral(lambda values: values**-0.5, mean)
    return _spectral(np.log, whitener @ points @ whitener)


def _spd_exp(mean: np.ndarray, step: np.ndarray) -> np.ndarray:
    root = _spectral(np.sqrt, mean)
    return root @ _spectral(np.exp, step) @ root


SPHERE = Oracle(_sphere_log, _sphere_exp)
STEREOGRAPHIC = Oracle(
    lambda mean, points: _sphere_log(_lift(mean), _lift(points)),
    lambda mean, step: _project(_sphere_exp(_lift(mean), step)),
)
GAUSSIAN = Oracle(_gaussian_log, _gaussian_exp)
SPD = Oracle(_spd_log, _spd_exp)
