"""`gpus_per_worker: auto`: whether GPUs repay a run, and how many workers share each."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from georce.geometry.backend.device import MOST_SHARERS
from georce.solver.work import Work
from georce.workers.devices import GPU_MEMORY_SHARE
from georce.workers.options import SMALLEST_GPU_SHARE

Resources = Mapping[str, float]
"""Of a node, as Ray lists them."""

KIND = "accelerator_type:"
# Starting CUDA and compiling for it take this much longer than a start on the cores.
START_SECONDS = 30
# The estimates are rough, so GPUs must promise to be this many times as fast.
MARGIN = 1.5
# Each worker's CUDA context and libraries take this much of its GPU, and this much of the host.
CONTEXT_BYTES, HOST_BYTES = 0.7e9, 2**30


class Card(NamedTuple):
    speed: float  # against an H100's. The kernels are bound by the bandwidth of the memory.
    bytes: float

    @property
    def sharers(self) -> int:
        """The most workers that it holds."""
        return min(MOST_SHARERS, int((1 - GPU_MEMORY_SHARE) * self.bytes / CONTEXT_BYTES))


# Those with full-rate float64, by Ray's names, each in its smallest version. From NVIDIA's figures.
CARDS = {
    "V100": Card(0.27, 16e9),
    "A30": Card(0.28, 24e9),
    "A100": Card(0.46, 40e9),
    "H100": Card(1, 80e9),
    "GH200": Card(1.2, 96e9),
    "H200": Card(1.4, 141e9),
    "B200": Card(2.3, 180e9),
}
# Any other is taken for a T4, which has a tenth of the bandwidth and slow float64 besides.
OTHER_CARD = Card(0.05, 16e9)


class Choice(NamedTuple):
    share: float  # of a GPU, for each worker
    reason: str = ""


def choose(work: Work, nodes: Sequence[Resources], workers: int | None) -> Choice:
    """Each core beside a GPU gets a worker, as far as the GPU holds them, so that it stays fed."""
    if not (with_gpus := [node for node in nodes if node.get("GPU") and node.get("CPU")]):
        return Choice(0)
    card = min(CARDS.get(kind_of(node), OTHER_CARD) for node in with_gpus)
    gpus, cores = sum(node["GPU"] for node in with_gpus), sum(n.get("CPU", 0) for n in nodes)
    # Ray fills one GPU before the next, so smaller shares would leave some GPUs without workers.
    most = min(card.sharers, *(max(node["CPU"] // node["GPU"], 1) for node in with_gpus))
    sharing = math.ceil(workers / gpus) if workers else most
    room = sum(min(node["CPU"], node["GPU"] * sharing) for node in with_gpus)
    if workers and (sharing > card.sharers or room < workers):
        return Choice(0, f"the GPUs do not hold {workers} workers")

    feeding = workers or room
    busy = work.gpu / card.speed / min(gpus, feeding)
    on_cores = work.cores / (workers or cores)
    on_gpus = START_SECONDS + max(work.host / feeding, busy)
    times = f"about {_in_words(on_gpus)} with GPUs, against {_in_words(on_cores)} on the cores"
    if MARGIN * on_gpus >= on_cores:
        return Choice(0, f"GPUs would not repay: {times}")
    return Choice(
        round(math.floor(1 / sharing / SMALLEST_GPU_SHARE) * SMALLEST_GPU_SHARE, 4), times
    )


def kind_of(node: Resources) -> str:
    """Of its GPUs, or nothing if Ray does not know."""
    return next((name.removeprefix(KIND) for name in node if name.startswith(KIND)), "")


def _in_words(seconds: float) -> str:
    return f"{math.ceil(seconds)} s" if seconds < 200 else f"{seconds / 60:,.0f} min"
