"""`custom/kinks.py` for PyTorch, whose activations are intercepted as the module calls them."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from georce.geometry.custom.kinks import PROBES, Kink, ramp


def _limits(low: Any = None, high: Any = None, *_: Any, **named: Any) -> list[Any]:
    low, high = (
        named.get(key, named.get(f"{key}_val", each)) for key, each in (("min", low), ("max", high))
    )
    return [each for each in (low, high) if isinstance(each, int | float)]


# Where each piecewise linear function has its kinks, from its arguments after the first.
KNOTS: dict[str, Callable[..., list[Any]]] = {
    **dict.fromkeys(("relu", "leaky_relu", "prelu", "abs"), lambda *_, **__: [0]),
    **dict.fromkeys(("clamp", "clip", "clamp_min", "clamp_max", "hardtanh"), _limits),
    "relu6": lambda *_, **__: [0, 6],
}
# The slopes to either side of a kink are measured this far from it.
NEAR = 2.0**-6

Change = Callable[[Tensor, Callable[[], Tensor]], Tensor | float]
"""What to add to an activation, from its gaps (points, units) and a way to get its jumps."""


class _Changed(TorchFunctionMode):
    def __init__(self, change: Change) -> None:
        super().__init__()
        self._change = change

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        options, name = dict(kwargs or {}), getattr(function, "__name__", "")
        if name.rstrip("_") not in KNOTS or not (
            args and args[0].ndim and args[0].is_floating_point()
        ):
            return function(*args, **options)
        is_in_place = options.pop("inplace", False) or name.endswith("_")
        given, others = args[0].clone() if is_in_place else args[0], args[1:]

        def plain(values: Tensor) -> Tensor:
            return function(values.clone() if name.endswith("_") else values, *others, **options)

        result = plain(given)
        for knot in KNOTS[name.rstrip("_")](*others, **options):

            def jumps(knot: float = knot) -> Tensor:
                below, at, above = (
                    plain(torch.full_like(given, knot + n * NEAR)) for n in (-1, 0, 1)
                )
                return (below - 2 * at + above) / NEAR

            result = result + self._change(given - knot, jumps)
        return args[0].copy_(result) if is_in_place else result


@contextmanager
def noted() -> Iterator[list[Kink | None]]:
    """The kinks that are met within, where the module is called on the `probes`."""
    found = list[Kink | None]()

    def note(gaps: Tensor, jumps: Callable[[], Tensor]) -> float:
        if gaps.numel() % PROBES:  # it does not depend on the points
            found.append(None)
        else:
            both = (each.reshape(PROBES, -1).cpu().numpy() for each in (gaps, jumps() * gaps))
            found.append(Kink.of(*both))
        return 0

    with _Changed(note):
        yield found


def rounded(kinks: Sequence[Kink | None], widths: Tensor) -> AbstractContextManager[Any]:
    """Within it, one call of the module has its `kinks` rounded, over a width for each point."""
    known, widths = iter(kinks), widths.reshape(-1, 1).clamp(min=torch.finfo(widths.dtype).eps)

    def change(gaps: Tensor, _: Any) -> Tensor | float:
        if (kink := next(known, None)) is None or gaps.numel() != len(widths) * kink.rate.size:
            return 0
        flat = gaps.reshape(len(widths), -1)
        rate, jump = (torch.tensor(each).to(widths) for each in kink[:2])
        smooth = ramp(flat, widths * rate, torch.sigmoid, functional.softplus)
        return (jump * (smooth - flat.relu())).reshape(gaps.shape)

    return _Changed(change)
