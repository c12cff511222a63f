"""Jobs on two nodes of one host, each at its first attempt: `python benchmarks/jobs.py`.

With --install, pass as --python an interpreter that has only pip and `ray[default]`. The cluster
runs on that, and Ray installs the rest from the package index. It then has one node, since Ray
deletes an install when a second node on the same host tries to repeat it.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from ray_cluster import RayCluster

GEORCE = [sys.executable, "-m", "georce.pipeline.cli"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=10)
    parser.add_argument("--install", action="store_true")
    parser.add_argument("--python", default=sys.executable)
    options = parser.parse_args()
    with (
        tempfile.TemporaryDirectory() as home,
        RayCluster(1 + options.install, dashboard=True, python=options.python) as cluster,
    ):
        if not options.install:
            cluster.add_node(cpus=1)
        data = ["--manifold", "sphere", "--n", "2e5", "--to", f"{home}/points.zarr"]
        subprocess.run([*GEORCE, "generate", *data], check=True, capture_output=True)
        job = [*GEORCE, "submit", "--address", cluster.dashboard, "--wait", "--workers", "2"]
        job += ["--data", f"{home}/points.zarr", "--manifold", "sphere"]
        job += ["--set=tracking.enabled=false", *["--install"] * options.install]
        variables, good = os.environ | cluster.client_variables, 0
        for number in range(1, options.jobs + 1):
            began = time.monotonic()
            # Each has a folder of its own, and so a bundle that no node has unpacked yet.
            done = subprocess.run(
                [*job, "--out", f"{home}/{number}"], env=variables, capture_output=True, text=True
            )
            good += done.returncode == 0
            print(
                f"job {number}: exit {done.returncode} in {time.monotonic() - began:.0f} s",
                flush=True,
            )
            if done.returncode:
                print(done.stdout, done.stderr, flush=True)
    print(f"{good} of {options.jobs} jobs exited with 0.")
    sys.exit(good < options.jobs)


if __name__ == "__main__":
    main()
