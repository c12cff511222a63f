"""A program written for the release at commit 15c5321. It must run unchanged on every later one.

    python program.py EMPTY_FOLDER

It uses each public name, argument, command, flag, configuration key and result key that
../v1/program.py could not, and nothing private. Every value is checked against a closed form or a
quadrature. What needs a cluster is taken as far as a loopback port that refuses it.
"""

import json
import os
import pickle
import runpy
import socket
import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pyarrow.parquet as pq
import yaml
import zarr
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.special import polygamma, softmax
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

import georce

FIRST = runpy.run_path(Path(__file__).resolve().parents[1] / "v1/program.py")
near, raises, command, GLOBE = (FIRST[name] for name in ("near", "raises", "command", "GLOBE"))

# On the equator the sphere is a line. The west has its mean at longitude 4, and the east at 105.
LONGITUDES = np.array([0.0, 10, 100, 120])
EQUATOR = np.c_[np.zeros(4), LONGITUDES]
PEOPLE = np.array([3.0, 2, 3, 1])
SIDES = ["west", "west", "east", "east"]
CENTRES = np.array([[0.0, 4], [0, 105]])
TO_CENTRES = np.radians(np.abs(LONGITUDES[:, None] - CENTRES[:, 1]))
INERTIA = PEOPLE @ TO_CENTRES.min(axis=1) ** 2
DEGREES = 3e-5  # the default tolerance, for these places

UNTRACKED = "--set tracking.enabled=false"
TABLE = "--manifold sphere --coords latlon --columns lat,lon --weights people"


def write_table(name, rows):
    lines = ["side,lat,lon,people", *(f"{SIDES[i]},0,{LONGITUDES[i]},{PEOPLE[i]}" for i in rows)]
    Path(name).write_text("\n".join(lines) + "\n")


def manifolds():
    """One distance in each new manifold, in each new coordinates and with each new parameter."""
    e, quarter, half = np.e, np.pi / 2, 0.5**0.5
    still, turned = [0, 0, 0, 0, 0, 0, 1], [3, 0, 4, 0, 0, half, half]
    moved = np.array([[0, -1, 0, 3], [1, 0, 0, 0], [0, 0, 1, 4], [0, 0, 0, 1.0]])
    # Centred, a triangle (−1, 0), (1, 0), (0, h) has singular values √2 and h √(2/3).
    low, high, mirrored = (np.array([[-1, 0], [1, 0], [0, h]]) for h in (3**0.5, 3, -3))
    plane, tilted = np.eye(3, 2), np.array([[2, 0], [0, 1], [0, 1.0]])
    eye, stretched = np.eye(3), np.diag([1, e, e**2])
    upper, lower = np.triu_indices(3), np.tril_indices(3)
    factors = [GLOBE | {"columns": 2, "scale": 2}, {"name": "euclidean"}]
    # A symmetry holds the beta distributions with equal parameters, so they are a geodesic.
    beta = quad(lambda t: np.sqrt(2 * polygamma(1, t) - 4 * polygamma(1, 2 * t)), 1, 2)[0]
    # So are the gamma distributions with one mean.
    gamma = quad(lambda t: np.sqrt(polygamma(1, t) - 1 / t), 1, 2)[0]
    for name, parameters, a, b, exact in (
        ("sphere", {"normalize": True}, [2, 0, 0], [0, 5, 0], quarter),
        ("projective", {}, [1, 0, 0], [-half, half, 0], quarter / 2),
        ("projective", {"normalize": True}, [3, 0, 0], [-1, 1, 0], quarter / 2),
        ("hyperbolic", {"curvature": -4}, [0, 0], [0.25, 0], np.log(3) / 2),
        ("fisher_gamma", {}, [1, 1], [2, 2], gamma),
        ("fisher_dirichlet", {}, [1, 1], [2, 2], beta),
        ("simplex", {}, [1, 0, 0], [0.5, 0.5, 0], quarter),
        ("simplex", {"normalize": True}, [7, 0, 0], [50, 50, 0], quarter),
        ("spd", {"metric": "bures_wasserstein"}, np.eye(2), np.diag([16, 25]), 5),
        ("spd", {"metric": "log_cholesky"}, np.eye(2), [[e**2, 2 * e], [2 * e, 5]], 5**0.5),
        ("spd", {"coords": "upper"}, eye[upper], stretched[upper], 5**0.5),
        ("spd", {"coords": "lower"}, eye[lower], stretched[lower], 5**0.5),
        ("spd", {}, np.eye(2), np.array([[2, 1j], [-1j, 2]]), np.log(3)),
        ("rotation", {"normalize": True}, [0, 0, 0, 2], [0, 0, 3, 3], quarter),
        ("rotation", {"coords": "euler", "sequence": "ZXZ"}, [0, 0, 0], [0.3, 0, 0.4], 0.7),
        (
            "rotation",
            {"coords": "euler", "sequence": "xyz", "degrees": True},
            [0, 0, 0],
            [90, 0, 90],
            2 * np.pi / 3,
        ),
        (
            "rotation",
            {"coords": "rotvec", "symmetry": "432"},
            [0, 0, 0],
            [1.5, 0, 0],
            quarter - 1.5,
        ),
        ("rotation", {"coords": "rotvec", "symmetry": "m-3m"}, [0, 0, 0], [0, 1, 0], quarter - 1),
        ("pose", {"coords": "xyzw"}, still, turned, np.hypot(quarter, 5)),
        (
            "pose",
            {"coords": "wxyz", "length": 5, "normalize": True},
            [0, 0, 0, 2, 0, 0, 0],
            [3, 0, 4, 1, 0, 0, 1],
            np.hypot(quarter, 1),
        ),
        ("pose", {"coords": "matrix"}, np.eye(4), moved, np.hypot(quarter, 5)),
        ("shape", {}, low, 2 * high + 1, np.pi / 12),
        ("shape", {"dimensions": 2}, high.ravel(), mirrored.ravel(), np.pi / 3),
        ("shape", {"reflections": True}, low, mirrored, np.pi / 12),
        ("grassmann", {}, plane, tilted, quarter / 2),
        ("grassmann", {"rank": 2}, plane.ravel(), tilted.ravel(), quarter / 2),
        ("product", {"factors": factors}, [0, 0, 1], [0, 90, 5], np.hypot(np.pi, 4)),
    ):
        found = georce.distance(georce.manifold(name, **parameters), a, b, tol=1e-4)
        assert_allclose(found, exact, rtol=1e-4, err_msg=f"{name} {parameters}")


