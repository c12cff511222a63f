"""Run folders of format version 1 stay readable and resumable."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from run_support import Recorder, assert_is_sphere_mean

import georce
from georce.pipeline import runner
from georce.pipeline.run.run_folder import RunFolder


@pytest.fixture
def runs(tmp_path):
    return shutil.copytree(Path(__file__).parent / "v1/runs", tmp_path / "runs")


@pytest.fixture
def points(runs):
    return np.loadtxt(runs / "places.csv", delimiter=",", skiprows=1)


def test_the_result_opens(runs, points):
    result = RunFolder(str(runs / "finished")).read_result()
    assert (result.status, result.n_points) == ("converged", len(points))
    assert_is_sphere_mean(result.mean, points)


def test_the_interrupted_run_goes_on_from_its_checkpoint(runs, points):
    recorder = Recorder()
    result = runner.resume(str(runs / "interrupted"), None, recorder)
    assert (result.status, recorder.warnings) == ("converged", [])
    assert recorder.batches[0][0] == 1  # its unfinished round is done again, and no other
    assert_is_sphere_mean(result.mean, points)


def test_the_finished_run_keeps_its_mean_and_can_be_refined(runs, points):
    saved = RunFolder(str(runs / "finished")).read_result()
    np.testing.assert_allclose(georce.resume(runs / "finished").mean, saved.mean, rtol=1e-14)
    refined = georce.resume(runs / "finished", {"solver.tol": 1e-9})
    assert_is_sphere_mean(refined.mean, points, tol=1e-9)


def test_a_later_format_is_refused(runs):
    manifest = runs / "finished/georce.json"
    manifest.write_text(manifest.read_text().replace('"format_version": 1', '"format_version": 2'))
    with pytest.raises(georce.InputError, match="Upgrade georce"):
        georce.resume(runs / "finished")
