"""A PyTorch module as an embedding. It is called on batches of points, and never compiled.

The module stays as the user left it. A copy in evaluation mode does the work, in either precision.
"""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from copy import deepcopy
from dataclasses import field
from math import prod
from types import ModuleType
from typing import Any

import numpy as np
import torch
from torch.nn.attention import SDPBackend, sdpa_kernel

from georce.errors import InputError
from georce.geometry.backend import device, linalg, tiles
from georce.geometry.backend.arrays import Array
from georce.geometry.backend.linalg import Matrix
from georce.geometry.backend.pytrees import pytree
from georce.geometry.coordinates import Coordinates
from georce.geometry.custom import kinks, torch_kinks
from georce.geometry.custom.embeddings import Embedding
from georce.geometry.custom.loading import describe_failure
from georce.geometry.manifold import Anchor, Manifold

Tensor = torch.Tensor

# A call on a CPU makes about this many numbers: enough to hide PyTorch's cost for each operation.
CALL_NUMBERS = 2**21
# A layer counts for this many arrays of its output, as its formula would in JAX.
ARRAYS_A_LAYER = 2
# In float64, a point's output may differ by this share from one batch to another.
ROUNDING = 1e-9


class Module:
    """The user's `torch.nn.Module`, its class or one of its methods, with `weights` loaded."""

    def __init__(self, label: str, given: Any, weights: Any) -> None:
        self.label, self._copies = label, dict[Any, torch.nn.Module]()
        if isinstance(given, Module):
            self._method, self._device, given = given._method, given._device, given._original
        else:
            self._method = given.__name__ if inspect.ismethod(given) else "__call__"
            with self._explained("cannot be made without arguments. Name an instance of it"):
                given = given() if isinstance(given, type) else getattr(given, "__self__", given)
            places = (each.device for each in given.state_dict().values() if torch.is_tensor(each))
            self._device = next((each for each in places if each.type == "cuda"), "cpu")
        with self._explained("cannot be copied"):
            self._original = _copied(given, "cpu", None)
        if weights is not None:
            self._load(weights)

    def _load(self, weights: Any) -> None:
        try:
            state = {name: torch.tensor(array) for name, array in weights.items()}
            self._original.load_state_dict(state)
        except (AttributeError, RuntimeError, TypeError) as error:
            raise InputError(
                f"manifold.weights is not a state_dict of the {self.label}. "
                f"{' '.join(str(error).split()):.600}"
            ) from error

    def __getstate__(self) -> dict[str, Any]:
        """Another process uses the device that it was given."""
        return self.__dict__ | {"_copies": {}, "_device": None}

    @property
    def homes(self) -> list[ModuleType | None]:
        """Where its layers are defined."""
        return [inspect.getmodule(type(each)) for each in self._original.modules()]

    @property
    def arrays(self) -> list[np.ndarray]:
        """All that defines it beside its code: its weights, and the settings that it prints."""
        tensors = [*self._original.parameters(), *self._original.buffers(), *_loose(self._original)]
        layers = np.frombuffer(f"{self._method} {_printed(self._original)}".encode(), np.uint8)
        return [layers, *(torch.real(each).detach().float().numpy() for each in tensors)]

    @property
    def place(self) -> Any:
        if self._device is None:
            if not device.is_cpu() and not torch.cuda.is_available():
                raise InputError(
                    "A worker was given a GPU, but PyTorch cannot use it. Install a CUDA build of "
                    "PyTorch on that node, or set cluster.gpus_per_worker to 0."
                )
            self._device = "cpu" if device.is_cpu() else "cuda"
        return self._device

    def _in(self, dtype: torch.dtype) -> torch.nn.Module:
        if dtype not in self._copies:
            self._copies[dtype] = _copied(self._original, self.place, dtype)
        return self._copies[dtype]

    def __call__(self, points: Tensor) -> Tensor:
        """(points, dim) to (points, outputs)."""
        found = getattr(self._in(points.dtype), self._method)(points.clone())
        if not (torch.is_tensor(found) and found.is_floating_point() and found.ndim):
            raise InputError(
                f"The {self.label} returned a {type(found).__name__}, but must return one tensor "
                "of floats. Give a method or a module that returns the decoded points alone."
            )
        if len(found) != len(points):
            raise InputError(
                f"The {self.label} returned shape {tuple(found.shape)} for {len(points)} points, "
                "but must keep them on its first axis."
            )
        return found.reshape(len(points), -1)

    def along(self, x: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
        """f(x) and Ju."""
        self._in(x.dtype)  # no copy can be made within the transform
        return torch.func.jvp(self, (x,), (u,))[:2]

    def manifold(self, coordinates: Coordinates, dim: int) -> "FromModule":
        """After a trial on a few points, which shows its size and whatever is wrong with it."""
        rows = np.stack([linalg.generic_direction(dim, number) for number in range(3)])
        sizes = list[int]()

        def note(layer: torch.nn.Module, _: Any, output: Any) -> None:
            is_leaf = next(layer.children(), None) is None
            sizes.append(output.numel() // len(rows) if is_leaf and torch.is_tensor(output) else 0)

        with _exactly(), torch.random.fork_rng(devices=[]):
            x = torch.tensor(rows, device=self.place)
            failed = f"failed on a batch of shape {tuple(x.shape)}"
            with self._explained(failed, float64=True):
                with torch.nn.modules.module.register_module_forward_hook(note):
                    whole = self(x)
                again, alone = self(x), self(x[:2])
            self._require_function(whole, again, alone)
            with self._explained("cannot be differentiated twice, forwards and then backwards"):
                slope = self.along(x.requires_grad_(), x.detach())[1]
                torch.autograd.grad(slope.sum() + 0 * x.sum(), x)
            self._require_derivative(x.detach(), slope.detach())
            with self._explained(failed), torch_kinks.noted() as found:
                self(torch.tensor(kinks.probes(dim), device=self.place))
        weights = sum(each.numel() for each in self._original.parameters())
        footprint = ARRAYS_A_LAYER * max(sum(sizes), whole.shape[1], weights // 64)
        sized = Sized(self, tuple(whole.shape[1:]), footprint, weights, found)
        return FromModule(coordinates, dim, sized, kinks.count(found))

    def _require_function(self, whole: Tensor, again: Tensor, alone: Tensor) -> None:
        if not _are_close(again, whole, ROUNDING):
            raise InputError(
                f"The {self.label} gives other outputs each time, even in evaluation mode. Give "
                "the part that has no noise, such as the decoder's mean."
            )
        if not _are_close(alone, whole[: len(alone)], ROUNDING):
            raise InputError(
                f"The {self.label} gives a point an output that depends on the others in its "
                "batch, even in evaluation mode. A BatchNorm needs track_running_stats=True."
            )

    def _require_derivative(self, x: Tensor, slope: Tensor) -> None:
        """A part that is detached, or that is not PyTorch's, would count as constant."""
        step = np.finfo(float).eps ** (1 / 3)
        difference = (self(x * (1 + step)) - self(x * (1 - step))) / (2 * step)
        if not any(map(_are_close, slope, difference, [0.05] * len(x))):
            raise InputError(
                f"The derivative of the {self.label} does not match its values. Remove any "
                "detach, rounding or conversion to NumPy between its input and its output."
            )

    @contextmanager
    def _explained(self, trouble: str, float64: bool = False) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except Exception as error:
            is_cast = float64 and "double" in str(error).lower()
            advice = "\nIt is run in float64 too, so it must not fix a dtype, as .float() does."
            raise InputError(
                f"The {self.label} {trouble}. {describe_failure(error)}{advice * is_cast}"
            ) from error


def _are_close(a: Tensor, b: Tensor, share: float) -> bool:
    """What is not finite is left to the checks on the rows."""
    gap, size = (each.nan_to_num(0, 0, 0).norm() for each in (a - b, b))
    return bool(gap <= share * size)


def _loose(module: torch.nn.Module) -> list[Tensor]:
    """The tensors that are plain attributes, which PyTorch's own conversions miss."""
    attributes = (each for layer in module.modules() for each in vars(layer).values())
    return [each for each in attributes if torch.is_tensor(each)]


def _printed(module: torch.nn.Module) -> list[str]:
    return [f"{type(each).__name__}({each.extra_repr()})" for each in module.modules()]


def _copied(module: torch.nn.Module, place: Any, dtype: Any) -> torch.nn.Module:
    def converted(tensor: Tensor) -> Tensor:
        return tensor.detach().to(place, dtype if tensor.is_floating_point() else None, copy=True)

    with torch.inference_mode(False):
        copy = deepcopy(module, {id(each): converted(each) for each in _loose(module)})
        for parameter in copy.to(place, dtype).parameters():
            parameter.requires_grad_(False)
    return copy.eval()


@contextmanager
def _exactly() -> Iterator[None]:
    """With derivatives and full precision, whatever the caller has set."""
    with (
        torch.inference_mode(False),
        torch.enable_grad(),
        torch.autocast("cpu", enabled=False),
        torch.backends.cudnn.flags(enabled=True, deterministic=True, allow_tf32=False),
        sdpa_kernel(SDPBackend.MATH),  # the others have no forward derivative
    ):
        yield


@pytree
class Sized:
    """A module on points of one dimension, with the members of `Program` that give its size."""

    module: Module
    shape: tuple[int, ...]
    footprint: int
    weight_count: int
    kinks: Any = field(compare=False)  # for each call of an activation


@pytree
class FromModule(Embedding):
    can_compile = False

    @property
    def has_float32(self) -> bool:
        return self.cost.is_large_network

    def derivatives(self, anchor: Anchor, x: Array, u: Array) -> tuple[Array, ...]:
        def on_batch(width: Tensor, x: Tensor, u: Tensor) -> tuple[Tensor, ...]:
            values = self._along(width, x.requires_grad_(), u.requires_grad_())[1].square().sum(1)
            return values, *torch.autograd.grad(values.sum(), (x, u), materialize_grads=True)

        return self._pointwise(on_batch, [anchor[-1:], x, u], directions=2)

    def products(self, anchor: Anchor, samples: np.ndarray) -> np.ndarray:
        def on_batch(width: Tensor, x: Tensor) -> tuple[Tensor]:
            sets, x = len(x), x.mT.repeat_interleave(self.dim, 1).reshape(-1, self.dim)
            axes = torch.eye(self.dim, dtype=x.dtype, device=x.device).repeat(len(x) // self.dim, 1)
            values, columns = self._along(width.repeat_interleave(len(x) // sets), x, axes)
            columns = (columns + 0 * values).double().reshape(sets, len(x) // sets, -1)
            return (columns @ columns.mT,)

        return self._pointwise(on_batch, [anchor[-1:], samples], prod(samples.shape[:2]), 2)[0]

    def _along(self, width: Tensor, x: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
        with torch_kinks.rounded(self.program.kinks, width) if self.kinks else nullcontext():
            return self.program.module.along(x, u)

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
        with _exactly():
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
