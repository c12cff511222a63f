"""Which rows go in which batch. All of it follows from the data's layout and the seed alone."""

from collections.abc import Sequence
from functools import cached_property
from math import ceil

import numpy as np

from georce.geometry.manifold import Manifold
from georce.solver.geodesic.condensing import MOST_COLUMNS
from georce.solver.geodesic.mesh import PANEL
from georce.solver.protocol import Batch, Layout, Selection
from georce.solver.settings import Settings
from georce.solver.shuffle import Shuffle

# A batch is large enough to hide a round trip, and small enough to redo, hold and checkpoint after.
BATCH_ROWS, BATCH_NUMBERS, BATCH_SECONDS = 2**16, 2**22, 2.0
# A small update is still cut into up to this many batches, if each then takes this long.
SPREAD, SHORTEST_SECONDS = 8, BATCH_SECONDS / 16
# Keeping the curves saves so much that a task may last several batches' time.
TASK_SECONDS = 8 * BATCH_SECONDS
# Algorithm 1 takes up to this many rows. On more, three or four passes are quicker than its steps.
ROWS_IN_MEMORY = 2**14
# Newton's method makes so few passes that its rows may take the memory of this many batches.
CLOSED_FORM_ROOM = 4
# Condensing pays from the first number of rows. Its cost is then nearly fixed, so batches grow.
CONDENSED_ROWS = 2**15, 2**19
# Beside a single pass, a survey that solves the curves of more rows would be much of the run.
CURVED_SAMPLE = 1024
# A sample takes about this long to evaluate, and has between these many rows. Fewer would show the
# wrong basins; the most know the Hessian so well that each Newton step gains two digits.
SAMPLE_SECONDS, SMALLEST_SAMPLE, LARGEST_SAMPLE = 0.03, 128, 4096
# Samples come from this many evenly spaced blocks, so that sorted rows are covered.
SAMPLE_BLOCKS = 16
# Further starts: as many as can be evaluated once in a sixth of `SAMPLE_SECONDS`, within these.
FEWEST_STARTS, MOST_STARTS = 8, 64
# In a wind a survey takes a thousand times the plain cost of its starts. Beyond this cost, which
# makes it minutes, there are only enough starts to tell whether they agree.
SEARCH_SECONDS, DEAR_STARTS = 0.2, 2

Rows = tuple[Selection, Sequence[Batch]]


def seconds_a_row(manifold: Manifold, closed_form: bool) -> float:
    """A rough cost of one geodesic on one core. It is a formula, so that plans never vary."""
    if closed_form and manifold.closed_form:
        return manifold.closed_form.seconds
    routes = 1 if manifold.closed_form else manifold.routes.count
    panels = 1 if manifold.facts.riemannian else 4
    return panels * (
        5e-7 + 1e-7 * manifold.cost.node_size * routes + 3e-8 * manifold.cost.weight_count
    )


def _in_parts(blocks: np.ndarray, most: int) -> Rows:
    parts = np.array_split(blocks, ceil(len(blocks) / most))
    return Selection(), [tuple(sorted(part.tolist())) for part in parts]


def rows_in_closed_form(manifold: Manifold) -> int:
    """How many rows one task takes, where it keeps no curves."""
    room = CLOSED_FORM_ROOM * BATCH_NUMBERS // manifold.coordinates.width
    return int(min(room, TASK_SECONDS / seconds_a_row(manifold, True), ROWS_IN_MEMORY))


