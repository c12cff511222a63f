"""Runs the sweep, prints what it found, and fails if a promise was broken."""

import argparse
import logging
import sys
import warnings
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product

from sweep import cases, hard, large

# Each part, and how many seeds it has. A call on closed forms holds 2¼ cases on average.
PARTS = {
    "closed": (cases.scattered, 8800),
    "curves": (partial(cases.scattered, by_curves=True), 160),
    "planted": (cases.planted, 80),
    "large": (large.averaged, 240),
    "poses": (hard.poses, 300),
    "conditioned": (hard.conditioned, 1200),
    "float32": (hard.single, 480),
    "bumps": (hard.bumps, 42),
}
# An error that rests on a sample is only probable, and may be exceeded once in a hundred.
PROBABLE = ("sampled", "stopped")
VERDICTS = ("right", "doubted", "ill-posed", "unjudged")
VERDICTS += tuple(f"{kind} {side}" for kind in PROBABLE for side in ("right", "outside"))


def outcomes_of(part, seed):
    logging.getLogger("georce").setLevel(logging.ERROR)
    try:
        return list(PARTS[part][0](seed))
    except Exception as error:
        return [cases.Outcome("raised", part, f"seed {seed}: {error!r}")]


def main():
    warnings.filterwarnings("ignore", ".*confidence regions")
    parser = argparse.ArgumentParser(prog="python -m sweep", description=__doc__)
    parser.add_argument("parts", nargs="*", default=[*PARTS, "coverage"])
    parser.add_argument("--share", type=float, default=1, help="of each part's seeds")
    parser.add_argument("--processes", type=int, default=2)
    options, tally, is_kept = parser.parse_args(), defaultdict(Counter), True
    with ProcessPoolExecutor(options.processes) as pool:
        for part in (each for each in options.parts if each in PARTS):
            seeds = range(round(options.share * PARTS[part][1]))
            for outcomes in pool.map(partial(outcomes_of, part), seeds):
                for verdict, kind, story in outcomes:
                    tally[kind][verdict] += 1
                    if not verdict.endswith(("right", "ill-posed")):
                        print(f"{verdict}: {part} {kind}, {story}", flush=True)
    total = sum(tally.values(), Counter())
    for kind, counts in [*sorted(tally.items()), ("all", total)]:
        print(
            f"{kind:30} {counts.total():6}  "
            + ", ".join(f"{n} {v}" for v, n in counts.most_common())
        )
    if "coverage" in options.parts:
        for given in product(("sphere", "spd"), (30, 300), (False, True)):
            share = cases.coverage(*given)
            print("{} with {} rows, weighted {}: regions cover {:.1%}".format(*given, share))
            is_kept &= 0.94 <= share <= 0.97
        for given in product(("angles", "axes", "crystals"), (0.5, 1, 8), (30, 100, 300)):
            missed, warned = hard.coverage(*given, repeats=600)
            print("{} at concentration {} with {} rows:".format(*given), end=" ")
            print(f"{warned:.1%} of the regions warn, and {missed:.1%} miss without a warning")
            is_kept &= missed <= 0.07 and (given[1] < 8 or warned <= 0.05)
    is_kept &= set(total) <= set(VERDICTS)
    is_kept &= total["doubted"] <= 0.01 * (total["doubted"] + total["right"])
    for kind in PROBABLE:
        is_kept &= 99 * total[f"{kind} outside"] <= total[f"{kind} right"]
    return int(not is_kept)


if __name__ == "__main__":
    sys.exit(main())
