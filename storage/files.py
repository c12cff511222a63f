"""Files by local path or URL. Local paths never load fsspec, and no message holds a credential."""

import errno
import hashlib
import os
import re
import shutil
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO, Any, cast

from georce.errors import GeorceError
from georce.storage import remote
from georce.storage.redaction import redact as redact

_SCHEME = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+(::|://)")
# The metadata files that make a folder a Zarr array or group.
ZARR_MARKS = ("zarr.json", ".zarray", ".zgroup")


def is_remote(url: str) -> bool:
    """Whether `url` needs more than this machine's file system."""
    return bool(_SCHEME.match(url)) and not url.startswith("file://")


def local_path(url: str) -> Path:
    """The path that a local `url` names."""
    return Path(url.removeprefix("file://")).expanduser()


def absolute(url: str) -> str:
    """A name for `url` that holds in any working folder."""
    return url.rstrip("/") if is_remote(url) else os.path.abspath(local_path(url))  # noqa: PTH100


def join(url: str, *names: str) -> str:
    """The place of `names` under the folder `url`."""
    folder, mark, query = url.partition("?") if is_remote(url) else (url, "", "")
    return "/".join([folder.rstrip("/") if url else ".", *names]) + mark + query


def basename(url: str) -> str:
    """The last part of the path in `url`."""
    return (url.partition("?")[0] if is_remote(url) else url).rstrip("/").rpartition("/")[2]


def filesystem(url: str) -> tuple[Any, str]:
    """The fsspec file system of `url`, which retries what may pass, and the path there."""
    system = remote.FileSystem(url)
    return system, system.path


@contextmanager
def explained(action: str, url: str) -> Iterator[None]:
    """Turn a storage failure into a `GeorceError`. A missing file that is read stays as it is."""
    try:
        yield
    except GeorceError:
        raise
    except Exception as error:
        # Remote back ends raise their own classes, with the whole URL in the text.
        if not isinstance(error, OSError) and not is_remote(url):
            raise
        if action == "read" and isinstance(error, FileNotFoundError | NotADirectoryError):
            raise FileNotFoundError(errno.ENOENT, "No such file", redact(url)) from None
        if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT):
            cause = "the disk is full. Free some space, or choose another place, and try again"
        elif is_remote(url):
            cause = f"{str(error).rstrip('.')}. Check the address, the network and the credentials"
        else:
            cause = f"{getattr(error, 'strerror', None) or error}. Check the path and its rights"
        raise GeorceError(redact(f"Cannot {action} {url}: {cause}.")) from None


def exists(url: str) -> bool:
    """Whether there is a file or folder at `url`."""
    with explained("reach", url):
        if not is_remote(url):
            return local_path(url).exists()
        system, path = filesystem(url)
        return bool(system.exists(path))


def is_folder(url: str) -> bool:
    """Whether `url` is a folder."""
    with explained("reach", url):
        if not is_remote(url):
            return local_path(url).is_dir()
        if remote.is_web(url):  # any page may look like a listing, so only a Zarr folder counts
            return any(remote.holds_json(join(url, mark)) for mark in ZARR_MARKS)
        system, path = filesystem(url)
        return bool(system.isdir(path))


def listdir(url: str) -> list[str]:
    """The sorted names in a folder; none if it is not there."""
    with explained("list", url), suppress(FileNotFoundError):
        if not is_remote(url):
            return sorted(entry.name for entry in local_path(url).iterdir())
        system, path = filesystem(url)
        entries = {entry.rstrip("/") for entry in system.ls(path, detail=False)}
        return sorted(basename(entry) for entry in entries - {path.rstrip("/")})
    return []


def sizes(url: str) -> dict[str, int]:
    """The size of each file in a folder; none if it is not there."""
    with explained("list", url), suppress(FileNotFoundError):
        if not is_remote(url):
            return {entry.name: entry.stat().st_size for entry in local_path(url).iterdir()}
        system, path = filesystem(url)
        return {basename(entry["name"]): entry["size"] for entry in system.ls(path, detail=True)}
    return {}


def makedirs(url: str) -> None:
    """Make a folder and its parents. Object stores have no folders, and no bucket is made."""
    with explained("create", url):
        if not is_remote(url):
            local_path(url).mkdir(parents=True, exist_ok=True)
            return
        system, path = filesystem(url)
        if system.has_folders:
            system.makedirs(path, exist_ok=True)


