"""Tries a PyTorch module on a few points, which shows its size and whatever is wrong with it."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from georce.errors import InputError
from georce.geometry.backend import linalg
from georce.geometry.coordinates import Coordinates
from georce.geometry.custom import kinks
from georce.geometry.custom.pytorch.embedding import FromModule, Sized
from georce.geometry.custom.pytorch.kinks import noted
from georce.geometry.custom.pytorch.module import Module, exactly

# A layer counts for this many arrays of its output, as its formula would in JAX.
ARRAYS_A_LAYER = 2
# Layers that cannot be watched, as in TorchScript, are taken to have so many weights an output.
WEIGHTS_AN_OUTPUT = 64
# In float64, a point's output may differ by this share from one batch to another.
ROUNDING = 1e-9


def from_module(module: Module, coordinates: Coordinates, dim: int) -> FromModule:
    rows = np.stack([linalg.generic_direction(dim, number) for number in range(3)])
    sizes = list[int]()

    def note(layer: torch.nn.Module, _: Any, output: Any) -> None:
        is_leaf = next(layer.children(), None) is None
        sizes.append(output.numel() // len(rows) if is_leaf and torch.is_tensor(output) else 0)

    with exactly(), torch.random.fork_rng(devices=[]):
        x = torch.tensor(rows, device=module.place)
        failed = f"failed on a batch of shape {tuple(x.shape)}"
        with module.explained(failed, float64=True):
            with torch.nn.modules.module.register_module_forward_hook(note):
                whole = module(x)
            again, alone = module(x), module(x[:2])
        _require_function(module, whole, again, alone)
        with module.explained("cannot be differentiated twice, forwards and then backwards"):
            slope = module.along(x.requires_grad_(), x.detach())[1]
            torch.autograd.grad(slope.sum() + 0 * x.sum(), x)
        _require_derivative(module, x.detach(), slope.detach())
        with module.explained(failed), noted() as found:
            module(torch.tensor(kinks.probes(dim), device=module.place))
    weights = module.weight_count
    footprint = ARRAYS_A_LAYER * max(sum(sizes), whole.shape[1], weights // WEIGHTS_AN_OUTPUT)
    sized = Sized(module, tuple(whole.shape[1:]), footprint, weights, found)
    return FromModule(coordinates, dim, sized, kinks.count(found))


def _require_function(module: Module, whole: Tensor, again: Tensor, alone: Tensor) -> None:
    if not _are_close(again, whole, ROUNDING):
        raise InputError(
            f"The {module.label} gives other outputs each time, even in evaluation mode. Give "
            "the part that has no noise, such as the decoder's mean."
        )
    if not _are_close(alone, whole[: len(alone)], ROUNDING):
        raise InputError(
            f"The {module.label} gives a point an output that depends on the others in its "
            "batch, even in evaluation mode. A BatchNorm needs track_running_stats=True."
        )


def _require_derivative(module: Module, x: Tensor, slope: Tensor) -> None:
    """A part that is detached, or that is not PyTorch's, would count as constant."""
    step = np.finfo(float).eps ** (1 / 3)
    difference = (module(x * (1 + step)) - module(x * (1 - step))) / (2 * step)
    if not any(map(_are_close, slope, difference, [0.05] * len(x))):
        raise InputError(
            f"The derivative of the {module.label} does not match its values. Remove any "
            "detach, rounding or conversion to NumPy between its input and its output."
        )


def _are_close(a: Tensor, b: Tensor, share: float) -> bool:
    """What is not finite is left to the checks on the rows."""
    gap, size = (each.nan_to_num(0, 0, 0).norm() for each in (a - b, b))
    return bool(gap <= share * size)
