"""The cores and memory that this process may use, within its container's limits."""

import math
import os
from contextlib import suppress
from pathlib import Path

# Python, Ray and JAX, before a worker holds any data.
LEAST_WORKER_BYTES = 600 * 2**20

_CGROUP = Path("/sys/fs/cgroup")


def usable_cores() -> int:
    """The cores that this process may keep busy."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    cores = cores or 1
    with suppress(OSError, ValueError):  # no cgroup, or "max"
        quota, period = (_CGROUP / "cpu.max").read_text().split()
        return min(cores, math.ceil(int(quota) / int(period)))
    return cores


def usable_memory() -> int:
    """The bytes that this process and its children may hold together."""
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with suppress(OSError, ValueError):
        return min(memory, int((_CGROUP / "memory.max").read_text()))
    return memory


def workers_in(memory: float, bytes_per_worker: int) -> int:
    """How many workers fit in `memory` bytes, if each takes `bytes_per_worker` in all."""
    return int(memory // max(LEAST_WORKER_BYTES, bytes_per_worker))
