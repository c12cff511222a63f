"""A file's bytes, unpacked if they are compressed. The content tells, never the name."""

import bz2
import gzip
import lzma
import re
import shutil
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import IO, Any

from georce.errors import GeorceError, InputError
from georce.storage import files
from georce.storage.readers.inputs import InputFile
from georce.storage.rows.columns import listing

# Enough of a file's start for every signature; tar's comes last.
SIGNATURE_BYTES = 512
_DAMAGE = (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError)


@dataclass(frozen=True)
class Stream:
    """`content` is read; `raw`, the file under it, says how far reading has come."""

    content: Any
    raw: IO[bytes]
    size: int

    def share(self) -> float | None:
        return min(1.0, self.raw.tell() / self.size) if self.size else None


@contextmanager
def unpacked(file: InputFile) -> Iterator[Stream]:
    """The content of a file, or of the one file in a zip archive. An .npz is left whole."""
    with damage_explained(file), ExitStack() as stack:
        raw = stack.enter_context(files.open_binary(file.url))
        start = raw.read(SIGNATURE_BYTES)
        raw.seek(0)
        content: Any = raw
        if start.startswith(b"\x1f\x8b"):
            content = gzip.GzipFile(fileobj=raw)
        elif re.match(rb"BZh[1-9](1AY&SY|\x17rE8P)", start):
            content = bz2.BZ2File(raw)
        elif start.startswith(b"\xfd7zXZ\0"):
            content = lzma.LZMAFile(raw)  # noqa: SIM115 (the stack closes it)
        elif codec := {b"\x28\xb5\x2f\xfd": "zstd", b"\x04\x22\x4d\x18": "lz4"}.get(start[:4]):
            import pyarrow

            content = pyarrow.CompressedInputStream(raw, codec)
        elif start.startswith(b"PK\x03\x04"):
            content = _only_member(zipfile.ZipFile(raw), file.name) or raw
            raw.seek(0)
        yield Stream(stack.enter_context(content), raw, file.size)


@contextmanager
def seekable(file: InputFile) -> Iterator[IO[bytes]]:
    """The content of a file, for formats that are not read from front to back."""
    with unpacked(file) as stream:
        if stream.content is stream.raw:
            yield stream.raw
        else:
            with spooled(stream.content) as copy:
                yield copy


@contextmanager
def spooled(content: IO[bytes]) -> Iterator[IO[bytes]]:
    """The rest of a stream, in a temporary file."""
    with tempfile.TemporaryFile() as copy:
        shutil.copyfileobj(content, copy)
        copy.seek(0)
        yield copy


@contextmanager
def damage_explained(file: InputFile) -> Iterator[None]:
    """Tell a file that cannot be understood from one that cannot be reached."""
    try:
        with files.explained("read", file.url):
            try:
                yield
            except Exception as error:
                from_arrow = type(error).__module__.startswith("pyarrow")
                # Decompressors and Arrow raise OSError too, but with no error number.
                unnumbered = type(error) in (OSError, gzip.BadGzipFile) and not error.args[1:]
                if not (from_arrow or unnumbered or isinstance(error, _DAMAGE)):
                    raise
                raise InputError(
                    f"{file.name} is damaged or cut short ({files.redact(str(error)).strip()}). "
                    "Copy or export it again."
                ) from None
    except FileNotFoundError:
        raise GeorceError(f"{file.name} vanished while it was being read.") from None


def _only_member(archive: zipfile.ZipFile, name: str) -> IO[bytes] | None:
    members = [
        member
        for member in archive.namelist()
        if not re.search(r"/$|^__MACOSX/|(^|/)(\.|readme|licen[cs]e)", member, re.IGNORECASE)
    ]
    if all(member.endswith(".npy") for member in members):
        return None
    if {"[Content_Types].xml", "mimetype"} & set(members):
        raise InputError(f"{name} is a spreadsheet or a document. Save the table as CSV.")
    if any(member.endswith(".pkl") for member in members):
        raise InputError(f"{name} holds a pickle, which is never opened. Save it as .npy.")
    if len(members) > 1:
        raise InputError(f"{name} holds several files: {listing(members)}. Unpack it first.")
    try:
        return archive.open(members[0])
    except RuntimeError as error:
        raise InputError(f"Cannot unpack {name}: {error}. Unpack it first.") from None
