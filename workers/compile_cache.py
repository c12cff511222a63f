"""Compiled code kept on disk, safe against concurrent writers, torn files and read-only folders.

JAX's own store writes in place and never replaces an entry, so one interrupted write would cost
a warning and a compile in every later run. This is the only module that uses JAX's private ones.
"""

import hashlib
import os
import platform
import tempfile
from contextlib import suppress
from pathlib import Path

# Some thousands of kernels. The least recently used go first.
MAX_BYTES = 2**30

_DIGEST_BYTES = hashlib.sha256().digest_size


class CompileCache:
    """The `get` and `put` that JAX asks of a cache. Any failure is only a miss."""

    def __init__(self, folder: Path, max_bytes: int = MAX_BYTES) -> None:
        self._path = folder  # JAX reads this name
        self._max_bytes = max_bytes
        self._pruned = False

    def get(self, key: str) -> bytes | None:
        entry = self._entry(key)
        try:
            stored = entry.read_bytes()
        except OSError:
            return None
        digest, value = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
        if hashlib.sha256(value).digest() != digest:
            return None
        with suppress(OSError):
            os.utime(entry)
        return value

    def put(self, key: str, value: bytes) -> None:
        with suppress(OSError):
            self._prune_once()
            handle, draft = tempfile.mkstemp(dir=self._path, suffix=".draft")
            try:
                with os.fdopen(handle, "wb") as file:
                    file.write(hashlib.sha256(value).digest() + value)
                Path(draft).replace(self._entry(key))
            finally:
                Path(draft).unlink(missing_ok=True)

    def _entry(self, key: str) -> Path:
        # Keys hold the names of users' functions, which need not be valid file names.
        return self._path / hashlib.sha256(key.encode()).hexdigest()

    def _prune_once(self) -> None:
        if self._pruned:
            return
        self._pruned = True
        entries = [(path.stat(), path) for path in self._path.iterdir()]
        kept = 0
        for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
            kept += status.st_size
            if kept > self._max_bytes:
                path.unlink(missing_ok=True)


def install() -> None:
    """Make JAX keep all that it compiles in the cache, if there is a safe folder for it."""
    import jax
    from jax._src import compilation_cache

    if (folder := _prepare_folder()) is None:
        return
    cache = CompileCache(folder)
    # JAX has no public way to bring one's own store. Every release that pyproject.toml admits
    # opens it through this function, and `make test-newest` tries the latest.
    vars(compilation_cache)["get_file_cache"] = lambda path: (cache, path)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    # A run compiles dozens of small functions, and together they are most of its start.
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # XLA's own GPU caches would write into the folder without these safeguards.
    jax.config.update("jax_persistent_cache_enable_xla_caches", "none")


def _prepare_folder() -> Path | None:
    try:
        if chosen := os.environ.get("GEORCE_CACHE_DIR"):
            root = Path(chosen).expanduser()
        else:
            root = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "georce"
        folder = root.absolute() / f"compiled-{_processor_digest()}"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):  # RuntimeError: the user has no home
        return None
    # Entries are machine code, so whoever can write them can run anything as this user.
    is_private = status.st_uid in (os.getuid(), 0) and not status.st_mode & 0o022
    return folder if is_private else None


def _processor_digest() -> str:
    """Tells apart nodes that share a home folder but cannot run each other's machine code."""
    description = platform.machine()
    with suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        description += next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return hashlib.sha256(description.encode()).hexdigest()[:12]
