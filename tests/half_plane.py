"""A closed-form space in one file: Poincaré's upper half-plane, with G = I/y²."""

from functools import cached_property

import pytest

from georce.geometry import registry, sampling, shapes
from georce.geometry.backend import linalg
from georce.geometry.backend.arrays import xp
from georce.geometry.backend.pytrees import pytree
from georce.geometry.closed_form import ClosedForm
from georce.geometry.coordinates import Coordinates
from georce.geometry.facts import Facts
from georce.geometry.manifold import Frame, Manifold


class Formulas(ClosedForm):
    def log(self, anchor, point):
        x, y = (point[0] - anchor[0]) / anchor[1], point[1] / anchor[1]
        distance = 2 * xp.arcsinh(xp.hypot(x, y - 1) / (2 * xp.sqrt(y)))
        way = linalg.stack(2 * x, x * x + (y - 1) * (y + 1))
        return way * linalg.ratio(distance, linalg.norm(way), 0)

    def exp(self, anchor, step):
        distance = linalg.norm(step)
        across, up = step * linalg.ratio(xp.sinh(distance), distance, 1)
        height = anchor[1] / (xp.cosh(distance) - up)
        return linalg.stack(anchor[0] + height * across, height)


@pytree
class HalfPlane(Manifold):
    facts = Facts(curvature=(-1, -1))

    @cached_property
    def closed_form(self):
        return Formulas(self)

    def inner(self, anchor, x, u, v):
        return linalg.dot(u, v) / x[1] ** 2

    def frame(self, anchor):
        return Frame(lambda step: step * anchor[1], lambda covector: covector * anchor[1])

    def faults(self, rows):
        return [(rows[:, 1] <= 0, "is not above the axis")]


def half_plane(shape):
    return HalfPlane(Coordinates(shape), shapes.columns(shape, "the half-plane", 2, 2))


ENTRY = registry.Entry("half_plane", half_plane, "I/y²", "[0, 1]", sampler=sampling.DISTRIBUTIONS)


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    """Stands for its line in the registry."""
    monkeypatch.setattr(registry, "ENTRIES", (*registry.ENTRIES, ENTRY))
