"""Which files the user's paths, globs and folders stand for."""

import glob
import hashlib
import os
import re
import stat
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from fnmatch import fnmatchcase
from functools import cached_property
from typing import Any
from urllib.parse import unquote

from georce.errors import GeorceError, InputError
from georce.storage import files, remote
from georce.storage.readers.table_folders import kind_of_table, refusal, table_around
from georce.storage.rows.columns import listing
from georce.storage.source import WARNING
from georce.storage.store.versions import restore

# A folder stands for its files of the first of these kinds that it has.
_FOLDER_KINDS = [
    re.compile(rf"\.({suffixes})(\.(gz|bz2|xz|zst|lz4|zip))?$", re.IGNORECASE)
    for suffixes in (
        "parquet|parq|pq|arrows?|feather|ipc",
        "np[yz]",
        "csv|tsv|tab",
        "txt|dat",
        "tps|ang|ctf",
    )
]
_VERSION_KEYS = ("ETag", "etag", "md5Hash", "generation", "LastModified", "mtime", "created")
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"
_THIS_PROCESS = os.urandom(8).hex()


@dataclass(frozen=True)
class InputFile:
    """One file, or one Zarr folder."""

    url: str
    size: int
    stamp: str  # changes whenever the content may have; empty for a Zarr folder
    is_zarr: bool = False
    partition: dict[str, str] = field(default_factory=dict)  # from folders named key=value

    @property
    def name(self) -> str:
        return files.redact(self.url)

    def is_unchanged(self) -> bool:
        """Whether this process finds it as the one that made its stamp did."""
        if self.is_zarr:
            return files.exists(self.url)
        with suppress(OSError, GeorceError):
            return _describe(self.url).stamp == self.stamp
        return False

    @property
    def keys(self) -> tuple[str, ...]:
        """All folders named key=value above the file, which are part of its content."""
        return tuple(part for part in self.name.partition("?")[0].split("/")[:-1] if "=" in part)


@dataclass(frozen=True)
class Inputs:
    """The files to read, in order, and the paths that named them."""

    paths: list[str]
    files: list[InputFile]
    notes: list[str]

    @property
    def name(self) -> str:
        return files.redact(listing(self.paths))

    @cached_property
    def stamps(self) -> dict[str, str]:
        """What tells each file from a later version of itself. A Zarr folder must be listed."""
        return {file.name: file.stamp or _stamp_of_folder(file.url) for file in self.files}

    def require_unchanged(self) -> None:
        """Refuse files that are no longer as they were when their stamps were taken."""
        if find_inputs(self.paths).stamps != self.stamps:
            raise InputError(
                f"{self.name} changed while it was being read. Try again once it is complete."
            )


def _stamp_of_folder(url: str) -> str:
    if remote.is_web(url):  # a web server lists nothing
        return _THIS_PROCESS
    with files.explained("reach", url):
        held = sorted(_walk(url).items())
        stamps = [(path, _describe(files.join(url, path), facts).stamp) for path, facts in held]
    return hashlib.sha256(repr(stamps).encode()).hexdigest()


def find_inputs(paths: Sequence[str]) -> Inputs:
    """Expand `paths` in order. The files of a glob or folder go by name, 2 before 10."""
    given = [paths] if isinstance(paths, str | os.PathLike) else paths
    if not given or not all(map(os.fspath, given)):
        raise InputError("No data was given. Name a file, a glob, a folder or a store.")
    inputs = Inputs([files.absolute(os.fspath(path)) for path in given], [], [])
    named_files = []
    for path in inputs.paths:
        with files.explained("reach", path):
            if glob.has_magic(path) and not path.startswith("http") and not files.exists(path):
                # Folders named key=value count from where the user's own words end.
                root = re.split(r"[*?\[]", path)[0].rpartition("/")[0]
                matches = _matches(path, root, inputs.notes)
            else:
                root, matches = path, [path]
            for match in matches:
                found = _expand(match, inputs.notes)
                inputs.files.extend(_with_partition(file, root) for file in found)
            named_files += [path] * (found[0].url == path and not path.startswith("http"))
    if len(named_files) > 1:
        inputs.notes.extend(_on_stale_files(named_files))
    seen: dict[tuple[str, tuple[str, ...]], InputFile] = {}
    for file in inputs.files:
        place = file.url if files.is_remote(file.url) else os.path.realpath(file.url)
        if (first := seen.setdefault((place, file.keys), file)) is not file:
            how = "named twice" if first.url == file.url else f"the same file as {first.name}"
            raise InputError(f"{file.name} is {how}, and would count twice. Name it once.")
    return inputs


def _in_natural_order(urls: Any) -> list[str]:
    return sorted(urls, key=lambda url: (re.sub(r"\d+", lambda run: run[0].zfill(24), url), url))


def _is_hidden(relative: str) -> bool:
    """Whether a path is a tool's own, such as _SUCCESS or .part-0.crc."""
    return any(part.startswith((".", "_")) and "=" not in part for part in relative.split("/"))


