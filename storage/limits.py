"""How large things may be, and how rows are cut into blocks."""

import math

from georce.errors import InputError

# A 256×256 matrix. Totals are kept for each block and coordinate, so wider points would make
# the totals rival the data.
MAX_WIDTH = 65_536
# Room for the widest point and as many columns again.
MAX_COLUMNS = 2 * MAX_WIDTH
# Holds the widest row at full precision four times over. A longer line is rarely a table's.
MAX_LINE_BYTES = 16 * 2**20

# Enough rows that opening a chunk costs little beside reading it.
STORE_BLOCK_ROWS = 16_384
# Arrays in memory have no such cost, and smaller blocks sample better.
MEMORY_BLOCK_ROWS = 4_096
# Wide rows come in shorter blocks, of this size in float64.
BLOCK_BYTES = 4 * 2**20
# The work of one task while reading: large beside its overhead, small beside the memory.
READ_BYTES = 4 * 2**20
# A worker ingests about this much of a Parquet file at once.
PORTION_BYTES = 8 * 2**20
# Less input than this is left to the coordinator, which has read it before a worker could start.
SHARED_INGEST_BYTES = 32 * 2**20


def rows_per_block(width: int, most: int) -> int:
    """The largest power of two, up to `most`, of rows that fit a block."""
    return min(most, 1 << (BLOCK_BYTES // (8 * width)).bit_length() - 1)


def rows_per_read(width: int) -> int:
    """How many rows a reader takes at once: a whole number of blocks."""
    block_rows = rows_per_block(width, STORE_BLOCK_ROWS)
    return block_rows * max(1, READ_BYTES // (8 * width * block_rows))


def check_width(point_shape: tuple[int, ...], name: str) -> None:
    """Refuse points that have no coordinates, or too many."""
    width = math.prod(point_shape)
    if width == 0:
        raise InputError(f"{name} holds no coordinates. Give one point in each row.")
    if width > MAX_WIDTH:
        advice = "Each row must be one point: transpose the data if its rows are coordinates."
        if len(point_shape) > 1:
            advice = (
                f"Each point has shape {point_shape}, and the largest square matrix is 256×256. "
                "Keep fewer of its rows and columns."
            )
        raise InputError(
            f"{name} has {width:,} coordinates in each point, and the limit is {MAX_WIDTH:,}. "
            + advice
        )
