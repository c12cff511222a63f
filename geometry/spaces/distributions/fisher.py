"""Families of distributions with the Fisher–Rao metric. Each is a hyperbolic plane in disguise."""

from dataclasses import dataclass
from math import pi, sqrt

import numpy as np

from georce.geometry import shapes
from georce.geometry.backend import linalg
from georce.geometry.backend.arrays import Array, xp
from georce.geometry.coordinates import Coordinates, Faults
from georce.geometry.manifold import Manifold
from georce.geometry.spaces.hyperbolic import Hyperbolic

FRECHET_RADIUS = pi / sqrt(6)
FRECHET_SHEAR = 1 - float(np.euler_gamma)


def _not_positive(rows: np.ndarray, names: dict[int, str]) -> Faults:
    return [
        (rows[:, column] <= 0, f"has a {name} (column {column + 1} of 2) that is not positive")
        for column, name in names.items()
    ]


@dataclass(frozen=True)
class LocationScale(Coordinates):
    """(μ, σ), with x = μ / stretch and h = σ."""

    stretch: float

    def decode(self, row: Array) -> Array:
        first, second = linalg.split(row)
        return linalg.stack(first / self.stretch, xp.log(second))

    def encode(self, point: Array) -> Array:
        first, second = linalg.split(point)
        return linalg.stack(first * self.stretch, xp.exp(second))

    def faults(self, rows: np.ndarray) -> Faults:
        return _not_positive(rows, {1: "scale σ"})


@dataclass(frozen=True)
class Pareto(Coordinates):
    """(shape θ, scale α), with x = log α and h = 1/θ."""

    def decode(self, row: Array) -> Array:
        first, second = linalg.split(row)
        return linalg.stack(xp.log(second), -xp.log(first))

    def encode(self, point: Array) -> Array:
        first, second = linalg.split(point)
        return linalg.stack(xp.exp(-second), xp.exp(first))

    def faults(self, rows: np.ndarray) -> Faults:
        return _not_positive(rows, {0: "shape θ", 1: "scale α"})


@dataclass(frozen=True)
class Frechet(Coordinates):
    """(scale β, shape λ), with h = 1/λ and x = (log β − (1 − γ) h) / radius."""

    def decode(self, row: Array) -> Array:
        first, second = linalg.split(row)
        across = (xp.log(first) - FRECHET_SHEAR / second) / FRECHET_RADIUS
        return linalg.stack(across, -xp.log(second))

    def encode(self, point: Array) -> Array:
        first, second = linalg.split(point)
        height = xp.exp(second)
        return linalg.stack(xp.exp(first * FRECHET_RADIUS + FRECHET_SHEAR * height), 1 / height)

    def faults(self, rows: np.ndarray) -> Faults:
        return _not_positive(rows, {0: "scale β", 1: "shape λ"})


def _plane(coordinates: Coordinates, family: str, radius: float) -> Manifold:
    dim = shapes.columns(coordinates.shape, f"the {family} family", 2, 2)
    return Hyperbolic(coordinates, dim, radius)


def fisher_gaussian(shape: tuple[int, ...]) -> Manifold:
    return _plane(LocationScale(shape, sqrt(2)), "Gaussian", sqrt(2))


def fisher_cauchy(shape: tuple[int, ...]) -> Manifold:
    return _plane(LocationScale(shape, 1), "Cauchy", sqrt(0.5))


def fisher_pareto(shape: tuple[int, ...]) -> Manifold:
    return _plane(Pareto(shape), "Pareto", 1)


def fisher_frechet(shape: tuple[int, ...]) -> Manifold:
    return _plane(Frechet(shape), "Fréchet", FRECHET_RADIUS)
