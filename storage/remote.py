"""fsspec's file systems and streams, with every request retried through an outage."""

import io
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from georce.errors import InputError
from georce.storage import patience
from georce.storage.redaction import redact

# Room for the chunks that are read ahead, beside a batch's own. botocore's default is 10.
S3_CONNECTIONS = 64


class FileSystem:
    """The file system of a URL. It has fsspec's methods, each of which is patient."""

    def __init__(self, url: str) -> None:
        self.url = url
        system, self.path = _open_system(url, patience.SILENCE_SECONDS)
        self.has_folders = not system.async_impl
        self.unstrip_protocol = system.unstrip_protocol

    def __getattr__(self, method: str) -> Callable[..., Any]:
        return partial(self._call, method)

    def exists(self, path: str) -> bool:
        if not is_web(self.url):
            return bool(self._call("exists", path))
        from aiohttp import ClientResponseError

        try:  # unless it is strict, fsspec takes any failure for a missing file
            return bool(self._call("exists", path, strict=True))
        except ClientResponseError:  # some servers forbid what they do not have
            return False

    def _call(self, method: str, *arguments: Any, **keywords: Any) -> Any:
        def action(silence: float) -> Any:
            return getattr(_open_system(self.url, silence)[0], method)(*arguments, **keywords)

        return patience.current().attempt(self.url, action)


class Stream(io.RawIOBase):
    """A remote file for reading, which is opened again where a failure broke it off."""

    def __init__(self, url: str) -> None:
        self._url, self._position = url, 0
        self._file: Any = None
        self._do(lambda file: None)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        if whence == io.SEEK_END:
            offset += self._do(lambda file: file.seek(0, io.SEEK_END))
        self._position = offset + self._position * (whence == io.SEEK_CUR)
        return self._position

    def read(self, size: int | None = -1) -> bytes:
        def from_position(file: Any) -> bytes:
            if file.tell() != self._position:
                file.seek(self._position)
            return file.read(-1 if size is None else size)

        content: bytes = self._do(from_position)
        self._position += len(content)
        return content

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        content = self.read(len(view))
        view[: len(content)] = content
        return len(content)

    def close(self) -> None:
        self._drop()
        super().close()

    def _do(self, operation: Callable[[Any], Any]) -> Any:
        def action(silence: float) -> Any:
            system, path = _open_system(self._url, silence)
            try:
                self._file = self._file or system.open(path, "rb")
                try:
                    return operation(self._file)
                except ValueError:  # how fsspec says that a server sends only whole files
                    if not is_web(self._url):
                        raise
                self._drop()
                self._file = tempfile.TemporaryFile()  # noqa: SIM115 (`close` closes it)
                system.get_file(path, self._file)
                return operation(self._file)
            except BaseException:
                self._drop()
                raise

        return patience.current().attempt(self._url, action)

    def _drop(self) -> None:
        file, self._file = self._file, None
        if file is not None:
            with suppress(OSError):
                file.close()


def is_s3(url: str) -> bool:
    return url.startswith(("s3://", "s3a://"))


def is_web(url: str) -> bool:
    return url.startswith(("http://", "https://"))


def holds_json(url: str) -> bool:
    """Whether a web server has a JSON object at `url`, judged by the start of one answer.

    Some servers answer every address, with a page or with the file that its first part names.
    """
    from aiohttp import ClientResponseError

    def start(silence: float) -> bytes:
        system, path = _open_system(url, silence)
        with system.open(path, "rb", block_size=0, size=1) as stream:  # a size saves a HEAD
            return bytes(stream.read(64))

    try:
        return patience.current().attempt(url, start).lstrip().startswith(b"{")
    except (FileNotFoundError, ClientResponseError):
        return False


def _open_system(url: str, silence: float) -> tuple[Any, str]:
    """The file system, with nothing remembered, that drops a request after `silence` seconds."""
    import fsspec

    on_s3 = is_s3(url)
    try:
        options = _s3_options(silence) if on_s3 else _web_options(silence) if is_web(url) else {}
        system, path = fsspec.core.url_to_fs(url, **options)
    except (ImportError, ValueError) as error:
        remedy = " Run: pip install s3fs." if on_s3 else ""
        raise InputError(redact(f"Cannot open {url}: {error}.{remedy}")) from None
    if on_s3:
        system.retries = 1  # its own retries would hide a stall for minutes
    system.invalidate_cache()
    return system, path


def _s3_options(silence: float) -> dict[str, Any]:
    ours = {
        "connect_timeout": silence,
        "read_timeout": silence,
        "retries": {"total_max_attempts": 1},
        "max_pool_connections": S3_CONNECTIONS,
    }
    return {
        "config_kwargs": ours | _configured("s3", "config_kwargs"),
        "max_concurrency": 1,  # above 1, each GET is preceded by a HEAD
        "use_listings_cache": False,
    }


def _web_options(silence: float) -> dict[str, Any]:
    from aiohttp import ClientTimeout

    ours = {"timeout": ClientTimeout(total=None, sock_connect=silence, sock_read=silence)}
    theirs = _configured("http", "client_kwargs") | _configured("https", "client_kwargs")
    return {"client_kwargs": ours | theirs}


def _configured(protocol: str, option: str) -> dict[str, Any]:
    """What the user has set through fsspec's own files and variables."""
    from fsspec.config import conf

    found = conf.get(protocol, {}).get(option)
    return found if isinstance(found, dict) else {}
