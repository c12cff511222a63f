"""How to read a user's file: the `data` section of a configuration, less its path."""

import codecs
import math
import re
from numbers import Integral, Real
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator

from georce.storage import conditions

_DELIMITER_NAMES = {
    "tab": "\t",
    "\\t": "\t",
    "space": " ",
    "whitespace": " ",
    "comma": ",",
    "semicolon": ";",
    "pipe": "|",
}


_TIME_UNITS = {
    name: names[-1]
    for names in (
        ("s", "sec", "second"),
        ("min", "minute"),
        ("h", "hour"),
        ("d", "day"),
        ("w", "week"),
        ("mo", "month"),
        ("q", "quarter"),
        ("y", "year"),
    )
    for name in names
}


# The keys that do not hold for new rows, which are not weighed, nor filtered as the old ones were.
OF_FITTING = {"weights", "where"}


def _code(value: Any) -> float | str:
    """A finite number; or else a word or a date, which is missing whether it is listed or not."""
    if isinstance(value, bool) or not isinstance(value, str | Real):
        raise ValueError(f"give numbers, as in [999, -99.9], not {value!r}")
    try:
        number = float(value.replace("−", "-") if isinstance(value, str) else value)
    except ValueError:
        if any(map(str.isdigit, str(value))) and not re.match(r"\d+[-/]\d+[-/]\d", str(value)):
            raise ValueError(f"write {value!r} as a plain number, such as -99.9") from None
        return str(value)
    return number if math.isfinite(number) else str(value)


class Key(BaseModel):
    """One of several columns to group by. With `every`, it holds times, which go in bins."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    column: int | str
    every: str | None = None

    @property
    def bin(self) -> tuple[int, str]:
        """How many of which unit, as `pyarrow.compute` names it."""
        match = re.fullmatch(r"([1-9]\d{0,5})? ?([a-z]+?)s?", (self.every or "").strip().lower())
        if not match or match[2] not in _TIME_UNITS:
            raise ValueError(
                f"every is {self.every!r}. Give a count and one of s, min, h, d, w, mo, q and y, "
                "such as 15min or 1d"
            )
        return int(match[1] or 1), _TIME_UNITS[match[2]]


class ReadOptions(BaseModel):
    """Which columns to read, and how. Whatever is None is worked out from the file."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    columns: tuple[int | str, ...] | None = Field(
        default=None,
        min_length=1,
        description="Coordinates: names, positions from 0, 2-9 or emb_*.",
    )
    weights: int | str | None = Field(default=None, description="The column of weights.")
    group_by: int | str | tuple[Key, ...] | None = Field(
        default=None, description="The column of group labels, or several."
    )
    where: str | None = Field(default=None, description="The condition that rows must meet.")
    keep: tuple[int | str, ...] | None = Field(
        default=None, description="Columns to carry into points.parquet."
    )
    axis: tuple[int, ...] | None = Field(
        default=None, min_length=1, description="The axes of an array to average along."
    )
    dim: tuple[str, ...] | None = Field(
        default=None, min_length=1, description="The same, by xarray's names."
    )
    on_invalid: Literal["error", "skip"] = Field(
        default="error", description="Stop at an invalid row, or skip and list it."
    )
    missing: tuple[float | str, ...] | None = Field(
        default=None, description="Values that mean missing, such as 999."
    )
    delimiter: str | None = Field(default=None, description="One character, or tab, or space.")
    decimal: Literal[".", ","] | None = Field(default=None, description="The decimal mark.")
    thousands: Literal[".", ","] | None = Field(
        default=None, description="The mark between thousands."
    )
    encoding: str | None = Field(default=None, description="The text encoding, such as cp1250.")
    header: bool | None = Field(default=None, description="Whether a line names the columns.")
    skip_rows: int = Field(
        default=0, ge=0, description="Lines to pass over at the top of a text file."
    )
    comment: str | None = Field(
        default=None, description="What starts a comment line; '' for nothing."
    )
    total_row: bool | None = Field(default=None, description="Whether the last line sums the rest.")
    array: str | None = Field(
        default=None, description="The array to read in an .npz or a Zarr group."
    )
    absent_chunks: Literal["error", "fill"] = Field(
        default="error", description="Whether a Zarr array may leave out chunks of its fill value."
    )

    @property
    def label(self) -> int | str | None:
        """The column to group by, if there is just one and it has no bins."""
        return None if isinstance(self.group_by, tuple) else self.group_by

    @property
    def keys(self) -> tuple[Key, ...]:
        """Otherwise, those to group by."""
        return self.group_by if isinstance(self.group_by, tuple) else ()

    @property
    def condition(self) -> conditions.Condition | None:
        return None if self.where is None else conditions.parse(self.where)

    @property
    def side(self) -> tuple[int | str, ...]:
        """The columns that readers give as they are: keys, those to keep, and those tested."""
        tested = conditions.columns_in(self.condition) if self.condition else []
        keys = (key.column for key in self.keys)
        return tuple(dict.fromkeys((*keys, *(self.keep or ()), *tested)))

    @property
    def is_along_axis(self) -> bool:
        return self.axis is not None or self.dim is not None

    @field_validator("group_by", mode="before")
    @classmethod
    def _as_keys(cls, value: Any) -> Any:
        if not isinstance(value, list | tuple | dict | Key):
            return value
        keys = []
        for each in value if isinstance(value, list | tuple) else [value]:
            try:
                keys.append(
                    Key.model_validate({"column": each} if isinstance(each, int | str) else each)
                )
            except ValidationError:
                raise ValueError(
                    "give a column, or a list such as [label, {column: time, every: 1d}]"
                ) from None
        bins = [key.bin for key in keys if key.every is not None]
        if len({key.column for key in keys}) < len(keys):
            raise ValueError("a column is there twice. Name it once")
        return tuple(keys) if bins or len(keys) > 1 else keys[0].column if keys else None

    @field_validator("where")
    @classmethod
    def _is_a_condition(cls, value: str | None) -> str | None:
        if value is not None:
            conditions.parse(value)
        return value

    @field_validator("axis", "dim", mode="before")
    @classmethod
    def _list_axes(cls, value: Any) -> Any:
        return [value] if isinstance(value, Integral | str) else value

    @field_validator("columns", "keep", mode="before")
    @classmethod
    def _split_columns(cls, value: Any) -> Any:
        if isinstance(value, str):
            return [name.strip() for name in value.split(",")]
        return [value] if isinstance(value, int) else value

    @field_validator("missing", mode="before")
    @classmethod
    def _list_codes(cls, value: Any) -> Any:
        value = value.tolist() if hasattr(value, "tolist") else value
        if isinstance(value, str):
            value = value.split(",")
        if isinstance(value, int | float):
            value = [value]
        return [_code(each) for each in value] if isinstance(value, list | tuple) else value

    @field_validator("delimiter")
    @classmethod
    def _one_character(cls, value: str | None) -> str | None:
        if value is None:
            return None
        value = _DELIMITER_NAMES.get(value.lower(), value)
        if len(value) != 1 or not value.isascii() or value in '"\r\n\0':
            raise ValueError(f"give one ASCII character, or tab, or space, not {value!r}")
        return value

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, value: str | None) -> str | None:
        if value is None:
            return None
        try:
            "".encode(value)
        except LookupError:
            raise ValueError(f"{value!r} is no text encoding; try utf-8 or cp1252") from None
        return codecs.lookup(value).name
