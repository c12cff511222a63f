"""Warm timings and peak memory. It needs no JAX, so that a peer's environment can import it."""

import resource
import statistics
import sys
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

Answer = TypeVar("Answer")
# One measurement, as JSON.
Run = dict[str, Any]

# The median of several calls is kept, but a long call is steady enough to be made once.
REPEATS, ENOUGH_SECONDS = 5, 4
# Short calls are repeated for this long, so that no one interruption reaches half of them.
LEAST_SECONDS = 0.2
TOO_LONG_TO_REPEAT = 60
# A shared machine changes its speed within seconds, and a turn is far shorter.
TURN_SECONDS = 0.05
COMPILE_EVENT = "/jax/core/compile/backend_compile_duration"


@cache
def _compilations() -> list[str]:
    """A list that grows whenever JAX compiles something."""
    events: list[str] = []
    if "jax" in sys.modules:
        sys.modules["jax"].monitoring.register_event_duration_secs_listener(
            lambda event, _, **__: events.append(event) if event == COMPILE_EVENT else None
        )
    return events


def once(call: Callable[[], Answer]) -> tuple[Answer, Run]:
    compiled, wall, cpu = len(_compilations()), time.perf_counter(), time.process_time()
    answer = call()
    return answer, {
        "seconds": time.perf_counter() - wall,
        "cpu_seconds": time.process_time() - cpu,
        "compilations": len(_compilations()) - compiled,
        "memory": peak_memory(),
    }


def warm(call: Callable[[], Answer], repeats: int = REPEATS) -> tuple[Answer, Run]:
    """The median warm call, or the slower of the middle two.

    `compile_seconds` is how much longer a first call that compiled took.
    """
    answer, first = once(call)
    first["first_seconds"] = first["seconds"]
    if first["seconds"] > TOO_LONG_TO_REPEAT:
        return answer, first | {"cold": True}
    # Even a first call that compiles nothing may import something.
    runs, spent = [], 0.0
    while spent < (ENOUGH_SECONDS if len(runs) < repeats else LEAST_SECONDS):
        runs.append(once(call)[1])
        spent += runs[-1]["seconds"]
    runs.sort(key=lambda run: run["seconds"])
    median = runs[len(runs) // 2]
    compiling = max(first["seconds"] - median["seconds"], 0) if first["compilations"] else 0
    return answer, first | median | {
        "compile_seconds": compiling,
        "slowest_seconds": runs[-1]["seconds"],
        "memory": peak_memory(),
    }


def in_turns(*calls: Callable[[], Any]) -> list[float]:
    """The median seconds of warm calls that take turns, so that all meet the same machine."""
    times: list[list[float]] = [[] for _ in calls]
    began, turns = time.perf_counter(), 0
    while turns < REPEATS or time.perf_counter() - began < ENOUGH_SECONDS:
        for call, own in zip(calls, times, strict=True):
            end = (now := time.perf_counter()) + TURN_SECONDS
            while now < end:
                call()
                own.append(time.perf_counter() - now)
                now = time.perf_counter()
        turns += 1
    return list(map(statistics.median, times))


def peak_memory(process: int | str = "self") -> int:
    """The most bytes that a process has held."""
    # Linux's getrusage also counts what the parent held when it started this process.
    if sys.platform == "linux":
        status = Path(f"/proc/{process}/status").read_text()
        return 1024 * int(status.partition("VmHWM:")[2].split(maxsplit=1)[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss if process == "self" else 0
