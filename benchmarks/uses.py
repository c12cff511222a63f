"""Distances, estimators, batches of means and k-means, beside pyRiemann where it has the same.

    python -m benchmarks.uses estimators [--covariances FILE.npz]
    python -m benchmarks.uses batches
    python -m benchmarks.uses clusters [--rows N]

Times are CPU seconds on one thread, so a busy machine changes them little. Each is the median of
warm calls, and the two sides of a comparison take turns.
"""

import os

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", PJRT_NPROC="1")

import argparse
import hashlib
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import psutil

import georce

REPEATS = 3
SETS, POINTS = 10_000, 20
# A peer's loop is timed on this many sets, and scaled.
LOOPED = 200
PLANTED = np.array([[90, 0], [-10, 180], [-60, -179], [20, 30], [45, -100], [-30, 100]])


def medians(*calls: Callable[[], Any]) -> tuple[list[Any], np.ndarray]:
    """What each call returns, and its seconds."""
    answers, seconds = [call() for call in calls], np.zeros((REPEATS, len(calls)))
    for turn, place in np.ndindex(seconds.shape):
        began = time.process_time()
        calls[place]()
        seconds[turn, place] = time.process_time() - began
    return answers, np.median(seconds, axis=0)


def covariances(count: int, side: int) -> np.ndarray:
    signals = np.random.default_rng(0).normal(size=(count, side, 4 * side))
    return signals @ signals.mT / (4 * side)


def estimators(options: argparse.Namespace) -> None:
    from pyriemann.classification import MDM
    from pyriemann.geometry.distance import pairwise_distance
    from pyriemann.tangentspace import TangentSpace

    X, y = covariances(216, 32), np.arange(216) % 4
    if options.covariances:
        X, y = (np.load(options.covariances)[name] for name in ("covariances", "labels"))
    features = georce.TangentSpace("spd").fit(X), TangentSpace().fit(X)
    rules = georce.NearestMean("spd").fit(X, y), MDM().fit(X, y)
    cases = {
        "All distances": (
            lambda: georce.pairwise_distances("spd", X),
            lambda: pairwise_distance(X, metric="riemann"),
        ),
        "Tangent features: fit and transform": (
            lambda: georce.TangentSpace("spd").fit_transform(X),
            lambda: TangentSpace().fit_transform(X),
        ),
        "Tangent features: transform": tuple(lambda e=e: e.transform(X) for e in features),
        "Nearest mean: fit and predict": (
            lambda: georce.NearestMean("spd").fit(X, y).predict(X),
            lambda: MDM().fit(X, y).predict(X),
        ),
        "Nearest mean: predict": tuple(lambda e=e: e.predict(X) for e in rules),
    }
    print("| Work | georce | pyRiemann | Ratio | Largest difference |\n|---|--:|--:|--:|--:|")
    for name, calls in cases.items():
        (ours, theirs), (quick, slow) = medians(*calls)
        gap = np.abs(ours - theirs).max() if ours.dtype.kind == "f" else (ours != theirs).sum()
        print(
            f"| {name} | {quick * 1e3:.0f} ms | {slow * 1e3:.0f} ms | "
            f"{slow / quick:.2f} | {gap:.0e} |"
        )


