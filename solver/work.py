"""Roughly what a run costs with a GPU and without, for the choice between them.

The constants err towards the cores. `python -m benchmarks.gpu` measures what they stand for.
"""

from typing import NamedTuple

from georce.geometry.manifold import Manifold

# Reading, checking and padding take this long for a row, and this for each of its numbers.
ROW_SECONDS, NUMBER_SECONDS = 5e-8, 1e-8
# The share of the geodesics' cost that stays on the host: hard curves, and a network's factors.
HOST_SHARE = 1 / 5
# An H100 takes this share of a core's time. Its launches add to a row, and its bus to a number.
GPU_SHARE, LAUNCH_SECONDS, BUS_SECONDS = 1 / 30, 8e-9, 8 / 25e9
# Condensing, which only cores do, leaves this share of the cost.
CONDENSED_SHARE = 1 / 4
# A large network's curves take about this many panels, where the stated cost is for one.
NETWORK_PANELS = 4


class Work(NamedTuple):
    """In seconds."""

    cores: float = 0  # of one core, without a GPU
    host: float = 0  # of one core, beside a GPU
    gpu: float = 0  # of an H100

    @classmethod
    def of(cls, manifold: Manifold, rows: float, cost: float, condenses: bool = False) -> "Work":
        """For reading so many `rows`, whose geodesics each `cost` a core these seconds."""
        width = manifold.coordinates.width
        cost *= NETWORK_PANELS if manifold.cost.is_large_network else 1
        reading = ROW_SECONDS + NUMBER_SECONDS * width
        return cls(
            cores=rows * (reading + cost * (CONDENSED_SHARE if condenses else 1)),
            host=rows * (reading + cost * HOST_SHARE),
            gpu=rows * (LAUNCH_SECONDS + BUS_SECONDS * width + cost * GPU_SHARE),
        )
