"""Closed forms against the other libraries that have them, on one core at equal accuracy.

PEERS_PYTHON names a Python with pyriemann, orix and morphomatics, and GEOMSTATS_PYTHON one with
geomstats, which needs NumPy 1. A peer gets the least effort that meets our tolerance, and its rows
in the form that it takes. georce also reads and checks its rows.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

import georce
from benchmarks.cases import ROOT
from benchmarks.space_peers import median_seconds
from georce.workers.devices import cpu_environment

TOLERANCE, TARGET = 1e-6, 1.5

Random = np.random.Generator


def _shapes(m: int) -> Callable[[Random, int], np.ndarray]:
    def draw(random: Random, n: int) -> np.ndarray:
        turns = Rotation.from_rotvec(random.normal(size=(n, 3)) * [m > 2, m > 2, 1]).as_matrix()
        return (random.normal(size=(15, m)) + 0.08 * random.normal(size=(n, 15, m))) @ turns[
            :, :m, :m
        ]

    return draw


def _bases(random: Random, n: int) -> np.ndarray:
    return np.linalg.qr(random.normal(size=(10, 3)) + 0.2 * random.normal(size=(n, 10, 3)))[0]


def _covariances(
    random: Random, n: int, parts: tuple[complex, ...] = (1,), side: int = 8
) -> np.ndarray:
    factors = np.linspace(0.1, 0.4, side)[:, None] * (
        random.normal(size=(n, side, 3 * side, len(parts))) @ parts
    )
    return factors @ factors.conj().mT


def _poses(random: Random, n: int) -> np.ndarray:
    turns = Rotation.from_rotvec([1, 0.5, 0]) * Rotation.from_rotvec(
        0.3 * random.normal(size=(n, 3))
    )
    top = np.dstack([turns.as_matrix(), random.normal(size=(n, 3))])
    return np.concatenate([top, np.tile(np.eye(4)[3], (n, 1, 1))], axis=1)


def _grain(random: Random, n: int) -> np.ndarray:
    turns = Rotation.from_rotvec([0.1, 0.2, 0]) * Rotation.from_rotvec(
        0.05 * random.normal(size=(n, 3))
    )
    return (turns * Rotation.create_group("O")[random.integers(24, size=n)]).as_quat()


class Contest(NamedTuple):
    title: str
    manifold: dict[str, Any]
    draw: Callable[[Random, int], np.ndarray]
    peers: tuple[str, ...]
    most_rows: int = 10**7


# fmt: off
CONTESTS = {
    "shape-2": Contest("15 landmarks in the plane", {"name": "shape"}, _shapes(2),
                       ("morphomatics", "geomstats")),
    "shape-3": Contest("15 landmarks in space", {"name": "shape"}, _shapes(3),
                       ("morphomatics", "geomstats")),
    "grassmann": Contest("10×3 bases", {"name": "grassmann"}, _bases,
                         ("morphomatics", "geomstats")),
    "bures": Contest("8×8, Bures–Wasserstein", {"name": "spd", "metric": "bures_wasserstein"},
                     _covariances, ("pyriemann",)),
    "log_cholesky": Contest("8×8, log-Cholesky", {"name": "spd", "metric": "log_cholesky"},
                            _covariances, ("pyriemann",)),
    "hermitian": Contest("8×8 Hermitian", {"name": "spd"},
                         lambda random, n: _covariances(random, n, (1, 1j)), ("pyriemann",)),
    "spd-32": Contest("32×32 covariances", {"name": "spd"},
                      lambda random, n: _covariances(random, n, side=32), ("pyriemann",), 10**4),
    "simplex": Contest("10 shares", {"name": "simplex"},
                       lambda random, n: random.dirichlet(np.arange(1, 11), n), ("geomstats",)),
    "pose": Contest("Poses", {"name": "pose", "coords": "matrix"}, _poses,
                    ("morphomatics", "geomstats", "scipy")),
    "crystal": Contest("Cubic orientations", {"name": "rotation", "symmetry": "432"}, _grain,
                       ("orix",)),
}
# fmt: on


def _peer(peer: str, name: str, path: Path, error: Callable[[Any], float]) -> tuple[float, float]:
    """Its time and its error."""
    python = os.environ.get("GEOMSTATS_PYTHON" if peer == "geomstats" else "PEERS_PYTHON")
    command = [python or sys.executable, "-m", "benchmarks.space_peers", peer, name, str(path)]
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, cwd=ROOT, env=os.environ | cpu_environment(), **pipes) as child:
        assert child.stdin
        assert child.stdout
        reached = np.inf
        for answer in map(json.loads, child.stdout):
            if "seconds" in answer:
                return answer["seconds"], reached
            mean = np.array(answer["real"]) + 1j * np.array(answer["imag"])
            before, reached = reached, error(mean if mean.imag.any() else mean.real)
            has_stalled = reached == before < 100 * TOLERANCE and peer == "morphomatics"
            print(
                "time" if reached <= TOLERANCE or has_stalled else "next",
                file=child.stdin,
                flush=True,
            )
    raise SystemExit(f"{peer} failed on {name}.")


def compare(name: str, n: int, peers: list[str] | None) -> None:
    contest = CONTESTS[name]
    space, rows = georce.manifold(**contest.manifold), contest.draw(np.random.default_rng(0), n)
    truth = georce.frechet_mean(rows, space, tol=1e-10)

    def error(mean: Any) -> float:
        return float(georce.distance(space, truth.mean, mean) / truth.variance**0.5)

    result = georce.frechet_mean(rows, space, tol=TOLERANCE)
    ours = median_seconds(lambda: georce.frechet_mean(rows, space, tol=TOLERANCE))
    assert result.status == truth.status == "converged"
    own = f"{1e3 * ours:.3g} ms, {error(result.mean):.0e}, {result.minimum}"
    print(f"| {contest.title} | {n:,} | georce | {own} | |", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder) / "rows.npy", rows)
        for peer in (each for each in contest.peers if peers is None or each in peers):
            seconds, reached = _peer(peer, name, path, error)
            missed = ", **missed**" * (seconds < TARGET * ours and reached <= TOLERANCE)
            ratio = f"{seconds / ours:.2g}×{missed}{', less accurate' * (reached > TOLERANCE)}"
            print(f"| | | {peer} | {1e3 * seconds:.3g} ms, {reached:.0e} | {ratio} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.spaces", description=__doc__)
    parser.add_argument("contests", nargs="*", help=f"{', '.join(CONTESTS)}; by default all")
    parser.add_argument("--rows", type=int, nargs="+", default=[100, 10**5])
    parser.add_argument("--peers", nargs="*", help="by default all")
    options = parser.parse_args()
    print("| Data | Rows | Library | CPU time, error | Ratio |\n|---|--:|---|--:|--:|")
    for contest in options.contests or CONTESTS:
        for count in options.rows:
            compare(contest, min(count, CONTESTS[contest].most_rows), options.peers)
