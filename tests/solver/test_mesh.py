"""Meshes of the plane curve (t³, t), whose velocities every panel holds exactly."""

import numpy as np
from numpy.testing import assert_allclose

from georce.solver.mesh import MOVING_PART, PANEL, Mesh

EDGES = np.linspace(0, 1, 6)


def cubic(copies=1):
    mesh = Mesh.even(copies, 5, 2)
    times = mesh.begin[:, None] + mesh.width[:, None] * PANEL.times
    mesh.u[:] = np.stack([3 * times**2, np.ones_like(times)], axis=1)
    return mesh


def speeds(mesh):
    return np.sqrt(np.square(mesh.u).sum(axis=1) @ PANEL.weights)


def test_retiming_evens_the_speed_and_keeps_the_path():
    before = cubic(copies=2)
    for curve in before.retimed(speeds(before)).apart():
        assert_allclose(speeds(curve), speeds(before)[:5].mean())
        assert_allclose(curve.offsets(curve.begin), np.c_[EDGES**3, EDGES][:-1] - 1, atol=1e-12)


def test_lengthening_moves_the_start_and_leaves_the_far_part():
    moved, times = cubic().lengthened(np.array([[0.3, -0.1]])), np.linspace(MOVING_PART, 1, 9)
    assert_allclose(moved.chords(), [[1.3, 0.9]])
    assert_allclose(moved.offsets(times), np.c_[times**3, times] - 1, atol=1e-12)


def test_lengthening_at_the_end_leaves_the_first_part():
    moved = cubic().lengthened(np.array([[0.3, -0.1]]), at_end=True)
    times = np.linspace(0, 1 - MOVING_PART, 9)
    assert_allclose(moved.offsets(times), np.c_[times**3 - 1.3, times - 0.9], atol=1e-12)
