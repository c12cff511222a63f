"""Tries a PyTorch module on a few points, which shows its size and whatever is wrong with it."""

from itertools import product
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
# Derivatives must match a central difference to this share, over one of these steps. The first has
# the least rounding, and the second is unlikely to cross a kink.
MATCH, STEPS = 1e-5, (1e-5, 1e-8)


def from_module(module: Module, coordinates: Coordinates, dim: int) -> FromModule:
    rows = np.stack([linalg.generic_direction(dim, number) for number in range(3)])
    sizes = list[int]()

    def note(layer: torch.nn.Module, _: Any, output: Any) -> None:
        if module.is_foreign(layer):
            raise InputError(
                f"The {module.label} calls a {type(layer).__name__} that its copy does not own, "
                "as a lambda or a global variable can. Call it as an attribute of the module."
            )
        is_leaf = next(layer.children(), None) is None
        sizes.append(output.numel() // len(rows) if is_leaf and torch.is_tensor(output) else 0)

    with exactly(), torch.random.fork_rng(devices=[]):
        x = torch.tensor(rows, device=module.place)
        failed = f"failed on a batch of shape {tuple(x.shape)}"
        with module.explained(failed, float64=True):
            with torch.nn.modules.module.register_module_forward_hook(note):
                whole = module(x)
            again, alone = module(x), module(x[1:])
        _require_function(module, whole, again, alone)
        with module.explained("cannot be differentiated twice"):
            is_forward_last = _sound_order(module, x)
        takes_float32 = _takes_float32(module, x, is_forward_last)
        with module.explained(failed), noted() as found:
            module(torch.tensor(kinks.probes(dim), device=module.place))
    weights = module.weight_count
    footprint = ARRAYS_A_LAYER * max(sum(sizes), whole.shape[1], weights // WEIGHTS_AN_OUTPUT)
    sized = Sized(
        module, tuple(whole.shape[1:]), footprint, weights, is_forward_last, takes_float32, found
    )
    return FromModule(coordinates, dim, sized, kinks.count(found))


def _require_function(module: Module, whole: Tensor, again: Tensor, alone: Tensor) -> None:
    if not _are_close(again, whole, ROUNDING):
        raise InputError(
            f"The {module.label} gives other outputs each time, even in evaluation mode. Give "
            "the part that has no noise, such as the decoder's mean."
        )
    if not _are_close(alone, whole[1:], ROUNDING):
        raise InputError(
            f"The {module.label} gives a point an output that depends on the others in its "
            "batch, even in evaluation mode. A BatchNorm needs track_running_stats=True."
        )


def _sound_order(module: Module, x: Tensor) -> bool:
    """The first order of `Module.derivatives` that matches differences, on any of the rows.

    A part that is detached, or that is not PyTorch's, would count as constant.
    """
    u, v = x.roll(1, 0), x.roll(2, 0)
    for is_forward_last, step in product((False, True), STEPS):
        values, force, momentum = module.derivatives(x, u, is_forward_last)
        slope = (module(x + step * u) - module(x - step * u)) / (2 * step)
        ahead, behind = (module.along(x + way * step * v, u)[1].square().sum(1) for way in (1, -1))
        change = (force * v).sum(1)
        gaps = abs(slope.square().sum(1) - values) + abs((momentum * u).sum(1) / 2 - values)
        gaps += abs((ahead - behind) / (2 * step) - change)
        if not (gaps > MATCH * (values + abs(change))).all():
            return is_forward_last
    raise InputError(
        f"The derivative of the {module.label} does not match its values. Remove any "
        "torch.no_grad, detach, .float(), rounding or conversion to NumPy between its input "
        "and its output. Its weights stay as they are in any case."
    )


def _takes_float32(module: Module, x: Tensor, is_forward_last: bool) -> bool:
    """Some layers, such as an LSTM, have a faster form for it that lacks a derivative."""
    try:
        module.derivatives(x.float(), x.float(), is_forward_last)
    except RuntimeError:
        return False
    return True


def _are_close(a: Tensor, b: Tensor, share: float) -> bool:
    """What is not finite is left to the checks on the rows."""
    gap, size = (each.nan_to_num(0, 0, 0).norm() for each in (a - b, b))
    return bool(gap <= share * size)
