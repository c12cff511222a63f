"""Two actors against one, from start to exit: `python -m benchmarks.scaling [--rows 8e6]`.

The job is the mean of random points on S¹⁰ by GEORCE-FM, on the private Ray, with compiled code
cached. The two take turns, and their medians are compared. It needs two idle cores.
"""

import argparse
import json
from statistics import median
from tempfile import TemporaryDirectory

from benchmarks.cases import BUILD
from benchmarks.commands import time_command

SETTINGS = ("solver.geodesics=georce", "cluster.executor=ray", "tracking.enabled=false")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", default="8e6")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    options = parser.parse_args()
    BUILD.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(dir=BUILD) as folder:
        space = ("--manifold", "sphere")
        time_command(folder, "generate", *space, "--dim", 10, "--n", options.rows, "--to", "s.zarr")
        job = ["run", "--data", "s.zarr", *space, "--json"]
        job += [f"--set={each}" for each in (*SETTINGS, *options.set)]
        expected = json.loads(time_command(folder, *job, "--workers", 2)[0])  # fills the cache
        seconds: dict[int, list[float]] = {1: [], 2: []}
        for workers in [*seconds] * options.repeats:
            output, run = time_command(folder, *job, "--workers", workers)
            assert json.loads(output) == expected
            seconds[workers].append(run["seconds"])
            print(
                f"{workers}: {run['seconds']:.1f} s, {run['cpu_seconds']:.1f} s of CPU", flush=True
            )
    one, two = map(median, seconds.values())
    print(f"Medians: one actor {one:.1f} s, two {two:.1f} s, {one / two:.2f}×, with the same bits.")


if __name__ == "__main__":
    main()
