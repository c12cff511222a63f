"""A real Ray cluster on loopback, held by a process of its own, which runs `ray_nodes.py`."""

import json
import os
import secrets
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from georce.workers.ray.private_ray import LOOPBACK_ONLY

# Only for a machine that is heavily loaded: nothing waits this long when all is well.
PATIENCE = 240


def wait_for(condition, what):
    deadline = time.monotonic() + PATIENCE
    while not (found := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.05)
    return found


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@contextmanager
def dead_address():
    """A host:port that we hold, and on which nothing listens."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{held.getsockname()[1]}"


def is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def kill_tree(pid):
    """SIGKILL a process that we started, and all that it started."""
    with suppress(psutil.NoSuchProcess):
        root = psutil.Process(pid)
        for process in [root, *root.children(recursive=True)]:
            with suppress(psutil.NoSuchProcess):
                process.kill()


def has_rounds(folder):
    """Whether a run's checkpoints have come past its first round."""
    history = folder / "history.csv"
    return history.exists() and len(history.read_text().splitlines()) > 1


def actors_under(pid, title="Actor"):
    """The georce actors among a process's descendants. Ray puts the method in the title."""
    found = []
    with suppress(psutil.NoSuchProcess):
        for process in psutil.Process(pid).children(recursive=True):
            with suppress(psutil.Error):
                if "".join(process.cmdline()).startswith(f"ray::{title}"):
                    found.append(process)
    return found


def coordinators_under(pid):
    """The processes of georce's jobs among a node's descendants."""
    found = []
    for process in psutil.Process(pid).children(recursive=True):
        with suppress(psutil.Error):
            found += [process] * (process.cmdline()[-1:] == ["georce.pipeline.cli.job_main"])
    return found


class RayCluster:
    """Nodes are known by the process ids of their raylets."""

    def __init__(self, cpus, gpus=0, dashboard=False, python_path=None, python=sys.executable):
        self.folder = Path(tempfile.mkdtemp(prefix="ray-", dir="/tmp"))  # short, for sockets
        (self.folder / "ray_bootstrap_config.yaml").write_text("{}")
        self.client_variables = {**LOOPBACK_ONLY, "RAY_AUTH_TOKEN": secrets.token_hex(32)}
        variables = {
            **os.environ,
            **self.client_variables,
            "HOME": str(self.folder),
            "RAY_TMPDIR": str(self.folder),
            "PYTHONPATH": str(python_path or os.environ.get("PYTHONPATH", "")),
            "RAY_enable_metrics_collection": "0",
            "RAY_worker_niceness": "0",
            "RAY_prestart_worker_first_driver": "0",
        }
        with (self.folder / "cluster.log").open("wb") as log:
            self.process = subprocess.Popen(
                [python, "-P", Path(__file__).with_name("ray_nodes.py")],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                text=True,
                env=variables,
                cwd=self.folder,
                start_new_session=True,
            )
        port = free_port()
        self.dashboard = f"http://127.0.0.1:{port}"
        self.head = self.add_node(
            cpus, gpus, include_dashboard=dashboard, dashboard_port=port, no_monitor=True
        )

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        kill_tree(self.process.pid)
        self.process.communicate()
        shutil.rmtree(self.folder, ignore_errors=True)

    def add_node(self, cpus, gpus=0, **options):
        options |= {"num_cpus": cpus, "num_gpus": gpus, "include_log_monitor": False}
        options |= {"dashboard_agent_listen_port": free_port()}
        print(json.dumps(options), file=self.process.stdin, flush=True)
        if not (answer := self.process.stdout.readline()):
            log = (self.folder / "cluster.log").read_text()
            self.__exit__()
            raise RuntimeError(f"A Ray node did not start:\n{log}")
        self.address, raylet = json.loads(answer)
        return raylet

    def logs_holding(self, text):
        logs = [path for path in self.folder.glob("ray/session_2*/logs/**/*") if path.is_file()]
        assert logs
        return [path.name for path in logs if text.encode() in path.read_bytes()]
