"""Every patch of Ray and every import of its private modules: what to check when Ray changes.

Each has a fallback, so another Ray is slower or louder but works. Ray is imported only inside the
functions, so that callers can set its variables first.
"""

import logging
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module
from operator import itemgetter
from typing import Any

from georce.workers.environment import temporary_variables

# From this release on, nobody has checked that a head can do without the services skipped here.
UNCHECKED_FROM = (2, 62)


def is_checked(version: str) -> bool:
    """Whether a `version` of Ray, such as "2.61.0rc1", comes before `UNCHECKED_FROM`."""
    return tuple(map(int, re.findall(r"\d+", version)[:2])) < UNCHECKED_FROM


def forget_token() -> None:
    """Drop the token and the authentication mode that Ray has cached, unless it is using them.

    Failing that, a process keeps its first token, and a second cluster refuses it by name.
    """
    if not import_module("ray").is_initialized():
        with suppress(ImportError, AttributeError, TypeError):
            core = import_module("ray._raylet")
            core.Config.initialize("")
            core.AuthenticationTokenLoader.instance().reset_cache()


@contextmanager
def quiet_init(on_loopback: bool) -> Iterator[None]:
    """Turn off two things that ray.init does, and has no argument for."""
    with ExitStack() as stack:
        # It swaps a loopback address for this machine's outward one. Ray 2.61 reads the public
        # variable only on import.
        if on_loopback:
            stack.enter_context(temporary_variables({"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}))
            _replace(stack, "ray._private.ray_constants", "ENABLE_RAY_CLUSTER", False)
        # It prints a paragraph on standard output for each dead worker. The pool reports those.
        _replace(stack, "ray._private.worker", "listen_error_messages", _skip)
        yield


def skip_unused_services() -> None:
    """Have the head that this process starts leave out what a private Ray does not use."""
    if not is_checked(import_module("ray").__version__):
        return
    from ray._private import utils
    from ray._private.node import Node

    # ray.init has no switch for these. Each is a Python process that takes a second or more of
    # CPU to start, for a dashboard, an autoscaler and log forwarding that are not used here.
    for service in ("start_api_server", "start_monitor", "start_log_monitor"):
        setattr(Node, service, _skip)
    Node._webui_url = None
    # The node waits for its metrics agent. Told that the dashboard's packages are missing, Ray
    # starts a minimal one, which is quick.
    utils.get_dashboard_dependency_error = ImportError


def job_client_class(timeout: tuple[float, float]) -> Any:
    """The client of the Jobs API, with a `timeout` on each request and no log of its uploads.

    If Ray renames the method, this one is never called, and requests have no timeout.
    """
    from ray.job_submission import JobSubmissionClient

    class Client(JobSubmissionClient):
        def _do_request(self, *arguments: Any, **keywords: Any) -> Any:
            keywords.setdefault("timeout", timeout)
            return super()._do_request(*arguments, **keywords)

    for name in ("ray.dashboard.modules.dashboard_sdk", "ray._private.runtime_env.packaging"):
        logging.getLogger(name).setLevel(logging.ERROR)
    return Client


def cluster_gpus(client: Any) -> float | None:
    """The GPUs on the living nodes of a Jobs client's cluster, if its dashboard tells."""
    try:
        answer = client._do_request("GET", "/api/v0/nodes", params={"limit": 10_000}).json()
        nodes = [node for node in answer["data"]["result"]["result"] if node["state"] == "ALIVE"]
        return sum(node["resources_total"].get("GPU", 0) for node in nodes)
    except (AttributeError, LookupError, TypeError, ValueError, OSError):
        return None


def free_resources() -> dict[str, dict[str, float]]:
    """Of each node, by its id. Failing that, what the cluster has free is dealt out in turn."""
    with suppress(ImportError, AttributeError):
        return import_module("ray._private.state").available_resources_per_node()
    ray = import_module("ray")
    left = Counter(ray.available_resources())
    free = {}
    for node in filter(itemgetter("Alive"), ray.nodes()):
        free[node["NodeID"]] = dict(taken := left & Counter(node["Resources"]))
        left -= taken
    return free


def _replace(stack: ExitStack, module: str, name: str, value: Any) -> None:
    """Replace a module's attribute until `stack` closes, if this Ray has it."""
    with suppress(ImportError, AttributeError):
        owner = import_module(module)
        stack.callback(setattr, owner, name, getattr(owner, name))
        setattr(owner, name, value)


def _skip(*arguments: Any, **keywords: Any) -> None:
    """Stands in for something that is not needed."""
