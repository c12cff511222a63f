"""NetCDF files, and Zarr groups with named dimensions, through xarray, which is an extra."""

import re
import warnings
from contextlib import suppress
from functools import partial
from typing import Any

from georce.errors import GeorceError, InputError
from georce.storage import files
from georce.storage.readers.inputs import InputFile

_ADVICE = "Install georce-fm[netcdf]."


def is_netcdf(start: bytes) -> bool:
    """Whether a file that begins so may be one. Version 4 is HDF5."""
    return bool(re.match(rb"\x89HDF|CDF[\x01\x02\x05]", start))


def open_dataset(file: InputFile) -> Any:
    """With its variables as Dask's arrays, which any worker can read a part of."""
    try:
        import xarray
    except ImportError:
        raise InputError(f"{file.name} is read through xarray. {_ADVICE}") from None
    place: Any = file.url
    if files.is_remote(file.url) and not file.is_zarr:
        files.filesystem(file.url)  # a missing back end gets its own advice
        import fsspec

        place = fsspec.open(file.url).open()
    try:
        with warnings.catch_warnings(action="ignore"):
            opened = partial(
                xarray.open_dataset, place, engine="zarr" if file.is_zarr else None, chunks="auto"
            )
            with suppress(ValueError):
                return opened()
            return opened(decode_times=False)  # another calendar's times stay numbers
    except GeorceError:
        raise
    except Exception as error:  # each back end has its own
        if isinstance(error, ImportError) or "dependencies may not be installed" in str(error):
            raise InputError(f"{file.name} is an HDF5 or NetCDF file. {_ADVICE}") from None
        cause = str(error).splitlines()[0].rstrip(".")
        if file.is_zarr:
            raise InputError(
                files.redact(f"xarray cannot read {file.name}: {cause}. Give axis instead of dim.")
            ) from None
        raise InputError(
            f"{file.name} is an HDF5 or NetCDF file that xarray cannot read ({cause:.200}). If it "
            "is whole, load it with h5py, and save an array with a point in each row by numpy.save."
        ) from None
