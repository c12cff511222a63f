"""Kill ingests, actors, nodes and coordinators at random, and check that the bits never change.

    python benchmarks/kills.py [--kills 200] [--seed 0] [--points 1e6]

A real Ray head and a second node run on loopback. Full, adaptive, grouped and median runs take
turns. Each ingests a CSV file, and is killed again and again until it finishes. Before that,
undisturbed runs on 1, 2 and 8 workers are compared.
"""

import argparse
import json
import os
import random
import shutil
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from georce.storage.checkpoints import Checkpoints

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from ray_cluster import RayCluster, actors_under, kill_tree

GEORCE = [sys.executable, "-m", "georce.pipeline.cli"]
KINDS = {
    "full": ["solver.method=full", "output.pga=1", "output.confidence=0.95"],
    "adaptive": [],  # the default
    "groups": ["data.group_by=label"],
    "median": ["solver.statistic=median", "output.per_point=true"],
}
GROUPS = 50
VICTIMS = ("actor", "node", "coordinator")
# After a kill, the next comes within this share of an undisturbed run's time.
LONGEST_CALM = 0.15
# This share of the kills does not first wait for the run to have moved on since the last.
IMPATIENT = 0.2
POLL_SECONDS = 0.02


def write_points(path: Path, count: int) -> None:
    rng = np.random.default_rng(0)
    mu, sigma = rng.normal(0, 0.5, count), rng.lognormal(0, 0.3, count)
    table = pa.table({"mu": mu, "sigma": sigma, "label": rng.integers(GROUPS, size=count)})
    pyarrow.csv.write_csv(table, path)


class Run:
    """One run folder with a cache of its own, and the coordinator that is working on it."""

    def __init__(self, home: Path, kind: str, cluster: RayCluster | None, *settings: str) -> None:
        self.folder = Path(tempfile.mkdtemp(dir=home), "run")
        self._log = self.folder.with_name("log")
        place = f"cluster.address={cluster.address}" if cluster else "cluster.executor=local"
        settings += (*KINDS[kind], place, "solver.geodesics=georce", "tracking.enabled=false")
        settings += ("output.checkpoint_seconds=0.2", "solver.batch_size=16384")
        self._command = [*GEORCE, "run", "--data", home / "points.csv", "--columns", "mu,sigma"]
        self._command += ["--manifold", "fisher_gaussian", "--tol", "1e-8", "--out", self.folder]
        self._command += ["--continue", *(f"--set={each}" for each in settings)]
        self._variables = os.environ | (cluster.client_variables if cluster else {})
        self.start()

    def start(self) -> None:
        with self._log.open("wb") as log:
            self.process = subprocess.Popen(
                self._command, env=self._variables, stdout=log, stderr=log
            )

    def reaches(self, condition: Callable[[], object]) -> bool:
        """Waits for `condition`. False if the coordinator ends first."""
        while self.process.poll() is None and not condition():
            time.sleep(POLL_SECONDS)
        return self.process.poll() is None

    def is_ingesting(self) -> bool:
        return any(self.folder.parent.glob(".georce-cache/.*.partial-*/points/c.*"))

    def is_solving(self) -> bool:
        return " points: " in self._log.read_text()

    def checkpoints(self) -> set[Path]:
        return set(self.folder.glob("checkpoints/*.npz"))

    def phase(self) -> str:
        """As far as the last checkpoint knows."""
        if not self.is_solving():
            return "start"
        checkpoint = Checkpoints(str(self.folder / "checkpoints")).latest(lambda text: None)
        return checkpoint.arrays["state/phase"].item() if checkpoint else "start"

    def result(self) -> dict[str, Any]:
        if self.process.wait() != 0:
            sys.exit(f"A run failed:\n{self._log.read_text()}")
        result = json.loads((self.folder / "result.json").read_text())
        if (groups := self.folder / "groups.parquet").exists():
            result["groups"] = pyarrow.parquet.read_table(groups).to_pylist()
        result["points"] = [
            hash(c.read_bytes()) for c in sorted(self.folder.glob("points.zarr/*/c.*"))
        ]
        shutil.rmtree(self.folder.parent)
        return result


