"""Which rows go in which batch. All of it follows from the data's layout and the seed alone."""

from functools import cached_property
from math import ceil, isqrt

import numpy as np

from georce.geometry.manifold import Manifold
from georce.solver.protocol import Batch, Layout
from georce.solver.requests import Selection
from georce.solver.settings import Settings

# A batch is large enough to hide a round trip, and small enough to redo, hold and checkpoint after.
BATCH_ROWS, BATCH_NUMBERS, BATCH_SECONDS = 2**16, 2**22, 2.0
# The survey's sample: a small share of the rows, and quick to evaluate.
SMALLEST_SAMPLE, USUAL_SAMPLE, LARGEST_SAMPLE = 32, 256, 4096
SAMPLE_SHARE, SAMPLE_SECONDS = 1 / 64, 0.03
# The starts first find their minima on fewer rows: the second count where each has many routes.
FIRST_SAMPLE, FIRST_SAMPLE_IF_SLOW, SLOW_SECONDS = 512, 128, 1e-5
# That saves nothing where a round is over within this time anyway.
ROUND_SECONDS = 2e-3
# It is drawn from evenly spaced blocks, so that sorted rows are covered.
SAMPLE_BLOCKS = 16
# Rival starts: as many as this time allows for one round, between these counts.
RIVAL_SECONDS, RIVALS, MOST_RIVALS = 0.005, 8, 64
COSTLY_SECONDS, RIVALS_IF_COSTLY = 1e-4, 2
# A sampling round is cut into this many batches if it has the blocks, whatever the worker count.
BATCHES_A_ROUND = 8

Rows = tuple[Selection, list[Batch]]


def seconds_a_row(geometry: Manifold, closed_form: bool) -> float:
    """A rough cost of one geodesic on one core. It is a formula, so that plans never vary."""
    width = geometry.coordinates.width
    if not closed_form:
        routes = 1 if geometry.closed_form else geometry.routes
        return 5e-7 + 1e-7 * geometry.node_size * routes + 3e-8 * geometry.weight_count
    if geometry.dim + 1 < width:  # a symmetric matrix, which takes an eigendecomposition
        return 1e-7 * width + 1e-9 * width * isqrt(width)
    return 4e-8 + 4e-9 * width


class Schedule:
    def __init__(self, layout: Layout, settings: Settings, cost: float) -> None:
        self.layout, self.cost, self._seed = layout, cost, settings.seed
        self.n_blocks = len(layout.block_weights)
        width = layout.block_sums.shape[1]
        rows = min(BATCH_ROWS, BATCH_NUMBERS // width, ceil(BATCH_SECONDS / cost))
        self.batch_rows = max(1, settings.batch_size or rows)
        self.batch_blocks = max(1, self.batch_rows // layout.block_rows)
        self.slices = max(1, layout.block_rows // self.batch_rows)
        affordable = int(np.clip(SAMPLE_SECONDS / cost, SMALLEST_SAMPLE, LARGEST_SAMPLE))
        self.sample_size = min(affordable, max(USUAL_SAMPLE, int(layout.n_rows * SAMPLE_SHARE)))
        self.has_sample = layout.n_groups is None and layout.n_rows > 2 * affordable
        first = FIRST_SAMPLE_IF_SLOW if cost > SLOW_SECONDS else FIRST_SAMPLE
        surveyed = self.sample_size if self.has_sample else layout.n_rows
        worthwhile = surveyed > 2 * first and surveyed * cost > ROUND_SECONDS
        worthwhile &= self.has_sample or cost > SLOW_SECONDS
        self.first_sample_size = first if worthwhile and layout.n_groups is None else None

    @cached_property
    def _block_sizes(self) -> np.ndarray:
        starts = np.arange(self.n_blocks) * self.layout.block_rows
        return np.minimum(self.layout.block_rows, self.layout.n_rows - starts)

    def rows_in(self, blocks: np.ndarray | Batch) -> int:
        return int(self._block_sizes[np.unique(blocks)].sum())

    def batches(self, blocks: np.ndarray, at_least: int = 1, whole: bool = False) -> Rows:
        """`blocks` in batches; where rows are costly, a batch is a slice of a block."""
        if self.slices > 1 and not whole:
            rows = ceil(self.layout.block_rows / self.slices)
            return Selection(self.slices), [
                (int(block) * self.slices + part,)
                for block in blocks
                for part in range(ceil(self._block_sizes[block] / rows))
            ]
        quarter = max(1, self.batch_blocks // 4)
        size = min(self.batch_blocks, max(quarter, ceil(len(blocks) / at_least)))
        return Selection(), [
            tuple(blocks[i : i + size].tolist()) for i in range(0, len(blocks), size)
        ]

    @cached_property
    def everything(self) -> Rows:
        return self.batches(np.arange(self.n_blocks))

    @cached_property
    def whole_blocks(self) -> Rows:
        """Everything, with no block shared between batches."""
        return self.batches(np.arange(self.n_blocks), whole=True)

    @cached_property
    def sample_blocks(self) -> Batch:
        return self.blocks_by_weight(self._seed)

    def blocks_by_weight(self, seed: int) -> Batch:
        """Blocks at equal steps of the cumulative weight. A heavy block appears several times."""
        if self.n_blocks <= SAMPLE_BLOCKS:
            return tuple(range(self.n_blocks))
        cumulative = np.cumsum(self.layout.block_weights)
        offset = np.random.default_rng([seed, 1]).random()
        marks = (np.arange(SAMPLE_BLOCKS) + offset) * cumulative[-1] / SAMPLE_BLOCKS
        return tuple(np.searchsorted(cumulative, marks).tolist())

    def sample(self, size: int | None = None) -> Rows:
        return Selection(size=size or self.sample_size, seed=self._seed), [self.sample_blocks]

    @property
    def sample_doubt(self) -> float:
        """How far the sample may misjudge the data, as a share of the spread."""
        unseen = 0 if self.n_blocks <= SAMPLE_BLOCKS else 0.5 / SAMPLE_BLOCKS
        return self.sample_size**-0.5 + unseen

    @property
    def rivals(self) -> int:
        if self.layout.n_groups is not None:
            return RIVALS
        rows = self.sample_size if self.has_sample else self.layout.n_rows
        fewest = RIVALS_IF_COSTLY if self.cost > COSTLY_SECONDS else RIVALS
        return int(np.clip(RIVAL_SECONDS / (rows * self.cost), fewest, MOST_RIVALS))

    @cached_property
    def shuffled(self) -> np.ndarray:
        """The blocks that have weight, in the order in which the adaptive method reads them.

        The order is random, but its first 2ᵏ places fall one in each of 2ᵏ equal stretches of the
        data (Owen's scrambling), so that sorted rows are covered evenly.
        """
        blocks = np.flatnonzero(self.layout.block_weights > 0)
        random, places = np.random.default_rng([self._seed, 2]), np.zeros(1, int)
        while len(places) < len(blocks):
            first = random.integers(2, size=len(places))
            places = places.repeat(2) + len(places) * np.c_[first, 1 - first].ravel()
        taken = np.sort(random.choice(len(places), len(blocks), replace=False))
        return blocks[np.argsort(places[taken])]
