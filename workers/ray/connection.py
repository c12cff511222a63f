"""This process's link to a Ray cluster, made without a trace in its environment or signals."""

import logging
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from georce.errors import GeorceError, InputError
from georce.workers.environment import temporary_variables, without_secrets
from georce.workers.ray import compat
from georce.workers.ray.private_ray import Head

# Ray itself would go on trying a wrong address for many minutes.
PROBE_SECONDS = 10
CONNECT_SECONDS = 60
# A node takes some seconds to start, and each look lists the processes.
POLL_SECONDS = 0.5

# ray.init writes these, and reads the last.
_RAY_VARIABLES = ("PYTHONBREAKPOINT", "RAY_CLIENT_MODE", "RAY_ENABLE_UV_RUN_RUNTIME_ENV")

TOKEN_REMEDY = (
    "Set RAY_AUTH_TOKEN to the cluster's token (`ray get-auth-token` on its head prints it), or "
    "RAY_AUTH_MODE=disabled if the cluster has none."
)


@dataclass(frozen=True)
class Cluster:
    """The cluster that this process has joined."""

    address: str
    folder: Path | None = None  # of a private Ray

    @property
    def is_private(self) -> bool:
        return self.folder is not None

    @property
    def name(self) -> str:
        return "this machine" if self.is_private else f"the cluster at {self.address}"

    def fault(self) -> str | None:
        """What is wrong, if the head or this process's own node has stopped."""
        import ray

        if _unreachable(self.address):
            return "its head no longer answers"
        own = ray.get_runtime_context().get_node_id()
        for node in ray.nodes():
            if node["NodeID"] == own and not node["Alive"]:
                reason = (node.get("DeathReasonMessage") or "no reason given").splitlines()[0]
                return f"the coordinator's node has stopped ({reason.rstrip('. ')})"
        return None

    def require_running(self) -> None:
        """Raise if there is a fault: a call to Ray could then block, and end the process."""
        if fault := self.fault():
            raise GeorceError(
                f"Ray on {self.name} is gone: {fault}. One of Ray's own processes (its head, a "
                "node or a node's agent) crashed or was killed, perhaps for lack of memory. "
                "Resume the run."
            )


_joined: Cluster | None = None  # None also while the link is the calling program's


def connect(target: Head | str | None, wait_seconds: float | None = None) -> Cluster:
    """Join a private Ray, the head at an address, or (None) the cluster that we are already in.

    A head and this machine's node that are still starting get `wait_seconds`.
    """
    global _joined
    with _process_state_restored():
        import ray

        head = target if isinstance(target, Head) else None
        address = target.address() if isinstance(target, Head) else target
        if _joined is not None and address not in (_joined.address, None, "auto"):
            disconnect()
        if ray.is_initialized():
            return _joined or _callers_cluster(address)
        address = address or "auto"
        if address == "auto":
            address = os.environ.get("RAY_ADDRESS") or address
        if head is None:
            _await_start(address, wait_seconds or 0)
            _check_address(address)
        on_loopback = _host(address) in ("127.0.0.1", "localhost", "::1")
        with _token_of(head), compat.quiet_init(on_loopback):
            _joined = Cluster(_join(address), head.folder if head else None)
        return _joined


def disconnect() -> None:
    """Leave the cluster, unless it was the calling program that joined it."""
    global _joined
    cluster, _joined = _joined, None
    if cluster is not None:
        import ray

        ray.shutdown()
        if cluster.is_private:
            compat.forget_token()


def _callers_cluster(address: str | None) -> Cluster:
    import ray

    actual = ray.get_runtime_context().gcs_address
    if address not in (None, "auto") and _port(address) != _port(actual):
        raise GeorceError(
            f"This process has joined the Ray cluster at {actual}, so it cannot join {address}. "
            "Leave cluster.address out, or call ray.shutdown() first."
        )
    return Cluster(actual)


def _await_start(address: str, seconds: float) -> None:
    deadline = time.monotonic() + seconds * ("://" not in address)
    while time.monotonic() < deadline:
        if (address == "auto" or not _unreachable(address)) and _is_a_node():
            return
        time.sleep(POLL_SECONDS)


