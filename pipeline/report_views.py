"""Ways to lay a manifold on a page, and the choice of the one that suits a run."""

from dataclasses import replace
from typing import Any

import numpy as np
from jax import Array
from matplotlib.axes import Axes
from matplotlib.patches import Circle
from matplotlib.ticker import MultipleLocator

from georce.geometry import tiles
from georce.geometry.base import Coordinates, Geometry
from georce.geometry.hyperbolic import Poincare
from georce.geometry.randers import Randers
from georce.geometry.sphere_coordinates import LatLon
from georce.pipeline.report_scene import Scene, principal_directions
from georce.pipeline.summary import printable
from georce.solver import points

GRID = {"color": "#d5dbe3", "linewidth": 0.6, "zorder": 0.5}
PAPER = {"facecolor": "#f6f8fb", "edgecolor": "#aab4c2", "linewidth": 0.8, "zorder": 0}
# Data within these angles of their centre fit on a local chart, or on one side of a globe. Beyond
# the last latitude, lines of longitude close in too fast for a chart.
CHART_DEGREES, GLOBE_DEGREES, POLAR_DEGREES = 25, 85, 80
# Data narrower than this would be a speck on the whole disc.
SMALLEST_SPAN_ON_DISC = 0.3
# A positive parameter that spans this ratio gets a logarithmic axis.
LOGARITHMIC_RATIO = 100
# Wind arrows across the picture, and the step, in the wind's own time, that finds their direction.
ARROWS, ARROW_STEP = 17, 1e-5

PARAMETERS = {
    "fisher_gaussian": ("mean μ", "standard deviation σ"),
    "fisher_cauchy": ("location μ", "scale σ"),
    "fisher_frechet": ("scale β", "shape λ"),
    "fisher_pareto": ("shape θ", "scale α"),
    "torus": ("tube angle", "ring angle"),
}


