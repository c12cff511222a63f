"""The time that a measured and counted batch would take on a node with an H100."""

from typing import NamedTuple

import numpy as np

from benchmarks.gpu import h100
from benchmarks.gpu.batch import Batch
from georce.solver.work import Work
from georce.workers import gpu_choice

CORES = 16
NODE = {"CPU": CORES, "GPU": 1, f"{gpu_choice.KIND}H100": 1}
# Assumed: the gap between two kernels, a round trip to the host, and bytes a second over the bus.
KERNEL_SECONDS, WAIT_SECONDS, BUS = 3e-6, 30e-6, 25e9


class Row(NamedTuple):
    """Seconds for each row of a pass."""

    core: float  # of one core, without a GPU
    host: float  # of one core, beside a GPU
    roofline: float
    gaps: float  # between kernels, and in waits. The workers take turns, so none hides another's.
    transfers: float  # which overlap the rest

    @classmethod
    def of(cls, batch: Batch) -> "Row":
        counts = batch.counts
        roofline = max(counts["bytes"] / h100.BANDWIDTH, counts["operations"] / h100.FLOPS)
        gaps = counts["kernels"] * KERNEL_SECONDS + counts["waits"] * WAIT_SECONDS
        times = batch.core_seconds, batch.host_seconds, roofline, gaps, counts["moved"] / BUS
        return cls(*(each / batch.rows for each in times))

    @property
    def on_cores(self) -> float:
        return self.core / CORES

    @property
    def on_gpu(self) -> float:
        """The card sets the pace, or the bus, or workers that each wait for their own launches."""
        card = self.roofline + self.gaps
        return max(card, self.transfers, (self.host + card) / CORES)

    @property
    def busy(self) -> float:
        """The share of the time in which a kernel runs."""
        return self.roofline / self.on_gpu


def first_on_gpu(batch: Batch) -> float | None:
    """The fewest rows read, up to 10¹², for which `auto` takes the GPU."""
    each = np.array(batch.work)
    sizes = np.logspace(1, 12, 221)
    taken = (rows for rows in sizes if gpu_choice.choose(Work(*rows * each), [NODE], None).share)
    return next(taken, None)


def gain(batch: Batch, rows: float) -> float:
    """Of the GPU over the cores in a job that reads so many rows, with its slower start."""
    row = Row.of(batch)
    return rows * row.on_cores / (gpu_choice.START_SECONDS + rows * row.on_gpu)
