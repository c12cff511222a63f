"""Ways to lay a manifold on a page. Those for spheres are in globes.py."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle
from matplotlib.ticker import MultipleLocator

from georce.geometry.backend import tiles
from georce.geometry.backend.arrays import Array
from georce.geometry.coordinates import Coordinates
from georce.geometry.manifold import Manifold
from georce.geometry.spaces.composite.randers import Randers
from georce.geometry.spaces.hyperbolic import Poincare
from georce.pipeline.report.scene import Scene
from georce.pipeline.report.words import coordinate_names
from georce.solver import points
from georce.solver.results.statistics import principal_directions

Style = dict[str, Any]

GRID: Style = {"color": "#d5dbe3", "linewidth": 0.6, "zorder": 0.5}
PAPER: Style = {"facecolor": "#f6f8fb", "edgecolor": "#aab4c2", "linewidth": 0.8, "zorder": 0}
# Data narrower than this would be a speck on the whole disc.
SMALLEST_SPAN_ON_DISC = 0.3
# A positive parameter that spans this ratio gets a logarithmic axis.
LOGARITHMIC_RATIO = 100
# Wind arrows across the picture, and the step, in the wind's own time, that finds their direction.
ARROWS, ARROW_STEP = 17, 1e-5


class View:
    """Two coordinates of each point, on plain axes. Subclasses bend and frame the plane."""

    caption = "The plane of the data's two coordinates."
    size = (8.0, 5.6)
    seam = np.inf  # a curve that jumps farther than this has left by one edge, and is broken there

    def __init__(self, scene: Scene, chart: Coordinates | None = None) -> None:
        self.scene = scene
        self._base: Manifold = getattr(scene.geometry, "base", scene.geometry)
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
        plain_axes(axes, *axis_names(self.scene))
        if self.scene.space.name.startswith("fisher"):
            for values, set_scale in zip(
                self.scene.rows.T, (axes.set_xscale, axes.set_yscale), strict=True
            ):
                if 0 < values.min() < values.max() / LOGARITHMIC_RATIO:
                    set_scale("log")

    def lattice(self) -> np.ndarray:
        """Chart coordinates that cover the picture."""
        charted = self.chart(self.scene.rows)
        return lattice_between(charted.min(axis=0), charted.max(axis=0))

    def wind(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Places on the page, and how fast the wind would move each across it."""
        geometry = self.scene.geometry
        if not isinstance(geometry, Randers):
            return None
        centers = points.decode(self._charted, self.lattice())
        steps = tiles.run(_wind_step, geometry, [centers], geometry.cost.node_size)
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
        return self._centre + wrap(charted - self._centre, self.seam)

    def frame(self, axes: Axes) -> None:
        plain_axes(axes, *(f"{n} ({self.scene.space.coords})" for n in axis_names(self.scene)))
        low, high = self._centre - self.seam, self._centre + self.seam
        axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
        axes.spines[:].set_visible(True)
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(MultipleLocator(self.seam / 2))
            axis.set_major_formatter(lambda value, _: tick(-wrap(-value, self.seam), 3))

    def lattice(self) -> np.ndarray:
        return lattice_between(self._centre - self.seam, self._centre + self.seam)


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
        bare_axes(axes, 1, 1)

    def lattice(self) -> np.ndarray:
        lattice = lattice_between(-np.ones(2), np.ones(2)) if self._is_whole else super().lattice()
        return lattice[np.linalg.norm(lattice, axis=1) < 1]


class Tangent(View):
    """The logarithms at one mean, along their two leading principal directions."""

    def __init__(self, scene: Scene) -> None:
        super().__init__(scene)
        self._group = _central_group(scene)
        self._is_single = scene.result.table is None
        self._steps = scene.steps if self._is_single else self._logarithms(scene.rows)
        principal = scene.principal
        if principal is None or len(principal.axes) < 2:
            known = np.isfinite(self._steps).all(axis=1)
            # Two rows of nothing give even a single point two directions.
            steps = np.r_[self._steps[known], np.zeros((2, scene.geometry.dim))]
            principal = principal_directions(steps, np.r_[scene.weights[known], 1e-300, 1e-300], 2)
        self._basis = principal.axes[:2].T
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
        if scene.result.table is not None:
            order = np.argsort(-scene.result.table.sizes, kind="stable")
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


def plain_axes(axes: Axes, across: str, up: str) -> None:
    """A light grid, and labels that are shown as they are, whatever signs they hold."""
    axes.set_xlabel(across, parse_math=False)
    axes.set_ylabel(up, parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)
    axes.set_axisbelow(True)
    axes.grid(alpha=0.25)


def axis_names(scene: Scene) -> list[str]:
    names = coordinate_names(scene.result, scene.rows.shape[1])
    return [name or f"coordinate {number}" for number, name in enumerate(names, 1)]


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


def wrap(angle: Any, half: float) -> Any:
    return (angle + half) % (2 * half) - half


def tick(value: float, digits: int) -> str:
    return f"{round(value, 9) + 0:.{digits}g}".replace("-", "−")


def lattice_between(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    shares = (np.arange(ARROWS) + 0.5) / ARROWS
    return low + (high - low) * np.stack(np.meshgrid(shares, shares), axis=-1).reshape(-1, 2)


def bare_axes(axes: Axes, across: float, up: float) -> None:
    axes.set(xlim=(-across - 0.02, across + 0.02), ylim=(-up - 0.02, up + 0.02), aspect="equal")
    axes.set_axis_off()
