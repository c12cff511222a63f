"""The cores and memory that this process may use, within its container's or its job's limits."""

import ctypes
import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

from georce.errors import GeorceError

# Python, Ray and JAX, before a worker holds any data.
LEAST_WORKER_BYTES = 600 * 2**20

_CGROUP = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


def require_posix() -> None:
    """Runs rest on file locks, process groups and signals, which Windows lacks."""
    if sys.platform == "win32":
        raise GeorceError(
            "georce runs on Linux and macOS, not on Windows itself. Install it under WSL 2."
        )


def usable_cores() -> int:
    """The cores that this process may keep busy."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [cores or 1, _slurm("CPUS_PER_TASK") or _slurm("CPUS_ON_NODE")]
    for group in _control_groups("cpu"):
        version_1 = _numbers(group / "cpu.cfs_quota_us") + _numbers(group / "cpu.cfs_period_us")
        match _numbers(group / "cpu.max") or version_1:
            case [quota, period]:
                limits.append(math.ceil(quota / period))
    return min(filter(None, limits))


def usable_memory() -> int:
    """The bytes that this process and its children may hold together."""
    megabytes = _slurm("MEM_PER_NODE") or _slurm("MEM_PER_CPU") * _slurm("CPUS_ON_NODE")
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), megabytes * 2**20]
    for group in _control_groups("memory"):
        limits += _numbers(group / "memory.max") + _numbers(group / "memory.limit_in_bytes")
    return min(filter(None, limits))


def workers_in(memory: float, bytes_per_worker: int) -> int:
    """How many workers fit in `memory` bytes, if each takes `bytes_per_worker` in all."""
    return int(memory // max(LEAST_WORKER_BYTES, bytes_per_worker))


def _control_groups(controller: str) -> Iterator[Path]:
    """This process's control groups, of either version, and their ancestors, whose limits bind."""
    yield from (_CGROUP, _CGROUP / controller)  # a container's own group is mounted as the root
    with suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own = PurePosixPath(path.lstrip("/"))
                yield from (_CGROUP / controllers / each for each in (own, *own.parents))


def _numbers(file: Path) -> list[int]:
    """The positive numbers in a file. No limit is written as "max" or -1."""
    try:
        return [int(word) for word in file.read_text().split() if word.isdecimal() and int(word)]
    except OSError:
        return []


def _slurm(name: str) -> int:
    """What Slurm has granted, or 0. Not every site enforces it with control groups."""
    text = os.environ.get(f"SLURM_{name}", "")
    return int(text) if text.isdecimal() else 0


def release_free_memory() -> None:
    """Hand back what glibc has kept of freed arrays. Arrow, with its own heap, cannot use it."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