class Arena:
    """The cluster, and the kills so far."""

    def __init__(self, cluster: RayCluster, seed: int, targets: list[str]) -> None:
        self.cluster, self.random = cluster, random.Random(seed)
        self.node, self.targets = cluster.add_node(cpus=1), targets
        self.victims: Counter[str] = Counter()
        self.phases: Counter[str] = Counter()

    def harass(self, run: Run, seconds: float, total: int) -> dict[str, Any]:
        """A kill after each random calm, until the run ends or there have been `total` in all."""
        try:
            run.reaches(lambda: run.is_ingesting() or run.is_solving())
            if run.is_ingesting() and self._kill("coordinator", run):
                self._count("ingest", "ingest")
            while self.victims.total() < total:
                if self.random.random() > IMPATIENT:
                    known = run.checkpoints()
                    run.reaches(lambda known=known: run.checkpoints() - known)
                end = time.monotonic() + self.random.uniform(0, LONGEST_CALM * seconds)
                if not run.reaches(lambda end=end: time.monotonic() > end):
                    break
                victim, phase = self.random.choice(self.targets), run.phase()
                if self._kill(victim, run):
                    self._count(victim, phase)
            return run.result()
        finally:
            if run.process.poll() is None:
                kill_tree(run.process.pid)

    def _count(self, victim: str, phase: str) -> None:
        self.victims[victim] += 1
        self.phases[phase] += 1

    def _kill(self, victim: str, run: Run) -> bool:
        """False if there was no such victim, so that only kills which hit something count."""
        if victim == "coordinator":
            run.process.kill()
            if was_alive := run.process.wait() < 0:
                run.start()
            return was_alive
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
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--most-a-run", type=int, default=15)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--points", type=float, default=1e6)
    parser.add_argument("--workers", type=int, nargs="*", default=[1, 2, 8])
    parser.add_argument("--kinds", nargs="+", default=list(KINDS), choices=KINDS)
    parser.add_argument("--victims", nargs="+", default=list(VICTIMS), choices=VICTIMS)
    options = parser.parse_args()
    began, kinds = time.monotonic(), options.kinds
    with tempfile.TemporaryDirectory() as folder, RayCluster(1) as cluster:
        home, expected, seconds = Path(folder), {}, {}
        write_points(home / "points.csv", int(options.points))
        for kind in kinds:
            run = Run(home, kind, None)
            run.reaches(run.is_solving)
            started = time.monotonic()
            expected[kind], seconds[kind] = run.result(), time.monotonic() - started
        for workers in options.workers:
            spare = cluster.add_node(cpus=workers)
            if (
                Run(home, kinds[0], cluster, f"cluster.workers={workers}").result()
                != expected[kinds[0]]
            ):
                sys.exit(f"The run on {workers} workers gave other bits.")
            kill_tree(spare)
            print(f"{workers} workers: same bits", flush=True)
        arena, runs = Arena(cluster, options.seed, options.victims), 0
        while (before := arena.victims.total()) < options.kills:
            kind, runs = kinds[runs % len(kinds)], runs + 1
            total = min(options.kills, before + options.most_a_run)
            # Kills come far more often than a batch that is at fault would have to.
            run = Run(home, kind, cluster, "cluster.retries=100", "cluster.wait_seconds=600")
            if (result := arena.harass(run, seconds[kind], total)) != expected[kind]:
                sys.exit(f"Run {runs} gave {result}, not {expected[kind]}.")
            print(
                f"run {runs} ({kind}): same bits after {arena.victims.total() - before} kills",
                flush=True,
            )
    print(f"Killed {dict(arena.victims)}, in the phases {dict(arena.phases)}.")
    print(f"All {runs} runs agree, in {time.monotonic() - began:.0f} s.")


if __name__ == "__main__":
    main()
