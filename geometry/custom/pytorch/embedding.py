"""The derivatives of a PyTorch module's metric, on batches of nodes. Nothing is compiled."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import field
from math import prod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from georce.geometry.backend import device, tiles
from georce.geometry.backend.arrays import Array
from georce.geometry.backend.linalg import Matrix
from georce.geometry.backend.pytrees import pytree
from georce.geometry.custom.embeddings import Embedding
from georce.geometry.custom.pytorch.kinks import rounded
from georce.geometry.custom.pytorch.module import Module, exactly
from georce.geometry.manifold import Anchor, Manifold

# A call on a CPU makes about this many numbers: enough to hide PyTorch's cost for each operation.
CALL_NUMBERS = 2**21


@pytree
class Sized:
    """A module with what its trial showed. Its size is given as that of a `Program` is."""

    module: Module
    shape: tuple[int, ...]
    footprint: int
    weight_count: int
    is_forward_last: bool  # as in `Module.derivatives`
    takes_float32: bool
    kinks: Any = field(compare=False)  # for each call of an activation


@pytree
class FromModule(Embedding):
    can_compile = False

    @property
    def has_float32(self) -> bool:
        return self.cost.is_large_network and self.program.takes_float32

    def derivatives(self, anchor: Anchor, x: Array, u: Array) -> tuple[Array, ...]:
        def on_batch(width: Tensor, x: Tensor, u: Tensor) -> tuple[Tensor, ...]:
            with self._rounded(width):
                return self.program.module.derivatives(x, u, self.program.is_forward_last)

        return self._pointwise(on_batch, [anchor[-1:], x, u], directions=2)

    def products(self, anchor: Anchor, samples: np.ndarray) -> np.ndarray:
        def on_batch(width: Tensor, x: Tensor) -> tuple[Tensor]:
            sets, x = len(x), x.mT.repeat_interleave(self.dim, 1).reshape(-1, self.dim)
            axes = torch.eye(self.dim, dtype=x.dtype, device=x.device).repeat(len(x) // self.dim, 1)
            with self._rounded(width.repeat_interleave(len(x) // sets)):
                values, columns = self.program.module.along(x, axes)
            columns = (columns + 0 * values).double().reshape(sets, len(x) // sets, -1)
            return (columns @ columns.mT,)

        return self._pointwise(on_batch, [anchor[-1:], samples], prod(samples.shape[:2]), 2)[0]

    def _rounded(self, width: Tensor) -> AbstractContextManager[Any]:
        return rounded(self.program.kinks, width) if self.kinks else nullcontext()

    def _metric(self, anchor: Anchor, x: Array) -> Array:
        return self.products(anchor[:, None], x[:, None])

    def inverse_metric(self, anchor: Anchor, x: Array, u: Array) -> Matrix:
        return Manifold.inverse_metric(self, anchor, x, u)

    def _pointwise(
        self, function: Callable[..., Any], arrays: Any, directions: int, rank: int = 1
    ) -> tuple[np.ndarray, ...]:
        """`function` of tensors with the batch first, for arrays with it after `rank` axes."""
        place, batch = (
            self.program.module.place,
            np.broadcast_shapes(*(a.shape[rank:] for a in arrays)),
        )
        flat = (
            np.broadcast_to(a, a.shape[:rank] + batch).reshape(*a.shape[:rank], -1) for a in arrays
        )
        size = max(CALL_NUMBERS // (directions * self.program.footprint), 1)
        if place != "cpu":
            device.counts["launches"] += 1
            size = max(size, tiles.NETWORK_NODES // directions >> device.halvings)
        dtype = np.result_type(*arrays)
        with exactly():
            tensors = (
                torch.tensor(np.moveaxis(a, -1, 0).astype(dtype), device=place) for a in flat
            )
            parts = [
                [each.detach() for each in function(*some)]
                for some in zip(*(each.split(size) for each in tensors), strict=True)
            ]
            found = [
                np.moveaxis(torch.cat(each).cpu().numpy(), 0, -1)
                for each in zip(*parts, strict=True)
            ]
        return tuple(each.reshape(each.shape[:-1] + batch) for each in found)
