"""Telling a file's format from its first bytes, and choosing its reader."""

import re
from itertools import islice

from georce.errors import InputError
from georce.storage.options import ReadOptions
from georce.storage.readers.inputs import InputFile
from georce.storage.readers.streams import SIGNATURE_BYTES, unpacked
from georce.storage.rows.raw import NoRowsError, Reader
from georce.storage.source import Expectation

# An .ang header lists each phase's reflectors, a line each.
MAP_HEADER_LINES = 5000

_UNREAD = [
    (rb"\x80[\x02-\x05]", "a pickle, which could run code and is never opened. Save it as .npy"),
    (rb"\xd0\xcf\x11\xe0", "an Excel workbook. Save the sheet as CSV"),
    (rb"\x89HDF|CDF[\x01\x02\x05]", "an HDF5 or NetCDF file. Save the array as .npy or Zarr"),
    (rb"MATLAB \d", "a MATLAB file. Save the array as CSV or Parquet"),
    (rb"SQLite format", "an SQLite database. Export the table as CSV or Parquet"),
    (rb"(?s).{257}ustar[\0 ]|7z\xbc\xaf|Rar!\x1a", "an archive. Unpack it first"),
    (rb'\s*(\{\s*"|\[\s*[\[{])', "JSON. Save the points as CSV or Parquet"),
    (rb"(?i)\s*<(\?xml|!doctype|html)", "XML or a web page. Save the points as CSV or Parquet"),
    (rb"version https://git-lfs", "a Git LFS pointer. Fetch the file with git lfs pull"),
]


def open_reader(file: InputFile, options: ReadOptions, expect: Expectation) -> Reader:
    """The reader of one file, which has seen enough of it to know its schema."""
    if file.is_zarr:
        from georce.storage.readers.arrays import read_arrays
        from georce.storage.readers.zarr_arrays import open_zarr

        return read_arrays(file.name, open_zarr(file.url, options), options, expect)
    with unpacked(file) as stream:
        start = stream.content.read(SIGNATURE_BYTES)
    if not start:
        raise NoRowsError(file.name)
    if start.startswith((b"\x93NUMPY", b"PK\x03\x04", b"PK\x05\x06")):
        from georce.storage.readers.numpy_files import NumpyReader

        return NumpyReader(file, options, expect)
    if re.match(rb"PAR1[\0-\x1f]|ARROW1\0|FEA1\0|\xff\xff\xff\xff", start):
        from georce.storage.readers.arrow_files import ArrowFileReader

        return ArrowFileReader(file, options, expect)
    for signature, verdict in _UNREAD:
        if re.match(signature, start) and not options.skip_rows:
            raise InputError(f"{file.name} is {verdict}.")
    return _text_reader(file, options, expect)


def _text_reader(file: InputFile, options: ReadOptions, expect: Expectation) -> Reader:
    from georce.storage.readers.text import ebsd, tps
    from georce.storage.readers.text.lines import lines_of
    from georce.storage.readers.text.reader import TextReader

    # Columns that the user names are read as they are, also in an orientation map.
    may_be_map = expect.manifold == "rotation" and options.columns is None
    with unpacked(file) as stream:
        lines = lines_of(stream, options.encoding, file.name)
        head = list(islice(lines, MAP_HEADER_LINES if may_be_map else 3))
    if tps.is_tps(head):
        return tps.TpsReader(file, options)
    if may_be_map and (layout := ebsd.layout_of(head, file.name)):
        return ebsd.EbsdReader(file, options, expect, layout)
    return TextReader(file, options, expect)
