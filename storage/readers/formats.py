"""Telling a file's format from its first bytes, and choosing its reader."""

import re
from itertools import chain, islice

from georce.storage.options import ReadOptions
from georce.storage.readers import netcdf
from georce.storage.readers.inputs import InputFile
from georce.storage.readers.streams import SIGNATURE_BYTES, unpacked
from georce.storage.readers.unread import refuse_unread
from georce.storage.rows.raw import Heading, NoRowsError, Reader
from georce.storage.source import Expectation

# An .ang header lists each phase's reflectors, a line each.
MAP_HEADER_LINES = 5000


def open_reader(
    file: InputFile, options: ReadOptions, expect: Expectation, heading: Heading | None = None
) -> Reader:
    """The reader of one file, which has seen enough of it to know its schema.

    Text without a header takes `heading`, if that has as many columns.
    """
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
    if netcdf.is_netcdf(start):
        from georce.storage.readers.arrays import read_arrays
        from georce.storage.readers.objects import named_arrays

        arrays = named_arrays(netcdf.open_dataset(file), file.name, options, expect)
        return read_arrays(file.name, arrays, options, expect)
    if not options.skip_rows:
        refuse_unread(file.name, start)
    return _text_reader(file, options, expect, heading)


def _text_reader(
    file: InputFile, options: ReadOptions, expect: Expectation, heading: Heading | None
) -> Reader:
    from georce.storage.readers.text import ebsd, tps
    from georce.storage.readers.text.lines import lines_of
    from georce.storage.readers.text.reader import TextReader

    # Columns that the user names are read as they are, also in an orientation map.
    may_be_map = expect.manifold == "rotation" and options.columns is None
    with unpacked(file) as stream:
        lines = lines_of(stream, options.encoding, file.name)
        head = list(islice(lines, MAP_HEADER_LINES if may_be_map else 3))
        is_tps = tps.is_tps(chain(head, lines))
    if is_tps:
        return tps.TpsReader(file, options, expect)
    if may_be_map and (layout := ebsd.layout_of(head, file.name)):
        return ebsd.EbsdReader(file, options, expect, layout)
    return TextReader(file, options, expect, heading)