def _on_stale_files(urls: list[str]) -> list[str]:
    """Files named one by one are read, but a shell may have made the list from a glob."""
    folders = [url.rpartition("/")[0] for url in urls]
    unfinished = [folder for folder in folders if "/_temporary/" in f"{folder}/"]
    if table := table_around(folders):
        cause = f"{table[0]} is {table[1]} table, whose files may hold deleted rows"
    elif 0 < len(unfinished) < len(folders):
        cause = f"{unfinished[0]} holds the files of an unfinished job"
    else:
        return []
    return [files.redact(f"{WARNING}{cause}. All that were named are read.")]


def _matches(pattern: str, root: str, notes: list[str]) -> list[str]:
    """What a pattern matches, less the hidden files and folders that it does not spell out."""
    if files.is_remote(pattern):
        system, path = files.filesystem(pattern)
        found = [system.unstrip_protocol(match) for match in system.glob(path)]
    else:
        found = glob.glob(pattern, recursive=True)  # noqa: PTH207 (the pattern is absolute)
    asked = [part for part in pattern[len(root) :].split("/") if _is_hidden(part)]

    def is_stray(match: str) -> bool:
        hidden = filter(_is_hidden, match[len(root) :].split("/"))
        return not all(any(fnmatchcase(part, each) for each in asked) for part in hidden)

    folders = {match.rpartition("/")[0] for match in found}
    if table := table_around([root, *sorted(folders)]):
        raise refusal(*table)
    found = [match for match in found if not is_stray(match)]
    if left_out := sorted(folder[len(root) + 1 :] for folder in folders if is_stray(folder)):
        notes.append(f"Folders not read: {listing(left_out)}.")
    if pattern.endswith("**"):
        found = [match for match in found if not files.is_folder(match)]
    if not found:
        raise InputError(f"No file matches {files.redact(pattern)}. Check the pattern.")
    return _in_natural_order(found)


def _expand(url: str, notes: list[str]) -> list[InputFile]:
    restore(url)
    name = files.redact(url)
    if not files.is_folder(url):
        try:
            return [_describe(url)]
        except (FileNotFoundError, NotADirectoryError):
            if url.startswith("http") and files.exists(files.join(url, files.ZARR_MARKS[0])):
                return [InputFile(url, 1, "", is_zarr=True)]
            raise InputError(f"{name} does not exist. {_nearest(url)}") from None
    if any(files.exists(files.join(url, mark)) for mark in files.ZARR_MARKS):
        return [InputFile(url, 1, "", is_zarr=True)]
    held = _walk(url)
    kind = kind_of_table(held)
    if table := (url, kind) if kind else table_around([url]):
        raise refusal(*table)
    if any(path.startswith("points/c.") for path in held):
        raise InputError(f"The store {name} is unfinished: it has no zarr.json. Make it again.")
    visible = _in_natural_order(path for path in held if not _is_hidden(path))
    kinds = ([path for path in visible if kind.search(path)] for kind in _FOLDER_KINDS)
    chosen = next(filter(None, kinds), [p for p in visible if "." not in files.basename(p)])
    if not chosen:
        raise InputError(f"The folder {name} holds no Parquet, Arrow, NumPy or text file.")
    if left_out := _in_natural_order(set(visible) - set(chosen)):
        notes.append(f"Files not read: {listing(left_out)}.")
    return [_describe(files.join(url, path), held[path]) for path in chosen]


def _walk(url: str) -> dict[str, dict[str, Any] | None]:
    """The files under a folder, by relative path, with what a remote listing says of them."""
    if files.is_remote(url):
        system, root = files.filesystem(url)
        found = system.find(root, detail=True).items()
        return {path[len(root) :].lstrip("/"): facts for path, facts in found if path[-1] != "/"}

    def refuse(error: OSError) -> None:
        raise error

    return {
        os.path.relpath(f"{folder}/{name}", url): None
        for folder, _, names in os.walk(url, onerror=refuse, followlinks=True)
        for name in names
    }


def _describe(url: str, facts: dict[str, Any] | None = None) -> InputFile:
    if files.is_remote(url):
        system, path = files.filesystem(url)
        facts = facts or system.info(path)
        size = facts.get("size") or 0
        # With no mark of its version, a file must be taken to have changed.
        version = next((facts[key] for key in _VERSION_KEYS if facts.get(key)), None)
        return InputFile(url, size, f"{size} {version or _THIS_PROCESS}")
    status = files.local_path(url).stat()
    if not stat.S_ISREG(status.st_mode):
        raise InputError(f"{url} is a pipe or a device, which reads only once. Save it to a file.")
    stamp = f"{status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}"
    return InputFile(url, status.st_size, stamp)


def _with_partition(file: InputFile, root: str) -> InputFile:
    folders = file.url[len(root) :].split("/")[:-1]
    pairs = [unquote(folder).split("=", 1) for folder in folders if "=" in folder]
    values = {key: "" if value == _NULL_PARTITION else value for key, value in pairs}
    return replace(file, partition=values)


def _nearest(url: str) -> str:
    if not files.is_remote(url) and (folder := files.local_path(url).parent).is_dir():
        for name in get_close_matches(files.basename(url), files.listdir(str(folder)), 1, 0.8):
            return f"Did you mean {name!r}?"
    return "Check the path."
