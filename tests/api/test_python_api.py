"""What the Python API promises beside the mathematics."""

import os
import subprocess
import sys
from contextlib import contextmanager

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import unit

import georce


def test_an_array_needs_no_service_or_file_and_does_not_hang_on_all_cores(tmp_path):
    """Many 20×20 matrices at once are what deadlocks batched LAPACK calls."""
    script = """
import sys, numpy as np, georce
assert "jax" not in sys.modules
signals = np.random.default_rng(0).normal(size=(3000, 20, 22))
for metric in ("affine_invariant", "log_euclidean"):
    space = georce.manifold("spd", metric=metric)
    assert georce.frechet_mean(signals @ signals.transpose(0, 2, 1), space).status == "converged"
import jax
import subprocess
import sys
assert jax.numpy.ones(1).dtype == "float32"
assert not {"ray", "mlflow", "zarr", "dask", "pyarrow"} & set(sys.modules)
"""
    environment = {
        key: value for key, value in os.environ.items() if not key.startswith(("PJRT", "JAX"))
    }
    subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, env=environment, check=True, timeout=300
    )
    assert not list(tmp_path.iterdir())


@contextmanager
def counting_compilations():
    events = []

    def listen(event, _, **__):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def test_a_similar_problem_compiles_nothing():
    def run(n, seed):
        rows = unit(np.random.default_rng(seed).normal(1, 0.3, (n, 7)))
        return georce.frechet_mean(rows, georce.manifold("sphere", coords="stereographic"))

    with counting_compilations() as first:
        run(2_000_000, 0)
    with counting_compilations() as second:
        run(2_057_321, 1)
    assert first
    assert not second


def test_weights_of_a_decoder_are_arguments_and_not_code():
    def distance(matrix):
        return georce.distance(
            georce.manifold("custom", embedding=lambda z: matrix @ z), [0, 0], [1, 2]
        )

    first, second = np.random.default_rng(0).normal(size=(2, 600, 2))
    assert distance(first) == pytest.approx(np.linalg.norm(first @ [1, 2]))
    with counting_compilations() as events:
        assert distance(second) == pytest.approx(np.linalg.norm(second @ [1, 2]))
    assert len(events) <= 1  # the function is lowered once, to identify it


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"tolerance": 1}, "Did you mean 'tol'"),
        ({"tol": 0}, "tol is 0"),
        ({"method": "fast"}, "method is 'fast'"),
        ({"geodesics": "closed_form"}, "no closed-form"),
        ({"init": [1, 2, 3]}, "2 finite numbers"),
        ({"weights": [1, -1]}, "row 1"),
        ({"weights": [0, 0]}, "zero"),
        ({"per_point": True}, "georce.run"),
        ({"method": "paper", "statistic": "median"}, "one mean"),
    ],
)
def test_bad_options(options, words):
    with pytest.raises(ValueError, match=words):
        georce.frechet_mean([[0, 1], [1, 0]], "paraboloid", **options)


def test_batches_broadcast():
    a, b = np.arange(8.0).reshape(4, 1, 2), jnp.ones((3, 2))
    np.testing.assert_allclose(
        georce.distance("euclidean", a, b), np.linalg.norm(a - b, axis=-1), rtol=1e-6
    )
    assert georce.geodesic("euclidean", a, b, 5).shape == (4, 3, 5, 2)
    assert georce.distance("euclidean", np.zeros((0, 2)), [1, 1]).shape == (0,)
    assert isinstance(georce.distance("spd", np.eye(2), 2 * np.eye(2)), float)
    with pytest.raises(georce.InputError, match="do not match"):
        georce.log("euclidean", [0, 0], [1])


def test_tangent_vectors_are_in_the_users_coordinates():
    np.testing.assert_allclose(
        georce.log("sphere", [1, 0, 0], [0, 1, 0]), [0, np.pi / 2, 0], atol=1e-14
    )
    globe = georce.manifold("sphere", coords="latlon")
    np.testing.assert_allclose(georce.log(globe, [90, 0], [0, 0]), [-np.pi / 2, 0], atol=1e-14)
    np.testing.assert_allclose(
        georce.log("spd", np.eye(2), np.diag([np.e, 1])), np.diag([1, 0]), atol=1e-14
    )


def test_small_closed_forms_import_no_jax():
    script = """if True:
        import sys, numpy as np, georce
        rows = np.random.default_rng(0).normal(1, 0.2, (30, 3, 3))
        georce.frechet_mean(rows @ rows.mT + np.eye(3), "spd", statistic="median")
        georce.frechet_mean(rows[:, 0], georce.manifold("sphere", normalize=True))
        georce.frechet_mean(9 * rows[:, 0], "flat_torus", groups=np.arange(30) % 2)
        georce.distance("fisher_gaussian", [0, 1], rows[:, 0, :2])
        assert "jax" not in sys.modules
    """
    subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)
