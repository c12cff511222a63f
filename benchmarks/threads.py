"""Large means in closed form on two threads against one, in wall time."""

import time
from functools import partial

import numpy as np

import georce
from benchmarks.spaces import CONTESTS

ROWS = {"spd-32": 10**4, **dict.fromkeys(("bures", "hermitian", "log_cholesky", "pose"), 10**5)}
REPEATS = 7


def speed_up(name: str, count: int) -> str:
    """The two counts take turns, so that both meet the same machine."""
    contest = CONTESTS[name]
    rows, space = contest.draw(np.random.default_rng(0), count), georce.manifold(**contest.manifold)
    mean, seconds = partial(georce.frechet_mean, rows, space), np.zeros((REPEATS, 2))
    assert mean(n_jobs=1).mean.tobytes() == mean(n_jobs=2).mean.tobytes()
    for turn, place in np.ndindex(seconds.shape):
        began = time.perf_counter()
        mean(n_jobs=1 + place)
        seconds[turn, place] = time.perf_counter() - began
    one, two = np.median(seconds, axis=0)
    return f"| {contest.title} | {count:,} | {one:.3g} s | {two:.3g} s | {one / two:.2f} |"


if __name__ == "__main__":
    print("| Data | Rows | One thread | Two | Ratio |\n|---|--:|--:|--:|--:|")
    for case in ROWS.items():
        print(speed_up(*case), flush=True)
