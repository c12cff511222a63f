"""The user's PyTorch module, as a function of batches of points.

The module stays as the user left it. A copy in evaluation mode does the work, in either precision.
"""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from io import BytesIO
from types import ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.nn.utils import parametrize

from georce.errors import InputError
from georce.geometry.backend import device
from georce.geometry.custom.loading import describe_failure


class Module:
    """The user's `torch.nn.Module`, its class or one of its methods, with `weights` loaded."""

    _original: torch.nn.Module
    _method: str
    _device: Any  # None until a worker has chosen its own

    def __init__(self, label: str, given: Any, weights: Any) -> None:
        self.label, self._copies = label, dict[Any, torch.nn.Module]()
        if isinstance(given, Module):
            self._method, self._device, given = given._method, given._device, given._original
        else:
            self._method = given.__name__ if inspect.ismethod(given) else "__call__"
            with self.explained("cannot be made without arguments. Name an instance of it"):
                given = given() if isinstance(given, type) else getattr(given, "__self__", given)
            places = (each.device for each in given.state_dict().values() if torch.is_tensor(each))
            self._device = next((each for each in places if each.type == "cuda"), "cpu")
        with self.explained("cannot be copied"):
            self._original = _copied(given, "cpu", None)
        if weights is not None:
            self._load(weights)
        self._original = getattr(self._original, "_orig_mod", self._original)  # of torch.compile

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
        with self.explained("cannot be sent to a worker"):
            return self.__dict__ | {
                "_original": _packed(self._original),
                "_copies": {},
                "_device": None,
            }

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if isinstance(self._original, bytes):
            self._original = torch.jit.load(BytesIO(self._original))

    @property
    def homes(self) -> list[ModuleType | None]:
        """Where its layers are defined."""
        return [inspect.getmodule(type(each)) for each in self._original.modules()]

    @property
    def arrays(self) -> list[np.ndarray]:
        """All that defines it beside its code: its weights, and its layers' settings."""
        tensors = [*self._original.parameters(), *self._original.buffers(), *_loose(self._original)]
        layers = np.frombuffer(f"{self._method} {_printed(self._original)}".encode(), np.uint8)
        return [layers, *(torch.real(each).detach().float().numpy() for each in tensors)]

    @property
    def weight_count(self) -> int:
        return sum(each.numel() for each in self._original.parameters())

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

    def is_foreign(self, layer: torch.nn.Module) -> bool:
        """Whether `layer` has weights of its own, and is no part of the copy in float64."""
        has_weights = next(layer.parameters(recurse=False), None) is not None
        return has_weights and all(layer is not each for each in self._in(torch.float64).modules())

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

    def derivatives(self, x: Tensor, u: Tensor, is_forward_last: bool) -> tuple[Tensor, ...]:
        """L = ‖Ju‖², ∂L/∂x and ∂L/∂u, by a backward pass through a forward one, or the reverse.

        The first order is quicker, and more layers have it. But in PyTorch 2.13 it is silently
        wrong for LayerNorm and InstanceNorm. In the second, with w = 2Ju held fixed, the two
        derivatives are (Jᵀw)′u and Jᵀw. A term of 0·x gives derivatives even to a constant.
        """
        x, u = x.detach().requires_grad_(), u.detach().requires_grad_(not is_forward_last)
        if not is_forward_last:
            values = self.along(x, u)[1].square().sum(1)
            total = values.sum() + 0 * x.sum()
            return values, *torch.autograd.grad(total, (x, u), materialize_grads=True)
        self._in(x.dtype)
        with forward_ad.dual_level():
            found = self(moving := forward_ad.make_dual(x, u)) + 0 * moving[:, :1]
            slope = forward_ad.unpack_dual(found).tangent.detach()
            (pulled,) = torch.autograd.grad(found, moving, 2 * slope, create_graph=True)
            momentum, force = forward_ad.unpack_dual(pulled)
        return slope.square().sum(1), 0 * x if force is None else force, momentum

    @contextmanager
    def explained(self, trouble: str, float64: bool = False) -> Iterator[None]:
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


def _loose(module: torch.nn.Module) -> list[Tensor]:
    """The tensors that are plain attributes, which PyTorch's own conversions miss."""
    attributes = (each for layer in module.modules() for each in vars(layer).values())
    return [each for each in attributes if torch.is_tensor(each)]


def _printed(module: torch.nn.Module) -> list[str]:
    def plain(layer: torch.nn.Module) -> dict[str, Any]:
        return {key: each for key, each in vars(layer).items() if isinstance(each, int | float)}

    return [f"{type(each).__name__}({each.extra_repr()}){plain(each)}" for each in module.modules()]


def _copied(module: torch.nn.Module, place: Any, dtype: Any) -> torch.nn.Module:
    def converted(tensor: Tensor) -> Tensor:
        return tensor.detach().to(place, dtype if tensor.is_floating_point() else None, copy=True)

    with torch.inference_mode(False), torch.no_grad():
        copy = deepcopy(module, {id(each): converted(each) for each in _loose(module)})
        for parameter in copy.to(place, dtype).parameters():
            parameter.requires_grad_(False)
    copy.eval()
    return copy


def _packed(module: torch.nn.Module) -> torch.nn.Module | bytes:
    """In a form that can be pickled, which TorchScript and parametrized weights cannot."""
    if isinstance(module, torch.jit.ScriptModule):
        torch.jit.save(module, buffer := BytesIO())
        return buffer.getvalue()
    if not any(map(parametrize.is_parametrized, module.modules())):
        return module
    module = _copied(module, "cpu", torch.float64)
    for layer in list(filter(parametrize.is_parametrized, module.modules())):
        kind = type(layer)  # which the user's layer shares, and the removal would change
        layer.__class__ = type(kind.__name__, kind.__bases__, dict(vars(kind)))
        for name in list(layer.parametrizations):
            parametrize.remove_parametrizations(layer, name)
    return module


@contextmanager
def exactly() -> Iterator[None]:
    """With derivatives and full precision, whatever the caller has set."""
    with (
        torch.inference_mode(False),
        torch.enable_grad(),
        torch.autocast("cpu", enabled=False),
        torch.backends.cudnn.flags(enabled=True, deterministic=True, allow_tf32=False),
        sdpa_kernel(SDPBackend.MATH),  # the others have no forward derivative
    ):
        yield
