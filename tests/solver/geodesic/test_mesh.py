"""Meshes of the plane curve (t³, t), whose velocities every panel holds exactly."""

import numpy as np
from numpy.testing import assert_allclose

from georce.solver import records
from georce.solver.geodesic.mesh import PANEL, Mesh

EDGES = np.linspace(0, 1, 6)


def even(curves, panels, size):
    mesh = Mesh.fresh(np.zeros(curves, int), panels, size)
    return mesh, mesh.begin[:, None] + mesh.width[:, None] * PANEL.times


def cubic(copies=1):
    mesh, times = even(copies, 5, 2)
    return mesh._replace(u=np.stack([3 * times**2, np.ones_like(times)], axis=1))


def apart(mesh):
    return [mesh.take(np.array([curve])) for curve in range(len(mesh.counts))]


def speeds(mesh):
    return np.sqrt(np.square(mesh.u).sum(axis=1) @ PANEL.weights)


def test_retiming_evens_the_speed_and_keeps_the_path():
    before = cubic(copies=2)
    for curve in apart(before.retimed(speeds(before))):
        assert_allclose(speeds(curve), speeds(before)[:5].mean())
        assert_allclose(curve.offsets(curve.begin), np.c_[EDGES**3, EDGES][:-1] - 1, atol=1e-12)


def test_lengthening_moves_the_start_and_leaves_the_far_part():
    moved, times = cubic().lengthened(np.array([[0.3, -0.1]])), np.linspace(0.4, 1, 9)
    assert_allclose(moved.chords, [[1.3, 0.9]])
    assert_allclose(moved.offsets(times), np.c_[times**3, times] - 1, atol=1e-12)


def test_halving_panels_keeps_the_curves():
    (mesh, t), times = even(2, 2, 1), np.linspace(0, 1, 9)
    mesh.u[:, 0] = (mesh.curve[:, None] + 1) * 8 * t**7
    finer = mesh.halved(np.array([False, True, True, True]))
    assert finer.counts.tolist() == [3, 4]
    assert_allclose(records.joined(apart(finer)).chords, [[1], [2]])
    for size, curve in enumerate(apart(finer), start=1):
        assert_allclose(curve.offsets(times)[:, 0], size * (times**8 - 1), atol=1e-13)
