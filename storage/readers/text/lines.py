"""The lines of a text file, for formats that are no table."""

from collections.abc import Iterator

from georce.errors import InputError
from georce.storage.limits import MAX_LINE_BYTES
from georce.storage.readers.streams import Stream
from georce.storage.readers.text.decoding import ascii_compatible

# Enough for any header, in one read.
PART_BYTES = 2**18


def lines_of(stream: Stream, encoding: str | None, name: str) -> Iterator[bytes]:
    """With any line ending, and in an encoding in which ASCII is itself."""
    rest, number = b"", 1
    for part in ascii_compatible(stream.content, PART_BYTES, encoding, name):
        *whole, rest = (rest + part).splitlines(keepends=True) or [b""]
        yield from (line.rstrip(b"\r\n") for line in whole)
        number += len(whole)
        if len(rest) > MAX_LINE_BYTES:
            raise InputError(
                f"{name}, line {number} is longer than {MAX_LINE_BYTES // 2**20} MiB, "
                "which is the limit. Each line must be one point."
            )
    if rest:
        yield rest.rstrip(b"\r\n")
