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

import psutil

# Bounds how long Ray outlives a coordinator whose pipe stays open. Each look lists the processes.
WATCH_SECONDS = 1

# Calls and answers up to this size bypass the object store, for the reason in `sharing.py`. It is
# half of the largest message that Ray sends.
MESSAGE_BYTES = 256 * 2**20

# Ray puts on disk what does not fit. It refuses a store of over 2 GiB on a Mac, and a large one
# that does not fit in /dev/shm.
OBJECT_STORE_BYTES = 256 * 2**20

# Nobody reads this Ray's metrics or events, and on one machine there is no load to balance.
SETTINGS = {
    "enable_metrics_collection": False,
    "task_events_report_interval_ms": 0,
    "event_stats": False,
    "debug_dump_period_milliseconds": 0,
    "raylet_report_resources_period_milliseconds": 1000,
    "memory_monitor_refresh_ms": 1000,
    # Ray's default of 15 would starve the workers whenever anything else runs on the machine.
    "worker_niceness": 0,
    "max_direct_call_object_size": MESSAGE_BYTES,
    "task_rpc_inlined_bytes_limit": MESSAGE_BYTES,
}


def main(folder: str, workers: int, use_gpus: bool, coordinator: int) -> None:
    # Whatever Ray prints must not be taken for the address.
    answer = os.fdopen(os.dup(sys.stdout.fileno()), "w")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    vital: list[psutil.Process] = []
    watcher = threading.Thread(target=_watch, args=(coordinator, vital, folder))
    watcher.start()
    with answer:
        try:
            print(_start_ray(folder, workers, use_gpus), file=answer)
            vital += psutil.Process().children()
        except Exception as error:
            print(type(error).__name__, " ".join(str(error).split()), file=sys.stderr, flush=True)
    watcher.join()


def _start_ray(folder: str, workers: int, use_gpus: bool) -> str:
    import ray

    from georce.workers.ray import compat

    compat.skip_unused_services()
    # GPU workers must set their variables before JAX is imported.
    preload = {} if use_gpus else {"preload_python_modules": ["georce.workers.batch"]}
    ray.init(
        address="local",
        num_cpus=workers,
        num_gpus=None if use_gpus else 0,
        include_dashboard=False,
        log_to_driver=False,
        object_store_memory=OBJECT_STORE_BYTES,
        _temp_dir=folder,
        _system_config={**SETTINGS, **preload},
    )
    return ray.get_runtime_context().gcs_address


def _watch(coordinator: int, vital: list[psutil.Process], folder: str) -> None:
    """End everything once the coordinator, or one of Ray's `vital` servers, is gone."""
    # Workers leave the process group, and lose their descent if their parent dies.
    family: set[psutil.Process] = set()
    is_over = False
    while not is_over:
        is_dismissed = bool(select.select([sys.stdin], [], [], WATCH_SECONDS)[0])
        # A fork of the coordinator would hold the pipe open, so its death is looked for as well.
        is_over = is_dismissed or os.getppid() != coordinator or not all(map(_is_alive, vital))
        family = {*filter(_is_alive, family), *psutil.Process().children(recursive=True)}
    for process in family:
        with suppress(psutil.Error):
            process.kill()
    for _ in range(2):  # a dying process may still write a log
        shutil.rmtree(folder, ignore_errors=True)
    os.killpg(os.getpid(), signal.SIGKILL)


def _is_alive(process: psutil.Process) -> bool:
    with suppress(psutil.Error):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


if __name__ == "__main__":
    main(*json.loads(sys.argv[1]))
