"""The report's main picture: the sample, the means and the geodesics between them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke

from georce.pipeline.report.globes import view_of_sphere
from georce.pipeline.report.nets import Net, Ternary
from georce.pipeline.report.scene import Scene
from georce.pipeline.report.views import (
    Angles,
    Disc,
    Style,
    Tangent,
    View,
    axis_names,
    half_turn,
    plain_axes,
)

BLUE, ORANGE, RED, GREEN, INK = "#1f5fa8", "#d98324", "#b3261e", "#1b7f5c", "#1c2430"
# Colours for as many groups as the eye tells apart; the table shows the same ones.
PALETTE = (BLUE, ORANGE, GREEN, "#8e5bb5", "#2aa7c4", "#c2558c", "#7a6a3a", "#5b6675")
GREY = "#8b95a3"
HALO = [withStroke(linewidth=3, foreground="white")]
# The first groups of the table carry their names. Without groups, the farthest rows carry letters.
NAMED_GROUPS, LETTERS = 10, "ABCDEFGHIJ"
# Within this share of the picture, a region would hide under a marker, and two letters overlap.
SMALLEST_REGION = 0.03
# Fine enough to show separate modes, while the sample still puts many rows in a bar.
BINS = 48


def group_colours(count: int) -> tuple[str, ...] | None:
    return PALETTE[:count] if 1 < count <= len(PALETTE) else None


def choose_view(scene: Scene) -> View:
    """The view for a manifold of two or more dimensions."""
    name = scene.space.name
    if scene.geometry.dim > 2:
        return Tangent(scene)
    if name in ("sphere", "ellipsoid"):
        return view_of_sphere(scene)
    if name in ("torus", "flat_torus"):
        return Angles(scene)
    if name in ("shape", "grassmann", "product"):
        return Tangent(scene)
    return {"hyperbolic": Disc, "projective": Net, "simplex": Ternary}.get(name, View)(scene)


def data_figure(scene: Scene) -> tuple[Figure, str]:
    """The picture, and a sentence on how to read it."""
    if scene.geometry.dim == 1:
        return _one_dimension(scene)
    view = choose_view(scene)
    figure = Figure(figsize=view.size, layout="constrained")
    axes = figure.subplots()
    _draw_sample(axes, view)
    _draw_geodesics(axes, view)
    if scene.result.table is None:
        _draw_directions(axes, view)
        _draw_mean(axes, view.means()[0], scene.result.statistic)
    else:
        _draw_group_means(axes, view)
    _draw_farthest(axes, view)
    view.frame(axes)
    _draw_wind(axes, view)
    add_legend(figure, scene, columns=4 if view.size[0] > 7 else 3)
    return figure, view.caption


def _draw_sample(axes: Axes, view: View) -> None:
    scene = view.scene
    colours = group_colours(len(scene.means))
    area = np.clip(9000 / len(scene.rows), 3, 28) * np.clip(
        scene.weights / scene.weights.mean(), 0.3, 12
    )
    across, up = view.sample().T
    axes.scatter(
        across,
        up,
        s=area,
        c=np.array(colours)[scene.groups] if colours else BLUE,
        alpha=0.45 if len(scene.means) <= len(PALETTE) else 0.25,
        linewidths=0,
        rasterized=True,
    )
    colour = GREY if colours else BLUE
    axes.plot([], [], "o", color=colour, alpha=0.5, markersize=4, label="data")


def _draw_geodesics(axes: Axes, view: View) -> None:
    for number, curve in enumerate(view.curves()):
        style: Style = {"color": INK, "linewidth": 0.7, "alpha": 0.55}
        _draw_line(axes, view, curve, label=None if number else "geodesics", **style)


def _draw_directions(axes: Axes, view: View) -> None:
    """The two leading principal directions, and the confidence region's shadow on their plane."""
    principal, region = view.scene.principal, view.scene.result.confidence
    if principal is None:
        return
    basis, along = principal.axes[:2], np.linspace(-1, 1, 33)[:, None]
    for number, (step, variance) in enumerate(zip(basis, principal.variances, strict=False)):
        line = view.place_steps(along * np.sqrt(variance) * step)
        label = None if number else "principal directions, ±1 s.d."
        _draw_line(axes, view, line, color=ORANGE, linewidth=2.4 - number, label=label)
    if region is None:
        return
    semi_axes = view.scene.steps_of(region["axes"]) * np.array(region["semi_axes"])[:, None]
    if view.scene.geometry.dim > 2:
        if len(basis) < 2:
            return
        semi_axes = np.linalg.qr(semi_axes @ basis.T, mode="r") @ basis
    around = np.linspace(0, 2 * np.pi, 97)
    ring = view.place_steps(np.c_[np.cos(around), np.sin(around)] @ semi_axes)
    if (np.ptp(ring, axis=0) > SMALLEST_REGION * np.ptp(view.sample(), axis=0)).all():
        label = f"{100 * region['level']:g}% confidence region"
        _draw_line(axes, view, ring, color=GREEN, linewidth=1.6, label=label, zorder=3)


