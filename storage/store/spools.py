"""Spools: scratch files that pass arrays between workers, in sections that are read apart.

A spool is an index and the sections. The index has the start and the CRC-32C of each, and then the
end of the last. A section is the length of a JSON header, the header, and its arrays.
"""

import json
from collections.abc import Iterable, Sequence
from math import prod
from typing import Any

import google_crc32c
import numpy as np

from georce.storage import files
from georce.storage.store.chunks import DamageError

Section = tuple[Sequence[np.ndarray | None], Any]
"""Numeric arrays, and anything that JSON can hold."""

_WORD = np.dtype("<i8")


def write(url: str, sections: Iterable[Section], is_durable: bool = True) -> None:
    """All of it or nothing. Unless it `is_durable`, a crash of the machine may damage it."""
    content, index, end = [], [0], 0
    for arrays, note in sections:
        described = [None if each is None else (each.dtype.str, each.shape) for each in arrays]
        header = json.dumps([described, note]).encode()
        parts = [np.array(len(header), _WORD), np.frombuffer(header, np.uint8), *arrays]
        checksum = 0
        for part in (_octets(each) for each in parts if each is not None):
            for octets in (part, np.zeros(-len(part) % _WORD.itemsize, np.uint8)):
                checksum, end = google_crc32c.extend(checksum, octets), end + len(octets)
                content.append(octets.data)
        index += [checksum, end]
    words = np.array(index, _WORD)
    words[::2] += words.nbytes
    files.write_atomic(url, [words.data, *content], is_durable)


def read(url: str, number: int) -> Section:
    """One section, read-only. A missing file raises `FileNotFoundError`."""
    entry = files.read_range(url, 2 * number * _WORD.itemsize, (2 * number + 3) * _WORD.itemsize)
    begin, checksum, end = np.frombuffer(entry.ljust(3 * _WORD.itemsize), _WORD).tolist()
    is_sane = 0 < begin < end < 2**40
    octets = np.frombuffer(files.read_range(url, begin, end) if is_sane else b"", np.uint8)
    if not len(octets) or google_crc32c.value(octets) != checksum:
        raise DamageError(files.redact(url))
    start = _WORD.itemsize + int(octets[: _WORD.itemsize].view(_WORD)[0])
    described, note = json.loads(octets[_WORD.itemsize : start].tobytes())
    arrays: list[np.ndarray | None] = []
    for kind in described:
        start += -start % _WORD.itemsize
        arrays.append(
            kind and np.frombuffer(octets, kind[0], prod(kind[1]), start).reshape(kind[1])
        )
        start += 0 if arrays[-1] is None else arrays[-1].nbytes
    return arrays, note


def _octets(array: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(array).reshape(-1).view(np.uint8)
