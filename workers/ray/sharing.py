"""Values that many calls need, pickled once and sent by reference if they are large.

Ray ends a process, with no exception and no message, that owns a stored object when its node shuts
down. So on the private Ray the coordinator keeps nothing in the object store: large values lie in
files, and answers travel inline (`head_process.SETTINGS`).
"""

import pickle
import uuid
import weakref
from pathlib import Path
from typing import Any

import cloudpickle
import ray

from georce.errors import GeorceError
from georce.workers.ray.connection import Cluster

# A larger value goes to each node once, instead of with every call.
INLINE_BYTES = 32 * 2**10


class _File:
    """Stands for the bytes in a file, which is removed when its writer drops this object."""

    def __init__(self, content: bytes, folder: Path) -> None:
        self.path = folder / f"shared-{uuid.uuid4().hex}"
        # The folder goes with its Ray, and a fork that exits must not take the file away.
        weakref.finalize(self, self.path.unlink, missing_ok=True).atexit = False
        self.path.write_bytes(content)


def share(value: Any, cluster: Cluster) -> Any:
    """What to put in a call in place of `value`. Keep it until the call has been answered."""
    packed = cloudpickle.dumps(value)
    if len(packed) <= INLINE_BYTES:
        return packed
    if cluster.folder is None:
        return ray.put(packed)
    try:
        return _File(packed, cluster.folder)
    except OSError as error:
        cluster.require_running()
        raise GeorceError(
            f"Cannot write to Ray's folder {cluster.folder}: {error.strerror}. Make room there, "
            "or set cluster.executor to 'local'."
        ) from None


def fetch(shared: Any) -> Any:
    """In a worker, the value that was given to `share`."""
    if isinstance(shared, _File):
        return pickle.loads(shared.path.read_bytes())
    return pickle.loads(shared if isinstance(shared, bytes) else ray.get(shared))
