"""Numbered checkpoints: .npz files that hold a JSON header, arrays, and a digest of both."""

import hashlib
import io
import json
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from georce.errors import require_known_format
from georce.storage import files

FORMAT_VERSION = 4

_NAME = re.compile(r"(\d{8,})\.npz")


class Checkpoint(NamedTuple):
    """A JSON object, and numeric arrays by name."""

    header: dict[str, Any]
    arrays: Mapping[str, np.ndarray]
    version: int = FORMAT_VERSION


class Checkpoints:
    """The checkpoints in one folder, local or remote. The two newest sound ones are kept."""

    def __init__(self, folder: str) -> None:
        self._folder = folder
        self._sound: int | None = None  # the newest that this process wrote or verified

    def save(self, checkpoint: Checkpoint) -> None:
        """Add a checkpoint. Older ones are removed only once it is safely stored."""
        earlier = self._numbers()
        number = max(earlier, default=0) + 1
        files.write_atomic(self._url(number), _encode(checkpoint))
        fallback = max(earlier, default=None) if self._sound is None else self._sound
        self._sound = number
        for old in earlier:
            if old != fallback:
                files.remove(self._url(old))

    def latest(self, notify: Callable[[str], None]) -> Checkpoint | None:
        """The newest sound checkpoint. `notify` hears of each damaged one that is passed over."""
        for number in reversed(self._numbers()):
            place = files.redact(self._url(number))
            checkpoint = _decode(files.read_bytes(self._url(number)), place)
            if checkpoint is not None:
                self._sound = number
                return checkpoint
            notify(f"The checkpoint {place} is damaged, so the run goes on from an earlier point.")
        return None

    def _numbers(self) -> list[int]:
        names = files.listdir(self._folder)
        return sorted(int(match[1]) for name in names if (match := _NAME.fullmatch(name)))

    def _url(self, number: int) -> str:
        return files.join(self._folder, f"{number:08d}.npz")


def _encode(checkpoint: Checkpoint) -> bytes:
    header = json.dumps({"format_version": checkpoint.version, **checkpoint.header}).encode()
    members: dict[str, Any] = {name: np.asarray(array) for name, array in checkpoint.arrays.items()}
    members["header"] = np.frombuffer(header, np.uint8)
    members["sha256"] = np.frombuffer(_digest(members), np.uint8)
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **members)
    return buffer.getvalue()


def _decode(content: bytes, place: str) -> Checkpoint | None:
    try:
        with np.load(io.BytesIO(content), allow_pickle=False) as archive:
            members = dict(archive)
        header = json.loads(members["header"].tobytes())
        version = int(header.pop("format_version"))
    except MemoryError:
        raise
    except Exception:  # damage surfaces as almost any error of zipfile, NumPy or json
        return None
    require_known_format(version, FORMAT_VERSION, f"The checkpoint {place}")
    recorded = members.pop("sha256", None)
    if recorded is None or recorded.tobytes() != _digest(members):
        return None
    del members["header"]
    return Checkpoint(header, members, version)


def _digest(members: Mapping[str, np.ndarray]) -> bytes:
    digest = hashlib.sha256()
    for name, array in sorted(members.items()):
        digest.update(json.dumps([name, array.dtype.str, array.shape]).encode())
        digest.update(array.tobytes())
    return digest.digest()