def means():
    globe = georce.manifold(**GLOBE)
    # Three rows on a circle have three local minima. The lowest leaves out the widest gap.
    result = georce.frechet_mean([[0.0], [2], [-2.1]], "flat_torus", starts=2)
    assert (result.status, result.minimum, result.clusters) == ("converged", "proved", None)
    near(result.mean, [-0.1 / 3])
    assert georce.Result.from_json(result.to_json()).minimum == "proved"
    with raises(georce.InputError):
        georce.frechet_mean(EQUATOR, globe, starts=0)

    result = georce.frechet_mean(EQUATOR, globe, PEOPLE, clusters=2, init=[[0, -20], [0, 90]])
    assert (result.status, result.minimum, result.mean) == ("converged", "local", None)
    assert [(each.label, each.n_points) for each in result.groups] == [("0", 2), ("1", 2)]
    assert [each.minimum for each in result.groups] == ["proved", "proved"]
    near([each.mean for each in result.groups], CENTRES, DEGREES)
    assert result.clusters["asked"] == 2
    near(result.clusters["variance"], INERTIA / PEOPLE.sum(), 1e-8)
    again = georce.frechet_mean(EQUATOR, globe, PEOPLE, clusters=2, init=result)
    near([each.mean for each in again.groups], CENTRES, DEGREES)

    coded = [[1, 2], [999, 0], [3, 6], [0, -99.9]]
    result = georce.frechet_mean(coded, "euclidean", missing=[999, -99.9], on_invalid="skip")
    near(result.mean, [2, 4])
    assert (result.n_points, result.n_skipped) == (2, 2)

    # The mean of a square and the identity is its root.
    matrix = np.array([[2, 1j], [-1j, 2]])
    result = georce.frechet_mean(np.array([matrix @ matrix, np.eye(2)]), "spd")
    near(result.mean, matrix)
    parts = json.loads(result.to_json())["mean"]
    near([parts["real"], parts["imag"]], [matrix.real, matrix.imag])