def _is_a_node() -> bool:
    return any(process.info["name"] == "raylet" for process in psutil.process_iter(["name"]))


def _check_address(address: str) -> None:
    if "://" in address:
        raise GeorceError(
            f"RAY_ADDRESS is {without_secrets(address)}, which takes jobs. Use `georce submit`, "
            "or set cluster.address to the head's host:port."
        )
    if address != "auto" and (reason := _unreachable(address)):
        raise GeorceError(
            f"No Ray head answers at {address} ({reason}). Check the address, or leave it out "
            "to run on this machine."
        )
    if address != "auto" and _is_web_server(address):
        raise InputError(
            f"{address} is a web server, perhaps Ray's dashboard. Give cluster.address the head's "
            f"own port (usually 6379), or use `georce submit --address http://{address}`."
        )
    if not _is_a_node():
        raise GeorceError(
            f"cluster.address is {address}, but this machine is not a node of any Ray cluster. "
            "Run on a node, or use `georce submit --address http://HEAD:8265`."
        )


def _join(address: str) -> str:
    """Call ray.init, in a thread so that it can be given up on and leaves SIGTERM alone."""
    import ray

    outcome: Future[str] = Future()

    def attempt() -> None:
        try:
            ray.init(address, logging_level=logging.ERROR, log_to_driver=False)
            outcome.set_result(ray.get_runtime_context().gcs_address)
        except Exception as error:
            outcome.set_exception(error)

    threading.Thread(target=attempt, name="georce-connect", daemon=True).start()
    try:
        return outcome.result(CONNECT_SECONDS)
    except ray.exceptions.AuthenticationError:
        problem = f"it did not accept this process's token. {TOKEN_REMEDY}"
    except TimeoutError:
        problem = f"no answer in {CONNECT_SECONDS} s. Is that the head's own port, on this cluster?"
    except Exception as error:
        problem = without_secrets(" ".join(str(error).split()))
    raise GeorceError(f"Cannot join the Ray cluster at {address}: {problem}")


@contextmanager
def _process_state_restored() -> Iterator[None]:
    """Undo what importing and joining Ray do to variables, SIGTERM and the exception hook."""
    handler, hook = signal.getsignal(signal.SIGTERM), sys.excepthook
    variables = {name: os.environ.get(name) for name in _RAY_VARIABLES}
    try:
        # Under `uv run`, Ray would upload the current folder.
        with temporary_variables({**variables, "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0"}):
            yield
    finally:
        sys.excepthook = hook
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, handler)


@contextmanager
def _token_of(head: Head | None) -> Iterator[None]:
    """Ray reads the token from the environment once, and keeps it until told to forget it."""
    with temporary_variables(
        {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": head.token} if head else {}
    ):
        reload_token()
        yield


def reload_token() -> None:
    """Have Ray read its token and authentication mode afresh, unless it is using them."""
    path = os.environ.get("RAY_AUTH_TOKEN_PATH")
    if path and not os.environ.get("RAY_AUTH_TOKEN") and not _holds_text(Path(path)):
        # Ray would abort the process.
        raise InputError(f"RAY_AUTH_TOKEN_PATH names {path}, which holds no token. {TOKEN_REMEDY}")
    compat.forget_token()


def _holds_text(path: Path) -> bool:
    try:
        return bool(path.read_bytes().strip())
    except OSError:
        return False


def _unreachable(address: str) -> str | None:
    """Why nothing listens at `address`, if nothing does."""
    try:
        socket.create_connection((_host(address), int(_port(address))), PROBE_SECONDS).close()
    except (OSError, ValueError) as error:
        return getattr(error, "strerror", None) or str(error)
    return None


def _is_web_server(address: str) -> bool:
    """A head answers gRPC's greeting in binary, and a dashboard with an HTTP error."""
    place = _host(address), int(_port(address))
    with suppress(OSError), socket.create_connection(place, PROBE_SECONDS) as link:
        link.sendall(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n")
        return link.recv(5) == b"HTTP/"
    return False


def _host(address: str) -> str:
    return address.rpartition(":")[0].strip("[]")


def _port(address: str) -> str:
    return address.rpartition(":")[2]
