"""A Ray of our own, on loopback, for runs that name no cluster.

It lives in a child process (`head_process.py`). So it starts while the caller does other work,
has an environment of its own, and ends when the caller does, however the caller ends.
"""

import atexit
import json
import os
import secrets
import select
import shutil
import signal
import site
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

from georce.errors import GeorceError
from georce.workers.devices import ONE_THREAD, cpu_environment

# Ray starts in seconds. This is for a loaded machine with Python on a network disk.
START_SECONDS = 180
# The child only kills processes and removes a folder. One that takes longer is stuck.
STOP_SECONDS = 10

# Ray adds about 70 bytes to its folder's name for a socket, whose path may have 103 on macOS.
MAX_TEMP_PATH = 16

LOOPBACK_ONLY = {
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9",
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
}


class Head:
    """A private Ray with room for `workers` workers, which starts in the background."""

    def __init__(self, workers: int, use_gpus: bool) -> None:
        self.size = (workers, use_gpus)
        self.token = secrets.token_hex(32)
        self._address: str | None = None
        self._spawn()

    def address(self) -> str:
        """Where to connect, once Ray is up."""
        if self._address is None:
            self._address = self._await_address()
            if not self._address:  # Ray gives its node only 30 s, which a busy machine can miss
                self.stop()
                self._spawn()
                self._address = self._await_address()
        if not self._address:
            raise GeorceError(
                f"Ray did not start on this machine: {self._last_log_line()}. "
                "Set cluster.executor to 'local' to run without it."
            )
        return self._address

    def is_alive(self) -> bool:
        return self._process.poll() is None

    def stop(self) -> None:
        """End every process of this Ray and remove its files."""
        try:
            with suppress(ValueError):  # its pipes are closed if it was stopped before
                self._process.communicate(b"stop\n", timeout=STOP_SECONDS)
        except subprocess.TimeoutExpired:
            with suppress(ProcessLookupError):
                os.killpg(self._process.pid, signal.SIGKILL)
            self._process.wait()
        shutil.rmtree(self.folder, ignore_errors=True)

    def _spawn(self) -> None:
        workers, use_gpus = self.size
        temp = tempfile.gettempdir()
        parent = temp if len(temp) <= MAX_TEMP_PATH or not os.access("/tmp", os.W_OK) else "/tmp"
        try:
            self.folder = Path(tempfile.mkdtemp(prefix="georce-", dir=parent))
            # With this file in its home, Ray does not ask metadata servers which cloud it is on.
            (self.folder / "ray_bootstrap_config.yaml").write_text("{}")
            with (self.folder / "head.log").open("wb") as log:
                arguments = json.dumps([str(self.folder), workers, use_gpus, os.getpid()])
                self._process = subprocess.Popen(
                    [sys.executable, "-P", "-m", "georce.workers.ray.head_process", arguments],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    stderr=log,
                    env=self._environment(use_gpus),
                    start_new_session=True,  # Ctrl-C is for the coordinator alone
                )
        except OSError as error:
            raise GeorceError(
                f"Cannot start Ray in {parent}: {error.strerror}. Make room there, or set "
                "cluster.executor to 'local'."
            ) from None

    def _await_address(self) -> str:
        assert self._process.stdout is not None
        answered, _, _ = select.select([self._process.stdout], [], [], START_SECONDS)
        return self._process.stdout.readline().decode().strip() if answered else ""

    def _environment(self, use_gpus: bool) -> dict[str, str]:
        # The user's Ray settings are meant for other clusters, and could expose this one.
        inherited = {name: text for name, text in os.environ.items() if not name.startswith("RAY_")}
        return {
            **inherited,
            **(ONE_THREAD if use_gpus else cpu_environment()),
            **LOOPBACK_ONLY,
            "HOME": str(self.folder),
            "RAY_AUTH_MODE": "token",
            "RAY_AUTH_TOKEN": self.token,
            "PYTHONUSERBASE": site.getuserbase(),  # packages installed in the real home
        }

    def _last_log_line(self) -> str:
        lines = []
        with suppress(OSError):
            lines = (self.folder / "head.log").read_text(errors="replace").strip().splitlines()
        return lines[-1].rstrip(".") if lines else "it gave no reason"


_head: Head | None = None


def start(workers: int, use_gpus: bool) -> Head:
    """This process's private Ray, which is started unless one of this size is there."""
    global _head
    if _head is None or not _head.is_alive() or _head.size != (workers, use_gpus):
        stop()
        _head = Head(workers, use_gpus)
    return _head


def is_running() -> bool:
    return _head is not None


def stop() -> None:
    global _head
    head, _head = _head, None
    if head is not None:
        head.stop()


def _forget() -> None:
    global _head
    _head = None


atexit.register(stop)
if hasattr(os, "register_at_fork"):  # Windows gets its message later
    os.register_at_fork(after_in_child=_forget)  # a child that exits must not stop this Ray