class View:
    """Two coordinates of each point, on plain axes. Subclasses bend and frame the plane."""

    caption = "The plane of the data's two coordinates."
    size = (8.0, 5.6)
    seam = np.inf  # a curve that jumps farther than this has left by one edge, and is broken there

    def __init__(self, scene: Scene, chart: Coordinates | None = None) -> None:
        self.scene = scene
        self._base: Geometry = getattr(scene.geometry, "base", scene.geometry)
        self._charted = replace(self._base, coordinates=chart) if chart else self._base

    def place(self, rows: np.ndarray) -> np.ndarray:
        """Where rows of shape (..., width) go on the page."""
        charted = self.chart(rows.reshape(-1, rows.shape[-1]))
        return self.project(charted).reshape(*rows.shape[:-1], 2)

    def place_steps(self, steps: np.ndarray) -> np.ndarray:
        """Where steps from the single mean go."""
        return self.place(self.scene.walk(steps))

    def sample(self) -> np.ndarray:
        return self.place(self.scene.rows)

    def means(self) -> np.ndarray:
        return self.place(self.scene.means)

    def curves(self) -> np.ndarray:
        return self.place(self.scene.curves)

    def chart(self, rows: np.ndarray) -> np.ndarray:
        if self._charted.coordinates == self._base.coordinates:
            return rows
        return points.encode(self._charted, points.decode(self._base, rows))

    def project(self, charted: np.ndarray) -> np.ndarray:
        return charted

    def frame(self, axes: Axes) -> None:
        """Add the backdrop, the limits and the labels, once the data are drawn."""
        plain_axes(axes, *coordinate_names(self.scene))
        if self.scene.space.name.startswith("fisher"):
            for values, set_scale in zip(
                self.scene.rows.T, (axes.set_xscale, axes.set_yscale), strict=True
            ):
                if 0 < values.min() < values.max() / LOGARITHMIC_RATIO:
                    set_scale("log")

    def lattice(self) -> np.ndarray:
        """Chart coordinates that cover the picture."""
        charted = self.chart(self.scene.rows)
        return _lattice(charted.min(axis=0), charted.max(axis=0))

    def wind(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Places on the page, and how fast the wind would move each across it."""
        geometry = self.scene.geometry
        if not isinstance(geometry, Randers):
            return None
        centers = points.decode(self._charted, self.lattice())
        steps = tiles.run(_wind_step, geometry, [centers], geometry.node_size)
        moved = points.retract(self._base, centers, ARROW_STEP * steps)
        here, there = (self.project(points.encode(self._charted, at)) for at in (centers, moved))
        shown = np.abs(there - here).max(axis=1) < self.seam
        return here[shown], (there - here)[shown] / ARROW_STEP


class Angles(View):
    caption = "The two angles, cut open opposite the centre. Opposite edges are joined."
    size = (6.6, 6.2)

    def __init__(self, scene: Scene) -> None:
        super().__init__(scene)
        self.seam = half_turn(scene)
        self._centre = scene.means[_central_group(scene)]

    def project(self, charted: np.ndarray) -> np.ndarray:
        return self._centre + _wrap(charted - self._centre, self.seam)

    def frame(self, axes: Axes) -> None:
        plain_axes(
            axes, *(f"{n} ({self.scene.space.coords})" for n in coordinate_names(self.scene))
        )
        low, high = self._centre - self.seam, self._centre + self.seam
        axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
        axes.spines[:].set_visible(True)
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(MultipleLocator(self.seam / 2))
            axis.set_major_formatter(lambda value, _: _tick(-_wrap(-value, self.seam), 3))

    def lattice(self) -> np.ndarray:
        return _lattice(self._centre - self.seam, self._centre + self.seam)


class Disc(View):
    caption = "The Poincaré disc. Its rim is infinitely far away."
    size = (6.6, 6.2)

    def __init__(self, scene: Scene) -> None:
        super().__init__(scene, Poincare((2,)))
        self._is_whole = np.ptp(self.sample(), axis=0).max() > SMALLEST_SPAN_ON_DISC

    def frame(self, axes: Axes) -> None:
        axes.add_artist(Circle((0, 0), 1, **PAPER)).set_in_layout(False)
        if not self._is_whole:
            plain_axes(axes, "x in the disc", "y in the disc")
            axes.set_aspect("equal", adjustable="datalim")
            return
        for distance in (1, 2, 3):
            axes.add_artist(Circle((0, 0), np.tanh(distance / 2), fill=False, **GRID))
        _bare_axes(axes, 1, 1)

    def lattice(self) -> np.ndarray:
        lattice = _lattice(-np.ones(2), np.ones(2)) if self._is_whole else super().lattice()
        return lattice[np.linalg.norm(lattice, axis=1) < 1]


class Chart(View):
    """Latitude and longitude near `centre`."""

    caption = "Latitude and longitude around the data."
    seam = 180.0

    def __init__(self, scene: Scene, centre: np.ndarray) -> None:
        super().__init__(scene, _latlon(scene))
        self._centre = centre

    def project(self, charted: np.ndarray) -> np.ndarray:
        east = self._centre[1] + _wrap(charted[:, 1] - self._centre[1], 180)
        return np.c_[east, charted[:, 0]]

    def frame(self, axes: Axes) -> None:
        plain_axes(axes, "longitude", "latitude")
        axes.set_aspect(1 / np.cos(np.radians(self._centre[0])), adjustable="datalim")
        axes.xaxis.set_major_formatter(lambda value, _: f"{_tick(_wrap(value, 180), 9)}°")
        axes.yaxis.set_major_formatter(lambda value, _: f"{_tick(value, 9)}°")

    def lattice(self) -> np.ndarray:
        placed = self.sample()[:, ::-1]
        return _lattice(placed.min(axis=0), placed.max(axis=0))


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
        _bare_axes(axes, *self.reach)

    def _outline(self, axes: Axes) -> None:
        axes.add_artist(Circle((0, 0), 1, **PAPER))

    def lattice(self) -> np.ndarray:
        """A Fibonacci spiral, which covers a sphere evenly."""
        count = np.arange(2 * ARROWS**2)
        north = np.degrees(np.arcsin(2 * (count + 0.5) / len(count) - 1))
        return np.c_[north, _wrap(count * 180 * (3 - np.sqrt(5)), 180)]


class WorldMap(Globe):
    caption = "The whole sphere, on Hammer's equal-area map, with a line every 30°."
    size = (9.6, 5.3)
    reach = (2.0, 1.0)
    seam = 0.5

    def project(self, charted: np.ndarray) -> np.ndarray:
        towards, east, north = _unit(np.c_[charted[:, 0], _wrap(charted[:, 1], 180) / 2]).T
        return np.c_[2 * east, north] / np.sqrt(1 + towards)[:, None]

    def _outline(self, axes: Axes) -> None:
        around = np.linspace(0, 2 * np.pi, 361)
        axes.fill(2 * np.cos(around), np.sin(around), **PAPER)


class Tangent(View):
    """The logarithms at one mean, along their two leading principal directions."""

    def __init__(self, scene: Scene) -> None:
        super().__init__(scene)
        self._group = _central_group(scene)
        self._is_single = scene.result.groups is None
        self._steps = scene.steps if self._is_single else self._logarithms(scene.rows)
        principal = scene.principal
        if principal is None or len(principal.steps) < 2:
            known = np.isfinite(self._steps).all(axis=1)
            # Two rows of nothing give even a single point two directions.
            steps = np.r_[self._steps[known], np.zeros((2, scene.geometry.dim))]
            principal = principal_directions(steps, np.r_[scene.weights[known], 1e-300, 1e-300])
        self._basis = principal.steps[:2].T
        self._shares = principal.explained[:2]
        origin = f"the {scene.result.statistic}" if self._is_single else "a central group's centre"
        self.caption = (
            f"Principal-geodesic coordinates: each point's logarithm at {origin}, along the two "
            f"leading directions of {scene.geometry.dim:,}."
        )

    def _logarithms(self, rows: np.ndarray) -> np.ndarray:
        return self.scene.measure(self.scene.centers[[self._group]], rows)[1]

    def place(self, rows: np.ndarray) -> np.ndarray:
        return self._logarithms(rows) @ self._basis

    def place_steps(self, steps: np.ndarray) -> np.ndarray:
        return steps @ self._basis

    def sample(self) -> np.ndarray:
        return self.place_steps(self._steps)

    def means(self) -> np.ndarray:
        """Without a closed form each costs a geodesic, so only the largest groups are placed."""
        scene, placed = self.scene, np.zeros((len(self.scene.means), 2))
        if scene.result.groups is not None:
            order = np.argsort([-group.n_points for group in scene.result.groups], kind="stable")
            order = order[np.isfinite(scene.means[order]).all(axis=1)]
            chosen = order if scene.geometry.closed_form else order[: scene.capacity]
            placed[:] = np.nan
            placed[chosen] = self.place(scene.means[chosen])
        return placed

    def curves(self) -> np.ndarray:
        """Geodesics from the origin are straight here. Those of groups are left out."""
        ends = self.sample()[self.scene.traced if self._is_single else []]
        return np.stack([ends, np.zeros_like(ends)], axis=1)

    def frame(self, axes: Axes) -> None:
        names = zip(("first", "second"), self._shares, strict=True)
        plain_axes(
            axes, *(f"{name} direction ({share:.0%} of the variance)" for name, share in names)
        )
        axes.set_aspect("equal", adjustable="datalim")

    def wind(self) -> None:
        return None


def choose_view(scene: Scene) -> View:
    """The view for a manifold of two or more dimensions."""
    name = scene.space.name
    if scene.geometry.dim > 2:
        return Tangent(scene)
    if name in ("sphere", "ellipsoid"):
        return _view_of_sphere(scene)
    if name in ("torus", "flat_torus"):
        return Angles(scene)
    return Disc(scene) if name == "hyperbolic" else View(scene)


def _view_of_sphere(scene: Scene) -> View:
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


def plain_axes(axes: Axes, across: str, up: str) -> None:
    """A light grid, and labels that are shown as they are, whatever signs they hold."""
    axes.set_xlabel(printable(across), parse_math=False)
    axes.set_ylabel(printable(up), parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)
    axes.set_axisbelow(True)
    axes.grid(alpha=0.25)


def coordinate_names(scene: Scene) -> list[str]:
    """The columns' own names, with what they stand for."""
    width = scene.rows.shape[1]
    roles = PARAMETERS.get(scene.space.name)
    columns = scene.result.columns
    if not columns or len(columns) != width or any(name.isdecimal() for name in columns):
        return list(roles or (f"coordinate {number + 1}" for number in range(width)))
    return [f"{a}: {b}" for a, b in zip(columns, roles, strict=True)] if roles else list(columns)


def half_turn(scene: Scene) -> float:
    return 180.0 if scene.space.coords == "degrees" else np.pi


def _central_group(scene: Scene) -> int:
    """The group whose mean is nearest to the average of the sample's, in coordinates."""
    centers = scene.centers[scene.groups]
    average = np.average(centers, axis=0, weights=scene.weights)
    return int(scene.groups[np.linalg.norm(centers - average, axis=1).argmin()])


def _wind_step(geometry: Randers, center: Array) -> Array:
    anchor = geometry.anchor(center)
    return geometry.base.step_of(anchor, geometry.wind(anchor, geometry.origin(anchor)))


def _latlon(scene: Scene) -> LatLon:
    return LatLon((2,), getattr(scene.geometry.coordinates, "axes", None))


def _unit(latlon: np.ndarray) -> np.ndarray:
    (cos_north, cos_east), (sin_north, sin_east) = (
        f(np.radians(latlon)).T for f in (np.cos, np.sin)
    )
    return np.c_[cos_north * cos_east, cos_north * sin_east, sin_north]


def _wrap(angle: Any, half: float) -> Any:
    return (angle + half) % (2 * half) - half


def _tick(value: float, digits: int) -> str:
    return f"{round(value, 9) + 0:.{digits}g}".replace("-", "−")


def _lattice(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    shares = (np.arange(ARROWS) + 0.5) / ARROWS
    return low + (high - low) * np.stack(np.meshgrid(shares, shares), axis=-1).reshape(-1, 2)


def _bare_axes(axes: Axes, across: float, up: float) -> None:
    axes.set(xlim=(-across - 0.02, across + 0.02), ylim=(-up - 0.02, up + 0.02), aspect="equal")
    axes.set_axis_off()
