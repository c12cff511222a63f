"""The user's PyTorch module, as a function of batches of points.

The module stays as the user left it. A copy in evaluation mode does the work, in either precision.
"""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from types import ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel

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
    return [f"{type(each).__name__}({each.extra_repr()})" for each in module.modules()]


def _copied(module: torch.nn.Module, place: Any, dtype: Any) -> torch.nn.Module:
    def converted(tensor: Tensor) -> Tensor:
        return tensor.detach().to(place, dtype if tensor.is_floating_point() else None, copy=True)

    with torch.inference_mode(False), torch.no_grad():
        copy = deepcopy(module, {id(each): converted(each) for each in _loose(module)})
        for parameter in copy.to(place, dtype).parameters():
            parameter.requires_grad_(False)
    return copy.eval()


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
