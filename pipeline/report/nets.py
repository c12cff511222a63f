"""The views that two fields have of their own: the net for axes, and the triangle for shares."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle, Polygon

from georce.pipeline.report.views import GRID, PAPER, View, axis_names, bare_axes

CORNERS = np.array([[-1, -(3**0.5) / 2], [1, -(3**0.5) / 2], [0, 3**0.5 / 2]])


def equal_area(directions: np.ndarray) -> np.ndarray:
    """Lambert's projection of the upper end of each axis (..., 3) onto the unit disc."""
    unit = directions / np.linalg.norm(directions, axis=-1, keepdims=True)
    return unit[..., :2] * np.copysign((1 + np.abs(unit[..., 2:])) ** -0.5, unit[..., 2:])


def draw_net(axes: Axes, across: str, up: str) -> None:
    """Rings and spokes 30° apart."""
    axes.add_artist(Circle((0, 0), 1, **PAPER))
    for tilt in np.radians([30, 60]):
        axes.add_artist(Circle((0, 0), (1 - np.cos(tilt)) ** 0.5, fill=False, **GRID))
    for turn in np.radians(np.arange(0, 180, 30)):
        axes.plot(*np.outer([np.cos(turn), np.sin(turn)], [-1, 1]), **GRID)
    axes.text(1.03, 0, across, va="center", parse_math=False)
    axes.text(0, 1.03, up, ha="center", parse_math=False)
    bare_axes(axes, 1.1, 1.1)


class Net(View):
    caption = "A pole figure: the upper end of each axis, in equal area. Rings are 30° apart."
    size = (6.6, 6.4)
    seam = 0.5

    def project(self, charted: np.ndarray) -> np.ndarray:
        return equal_area(charted)

    def frame(self, axes: Axes) -> None:
        draw_net(axes, *axis_names(self.scene)[:2])

    def wind(self) -> None:
        return None


class Ternary(View):
    caption = "A ternary plot. Each corner is all of one part, and lines are 20% apart."
    size = (6.8, 6.4)

    def project(self, charted: np.ndarray) -> np.ndarray:
        return charted / charted.sum(axis=1, keepdims=True) @ CORNERS

    def frame(self, axes: Axes) -> None:
        axes.add_artist(Polygon(CORNERS, **PAPER))
        for part, name in enumerate(axis_names(self.scene)):
            corner, others = CORNERS[part], np.delete(CORNERS, part, axis=0)
            for share in (0.2, 0.4, 0.6, 0.8):
                axes.plot(*(share * corner + (1 - share) * others).T, **GRID)
            lift = 0.06 * np.sign(corner[1])
            axes.text(corner[0], corner[1] + lift, name, ha="center", va="center", parse_math=False)
        bare_axes(axes, 1.15, 0.97)

    def wind(self) -> None:
        return None