def distance_matrices():
    globe, exact = georce.manifold(**GLOBE), np.radians(np.abs(LONGITUDES[:, None] - LONGITUDES))
    among = georce.pairwise_distances(globe, EQUATOR)
    near(among, exact)
    assert (among == among.T).all() and not among.diagonal().any()
    options = {"tol": 1e-8, "geodesics": "closed_form"}
    near(georce.pairwise_distances(space=globe, a=EQUATOR, b=CENTRES, **options), TO_CENTRES)


def batches():
    globe, sets = georce.manifold(**GLOBE), EQUATOR.reshape(2, 2, 2)
    weights = PEOPLE.reshape(2, 2)
    found = georce.batch_mean(points=sets, space=globe, weights=weights, tol=1e-5, nodes=8)
    assert isinstance(found.mean, jax.Array) and found.converged.tolist() == [True, True]
    near(found.mean, CENTRES, 1e-3)
    near(found.variance, np.radians(1) ** 2 * np.array([24, 75]), 1e-6)

    # A row of weight 0 may hold anything, and a set that fails leaves the others alone.
    padded = np.array([[[1, 2], [3, 6], [np.nan, 0]]] * 2)
    mean, variance, converged = georce.batch_mean(padded, "euclidean", [[1, 1, 0], [1, 1, 1]])
    near([*mean[0], variance[0]], [2, 4, 5], 1e-5)
    assert converged.tolist() == [True, False]

    def longitude(points, weights):
        return georce.batch_mean(points, globe, weights).mean[1]

    by_points, by_weights = jax.grad(longitude, (0, 1))(jnp.asarray(sets[0]), weights[0])
    near(by_points, [[0, 0.6], [0, 0.4]], 1e-4)
    near(by_weights, (LONGITUDES[:2] - 4) / 5, 1e-4)
    flat = jax.jit(jax.vmap(lambda points: georce.batch_mean(points, "euclidean").mean))
    near(flat(sets), sets.mean(axis=1), 1e-4)


def tangent_space():
    globe, cross = georce.manifold(**GLOBE), np.array([[0.0, 20], [0, -20], [10, 0], [-10, 0]])
    model = georce.TangentSpace(space=globe, n_components=1, tol=1e-8)
    assert model.fit(X=cross, y=None, sample_weight=[3, 3, 1, 1]) is model
    near(model.mean_, [0, 0])
    assert (model.result_.status, model.n_features_in_) == ("converged", 2)
    assert model.components_.shape == (1, 2)
    near(np.linalg.norm(model.components_), 1)
    near(model.explained_variance_, [0.75 * np.radians(20) ** 2])
    near(model.explained_variance_ratio_, [12 / 13])
    scores = model.transform(X=cross)
    near(np.abs(scores[:, 0]), np.radians([20, 20, 0, 0]))
    near(model.inverse_transform(X=scores), cross * [0, 1])

    # For these matrices the features are the logarithm's upper triangle, with √2 off the diagonal.
    turn = np.array([[np.cosh(1), np.sinh(1)], [np.sinh(1), np.cosh(1)]])
    features = georce.TangentSpace("spd").fit_transform(np.array([turn, np.linalg.inv(turn)]))
    near(features, [[0, 2**0.5, 0], [0, -(2**0.5), 0]], 1e-5)


def nearest_mean():
    model = georce.NearestMean(space=georce.manifold(**GLOBE), tol=1e-8)
    model = pickle.loads(pickle.dumps(clone(model).fit(X=EQUATOR, y=SIDES, sample_weight=PEOPLE)))
    assert (
        model.classes_.tolist() == [each.label for each in model.result_.groups] == ["east", "west"]
    )
    near(model.means_, CENTRES[::-1])
    near(model.transform(X=EQUATOR), TO_CENTRES[:, ::-1])
    near(model.predict_proba(X=EQUATOR), softmax(-(TO_CENTRES[:, ::-1] ** 2), axis=1))
    assert model.predict(X=[[0, 54], [0, 55]]).tolist() == ["west", "east"]
    assert model.score(EQUATOR, ["west"] * 4) == 0.5


