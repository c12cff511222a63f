"""How to read a user's file: the `data` section of a configuration, less its path."""

import codecs
import math
from numbers import Real
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, field_validator

_DELIMITER_NAMES = {
    "tab": "\t",
    "\\t": "\t",
    "space": " ",
    "whitespace": " ",
    "comma": ",",
    "semicolon": ";",
    "pipe": "|",
}


def _code(value: Any) -> float | str:
    """A finite number; or else a word, which is missing whether it is listed or not."""
    if isinstance(value, bool) or not isinstance(value, str | Real):
        raise ValueError(f"give numbers, as in [999, -99.9], not {value!r}")
    try:
        number = float(value.replace("−", "-") if isinstance(value, str) else value)
    except ValueError:
        if any(map(str.isdigit, str(value))):
            raise ValueError(f"write {value!r} as a plain number, such as -99.9") from None
        return str(value)
    return number if math.isfinite(number) else str(value)


class ReadOptions(BaseModel):
    """Which columns to read, and how. Whatever is None is worked out from the file."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    columns: tuple[int | str, ...] | None = Field(
        default=None,
        min_length=1,
        description="Coordinates: names, positions from 0, 2-9 or emb_*.",
    )
    weights: int | str | None = Field(default=None, description="The column of weights.")
    group_by: int | str | None = Field(default=None, description="The column of group labels.")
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

    @field_validator("columns", mode="before")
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
