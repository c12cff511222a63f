"""The input of the frozen runs that is too large to keep. Its bits must never change."""

import numpy as np

# 48 blocks: the fewest on which format version 1 sampled of its own accord.
MANY_ROWS = 48 * 2**14


def many_places():
    """Latitudes and longitudes from integer arithmetic alone, so every machine gets the same bits.

    Each is the sum of the four 16-bit fields of one output of SplitMix64, scaled by a power of two.
    """
    z = np.arange(1, 2 * MANY_ROWS + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    z ^= z >> np.uint64(31)
    bells = z.view(np.uint16).reshape(MANY_ROWS, 2, 4).sum(axis=2, dtype=np.int64) - 2**17
    return (bells / [2**11, 2**10] + [20, 40]).astype(np.float32)