def batches(_: argparse.Namespace) -> None:
    import jax
    from pyriemann.geometry.mean import mean_riemann

    jax.config.update("jax_enable_x64", True)
    vectors = np.random.default_rng(0).normal([0, 0, 1], 0.3, (SETS, POINTS, 3))
    vectors /= np.linalg.norm(vectors, axis=-1, keepdims=True)
    matrices = covariances(SETS * POINTS, 3).reshape(SETS, POINTS, 3, 3)
    cases = {
        "spd": (matrices, lambda each: mean_riemann(each, tol=1e-6)),
        "sphere": (vectors, _karcher),
    }
    print("| Space | Means | With gradient | Ratio | Loop | Ratio | Largest difference |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    for space, (sets, peer) in cases.items():

        def means(points: Any, space: str = space) -> Any:
            return georce.batch_mean(points, space).mean

        points, gradient = jax.numpy.asarray(sets), jax.grad(lambda p, f=means: f(p).sum())
        (ours, _, theirs), (alone, both, looped) = medians(
            lambda f=means, p=points: f(p).block_until_ready(),
            lambda f=gradient, p=points: f(p).block_until_ready(),
            lambda f=peer, some=sets[:LOOPED]: np.array([f(each) for each in some]),
        )
        looped *= SETS / LOOPED
        print(
            f"| {space} | {alone:.2f} s | {both:.2f} s | {both / alone:.1f} | {looped:.1f} s | "
            f"{looped / alone:.0f} | {np.abs(ours[:LOOPED] - theirs).max():.0e} |"
        )


def _karcher(points: np.ndarray) -> np.ndarray:
    """The plain NumPy loop on a sphere, to the same tolerance."""
    mean = points.sum(axis=0)
    while True:
        mean /= np.linalg.norm(mean)
        cosines = (points @ mean).clip(-1, 1)
        angles = np.arccos(cosines)
        step = (1 / np.sinc(angles / np.pi)) @ (points - np.outer(cosines, mean)) / len(points)
        if step @ step <= 1e-12 * np.mean(angles**2):
            return mean
        mean += step


def clusters(options: argparse.Namespace) -> None:
    """Planted clusters on the globe. The run on two workers is killed in a pass, and resumed."""
    print("| Rows | Workers | CPU | Passes | Coordinator | A worker | Miss | Digest |")
    print("|--:|---|--:|--:|--:|--:|--:|---|")
    with tempfile.TemporaryDirectory() as home:
        for rows, workers in ((options.rows // 10, 1), (options.rows, 1), (options.rows, 2)):
            data, out = Path(home, f"{rows}.npy"), Path(home, f"run-{rows}-{workers}")
            if not data.exists():
                np.save(data, _planted(rows))
            run = [sys.executable, "-m", "georce.pipeline.cli", "run", "--data", str(data)]
            run += ["--manifold", "sphere", "--coords", "latlon", "--clusters", str(len(PLANTED))]
            run += ["--workers", str(workers), "--out", str(out), "--continue"]
            for key in (
                "cluster.executor=ray",
                "tracking.enabled=false",
                "output.checkpoint_seconds=1",
            ):
                run += ["--set", key]
            usage = [_watched(run, out / "history.csv")] if workers == 2 else []
            seconds, coordinator, worker = np.array([*usage, _watched(run, None)]).T
            result = georce.resume(out)
            assert result.status == "converged", result.reason
            centers = [group.mean for group in result.groups or ()]
            globe = georce.manifold("sphere", coords="latlon")
            miss = georce.pairwise_distances(globe, PLANTED, centers).min(axis=1).max()
            files = [out / "groups.parquet", *sorted(out.glob("points.zarr/*/c.*"))]
            digest = hashlib.sha256(json.dumps(result.clusters).encode())
            for each in files:
                digest.update(each.read_bytes())
            print(
                f"| {rows:,} | {workers}{', killed' * len(usage)} | {seconds.sum():.0f} s | "
                f"{result.rows_read // rows} | {coordinator.max() / 2**20:.0f} MB | "
                f"{worker.max() / 2**20:.0f} MB | {miss:.0e} | {digest.hexdigest()[:8]} |",
                flush=True,
            )


def _planted(count: int) -> np.ndarray:
    random, (latitude, longitude) = np.random.default_rng(0), np.radians(PLANTED).T
    ring = np.cos(latitude)
    centers = np.c_[ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)]
    x, y, z = random.normal(centers[random.integers(len(centers), size=count)], 0.12).T
    return np.degrees(np.c_[np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)])


def _watched(command: list[str], kill_at: Path | None) -> tuple[float, int, int]:
    """CPU seconds of a run's processes, and the most memory of its coordinator and of a worker.

    It is killed once the history at `kill_at` has a round.
    """
    process = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    seconds, coordinator, worker = {}, 0, 0
    while process.poll() is None:
        with suppress(psutil.Error):
            coordinator = max(coordinator, process.memory_info().rss)
            for each in (process, *process.children(recursive=True)):
                seconds[each.pid] = sum(each.cpu_times()[:2])
                if "Actor" in " ".join(each.cmdline()[:1]):
                    worker = max(worker, each.memory_info().rss)
        if kill_at and kill_at.exists() and kill_at.read_text().count("\n") > 1:
            process.kill()
        time.sleep(0.5)
    assert process.returncode == (-9 if kill_at else 0), process.returncode
    return sum(seconds.values()), coordinator, worker


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.uses", description=__doc__)
    parts = {each.__name__: each for each in (estimators, batches, clusters)}
    parser.add_argument("part", choices=parts)
    parser.add_argument("--covariances", help="arrays `covariances` and `labels`; else generated")
    parser.add_argument("--rows", type=int, default=10**7)
    given = parser.parse_args()
    parts[given.part](given)
