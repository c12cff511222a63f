"""Whether the search in two dimensions finds minima as low as another version of georce does.

    python benchmarks/minima.py theirs.json             # with the other version installed
    python benchmarks/minima.py ours.json theirs.json

Each set has one to three clusters, from tight to as wide as the space, and a third have weights.
"""

import argparse
import json
import time
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

import georce

TOLERANCE, SIZES = 1e-6, (12, 40, 100)
# The place, height and width of each hill.
HILLS = np.array([[0, 0, 1.5, 0.5], [1.4, 0.9, 1, 0.35], [-1.2, 1, -1.2, 0.6], [0.3, -1.5, 2, 0.7]])


def hills(x: Array) -> Array:
    squares = ((x - HILLS[:, :2]) ** 2).sum(axis=1)
    return jnp.append(x, HILLS[:, 2] @ jnp.exp(-squares / (2 * HILLS[:, 3] ** 2)))


def eddies(x: Array) -> Array:
    return jnp.array([jnp.sin(x[0]) * jnp.cos(x[1]), -jnp.cos(x[0]) * jnp.sin(x[1])])


SPACES: dict[str, dict[str, Any]] = {
    "torus": {"name": "torus"},
    "ellipsoid": {"name": "ellipsoid", "coords": "stereographic"},
    "hills": {"name": "custom", "embedding": hills},
    "eddies": {"name": "euclidean", "wind": {"field": eddies, "speed": 1.5}},
    "paper_wind": {"name": "euclidean", "wind": {"field": "paper", "speed": 1.5}},
}
# Of 200. The paper's wind has singular points, which make a set take seconds.
SHARES = {"torus": 50, "ellipsoid": 50, "hills": 50, "eddies": 35, "paper_wind": 15}


def drawn(name: str, seed: int) -> tuple[np.ndarray, np.ndarray | None]:
    """Rows, and their weights."""
    random = np.random.default_rng([list(SPACES).index(name), seed])
    count, centers = SIZES[seed % len(SIZES)], random.normal(size=(random.integers(1, 4), 2))
    rows = random.choice(centers, count) + random.uniform(0.3, 1.5) * random.normal(size=(count, 2))
    return rows, random.lognormal(size=count) if random.random() < 1 / 3 else None


def measured(name: str, first_seed: int) -> list[dict[str, Any]]:
    space, runs = georce.manifold(**SPACES[name]), []
    for seed in range(first_seed, first_seed + SHARES[name]):
        (rows, weights), began = drawn(name, seed), time.perf_counter()
        result = georce.frechet_mean(rows, space, weights, TOLERANCE)
        found = {"variance": result.variance, "status": result.status, "seed": seed}
        runs.append(found | {"mean": result.mean.tolist(), "seconds": time.perf_counter() - began})
    return runs


def compared(name: str, ours: list[dict[str, Any]], theirs: list[dict[str, Any]]) -> str:
    """A mean that is off by the tolerance changes the variance by at most twice that share."""
    gaps = np.array([a["variance"] / b["variance"] - 1 for a, b in zip(ours, theirs, strict=True)])
    higher = [run["seed"] for run, gap in zip(ours, gaps, strict=True) if gap > 2 * TOLERANCE]
    cells = [name, len(ours), higher or "none", (gaps < -2 * TOLERANCE).sum()]
    for runs in (ours, theirs):
        cells.append(sum(run["status"] == "converged" for run in runs))
        cells.append(f"{np.median([run['seconds'] for run in runs]):.2g} s")
    return f"| {' | '.join(map(str, cells))} |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("other", type=Path, nargs="?")
    parser.add_argument("--spaces", nargs="+", default=list(SPACES))
    parser.add_argument("--first-seed", type=int, default=0)
    options, results = parser.parse_args(), {}
    if options.other:
        print("| Space | Sets | Higher | Lower | Converged | Median | The other's | Its median |")
    for space in options.spaces:
        results[space] = measured(space, options.first_seed)
        options.out.write_text(json.dumps(results))
        if options.other:
            other = json.loads(options.other.read_text())[space]
            print(compared(space, results[space], other), flush=True)
