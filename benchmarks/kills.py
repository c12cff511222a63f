"""Kill actors, nodes and coordinators at random, and check that every run ends with the same bits.

    python benchmarks/kills.py [--kills 50] [--seed 0]

A real Ray head and a second node run on loopback. Runs of the full and the adaptive method take
turns, and each is killed again and again until it finishes. Before that, undisturbed runs on 1, 2
and 8 workers are compared.
"""

import argparse
import json
import os
import random
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path
from typing import Any

import psutil

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from ray_cluster import RayCluster, actors_under, kill_tree

GEORCE = [sys.executable, "-m", "georce.pipeline.cli"]
METHODS = ("full", "adaptive")
WORKERS = (1, 2, 8)
VICTIMS = ("actor", "node", "coordinator")
COMPARED = ("status", "mean", "variance", "error_estimate", "rounds", "rows_read")


class Arena:
    """The cluster, the data, and the kills so far."""

    def __init__(self, cluster: RayCluster, home: Path, seed: int) -> None:
        self.cluster, self.home, self.random = cluster, home, random.Random(seed)
        self.node = cluster.add_node(cpus=1)
        self.kills: Counter[str] = Counter()

    def start(
        self, method: str, name: str, on_ray: bool = True, workers: int | None = None
    ) -> subprocess.Popen[bytes]:
        config = {
            "data": "points.zarr",
            "manifold": "fisher_gaussian",
            "solver": {"method": method, "geodesics": "georce", "tol": 1e-8},
            "cluster": {"address": self.cluster.address, "workers": workers}
            if on_ray
            else {"executor": "local"},
            "tracking": {"enabled": False},
            "output": {"dir": name, "checkpoint_seconds": 0.2},
        }
        (self.home / "run.yaml").write_text(json.dumps(config))
        with (self.home / f"{name}.log").open("ab") as log:
            return subprocess.Popen(
                [*GEORCE, "run", "run.yaml", "--continue"],
                cwd=self.home,
                env=os.environ | self.cluster.client_variables,
                stdout=log,
                stderr=log,
            )

    def result(self, run: subprocess.Popen[bytes], name: str) -> dict[str, Any]:
        if run.wait() != 0:
            sys.exit(f"{name} failed:\n{(self.home / f'{name}.log').read_text()}")
        result = json.loads((self.home / name / "result.json").read_text())
        return {key: result[key] for key in COMPARED}

    def harass(self, method: str, name: str, longest_calm: float, total: int) -> dict[str, Any]:
        """One run, with a kill after each random calm, until there have been `total` in all."""
        run = self.start(method, name)
        try:
            while self.kills.total() < total and self._outlives_calm(run, longest_calm):
                victim = self.random.choice(VICTIMS)
                if self._kill(victim, run):
                    self.kills[victim] += 1
                    if victim == "coordinator":
                        run = self.start(method, name)
            return self.result(run, name)
        finally:
            kill_tree(run.pid)

    def _outlives_calm(self, run: subprocess.Popen[bytes], longest: float) -> bool:
        try:
            run.wait(self.random.uniform(0, longest))
        except subprocess.TimeoutExpired:
            return True
        return False

    def _kill(self, victim: str, run: subprocess.Popen[bytes]) -> bool:
        """False if there was no such victim, so that only kills which hit something count."""
        if victim == "coordinator":
            run.kill()
            return run.wait() != 0
        actors = actors_under(self.node if victim == "node" else self.cluster.process.pid)
        if not actors:
            return False
        if victim == "node":
            kill_tree(self.node)
            self.node = self.cluster.add_node(cpus=1)
            return True
        try:
            self.random.choice(actors).kill()
        except psutil.NoSuchProcess:
            return False
        return True


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=50)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--points", default="1e6")
    options = parser.parse_args()
    began = time.monotonic()
    with tempfile.TemporaryDirectory() as home, RayCluster(1) as cluster:
        generate = ["generate", "--manifold", "fisher_gaussian", "--n", options.points]
        subprocess.run([*GEORCE, *generate, "--to", "points.zarr"], cwd=home, check=True)
        arena, expected, seconds = Arena(cluster, Path(home), options.seed), {}, {}
        for method in METHODS:
            started = time.monotonic()
            expected[method] = arena.result(arena.start(method, method, on_ray=False), method)
            seconds[method] = time.monotonic() - started
        spare = cluster.add_node(cpus=max(WORKERS))
        for workers in WORKERS:
            name = f"workers-{workers}"
            if (
                arena.result(arena.start("adaptive", name, workers=workers), name)
                != expected["adaptive"]
            ):
                sys.exit(f"The run on {workers} workers gave other bits.")
            print(f"{workers} workers: same bits")
        kill_tree(spare)
        runs = 0
        while arena.kills.total() < options.kills:
            method, runs, before = METHODS[runs % 2], runs + 1, arena.kills.total()
            result = arena.harass(method, f"run-{runs}", seconds[method], options.kills)
            if result != expected[method]:
                sys.exit(f"Run {runs} gave {result}, not {expected[method]}.")
            print(f"run {runs} ({method}): same bits after {arena.kills.total() - before} kills")
    counts = ", ".join(f"{arena.kills[victim]} {victim}s" for victim in VICTIMS)
    print(f"Killed {counts} in {runs} runs and {time.monotonic() - began:.0f} s. All agree.")


if __name__ == "__main__":
    main()