def remove(url: str) -> None:
    """Delete a file, or a folder with all that it holds, if it is there."""
    with explained("remove", url), suppress(FileNotFoundError):
        if is_remote(url):
            system, path = filesystem(url)
            system.rm(path, recursive=True)
        elif (place := local_path(url)).is_dir() and not place.is_symlink():
            shutil.rmtree(place)
        else:
            place.unlink()


def remove_drafts(url: str) -> None:
    """Delete what killed processes have left of their `write_atomic` in a folder."""
    for name in [] if is_remote(url) else listdir(url):
        if name.startswith(".") and name.endswith(".tmp"):
            remove(join(url, name))


def open_binary(url: str) -> IO[bytes]:
    """A seekable stream of the file's bytes. A missing file raises `FileNotFoundError`."""
    with explained("read", url):
        if not is_remote(url):
            return local_path(url).open("rb")
        return cast(IO[bytes], remote.Stream(url))


def read_bytes(url: str) -> bytes:
    """A whole file. A missing file raises `FileNotFoundError`."""
    with explained("read", url):
        if not is_remote(url):
            return local_path(url).read_bytes()
        system, path = filesystem(url)
        return system.cat_file(path)


def read_range(url: str, start: int, stop: int) -> bytes:
    """Part of a file, which is short if the file is. A missing file raises `FileNotFoundError`."""
    with explained("read", url):
        if is_remote(url):
            system, path = filesystem(url)
            return system.cat_file(path, start=start, end=stop)
        with local_path(url).open("rb") as file:
            file.seek(start)
            return file.read(max(min(stop, os.fstat(file.fileno()).st_size) - start, 0))


def write_bytes(url: str, data: bytes) -> None:
    """Write a file in a folder that exists, with no promise about a crash."""
    with explained("write", url):
        if is_remote(url):
            system, path = filesystem(url)
            system.pipe_file(path, data)
        else:
            local_path(url).write_bytes(data)


def write_atomic(url: str, data: bytes | Sequence[Any], is_durable: bool = True) -> None:
    """Write a file so that a crash leaves either all of it or what was there before.

    `data` may be in parts. Unless it `is_durable`, only a crash of the process is allowed for.
    """
    parts: Sequence[Any] = [data] if isinstance(data, bytes) else data
    if is_remote(url):  # an object appears whole or not at all
        makedirs(url.partition("?")[0].rpartition("/")[0])
        write_bytes(url, b"".join(parts))
        return
    with drafted(url, is_durable) as draft, draft.open("wb") as file:
        file.writelines(parts)


@contextmanager
def drafted(url: str, is_durable: bool = True) -> Iterator[Path]:
    """A local file to write, which then becomes `url` in one step. It may be larger than memory."""
    with explained("write", url):
        if is_remote(url):
            with TemporaryDirectory(prefix="georce-") as scratch:
                yield (draft := Path(scratch, "draft"))
                system, place = filesystem(url)
                system.put_file(str(draft), place)
            return
        path = local_path(url)
        draft = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.tmp")
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield draft
            if is_durable:
                flush(draft)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
        if is_durable:
            flush(path.parent)


def version_of(url: str) -> str | None:
    """What tells a small file from its other versions, for `write_if`; None if it is absent."""
    with suppress(FileNotFoundError), explained("read", url):
        if not remote.is_s3(url):
            return hashlib.sha256(read_bytes(url)).hexdigest()
        system, path = filesystem(url)
        return str(system.info(path)["ETag"])
    return None


def write_if(url: str, data: bytes, version: str | None) -> bool:
    """Write a file if it is still that `version`, or still absent. Tells whether it holds `data`.

    Where the store has conditional writes, as S3 has, the test and the write are one step.
    """
    is_refused = False
    with explained("write", url):
        system, path = filesystem(url)
        try:
            if version is None:
                system.pipe_file(path, data, mode="create")
                return True
            if remote.is_s3(url):
                system.pipe_file(path, data, IfMatch=version)
                return True
        except OSError as error:
            # s3fs gives EINVAL for a condition that fails, and ENOSYS for one that is unknown.
            is_refused = isinstance(error, FileExistsError) or error.errno == errno.EINVAL
            if not is_refused and error.errno != errno.ENOSYS:
                raise
    if not is_refused and version_of(url) == version:
        write_atomic(url, data)
        return True
    with suppress(FileNotFoundError):
        return read_bytes(url) == data  # a retry may have met its own first attempt
    return False


def flush(path: Path) -> None:
    """Wait until a local file, or a folder's list of names, is on the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        # Some network file systems cannot flush a folder.
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):
            raise
    finally:
        os.close(descriptor)
