"""Views of a sphere or an ellipsoid of two dimensions."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Circle

from georce.geometry.spaces.spheres.coordinates import LatLon
from georce.pipeline.report import coastlines
from georce.pipeline.report.scene import Scene
from georce.pipeline.report.views import (
    ARROWS,
    GRID,
    PAPER,
    Style,
    Tangent,
    View,
    bare_axes,
    lattice_between,
    plain_axes,
    tick,
    wrap,
)

# Data within these angles of their centre fit on a local chart, or on one side of a globe. Beyond
# the last latitude, lines of longitude close in too fast for a chart.
CHART_DEGREES, GLOBE_DEGREES, POLAR_DEGREES = 25, 85, 80

COAST: Style = {"color": "#8a94a3", "linewidth": 0.5, "zorder": 0.6, "gid": "coastlines"}


class Chart(View):
    """Latitude and longitude near `centre`."""

    caption = "Latitude and longitude around the data."
    seam = 180.0

    def __init__(self, scene: Scene, centre: np.ndarray) -> None:
        super().__init__(scene, _latlon(scene))
        self._centre = centre

    def project(self, charted: np.ndarray) -> np.ndarray:
        east = self._centre[1] + wrap(charted[:, 1] - self._centre[1], 180)
        return np.c_[east, charted[:, 0]]

    def frame(self, axes: Axes) -> None:
        plain_axes(axes, "longitude", "latitude")
        axes.set_aspect(1 / np.cos(np.radians(self._centre[0])), adjustable="datalim")
        axes.xaxis.set_major_formatter(lambda value, _: f"{tick(wrap(value, 180), 9)}°")
        axes.yaxis.set_major_formatter(lambda value, _: f"{tick(value, 9)}°")
        if np.ptp(self.sample(), axis=0).max() >= coastlines.NARROWEST_DEGREES:
            self._draw_coastlines(axes)

    def _draw_coastlines(self, axes: Axes) -> None:
        if not coastlines.is_on_earth(self.scene):
            return
        line = self.project(coastlines.coastlines())
        jumps = np.flatnonzero(np.abs(np.diff(line, axis=0)).max(axis=1) > self.seam)
        across, up = np.insert(line, jumps + 1, np.nan, axis=0).T
        # Added as an artist, so that the limits stay those of the data.
        axes.add_artist(Line2D(across, up, rasterized=True, **COAST)).set_in_layout(False)
        self.caption = f"{type(self).caption} {coastlines.CREDIT}"

    def lattice(self) -> np.ndarray:
        placed = self.sample()[:, ::-1]
        return lattice_between(placed.min(axis=0), placed.max(axis=0))


class Globe(Chart):
    caption = "The globe, seen from above the data, with a line every 30°."
    size = (6.6, 6.2)
    reach = (1.0, 1.0)

    def project(self, charted: np.ndarray) -> np.ndarray:
        latitude, longitude = self._centre
        east, north, up = _unit(
            np.array([[0, longitude + 90], [latitude + 90, longitude], self._centre])
        )
        unit = _unit(charted)
        return np.where((unit @ up)[:, None] >= 0, np.c_[unit @ east, unit @ north], np.nan)

    def frame(self, axes: Axes) -> None:
        self._outline(axes)
        along = np.linspace(-1, 1, 361)[1:-1]
        lines = [np.c_[90 * along, np.full_like(along, east)] for east in range(-150, 181, 30)]
        lines += [np.c_[np.full_like(along, north), 180 * along] for north in range(-60, 61, 30)]
        for line in lines:
            axes.plot(*self.project(line).T, **GRID)
        self._draw_coastlines(axes)
        bare_axes(axes, *self.reach)

    def _outline(self, axes: Axes) -> None:
        axes.add_artist(Circle((0, 0), 1, **PAPER))

    def lattice(self) -> np.ndarray:
        """A Fibonacci spiral, which covers a sphere evenly."""
        count = np.arange(2 * ARROWS**2)
        north = np.degrees(np.arcsin(2 * (count + 0.5) / len(count) - 1))
        return np.c_[north, wrap(count * 180 * (3 - np.sqrt(5)), 180)]


class WorldMap(Globe):
    caption = "The whole sphere, on Hammer's equal-area map, with a line every 30°."
    size = (9.6, 5.3)
    reach = (2.0, 1.0)
    seam = 0.5

    def project(self, charted: np.ndarray) -> np.ndarray:
        towards, east, north = _unit(np.c_[charted[:, 0], wrap(charted[:, 1], 180) / 2]).T
        return np.c_[2 * east, north] / np.sqrt(1 + towards)[:, None]

    def _outline(self, axes: Axes) -> None:
        around = np.linspace(0, 2 * np.pi, 361)
        axes.fill(2 * np.cos(around), np.sin(around), **PAPER)


def view_of_sphere(scene: Scene) -> View:
    """The closest view that holds all the data."""
    rows = np.r_[scene.rows, scene.means[np.isfinite(scene.means).all(axis=1)]]
    rows = np.r_[rows, [far.point for far in scene.farthest]]
    unit = _unit(View(scene, _latlon(scene)).chart(rows))
    x, y, z = unit.sum(axis=0)
    centre = np.degrees([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)])
    reach = np.degrees(np.arccos(np.clip(unit @ _unit(centre[None])[0], -1, 1).min()))
    if reach > GLOBE_DEGREES:
        return WorldMap(scene, centre)
    if reach > CHART_DEGREES:
        return Globe(scene, centre)
    return Chart(scene, centre) if abs(centre[0]) + reach < POLAR_DEGREES else Tangent(scene)


def _latlon(scene: Scene) -> LatLon:
    return LatLon((2,), getattr(scene.geometry.coordinates, "axes", None))


def _unit(latlon: np.ndarray) -> np.ndarray:
    (cos_north, cos_east), (sin_north, sin_east) = (
        f(np.radians(latlon)).T for f in (np.cos, np.sin)
    )
    return np.c_[cos_north * cos_east, cos_north * sin_east, sin_north]