def _draw_mean(axes: Axes, place: np.ndarray, label: str | None, colour: str = RED) -> None:
    style: Style = {"markersize": 15, "markeredgecolor": "white", "markeredgewidth": 1, "zorder": 5}
    axes.plot(*place, "*", color=colour, label=label, **style)


def _draw_group_means(axes: Axes, view: View) -> None:
    scene, placed = view.scene, view.means()
    groups = scene.result.table
    assert groups is not None
    if colours := group_colours(len(groups)):
        for place, colour in zip(placed, colours, strict=True):
            _draw_mean(axes, place, None, colour)
    else:
        area, label = np.clip(5000 / len(groups), 2, 30), f"{scene.result.statistic} of a group"
        across, up = placed.T
        axes.scatter(across, up, s=area, c=ORANGE, linewidths=0, zorder=4, rasterized=True)
        axes.plot([], [], "o", color=ORANGE, markersize=5, label=label)
    if (doubtful := groups.overview.is_doubtful).any():
        style: Style = {"color": RED, "zorder": 6, "rasterized": True}
        axes.plot(*placed[doubtful].T, "x", label="not converged, or not unique", **style)
    names = scene.leading(NAMED_GROUPS)
    _annotate_apart(axes, [*names.values()], placed[[*names]], np.ptp(view.sample(), axis=0))


def _annotate_apart(
    axes: Axes, texts: Sequence[str], places: np.ndarray, extent: np.ndarray
) -> None:
    """Each but those that would be written over an earlier one."""
    written: list[tuple[np.ndarray, int]] = []
    for text, place in zip(texts, places, strict=False):
        gaps = ((np.abs(place - other), max(len(text), size)) for other, size in written)
        if not any(
            (gap <= SMALLEST_REGION * extent * [(1 + size) / 2, 1]).all() for gap, size in gaps
        ):
            _annotate(axes, text, place)
            written.append((place, len(text)))


def _draw_farthest(axes: Axes, view: View) -> None:
    scene = view.scene
    if len(scene.rows) <= 2 * len(scene.farthest) or not scene.distances.any():
        return
    placed = view.place(np.array([far.point for far in scene.farthest]))
    style: Style = {"markerfacecolor": "none", "markeredgecolor": INK, "markeredgewidth": 0.8}
    axes.plot(*placed.T, "o", markersize=7, label="farthest rows", **style)
    extent = np.nanmax(placed, axis=0, initial=-np.inf) - np.nanmin(placed, axis=0, initial=np.inf)
    extent = np.fmax(extent, np.ptp(view.sample(), axis=0))
    if scene.result.table is None:
        _annotate_apart(axes, LETTERS, placed, extent)


def _draw_wind(axes: Axes, view: View) -> None:
    if (wind := view.wind()) is None or not wind[1].any():
        return
    axes.autoscale_view()
    axes.set_autoscale_on(axes.get_adjustable() == "datalim")
    # In shares of the picture, where arrows compare by eye. A chart may stretch a few without
    # bound, so lengths are capped at what most stay under.
    places, velocities = wind
    to_picture = (axes.transScale + axes.transLimits).transform
    small = 1e-6 * np.ptp(places, axis=0).max() / np.abs(velocities).max()
    lengths = np.linalg.norm(to_picture(places + small * velocities) - to_picture(places), axis=1)
    cap = np.quantile(lengths, 0.9)
    if not cap > 0:
        return
    arrows = velocities * (0.038 * small / np.maximum(lengths, cap))[:, None]
    style: Style = {"color": "#93c7bc", "width": 0.002, "headwidth": 4, "zorder": 0.8}
    axes.quiver(*places.T, *arrows.T, angles="xy", scale_units="xy", scale=1, **style)
    axes.plot([], [], ">", color=style["color"], markersize=5, label="wind")


