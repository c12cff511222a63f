"""The packing and the masks of the CF conventions, undone as xarray undoes them."""

import base64
import struct
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from georce.errors import InputError


@dataclass(frozen=True)
class Packing:
    """A stored value v means v · scale + offset, or nothing if it is among `fills`."""

    dtype: np.dtype  # of the values as they are meant
    stored: np.dtype  # differs from the array's own type where `_Unsigned` says so
    fills: list[float]
    scale: float
    offset: float

    def __call__(self, values: np.ndarray) -> np.ndarray:
        meant = values.astype(self.stored).astype(self.dtype) * self.scale + self.offset
        # A fill is written in the array's type or in the one that `_Unsigned` names.
        with np.errstate(over="ignore", invalid="ignore"):
            fills = np.array(self.fills, values.dtype if values.dtype.kind == "f" else float)
        is_fill = np.isin(values, fills) | np.isin(values.astype(self.stored), fills)
        return np.where(is_fill, np.nan, meant)


def packing_of(attributes: Mapping[str, Any], dtype: np.dtype, name: str) -> Packing | None:
    """How an array of numbers is packed; None if its values mean what they say."""
    if dtype.kind not in "iuf":
        return None

    def numbers(key: str) -> list[float]:
        value = attributes.get(key)
        try:
            return [] if value is None else [_number(each) for each in np.ravel(value).tolist()]
        except (TypeError, ValueError, struct.error):
            raise InputError(
                f"The attribute {key} of {name} is {value!r}, which is not a number. Correct it."
            ) from None

    fills = [fill for fill in numbers("_FillValue") + numbers("missing_value") if fill == fill]
    scale, offset = (numbers("scale_factor") or [1.0])[0], (numbers("add_offset") or [0.0])[0]
    kind = {"true": "u", "false": "i"}.get(str(attributes.get("_Unsigned")).lower())
    stored = np.dtype(f"{kind}{dtype.itemsize}") if kind and dtype.kind != "f" else dtype
    is_scaled = (scale, offset) != (1, 0)
    if not fills and not is_scaled and stored == dtype:
        return None
    meant = dtype if dtype.kind == "f" and not is_scaled else np.dtype(float)
    return Packing(meant, stored, fills, scale, offset)


def _number(value: Any) -> float:
    # JSON has no NaN, so xarray writes a fill value as the base 64 of a double.
    if isinstance(value, str) and value.endswith("="):
        return float(struct.unpack("<d", base64.b64decode(value))[0])
    return float(value)
