"""Refuses a run that cannot fit in this machine's memory, before it starts."""

from collections.abc import Sequence

from georce.errors import InputError
from georce.workers import launch
from georce.workers.machine import usable_memory
from georce.workers.options import ClusterOptions

# For each label: its place in tables of hashes, and the copies of its text that are held at once.
LABEL_BYTES, LABEL_COPIES = 64, 4


def require_room(worker_bytes: int, cluster: ClusterOptions) -> None:
    """Raise an `InputError` if the workers, each of this size, are here and cannot all fit."""
    if launch.has_cluster(cluster):
        return  # Ray places each worker on a node that has the room
    available, workers = usable_memory(), cluster.workers or 1
    if worker_bytes * workers <= available:
        return
    remedy = (
        f"Use --workers {available // worker_bytes} or fewer"
        if worker_bytes <= available
        else "Lower solver.nodes or the dimension, ask for fewer outputs, or use a larger machine"
    )
    each = f" for each of {workers} workers" if workers > 1 else ""
    raise InputError(
        f"This run needs about {in_words(worker_bytes)} of memory{each}, and the machine has "
        f"{in_words(available)}. {remedy}."
    )


def in_words(size: int) -> str:
    if size < 1e6:
        return f"{size / 1e3:.0f} kB"
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:.0f} MB"


def of_labels(labels: Sequence[str] | None) -> int:
    """Roughly the most bytes that they take, while they are numbered or matched."""
    some = (
        [len(labels[at].encode()) for at in range(0, len(labels), len(labels) // 100 + 1)]
        if labels
        else [0]
    )
    return len(labels or ()) * (LABEL_BYTES + LABEL_COPIES * sum(some) // len(some))
