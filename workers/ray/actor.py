"""What runs in a Ray worker process. JAX is imported only once the device is settled."""

import os
import pickle
import socket
import sys
import threading
import time
import traceback
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from importlib import import_module
from typing import TYPE_CHECKING, Any, NamedTuple

import psutil
import ray

import georce
from georce.errors import GeorceError, InputError
from georce.geometry.backend import device
from georce.solver.protocol import Batch
from georce.storage import patience
from georce.workers import devices, tree
from georce.workers.environment import without_secrets
from georce.workers.ray.sharing import fetch

if TYPE_CHECKING:
    from georce.workers.batch import BatchWorker
    from georce.workers.errands import ErrandWorker


class Failure(NamedTuple):
    """An exception as plain text, which always pickles and holds no credentials."""

    kind: type[GeorceError] | None  # None: not foreseen, so another attempt may go better
    message: str
    trace: str

    @classmethod
    def of(cls, error: Exception) -> "Failure":
        kind = next((k for k in (InputError, GeorceError) if isinstance(error, k)), None)
        message = str(error) if kind else f"{type(error).__name__}: {error}"
        trace = "".join(traceback.format_exception(error))
        return cls(kind, without_secrets(message), without_secrets(trace))


class Heartbeat(NamedTuple):
    node: str
    host: str
    pid: int
    work_seconds: float  # CPU time of the threads that do our work
    waiting_for: str | None  # a remote store that is failing


class Reply(NamedTuple):
    """The sums of a task's batches, up to the first that failed."""

    parts: (
        bytes  # pickled nodes of the tree, which is cheaper than Ray's handling of each small array
    )
    seconds: float
    failure: Failure | None
    has_split: bool = False  # whether the worker's GPU has run out of memory


class Actor:
    """A batch worker behind calls that report their failures instead of raising them."""

    def __init__(self) -> None:
        self._round: int | None = None
        self._request: Any = None
        self._announce: Callable[[Any, list[Batch]], None] | None = None
        self._rays_threads: set[int] = set()

    def load(self, environment: dict[str, str]) -> None:
        """The part of a start that needs no data, and so can pass while they are ingested."""
        self._rays_threads = set(_thread_seconds()) - {threading.get_native_id()}
        os.environ.update(environment)
        with suppress(Exception):  # `start` meets it again, and reports it
            self.import_libraries()

    def import_libraries(self) -> None:
        import_module("georce.workers.batch")

    def start(self, spec: Any, version: str, storage_wait_seconds: float) -> Failure | None:
        self._round = None  # the actor may have served another run
        # The coordinator hears of a wait through the heartbeat.
        patience.adopt(patience.Patience(storage_wait_seconds, lambda text: None, is_vouched=True))
        if config := sys.modules.get("fsspec.config"):  # it reads its variables on import
            config.set_conf_env(config.conf)
        try:
            if georce.__version__ != version:
                raise GeorceError(
                    f"{socket.gethostname()} has georce {georce.__version__}, but the coordinator "
                    f"has {version}. Install the same version on all nodes, or use `georce submit`."
                )
            self._worker = self.open_worker(spec)
        except Exception as error:
            return Failure.of(error)
        return None

    def open_worker(self, spec: Any) -> "BatchWorker | ErrandWorker":
        platform = os.environ["JAX_PLATFORMS"]
        devices.start_jax(platform)
        if platform != "cpu":
            devices.require_gpu(socket.gethostname())

        from georce.workers.announcing import announce_batches
        from georce.workers.batch import BatchWorker
        from georce.workers.errands import ErrandWorker

        try:
            if (opened := fetch(spec)) is None:
                self._announce = None
                return ErrandWorker()
            self._announce = partial(announce_batches, opened.source)
            return BatchWorker(opened)
        except ModuleNotFoundError as error:
            raise GeorceError(
                f"A worker on {socket.gethostname()} cannot import {error.name!r}, which this "
                "run's geometry or storage needs. Install it on every node."
            ) from None

    def run(
        self,
        round_: int,
        request: list[Any],
        first: int,
        batches: Sequence[Batch],
        upcoming: Batch | None,
    ) -> Reply:
        """The batches from position `first` of a round.

        `request` is from `share`, in a list so that Ray leaves it to be fetched once a round.
        """
        began, parts, failure = time.perf_counter(), tree.Parts(), None
        try:
            if round_ != self._round:
                self._request = fetch(*request)
                self._round = round_
            if self._announce:
                self._announce(self._request, [*batches, upcoming or ()])
            pairs = zip(batches, [*batches[1:], upcoming], strict=True)
            for position, (batch, following) in enumerate(pairs, first):
                answer = self._worker.run(self._request, batch, following)
                parts = tree.joined(parts, tree.Part(position, position + 1, answer))
        except Exception as error:
            failure = Failure.of(error)
        seconds = time.perf_counter() - began
        return Reply(pickle.dumps(parts, protocol=5), seconds, failure, device.halvings > 0)

    def heartbeat(self) -> Heartbeat:
        """Answered on a thread of its own, so also in the middle of a batch."""
        ignored = self._rays_threads | {threading.get_native_id()}
        threads = _thread_seconds()
        seconds = (
            sum(threads[t] for t in threads.keys() - ignored) if threads else time.process_time()
        )
        node, waiting_for = ray.get_runtime_context().get_node_id(), patience.current().waiting_for
        return Heartbeat(node, socket.gethostname(), os.getpid(), seconds, waiting_for)


def _thread_seconds() -> dict[int, float]:
    """CPU time by thread, where it can be had. Ray's own threads tick, and would hide a hang."""
    if sys.platform != "linux":
        return {}
    return {t.id: t.user_time + t.system_time for t in psutil.Process().threads()}
