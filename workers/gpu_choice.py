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
    kind: str = ""  # of GPU, if any will not do


def choose(work: Work, nodes: Sequence[Resources], workers: int | None) -> Choice:
    """The quickest use of what `nodes` offer: one kind of GPU and a share of it, or the cores."""
    kinds = sorted({kind_of(node) for node in nodes if "GPU" in node})
    trials = [
        Choice(_share(sharing), kind=kind * (len(kinds) > 1))
        for kind in kinds
        for sharing in range(1, card_of(kind).sharers + 1)
    ]
    if not trials:
        return Choice(0)
    # Where the GPUs set the pace, more workers cost nothing and are a margin for slow reading.
    best = min(trials, key=lambda each: _times(work, nodes, workers, each))
    if (on_gpus := seconds(work, nodes, workers, best)) == math.inf:
        return Choice(0, f"the free GPUs do not hold {workers or 1} of its workers")
    on_cores = seconds(work, nodes, workers, Choice(0))
    times = (
        f"about {_in_words(START_SECONDS + on_gpus)} with GPUs, "
        f"against {_in_words(on_cores)} on the cores"
    )
    if not repays(on_gpus, on_cores):
        return Choice(0, f"GPUs would not repay: {times}")
    return best._replace(reason=times)


def repays(on_gpus: float, otherwise: float) -> bool:
    """Whether a run of so many seconds on GPUs is worth their start."""
    return MARGIN * (START_SECONDS + on_gpus) < otherwise


def seconds(work: Work, nodes: Sequence[Resources], workers: int | None, choice: Choice) -> float:
    """Of the run, once its workers have started. It is infinite if they have no room."""
    if choice.share:
        return _times(work, nodes, workers, choice)[0]
    cores = workers or sum(node.get("CPU", 0) for node in nodes)
    return work.cores / cores if cores else math.inf


def _times(
    work: Work, nodes: Sequence[Resources], workers: int | None, choice: Choice
) -> tuple[float, float]:
    """Of the run on GPUs, and of the part that their cores do."""
    sharing, room, gpus, speed = round(1 / choice.share), 0, 0, math.inf
    for node in of_kind(nodes, choice.kind):
        if count := min(int(node.get("CPU", 0)), int(node.get("GPU", 0)) * sharing):
            room, gpus = room + count, gpus + math.ceil(count / sharing)
            speed = min(speed, card_of(kind_of(node)).speed)
    if room < (feeding := workers or max(room, 1)):
        return math.inf, math.inf
    gpus = min(gpus, math.ceil(feeding / sharing)) if workers else gpus  # Ray fills one at a time
    return max(work.host / feeding, work.gpu / speed / gpus), work.host / feeding


def _share(sharing: int) -> float:
    return round(math.floor(1 / sharing / SMALLEST_GPU_SHARE) * SMALLEST_GPU_SHARE, 4)


def card_of(kind: str) -> Card:
    return CARDS.get(kind, OTHER_CARD)


def of_kind(nodes: Sequence[Resources], kind: str) -> list[Resources]:
    return [node for node in nodes if kind in ("", kind_of(node))]


def kind_of(node: Resources) -> str:
    """Of its GPUs, or nothing if Ray does not know."""
    return next((name.removeprefix(KIND) for name in node if name.startswith(KIND)), "")


def _in_words(seconds: float) -> str:
    return f"{math.ceil(seconds)} s" if seconds < 200 else f"{seconds / 60:,.0f} min"
