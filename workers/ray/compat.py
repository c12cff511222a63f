"""Every patch of Ray and every import of its private modules: what to check when Ray changes.

Ray is imported only inside the functions, so that callers can set its variables first.
"""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any


def forget_token() -> None:
    """Drop the token and the authentication mode that Ray has cached, unless it is using them."""
    core = import_module("ray._raylet")
    if not import_module("ray").is_initialized():
        core.Config.initialize("")
        core.AuthenticationTokenLoader.instance().reset_cache()


@contextmanager
def quiet_init(on_loopback: bool) -> Iterator[None]:
    """Turn off two things that ray.init does, and has no switch for."""
    from ray._private import ray_constants, worker

    before = ray_constants.ENABLE_RAY_CLUSTER, worker.listen_error_messages
    # It swaps a loopback address for this machine's outward one.
    if on_loopback:
        ray_constants.ENABLE_RAY_CLUSTER = False
    # It prints a long paragraph on standard output for each dead worker. The pool reports those.
    worker.listen_error_messages = lambda worker, threads_stopped: None
    try:
        yield
    finally:
        ray_constants.ENABLE_RAY_CLUSTER, worker.listen_error_messages = before


def skip_unused_services() -> None:
    """Have the head that this process starts leave out what a private Ray does not use."""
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
    """The client of the Jobs API, with a `timeout` on each request and no log of its uploads."""
    from ray.job_submission import JobSubmissionClient

    class Client(JobSubmissionClient):
        def _do_request(self, *arguments: Any, **keywords: Any) -> Any:
            return super()._do_request(*arguments, timeout=timeout, **keywords)

    for name in ("ray.dashboard.modules.dashboard_sdk", "ray._private.runtime_env.packaging"):
        logging.getLogger(name).setLevel(logging.ERROR)
    return Client


def _skip(*arguments: Any, **keywords: Any) -> None:
    """Stands in for the start of a process that is not needed."""
