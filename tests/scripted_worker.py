"""A worker that misbehaves as its request says, inside the real actor."""

import os
import signal
import threading
import time
from pathlib import Path

import numpy as np

from georce.errors import GeorceError, InputError
from georce.storage import files
from georce.workers.ray.actor import Actor


class ScriptedActor(Actor):
    def import_libraries(self):
        pass

    def open_worker(self, spec):
        return ScriptedWorker()


class ScriptedWorker:
    """`request["script"]` maps a block to (action, the number of attempts that suffer it)."""

    def run(self, request, batch, upcoming=None):
        (block,) = batch
        if block in request.get("script", {}):
            action, times = request["script"][block]
            with Path(request["folder"], f"attempts-{block}").open("ab") as attempts:
                attempts.write(b".")
                attempts.flush()
                suffers = attempts.tell() <= times
            if suffers:
                ACTIONS[action](block)
        if "fetch" in request:
            files.read_bytes(request["fetch"])
        time.sleep(request.get("sleep", 0))
        answer = {
            "value": np.full(request.get("width", 1), block + np.sum(request.get("offset", 0))),
            "pid": np.array(os.getpid()),
            "upcoming": np.array(upcoming[0] if upcoming else -1),
            "variables": np.array([os.environ.get(name, "") for name in request.get("read", ())]),
        }
        return Answers([answer])


class Answers(list):
    """Each batch's own answer, which survives every merge."""

    def merge(self, later):
        return Answers(self + later)


def answers(pool, request, batches):
    return (answer for part in pool.parts(request, batches) for answer in part.answer)


def _raise(error):
    raise error


def _compute(seconds):
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        pass


def _leak():
    raise OSError(f"https://ann:hunter22@store/x refused {os.environ['AWS_SECRET_ACCESS_KEY']}")


ACTIONS = {
    "die": lambda block: os.kill(os.getpid(), signal.SIGKILL),
    "freeze": lambda block: os.kill(os.getpid(), signal.SIGSTOP),
    "deadlock": lambda block: threading.Event().wait(),
    "compute": lambda block: _compute(6),
    "spin": lambda block: _compute(1e6),
    "bad_row": lambda block: _raise(InputError(f"Row {block} is off the manifold.")),
    "bad_chunk": lambda block: _raise(GeorceError(f"Chunk {block} is damaged.")),
    "reset": lambda block: _raise(ConnectionResetError("reset by peer")),
    "leak": lambda block: _leak(),
}