class Schedule:
    def __init__(
        self,
        layout: Layout,
        settings: Settings,
        manifold: Manifold,
        closed_form: bool,
        is_one_mean: bool = False,
    ) -> None:
        self.layout, self.n_blocks = layout, len(layout.block_weights)
        self.cost, self._seed = seconds_a_row(manifold, closed_form), settings.seed
        self._manifold, self._settings, self._closed_form = manifold, settings, closed_form
        self._is_one_mean, width = is_one_mean, manifold.coordinates.width
        rows = min(BATCH_ROWS, BATCH_NUMBERS // width, ceil(BATCH_SECONDS / self.cost))
        usual = 1 << max(rows, 1).bit_length() - 1
        self.batch_rows = settings.batch_size or usual
        if settings.update_rows:  # a mini-batch larger than a task is shared out
            self.batch_rows = min(self.batch_rows, usual)
        self.batch_blocks = max(1, self.batch_rows // layout.block_rows)
        self.slices = max(1, layout.block_rows // self.batch_rows)

    @cached_property
    def _affordable_sample(self) -> int:
        """0 where a sample would save nothing."""
        # A network's rows are so dear that it gets a quarter of the sample.
        fewest = SMALLEST_SAMPLE // 4 if self._manifold.cost.is_network else SMALLEST_SAMPLE
        size, count = (
            int(np.clip(SAMPLE_SECONDS / self.cost, fewest, LARGEST_SAMPLE)),
            self.layout.n_rows,
        )
        if self._settings.method == "adaptive" and self._is_one_mean and count > 2 * fewest:
            size = min(size, count // 4)
        is_worthwhile = self.layout.n_groups is None and count > 2 * size
        return is_worthwhile * min(size, max(2 * SMALLEST_SAMPLE, count // 64))

    @cached_property
    def sample(self) -> int:
        """How many rows the survey takes; 0 for all."""
        if self._closed_form and self.fits_one_task:  # a few passes cost less than its rounds
            return 0
        is_brief = self._settings.method != "full" or self.condenses
        if self._is_one_mean and is_brief and not self._closed_form:
            return min(self._affordable_sample, CURVED_SAMPLE)
        return self._affordable_sample

    @cached_property
    def fits_one_task(self) -> bool:
        manifold, settings = self._manifold, self._settings
        if settings.method == "adaptive" and self._affordable_sample and self._is_one_mean:
            return False
        room = BATCH_NUMBERS // (PANEL.size * manifold.chart_size)
        most = (
            rows_in_closed_form(manifold)
            if self._closed_form
            else min(room, TASK_SECONDS / self.cost)
        )
        return self.layout.n_rows <= min(settings.batch_size or most, ROWS_IN_MEMORY)

    @cached_property
    def starts(self) -> int:
        """How many there are after the first."""
        manifold = self._manifold
        if self._settings.starts is not None:
            return self._settings.starts - 1
        seconds = (self._affordable_sample or self.layout.n_rows) * self.cost
        is_dear = not manifold.facts.riemannian and seconds * FEWEST_STARTS > SEARCH_SECONDS
        if manifold.cost.is_network or (is_dear and self.layout.n_groups is None):
            return DEAR_STARTS
        return int(np.clip(SAMPLE_SECONDS / 6 / seconds, FEWEST_STARTS, MOST_STARTS))

    @cached_property
    def condenses(self) -> bool:
        layout, manifold, settings = self.layout, self._manifold, self._settings
        is_large = min(layout.n_rows, settings.batch_size or layout.n_rows) >= CONDENSED_ROWS[0]
        is_large &= not settings.sub_iters
        is_narrow = manifold.coordinates.width <= MOST_COLUMNS and not manifold.cost.is_network
        return self._is_one_mean and is_large and is_narrow and not self._closed_form

    @cached_property
    def _block_sizes(self) -> np.ndarray:
        starts = np.arange(self.n_blocks) * self.layout.block_rows
        return np.minimum(self.layout.block_rows, self.layout.n_rows - starts)

    def batches(self, blocks: np.ndarray, whole: bool = False) -> Rows:
        """`blocks` in batches of nearly one size, so that one program serves them all.

        Where rows are costly, a batch is a slice of a block, unless it must be `whole`.
        """
        if self.slices > 1 and not whole:
            rows = ceil(self.layout.block_rows / self.slices)
            return Selection(self.slices), [
                (int(block) * self.slices + part,)
                for block in blocks
                for part in range(ceil(self._block_sizes[block] / rows))
            ]
        return _in_parts(blocks, self.batch_blocks)

    @cached_property
    def pass_rows(self) -> int:
        """The rows of a batch in a pass for the sums."""
        grows = self.condenses and not self._settings.batch_size and self.slices == 1
        return CONDENSED_ROWS[1] if grows else self.batch_rows

    @cached_property
    def everything(self) -> Rows:
        blocks = np.arange(self.n_blocks)
        if self.pass_rows > self.batch_rows:
            selection, batches = _in_parts(blocks, max(1, self.pass_rows // self.layout.block_rows))
        else:
            selection, batches = self.batches(blocks)
        return selection._replace(room=self.room), batches

    @cached_property
    def whole_blocks(self) -> Rows:
        """Everything, with no block shared between batches."""
        selection, batches = self.batches(np.arange(self.n_blocks), whole=True)
        return selection._replace(room=self.room), batches

    @cached_property
    def sample_blocks(self) -> Batch:
        """Blocks at equal steps of the cumulative weight. A heavy block appears several times."""
        if self.n_blocks <= SAMPLE_BLOCKS:
            return tuple(range(self.n_blocks))
        cumulative = np.cumsum(self.layout.block_weights)
        offset = np.random.default_rng([self._seed, 1]).random()
        marks = (np.arange(SAMPLE_BLOCKS) + offset) * cumulative[-1] / SAMPLE_BLOCKS
        return tuple(np.searchsorted(cumulative, marks).tolist())

    def one_task(self, sample: int) -> Rows:
        """A sample of this many rows or, with 0, all of them."""
        if not sample:
            return Selection(), [tuple(range(self.n_blocks))]
        return Selection(size=sample, seed=self._seed), [self.sample_blocks]

    @property
    def doubt(self) -> float:
        """How far the sample may misjudge the data, as a share of the spread."""
        unseen = 0 if self.n_blocks <= SAMPLE_BLOCKS else 0.5 / SAMPLE_BLOCKS
        return self.sample**-0.5 + unseen if self.sample else 0

    @cached_property
    def shuffle(self) -> Shuffle:
        """The order in which mini-batches take the rows."""
        rows, width = self._settings.update_rows, self._manifold.coordinates.width
        given = rows or self.pass_rows, bool(rows)
        return Shuffle(self.layout, width, self._seed, *given)

    def stretch(self, start: int, stop: int) -> Rows:
        """Those rows of the shuffle, in enough batches to keep a few workers busy."""
        count, most = stop - start, self.pass_rows
        is_fixed = self.condenses or count > (self._settings.batch_size or count)
        if not is_fixed and count < SPREAD * most:
            parts = max(ceil(count / most), min(int(count * self.cost / SHORTEST_SECONDS), SPREAD))
            most = ceil(count / (parts + parts % 2 * (parts > 1)))
        selection = Selection(seed=self._seed, is_drawn=True, room=self.room)
        return selection, self.shuffle.batches(start, stop, most)

    def any_rows(self, count: int, turn: int) -> Rows:
        """A fresh draw by weight for each turn: from a window, or by thinning the only block."""
        seed = int(np.random.default_rng([self._seed, turn]).integers(2**62))
        if self.n_blocks == 1:
            return Selection(size=count, seed=seed), [(0,)]
        window = self.shuffle.window_at(turn * count / self.layout.n_rows % 1)
        return Selection(size=count, seed=seed, is_drawn=True), [(0, count, *window)]

    @property
    def room(self) -> int:
        """The rows to which every batch of a pass is padded."""
        return min(self.pass_rows, self.layout.n_rows)