def _one_dimension(scene: Scene) -> tuple[Figure, str]:
    """A histogram with the means on it: round a circle, if the manifold is one."""
    is_circle = scene.space.name in ("flat_torus", "sphere", "ellipsoid", "projective", "grassmann")
    figure = Figure(figsize=(5.6, 5.4) if is_circle else (8, 3.6), layout="constrained")
    axes = figure.add_subplot(projection="polar" if is_circle else None)
    values, means = (_positions(scene, rows) for rows in (scene.rows, scene.means))
    span = (0, 2 * np.pi) if is_circle else None
    shares, edges = np.histogram(values, BINS, span, weights=scene.weights / scene.weights.sum())
    floor = shares.max() if is_circle else 0
    axes.bar(
        edges[:-1],
        shares,
        np.diff(edges),
        floor,
        align="edge",
        color=BLUE,
        alpha=0.55,
        label="data",
    )
    heights = np.full(len(means), floor)
    if colours := group_colours(len(means)):
        for place, colour in zip(np.c_[means, heights], colours, strict=True):
            _draw_mean(axes, place, None, colour)
    else:
        _draw_mean(axes, np.array([means, heights]), scene.result.statistic)
    for line in axes.lines:
        line.set_clip_on(False)
    if is_circle:
        axes.set(yticks=[floor], yticklabels=[], ylim=(0, 2.05 * floor))
        axes.grid(alpha=0.4)
    else:
        plain_axes(axes, axis_names(scene)[0], "share of the weight")
    add_legend(figure, scene, columns=4 if colours else 2)
    return figure, f"The data's weight {'round the circle' if is_circle else 'along the line'}."


def _positions(scene: Scene, rows: np.ndarray) -> np.ndarray:
    """Each row's place on a line, or its angle from 0 to 2π on a circle."""
    if scene.space.name == "flat_torus":
        return rows[:, 0] * np.pi / half_turn(scene) % (2 * np.pi)
    if scene.space.name in ("projective", "grassmann"):
        return np.arctan2(rows[:, 1], rows[:, 0]) % np.pi
    if scene.space.name == "simplex":
        return rows[:, 0] / rows.sum(axis=1)
    if scene.space.name == "spd":
        return rows[:, 0]
    if scene.space.coords == "stereographic":
        return 2 * np.arctan(rows[:, 0]) % (2 * np.pi)
    return np.arctan2(rows[:, 1], rows[:, 0]) % (2 * np.pi) if rows.shape[1] == 2 else rows[:, 0]


def _draw_line(axes: Axes, view: View, line: np.ndarray, **style: Any) -> None:
    jumps = np.flatnonzero(np.abs(np.diff(line, axis=0)).max(axis=1) > view.seam)
    axes.plot(*np.insert(line, jumps + 1, np.nan, axis=0).T, **style)


def _annotate(axes: Axes, text: str, place: np.ndarray) -> None:
    if np.isfinite(place).all():
        style: Style = {"fontsize": 8.5, "fontweight": "bold", "color": INK, "path_effects": HALO}
        style["parse_math"] = False
        axes.annotate(text, tuple(place), (5, 5), textcoords="offset points", zorder=7, **style)


def add_legend(figure: Figure, scene: Scene, columns: int) -> None:
    """Of whatever has a label, after the groups if they have colours."""
    colours, handles, labels = group_colours(len(scene.means)) or (), list[Any](), list[str]()
    for group, name in scene.leading(len(colours)).items():
        handles.append(Line2D([], [], marker="*", markersize=11, lw=0, color=colours[group]))
        labels.append(f" {name}")  # Matplotlib would leave out one that starts with _
    for axes in figure.axes:
        for own, more in zip((handles, labels), axes.get_legend_handles_labels(), strict=True):
            own += more
    if handles:
        style: Style = {"ncols": columns, "frameon": False, "fontsize": 9}
        for text in figure.legend(handles, labels, loc="outside lower center", **style).get_texts():
            text.set_parse_math(False)