def k_means():
    globe = georce.manifold(**GLOBE)
    model = georce.KMeans(space=globe, n_clusters=2, init=CENTRES + 5, max_iter=50, tol=1e-8)
    model.fit(X=EQUATOR, y=None, sample_weight=PEOPLE)
    near(model.cluster_centers_, CENTRES)
    near(model.inertia_, INERTIA)
    assert model.labels_.tolist() == [0, 0, 1, 1]
    assert 1 <= model.n_iter_ <= 50 and model.result_.status == "converged"
    near(model.transform(X=EQUATOR), TO_CENTRES)
    assert model.predict(X=[[0, 54], [0, 55]]).tolist() == [0, 1]
    near(model.score(X=EQUATOR, y=None, sample_weight=PEOPLE), -INERTIA)

    model = georce.KMeans(globe, 2, random_state=0, n_init=2)
    labels = model.fit_predict(EQUATOR)
    near(model.cluster_centers_[labels, 1], [5, 5, 110, 110], DEGREES)
    with (
        warnings.catch_warnings(action="error", category=ConvergenceWarning),
        raises(ConvergenceWarning),
    ):
        georce.KMeans(globe, 3, 0).fit(EQUATOR[[0, 0, 3, 3]])


def clustered_runs():
    write_table("all.csv", range(4))
    line = f"run --data all.csv {TABLE} --clusters 2 --out runs/two {UNTRACKED} --json"
    keys = "--set cluster.storage_wait_seconds=5 --set solver.starts=3 --set data.missing=[999]"
    document = json.loads(command(f"{line} {keys}")[0])
    assert (document["minimum"], document["n_groups"]) == ("local", 2)
    assert document["clusters"]["asked"] == 2
    near(document["clusters"]["variance"], INERTIA / PEOPLE.sum(), 1e-8)
    groups = pq.read_table("runs/two/groups.parquet").to_pydict()
    assert (groups["group"], groups["minimum"]) == (["0", "1"], ["proved", "proved"])
    stored = zarr.open_group("runs/two/points.zarr", mode="r")
    near(np.array(groups["mean"])[stored["cluster"][:]], CENTRES.repeat(2, axis=0), DEGREES)
    near(stored["distance"][:], TO_CENTRES.min(axis=1))
    saved = yaml.safe_load(Path("runs/two/config.yaml").read_text())
    assert (saved["solver"]["clusters"], saved["solver"]["starts"]) == (2, 3)
    assert (saved["cluster"]["storage_wait_seconds"], saved["data"]["missing"]) == (5, [999])


def cache():
    """After the one run in runs/, which ingested its file."""

    def stores():
        return [path.name for path in Path("runs/.georce-cache").glob("*.zarr")]

    (name,) = stores()
    for place in ("", "runs", "runs/two", "runs/.georce-cache"):
        assert name in command(f"cache {place}")[0]
    command("cache --clear --older-than 1")
    assert stores() == [name]
    command("cache runs/two --clear --older-than 0")
    assert stores() == []
    assert georce.resume("runs/two").status == "converged"
    command("cache nowhere", code=2)


def appending():
    write_table("west.csv", [0, 1])
    write_table("east.csv", [2, 3])
    command("ingest west.csv --to grown.zarr --append", code=2)
    command(f"ingest west.csv --to grown.zarr {TABLE} --group-by side")
    for _ in range(2):  # the second time, the store has both
        command("ingest west.csv east.csv --to grown.zarr --append")
        near(zarr.open_group("grown.zarr", mode="r")["points"][:], EQUATOR)
    groups = georce.frechet_mean("grown.zarr", georce.manifold(**GLOBE)).groups
    assert [each.label for each in groups] == ["west", "east"]
    near([each.mean for each in groups], CENTRES, DEGREES)


def submitting():
    """A job needs no configuration file. A flag that was not understood would give code 2."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))  # ours, and not listening
        address = f"127.0.0.1:{held.getsockname()[1]}"
        line = f"submit --data {Path('all.csv').absolute()} {TABLE} --group-by side {UNTRACKED}"
        line += f" --out {Path('job').absolute()} --address http://{address}"
        assert address in command(line, code=1)[1]


if __name__ == "__main__":
    os.chdir(sys.argv[1])
    for part in (clustered_runs, cache, appending, manifolds, means, distance_matrices, batches):
        part()
    for part in (tangent_space, nearest_mean, k_means, submitting):
        part()
    print("All is as it was.")
