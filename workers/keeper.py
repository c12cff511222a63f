"""The process that holds a private Ray, and clears it away when the coordinator is gone.

It prints Ray's address, then waits for its standard input to speak or close.
"""

import json
import os
import select
import shutil
import signal
import sys
import threading
from contextlib import suppress
from typing import Any, NoReturn

import psutil

# Only requests and sums pass through it. Pages are taken from the system as they are used.
OBJECT_STORE_SHARE = 0.1

# Nobody reads this Ray's metrics or events, and on one machine there is no load to balance.
QUIET = {
    "enable_metrics_collection": False,
    "task_events_report_interval_ms": 0,
    "event_stats": False,
    "debug_dump_period_milliseconds": 0,
    "raylet_report_resources_period_milliseconds": 1000,
    "memory_monitor_refresh_ms": 1000,
}


def main(folder: str, workers: int, use_gpus: bool, coordinator: int) -> None:
    # Whatever Ray prints must not be taken for the address.
    answer = os.fdopen(os.dup(sys.stdout.fileno()), "w")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    watcher = threading.Thread(target=_outlive, args=(coordinator, folder))
    watcher.start()
    with answer:
        try:
            print(_start_ray(folder, workers, use_gpus), file=answer)
        except Exception as error:
            print(type(error).__name__, " ".join(str(error).split()), file=sys.stderr, flush=True)
    watcher.join()


def _start_ray(folder: str, workers: int, use_gpus: bool) -> str:
    import ray
    from ray._private.node import Node

    from georce.workers.machine import usable_memory

    # ray.init has no switch for these. Each is a Python process that takes a second or more of
    # CPU to start, for a dashboard, an autoscaler and log forwarding that are not used here.
    for helper in ("start_api_server", "start_monitor", "start_log_monitor"):
        setattr(Node, helper, _skip)
    Node._webui_url = None
    # GPU workers must set their variables before JAX is imported.
    preload = {} if use_gpus else {"preload_python_modules": ["georce.workers.batch"]}
    ray.init(
        address="local",
        num_cpus=workers,
        num_gpus=None if use_gpus else 0,
        include_dashboard=False,
        log_to_driver=False,
        object_store_memory=max(int(OBJECT_STORE_SHARE * usable_memory()), 100 * 2**20),
        _temp_dir=folder,
        _system_config={**QUIET, **preload},
    )
    return ray.get_runtime_context().gcs_address


def _skip(*arguments: Any, **keywords: Any) -> None:
    """Stands in for the start of a process that is not needed."""


def _outlive(coordinator: int, folder: str) -> NoReturn:
    # A fork of the coordinator would hold the pipe open, so its death is looked for as well.
    while os.getppid() == coordinator and not select.select([sys.stdin], [], [], 1)[0]:
        pass
    # Workers leave the process group, so they are found by descent.
    for process in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            process.kill()
    for _ in range(2):  # a dying process may still write a log
        shutil.rmtree(folder, ignore_errors=True)
    os.killpg(os.getpid(), signal.SIGKILL)
    raise SystemExit


if __name__ == "__main__":
    main(*json.loads(sys.argv[1]))
