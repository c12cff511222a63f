"""The metric JᵀJ that an embedding f pulls back, such as a decoder's. Its L is ‖Ju‖²."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from typing import Any, ClassVar

import numpy as np

from georce.errors import InputError
from georce.geometry.backend import linalg, tiles
from georce.geometry.backend.arrays import Array, jax, on_host, xp
from georce.geometry.backend.linalg import dot
from georce.geometry.backend.pytrees import pytree, traced
from georce.geometry.coordinates import Coordinates
from georce.geometry.custom import kinks
from georce.geometry.custom.metrics import Custom, not_finite
from georce.geometry.custom.program import trace
from georce.geometry.custom.user_code import UserFunction
from georce.geometry.facts import NETWORK_FOOTPRINT, Cost
from georce.geometry.manifold import Anchor, Manifold

# A network's metric is kept for this many sets of centres: a step asks for each a dozen times.
REMEMBERED = 16
# Panels can close in on a few kinks. From this many, they must cover the whole curve.
MANY_KINKS = 8


@pytree
class Embedding(Custom):
    """A subclass gives the derivatives, by its own library.

    If it has kinks, an anchor is the centre and then the width over which they are rounded.
    """

    kinks: int  # how many units have one
    can_compile: ClassVar[bool] = True

    @cached_property
    def cost(self) -> Cost:
        is_network = self.program.footprint > NETWORK_FOOTPRINT or self.kinks >= MANY_KINKS
        return replace(super().cost, is_network=is_network, can_compile=self.can_compile)

    @property
    def has_float32(self) -> bool:
        """Whether it is evaluated in float32 at nodes that are given so."""
        raise NotImplementedError

    def products(self, anchor: Anchor, samples: np.ndarray) -> np.ndarray:
        """JᵀJ between each two of the `samples` (dim, count, sets) of a set, as one matrix."""
        raise NotImplementedError

    def _metric(self, anchor: Anchor, x: Array) -> Array:
        """NaN where f is, even if its derivative is finite."""
        raise NotImplementedError

    def anchor(self, center: Array) -> Anchor:
        return linalg.join(center, 0 * center[:1]) if self.kinks else center

    def origin(self, anchor: Anchor) -> Array:
        return anchor[:-1] if self.kinks else anchor

    def metric(self, anchor: Anchor, x: Array, u: Array) -> Array:
        if not (on_host(x) and self.cost.is_large_network):
            return self._metric(anchor, x)
        both = np.concatenate([x, anchor[self.dim :] + 0 * x[:1]], dtype=float)
        return linalg.once_a_run(lambda at: self._remembered(at.tobytes(), at.shape), both)

    @cached_property
    def _remembered(self) -> Callable[[bytes, tuple[int, ...]], np.ndarray]:
        def metric(numbers: bytes, shape: tuple[int, ...]) -> np.ndarray:
            both = np.frombuffer(numbers).reshape(shape)
            return self._metric(both, both[: self.dim])

        return lru_cache(REMEMBERED)(metric)

    def inner(self, anchor: Anchor, x: Array, u: Array, v: Array) -> Array:
        return dot(u, linalg.matvec(self.metric(anchor, x, u), v))

    def step_of(self, anchor: Anchor, u: Array) -> Array:
        momentum = linalg.matvec(self.metric(anchor, self.origin(anchor), u), u)
        return self.frame(anchor).components(momentum)

    def laws(self, x: Array) -> dict[str, Array]:
        metric = self._metric(self.anchor(x), x)
        return {
            "is where the custom embedding or its derivative has no finite value": not_finite(
                metric
            ),
            "is where the custom embedding is constant, so its metric is not positive definite": (
                (metric == 0).all(axis=(0, 1))
            ),
        }


@pytree
class FromFunction(Embedding):
    """By JAX. A large network is traced in float32 too."""

    single: Any = traced(default=None)

    @property
    def has_float32(self) -> bool:
        return self.single is not None

    def _at(self, anchor: Anchor, x: Array) -> Array:
        program = self.single if self.has_float32 and x.dtype == np.float32 else self.program
        widths = [0 * x if anchor is None else anchor[-1:]] if self.kinks else []
        return program(x, *widths).reshape(-1, *x.shape[1:])

    def _along(self, anchor: Anchor, x: Array, u: Array) -> Array:
        x, u = xp.broadcast_arrays(x, u)
        return jax.jvp(partial(self._at, anchor), (x,), (u,))[1]

    def _jacobian(self, anchor: Anchor, x: Array) -> Array:
        return linalg.columns(partial(self._along, anchor, x), x)

    def inner(self, anchor: Anchor, x: Array, u: Array, v: Array) -> Array:
        if on_host(x, u, v):
            return Embedding.inner(self, anchor, x, u, v)
        along = self._along(anchor, x, u)
        return dot(along, along if v is u else self._along(anchor, x, v))

    def gram(self, anchor: Anchor, x: Array, u: Array, v: Array) -> tuple[Array, Array, Array]:
        if on_host(x, u, v):
            return Manifold.gram(self, anchor, x, u, v)
        first, second = self._along(anchor, x, u), self._along(anchor, x, v)
        return dot(first, first), dot(first, second), dot(second, second)

    @tiles.compiled
    def _metric(self, anchor: Anchor, x: Array) -> Array:
        jacobian, undefined = self._jacobian(anchor, x), linalg.total(0 * self._at(anchor, x))
        return linalg.matmul(linalg.transpose(jacobian), jacobian) + undefined

    def products(self, anchor: Anchor, samples: np.ndarray) -> np.ndarray:
        gpu_tile = tiles.network_tile(self, samples.shape[1] * self.dim)
        return tiles.pointwise(_products, self, [anchor, samples], 1, gpu_tile)


def _products(embedding: FromFunction, anchor: Anchor, samples: Array) -> Array:
    """In float64 even from a Jacobian in float32, since its condition is squared."""
    columns = embedding._jacobian(anchor, samples).T.astype(float)
    columns = linalg.keep(columns.reshape(len(columns), -1, columns.shape[-1]))
    return linalg.unstacked(columns @ columns.mT)


def from_function(
    coordinates: Coordinates, dim: int, function: UserFunction, precision: str
) -> FromFunction:
    program, found = trace(function, dim, 1, precision), []
    made = FromFunction(coordinates, dim, program, kinks=0)
    if not any(isinstance(each, jax.core.Tracer) for each in program.constants):
        with jax.enable_x64(precision == "float64"):
            found = kinks.found_in(function.in_precision(precision), program.code.jaxpr, dim)
    rounding = found if kinks.count(found) else []
    again = partial(trace, function, dim, 1 + bool(rounding), rounding=rounding)
    if rounding:  # its cost is counted as the user wrote it
        program = again(precision=precision)
        program = replace(program, code=replace(program.code, footprint=made.program.footprint))
        made = replace(made, program=program, kinks=kinks.count(found))
    if made.cost.is_large_network and precision == "float64":
        with suppress(InputError):  # some functions insist on float64
            return replace(made, single=again(precision="float32"))
    return made
