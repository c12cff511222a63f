"""Tell three mental states apart by the covariance of a simulated recording.

    python examples/covariances.py

Each state turns up one of twelve sources a little, which reach the sensors mixed. The mixing is
ill-conditioned, as a head's is, and the affine-invariant metric does not notice it.
"""

import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline

import georce

TRIALS, SENSORS, SAMPLES, STATES = 180, 12, 200, 3


def recording(seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """The covariance of each trial, and its state."""
    random = np.random.default_rng(seed)
    states = np.arange(TRIALS) % STATES
    loudness = np.exp(random.normal(0, 0.1, (TRIALS, SENSORS)))
    loudness[np.arange(TRIALS), states] *= 1.6
    mixing = random.normal(size=(SENSORS, SENSORS)) * np.geomspace(1, 30, SENSORS)
    signals = mixing @ (loudness[..., None] * random.normal(size=(TRIALS, SENSORS, SAMPLES)))
    return signals @ signals.mT / SAMPLES, states


def main() -> dict[str, float]:
    covariances, states = recording()
    models = {
        "nearest arithmetic mean": georce.NearestMean(georce.manifold("spd", metric="frobenius")),
        "nearest Fréchet mean": georce.NearestMean("spd"),
        "tangent features": make_pipeline(georce.TangentSpace("spd"), LogisticRegression()),
    }
    scores = {
        name: cross_val_score(each, covariances, states).mean() for name, each in models.items()
    }
    for name, score in scores.items():
        print(f"{name:<24} {score:.0%} right")
    clusters = georce.KMeans("spd", STATES, random_state=0, n_init=4).fit_predict(covariances)
    scores["k-means"] = adjusted_rand_score(states, clusters)
    print(f"{'k-means, without labels':<24} adjusted Rand index {scores['k-means']:.2f}")
    return scores


if __name__ == "__main__":
    main()
