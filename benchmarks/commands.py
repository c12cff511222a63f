"""Times a whole `georce` command, with every process that it starts."""

import resource
import subprocess
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

import psutil

from benchmarks.timing import Run, peak_memory

GEORCE = str(Path(sys.executable).with_name("georce"))
# Often enough to see every process, and seldom enough to take nothing from them.
WATCH_SECONDS = 0.5
# georce's exit codes for a run that ended with a result.
FINISHED = (0, 3)


class Watcher(threading.Thread):
    """Samples a family of processes. Ray's are never waited for, so getrusage misses them."""

    def __init__(self, pid: int) -> None:
        super().__init__(daemon=True)
        self.head, self.ended = psutil.Process(pid), threading.Event()
        self.cpu_seconds: dict[int, float] = {}
        self.largest = self.total = 0

    def run(self) -> None:
        while not self.ended.wait(WATCH_SECONDS):
            with suppress(psutil.Error):
                family = [self.head, *self.head.children(recursive=True)]
                self.total = max(self.total, sum(map(self._sample, family)))

    def _sample(self, process: psutil.Process) -> int:
        with suppress(psutil.Error, OSError, IndexError):  # it has just ended
            self.cpu_seconds[process.pid] = sum(process.cpu_times()[:2])
            held = process.memory_info().rss
            self.largest = max(self.largest, held, peak_memory(process.pid))
            return held
        return 0


def time_command(folder: str, *arguments: object) -> tuple[str, Run]:
    """Its output and timing. `memory` is the largest process's, and `total_memory` the family's."""
    command = [GEORCE, *map(str, arguments)]
    cpu_before, began = _children_cpu_seconds(), time.perf_counter()
    with subprocess.Popen(
        command, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as process:
        watcher = Watcher(process.pid)
        watcher.start()
        output, errors = process.communicate()
    seconds = time.perf_counter() - began
    watcher.ended.set()
    watcher.join()
    if process.returncode not in FINISHED:
        raise RuntimeError(f"{' '.join(command)} failed:\n{errors}")
    return output, {
        "seconds": seconds,
        "cpu_seconds": max(sum(watcher.cpu_seconds.values()), _children_cpu_seconds() - cpu_before),
        "memory": watcher.largest,
        "total_memory": watcher.total,
    }


def _children_cpu_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime
