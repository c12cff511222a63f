"""Where the report's views put points, geodesics and wind."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
from run_support import angles_from

import georce
from georce.pipeline.report.charts import matrices_figure
from georce.pipeline.report.globes import Chart, Globe, WorldMap
from georce.pipeline.report.picture import choose_view, data_figure
from georce.pipeline.report.scene import Scene
from georce.pipeline.report.views import Tangent
from georce.storage.opening import open_data
from georce.storage.options import ReadOptions
from georce.storage.source import Expectation

EARTH = georce.manifold("sphere", coords="latlon")


def scene_of(points, space, result=None):
    points = np.asarray(points, float)
    source = open_data(points, ReadOptions(), Expectation())
    return Scene(space, source, result or georce.frechet_mean(points, space))


def scatter(centre, reach):
    return np.random.default_rng(0).uniform(-1, 1, (40, 2)) * reach + centre


@pytest.mark.parametrize(
    ("centre", "reach", "kind"),
    [
        ((-17, 180), 2, Chart),
        ((40, -100), 35, Globe),
        ((0, 0), (80, 150), WorldMap),
        ((88, 0), (1, 180), Tangent),
    ],
)
def test_a_sphere_is_shown_as_closely_as_its_data_allow(centre, reach, kind):
    view = choose_view(scene_of(scatter(centre, reach), EARTH))
    assert type(view) is kind
    assert np.isfinite(view.sample()).all()
    assert view.curves()[:, 0] == pytest.approx(view.sample()[view.scene.traced])
    assert view.curves()[:, -1] - view.means() == pytest.approx(0, abs=1e-9)


def test_a_chart_is_not_torn_at_the_date_line():
    view = choose_view(scene_of([[0, 179], [1, -179], [2, 178]], EARTH))
    assert np.ptp(view.sample(), axis=0) == pytest.approx([3, 2])


def test_the_globe_has_north_up_and_east_to_the_right():
    view = choose_view(scene_of([[30, 50], [-30, 50], [0, 80], [0, 20]], EARTH))
    assert view.sample() == pytest.approx(
        np.array([[0, 1], [0, -1], [1, 0], [-1, 0]]) / 2, abs=1e-6
    )


def test_principal_coordinates_keep_the_distances_of_a_surface():
    points = scatter((88, 0), (1, 180))
    scene = scene_of(points, EARTH)
    lengths = np.linalg.norm(Tangent(scene).sample(), axis=1)
    assert lengths == pytest.approx(angles_from(scene.result.mean, points))


def test_the_disc_is_the_poincare_disc_whatever_the_coords():
    points = scatter((1.5, 0), (1, 3))
    view = choose_view(scene_of(points, georce.manifold("hyperbolic", coords="polar")))
    assert view.sample() @ [1, 1j] == pytest.approx(
        np.tanh(points[:, 0] / 2) * np.exp(1j * points[:, 1])
    )
    assert "Poincaré disc" in data_figure(view.scene)[1]


def test_no_line_is_drawn_across_the_edge_of_the_map():
    figure, _ = data_figure(scene_of(scatter((0, 170), (60, 100)), EARTH))
    geodesics = [line.get_xydata() for line in figure.axes[0].lines if line.get_linewidth() == 0.7]
    assert any(np.isnan(line).any() for line in geodesics)
    assert max(np.nanmax(np.abs(np.diff(line, axis=0))) for line in geodesics) < 0.5


@pytest.mark.parametrize(("direction", "east", "west"), [("forward", 2, 1), ("backward", 1, 2)])
def test_a_wind_is_drawn_and_times_run_the_way_that_the_mean_does(direction, east, west):
    wind = {"field": lambda x: jnp.array([0.5, 0]) + 0 * x, "speed": 1.5}
    points = [[2, 0], [-2, 0], [0, 1], [0, -1]]
    at_origin = replace(georce.frechet_mean(points, "euclidean"), mean=np.zeros(2))
    scene = scene_of(
        points, georce.manifold("euclidean", wind=wind, direction=direction), at_origin
    )
    assert scene.distances[:2] == pytest.approx([2 / east, 2 / west], rel=1e-3)
    _, velocities = choose_view(scene).wind()
    assert velocities == pytest.approx(np.tile([0.5, 0], (len(velocities), 1)), abs=1e-6)


def coast_in(figure):
    return [line.get_xydata() for line in figure.axes[0].lines if line.get_gid() == "coastlines"]


@pytest.mark.parametrize("reach", [3, 35, (30, 170)])
def test_a_map_of_places_has_coastlines_where_the_coast_is(reach):
    scene = scene_of(scatter((-34, 20), reach), EARTH)
    figure, caption = data_figure(scene)
    (coast,) = coast_in(figure)
    cape_agulhas, nearby, karoo = choose_view(scene).project(
        np.array([[-34.83, 20.0], [-34.63, 20.0], [-32.0, 22.0]])
    )
    gaps = [np.nanmin(np.linalg.norm(coast - place, axis=1)) for place in (cape_agulhas, karoo)]
    assert gaps[0] < np.linalg.norm(nearby - cape_agulhas) < gaps[1] / 5
    assert "Natural Earth" in caption
    if reach == 3:
        assert np.ptp(figure.axes[0].get_xlim()) < 10  # the data set the limits


def test_directions_and_a_town_get_no_coastlines():
    stars = scene_of(scatter((0, 0), 35), EARTH)
    stars.result = replace(stars.result, columns=("Dec", "RA"))
    for scene in (stars, scene_of(scatter((-34, 20), 0.1), EARTH)):
        assert not coast_in(data_figure(scene)[0])


def test_a_mean_matrix_keeps_its_colours_beside_a_row_that_dwarfs_it():
    rows = np.eye(3) * np.array([1, 2, 3, 4, 1e4])[:, None, None]
    figure, _ = matrices_figure(scene_of(rows, georce.manifold("spd")))
    assert np.asarray(figure.axes[-1].images[0].get_array()) == pytest.approx(np.eye(3))
