"""The main uses, end to end, with nothing but georce's own dependencies and pytest.

`make test-newest` runs these on the wheel, with the newest Python and libraries.
"""

import json
import subprocess
import sys
from pathlib import Path

import google_crc32c
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import zarr
from run_support import TIMEOUT_SECONDS, query, read_result

import georce
from georce.pipeline.cli.commands import app


def output_of(*arguments, folder=None):
    """The installed command's standard output and error."""
    command = [Path(sys.executable).with_name("georce"), *arguments]
    done = subprocess.run(
        command, cwd=folder, capture_output=True, text=True, timeout=TIMEOUT_SECONDS
    )
    assert done.returncode == 0, done.stderr
    return done.stdout, done.stderr


def test_every_command_has_its_help():
    for command in app.registered_commands:
        name = command.name or command.callback.__name__
        assert output_of(name, "--help")[0].startswith(f"Usage: georce {name}")


def test_checksums_are_compiled():
    assert google_crc32c.implementation == "c"  # its fallback is a loop over bytes in Python


def test_a_run_on_ray_finds_the_centre_of_symmetry_and_leaves_its_records(tmp_path):
    """Each point has its mirror image through the centre, so the logarithms there cancel."""
    centre = np.array([2, 3, 6]) / 7
    points = centre + np.random.default_rng(0).normal(0, 0.2, (20_000, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    points = np.r_[points, 2 * np.outer(points @ centre, centre) - points]
    np.save(tmp_path / "points.npy", points)
    output_of("ingest", "points.npy", "--to", "points.zarr", folder=tmp_path)
    np.testing.assert_array_equal(
        zarr.open_array(tmp_path / "points.zarr/points", mode="r"), points
    )

    config = {
        "data": {"path": "points.zarr"},
        "manifold": {"name": "sphere"},
        "solver": {"geodesics": "georce", "method": "full", "batch_size": 4096},
        "cluster": {"executor": "ray", "workers": 2},
        "output": {"dir": "out", "checkpoint_seconds": 0, "report": True},
    }
    (tmp_path / "run.yaml").write_text(json.dumps(config))
    assert "2 Ray workers" in output_of("run", "run.yaml", folder=tmp_path)[1]
    first = read_result(tmp_path / "out")
    np.testing.assert_allclose(first["mean"], centre, rtol=0, atol=1e-6)
    assert first["variance"] == pytest.approx(np.mean(np.arccos(points @ centre) ** 2))
    assert (tmp_path / "out/report.html").exists()

    tighter = ["--tol", "1e-11", "--set", "cluster.executor=local", "--workers", "1"]
    assert "Resuming after round" in output_of("resume", "out", *tighter, folder=tmp_path)[1]
    result, database = read_result(tmp_path / "out"), tmp_path / "runs/mlflow.db"
    np.testing.assert_allclose(result["mean"], centre, rtol=0, atol=1e-11)
    runs = query(database, "select run_uuid, status from runs")
    assert runs == [(first["mlflow_run_id"], "FINISHED")]
    steps = query(database, "select step from metrics where key = 'energy' order by step")
    assert steps == [(number,) for number in range(1, result["rounds"] + 1)]


def test_a_custom_metric_gives_the_midpoint_in_the_half_plane():
    """The geodesic from (-1, 1) to (1, 1) is an arc of the circle of radius √2 about the origin."""
    space = georce.manifold("custom", metric=lambda x: jnp.eye(2) / x[1] ** 2)
    result = georce.frechet_mean([[-1.0, 1.0], [1.0, 1.0]], space)
    assert result.status == "converged"
    np.testing.assert_allclose(result.mean, [0, np.sqrt(2)], rtol=0, atol=2e-6)
    assert result.variance == pytest.approx(np.arcsinh(1) ** 2, rel=1e-5)


def test_batch_mean_and_its_gradient_under_jit():
    """On one great circle, the mean's angle is the weighted average of the points' angles."""
    angles, weights = np.array([-0.4, 0.1, 0.9]), np.array([1.0, 2.0, 5.0])

    def mean_angle(angles):
        points = jnp.stack([jnp.cos(angles), jnp.sin(angles), jnp.zeros_like(angles)], axis=-1)
        mean = georce.batch_mean(points, "sphere", weights).mean
        return jnp.arctan2(mean[1], mean[0])

    angle, gradient = jax.jit(jax.value_and_grad(mean_angle))(angles)
    assert angle == pytest.approx(np.average(angles, weights=weights), abs=1e-5)
    np.testing.assert_allclose(gradient, weights / weights.sum(), atol=1e-5)
