"""Each field's picture puts the mean where that field would."""

import numpy as np
import pytest
from scipy import stats
from scipy.spatial.transform import Rotation
from space_oracles import fitted_shape

import georce
from georce.geometry.sampling import sample
from georce.pipeline.report.picture import choose_view, data_figure
from georce.pipeline.report.portraits import portraits
from georce.pipeline.report.scene import Scene
from georce.storage.opening import open_data
from georce.storage.options import ReadOptions
from georce.storage.source import Expectation


def scene_of(rows, name, groups=None, **parameters):
    space, rows = georce.manifold(name, **parameters), np.asarray(rows, float)
    source = open_data(rows, ReadOptions(), Expectation(), groups=groups)
    return Scene(space, source, georce.frechet_mean(rows, space, groups=groups))


def test_landmarks_are_drawn_fitted_to_the_mean():
    random = np.random.default_rng(0)
    turns = np.exp(2j * random.normal(size=(9, 1)))
    rows = ([0, 1, 1 + 2j, 3j] + 0.1 * random.normal(size=(9, 4))) * turns + turns
    scene = scene_of(rows.view(float).reshape(9, 4, 2), "shape")
    dots, stars = portraits(scene)[-1][0].axes[0].collections
    fits = [fitted_shape(scene.result.mean, row.reshape(4, 2)) for row in scene.rows]
    np.testing.assert_allclose(dots.get_offsets(), np.concatenate(fits), atol=1e-12)
    np.testing.assert_allclose(stars.get_offsets(), scene.result.mean, atol=1e-12)


def test_groups_are_drawn_under_their_names_and_their_shapes_side_by_side():
    random, names = np.random.default_rng(0), ["A", "_b", "$c^$", "B"]
    rows = random.normal(size=(4, 5, 2))[np.arange(40) % 4] + 0.05 * random.normal(size=(40, 5, 2))
    scene = scene_of(rows, "shape", groups=names * 10)
    (apart, _), (together, _) = portraits(scene)
    picture, _ = data_figure(scene)
    assert [axes.get_title() for axes in apart.axes] == names
    for axes, group in zip(apart.axes, scene.result.groups, strict=True):
        drawn = np.asarray(axes.collections[-1].get_offsets())
        assert georce.distance("shape", drawn, group.mean) < 1e-7
    for figure in (together, picture):
        figure.draw_without_rendering()
        assert [each.get_text().strip() for each in figure.legends[0].texts][:4] == names
    assert sorted(each.get_text() for each in picture.axes[0].texts) == sorted(names)


def test_a_pole_figure_shows_where_the_crystals_axis_points():
    # Bunge's angles (90°, 60°, 0°) tilt z by 60° towards X.
    scene = scene_of(
        [Rotation.from_euler("ZXZ", [90, 60, 0], True).as_quat()], "rotation", symmetry=622
    )
    stars = portraits(scene)[-1][0].axes[0].collections[1].get_offsets()
    np.testing.assert_allclose(stars, [[2**0.5 * np.sin(np.pi / 6), 0]] * 12, atol=1e-12)


def test_the_bold_frame_points_along_the_mean_poses_axes():
    scene = scene_of([[x, 0, 0, 0, 0, 0.5**0.5, 0.5**0.5] for x in (0, 2)], "pose")
    start, tip, _ = np.transpose(portraits(scene)[-1][0].axes[0].lines[3].get_data_3d())
    np.testing.assert_allclose(start, [1, 0, 0], atol=1e-12)
    np.testing.assert_allclose((tip - start) / np.linalg.norm(tip - start), [0, 1, 0], atol=1e-12)


def test_gamma_densities_take_a_rate():
    scene = scene_of([[3, 2]], "fisher_pareto")  # which finds the same mean with no compiling
    scene.space = georce.manifold("fisher_gamma")
    line = portraits(scene)[-1][0].axes[0].lines[-1]
    places, density = line.get_data()
    np.testing.assert_allclose(density, stats.gamma.pdf(2 * places, 3) * 2, rtol=1e-12)


def test_either_end_of_an_axis_and_any_multiple_of_shares_have_one_place():
    net = choose_view(scene_of([[0, 0, 1]], "projective"))
    assert net.place(np.array([[0.6, 0, 0.8], [-0.6, 0, -0.8]])) == pytest.approx(
        np.array([[0.2**0.5, 0]] * 2)
    )
    triangle = choose_view(scene_of([[1, 1, 1]], "simplex", normalize=True))
    corners = triangle.place(7 * np.eye(3))
    assert triangle.sample()[0] == pytest.approx(corners.mean(0))
    assert np.linalg.norm(corners - np.roll(corners, 1, 0), axis=1) == pytest.approx([2] * 3)


@pytest.mark.parametrize(
    ("name", "parameters", "dim", "words"),
    [
        ("shape", {"dimensions": 3}, 5, "Procrustes"),
        ("shape", {}, 3, "Procrustes"),
        ("pose", {"coords": "matrix"}, 6, "frames"),
        ("rotation", {"symmetry": "432"}, 3, "Pole figures"),
        ("simplex", {}, 40, "largest of 41 parts"),
        ("grassmann", {}, 5, "principal angles"),
    ],
)
def test_groups_are_drawn_too(name, parameters, dim, words):
    rows = sample(georce.manifold(name, **parameters), dim, 12, np.random.default_rng(0))
    scene = scene_of(rows, name, np.arange(12) % 3, **parameters)
    assert words in portraits(scene)[-1][1]
    assert "each group's mean" in portraits(scene)[-1][1]
    assert "Principal-geodesic" in data_figure(scene)[1]
