"""Pictures of the points themselves, as their field draws them. They precede the main picture."""

from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from georce.geometry.spaces.rotations.coordinates import RotationMatrix, product
from georce.geometry.spaces.rotations.crystal import point_group
from georce.pipeline.report.nets import draw_net, equal_area
from georce.pipeline.report.picture import (
    BLUE,
    GREEN,
    GREY,
    HALO,
    INK,
    ORANGE,
    PALETTE,
    RED,
    add_legend,
    group_colours,
)
from georce.pipeline.report.scene import Scene
from georce.pipeline.report.views import Style, axis_names, plain_axes
from georce.solver import points

Portrait = tuple[Figure, str]

# More dots, curves or frames than these only cover each other, and more labels cannot be read.
MOST_DOTS, MOST_CURVES, MOST_FRAMES, MOST_LABELS = 30_000, 60, 40, 30
# Of many groups, the largest are drawn.
MOST_MEANS, SHAPES_ACROSS = 50, 4
STAR: Style = {"marker": "*", "edgecolors": "white", "linewidths": 0.6, "zorder": 5}


def portraits(scene: Scene) -> list[Portrait]:
    space = scene.space
    if space.name == "simplex" and scene.geometry.dim <= 2:
        return []
    draw = _pole_figures if space.symmetry else _BY_NAME.get(space.name)
    if not (found := draw and draw(scene)):
        return []
    add_legend(found[0], scene, columns=4)
    return [_side_by_side(scene), found] if draw is _landmarks and len(scene.means) > 1 else [found]


def _rows(scene: Scene, most: int) -> tuple[np.ndarray, list[str]]:
    """Which rows of the sample to draw, and the colour of each."""
    chosen = np.linspace(0, len(scene.rows) - 1, min(max(most, 1), len(scene.rows))).astype(int)
    colours = group_colours(len(scene.means))
    return chosen, [colours[group] if colours else BLUE for group in scene.groups[chosen]]


def _means(scene: Scene) -> tuple[np.ndarray, list[str]]:
    """Which means to draw, and the colour of each."""
    if scene.result.table is None:
        return np.zeros(1, int), [RED]
    known, colours = [*scene.leading(MOST_MEANS)], group_colours(len(scene.means))
    return np.array(known), [colours[at] if colours else ORANGE for at in known]


def _the_mean(scene: Scene) -> str:
    name = scene.result.statistic
    return f"the {name}" if scene.result.table is None else f"each group's {name}"


def _aligned(scene: Scene, rows: np.ndarray) -> np.ndarray:
    """Shapes as (count, landmarks, dimensions), turned to fit the first mean that is drawn."""
    geometry = scene.geometry
    m = geometry.coordinates.width - geometry.chart_size
    anchor = geometry.anchor(scene.centers[_means(scene)[0][0], :, None])
    turned = geometry.chart(anchor, points.decode(geometry, rows).T)
    return points.encode(geometry, turned.T).reshape(len(rows), geometry.coordinates.width // m, m)


def _axes_of(shape: np.ndarray) -> np.ndarray:
    """To draw it along, as columns: its principal axes, unless it is flat already."""
    return np.eye(2) if shape.shape[1] == 2 else np.linalg.svd(shape, full_matrices=False)[2].T


def _side_by_side(scene: Scene) -> Portrait:
    names, colours = scene.leading(len(PALETTE)), group_colours(len(scene.means))
    centres = _aligned(scene, scene.means[[*names]])
    plane = _axes_of(centres[0])[:, :2]
    centres = centres @ plane
    across = min(len(names), SHAPES_ACROSS)
    down = -(-len(names) // across)
    figure = Figure(figsize=(8, 0.3 + 2.2 * down), layout="constrained")
    cells = figure.subplots(down, across, squeeze=False, sharex=True, sharey=True).ravel()
    for axes in cells:
        axes.set_axis_off()
    for axes, (group, name), centre in zip(cells, names.items(), centres, strict=False):
        colour, own = colours[group] if colours else ORANGE, scene.rows[scene.groups == group]
        if len(own := own[: MOST_DOTS // (len(names) * len(centre))]):
            dots = (_aligned(scene, own) @ plane).reshape(-1, 2)
            axes.scatter(*dots.T, s=2, c=colour, alpha=0.2, linewidths=0, rasterized=True)
        axes.plot(*np.stack([centres[0], centre]).transpose(2, 0, 1), color=GREY, linewidth=0.8)
        axes.scatter(
            *centre.T, s=np.clip(1200 / len(centre), 12, 70), c=colour, **STAR | {"edgecolors": INK}
        )
        axes.set_title(name, parse_math=False)
        axes.set_aspect("equal")
    some = "each group" if len(names) == len(scene.means) else f"the first {len(names)} groups"
    return figure, (
        f"The {scene.result.statistic} shape of {some}, at one size and turned to fit the first. "
        "Grey lines lead from each landmark's place in that one."
    )


def _landmarks(scene: Scene) -> Portrait:
    means, mean_colours = _means(scene)
    centres = _aligned(scene, scene.means[means])
    k, m = centres.shape[1:]
    rows, colours = _rows(scene, MOST_DOTS // k)
    cloud = _aligned(scene, scene.rows[rows])
    basis = _axes_of(centres[0])
    planes = [[0, 1]] if m == 2 else [[0, 1], [0, 2]]
    has_mode = m == 2 and scene.principal is not None
    count = len(planes) + has_mode
    figure = Figure(figsize=(8, 4.3) if count > 1 else (6.6, 6.2), layout="constrained")
    cells = figure.subplots(1, count, squeeze=False, sharex=True, sharey=True)[0]
    for axes, plane in zip(cells, planes, strict=False):
        dots, stars = ((each @ basis[:, plane]).reshape(-1, 2) for each in (cloud, centres))
        style: Style = {"s": np.clip(3e4 / len(dots), 1.5, 16), "linewidths": 0, "rasterized": True}
        axes.scatter(*dots.T, c=np.repeat(colours, k), alpha=0.3, **style)
        area = np.clip(12_000 / len(stars), 30, 130)
        outlined = STAR | {"edgecolors": INK if len(means) > 1 else "white"}
        axes.scatter(*stars.T, s=area, c=np.repeat(mean_colours, k), **outlined)
        _number(axes, stars[:k])
    caption = f"Landmarks after a Procrustes fit, at unit size. Stars mark {_the_mean(scene)}."
    if m > 2:
        cells[0].set_title("first and second principal axes")
        cells[1].set_title("first and third")
    elif scene.principal is not None:
        step = scene.principal.axes[0] * scene.principal.variances[0] ** 0.5
        path = scene.walk(np.linspace(-2, 2, 17)[:, None] * step).reshape(-1, k, 2)
        cells[1].plot(*path.transpose(2, 0, 1), color=ORANGE, linewidth=1.8)
        cells[1].scatter(*path[-1].T, s=14, c=ORANGE, zorder=3)
        cells[1].scatter(*centres[0].T, s=area, c=RED, **STAR)
        cells[1].set_title(f"first principal geodesic ({scene.principal.explained[0]:.0%})")
        cells[0].set_title("aligned landmarks")
        caption += " Orange lines run from −2 standard deviations to +2, at the dot."
    for axes in cells:
        axes.set(aspect="equal", xticks=[], yticks=[])
    return figure, caption


def _number(axes: Axes, places: np.ndarray) -> None:
    style: Style = {"fontsize": 8, "color": INK, "path_effects": HALO, "zorder": 7}
    for number, place in enumerate(places if len(places) <= MOST_LABELS else [], 1):
        axes.annotate(str(number), tuple(place), (4, 4), textcoords="offset points", **style)


def _matrices(quaternions: np.ndarray) -> np.ndarray:
    """Of (4, ...), as (..., 3, 3)."""
    entries = np.moveaxis(RotationMatrix((9,)).encode(quaternions), 0, -1)
    return entries.reshape(*entries.shape[:-1], 3, 3)


def _frames(scene: Scene) -> Portrait:
    figure = Figure(figsize=(7.4, 6), layout="constrained")
    axes = figure.add_subplot(projection="3d", computed_zorder=False)
    poses, (means, mean_colours) = points.decode(scene.geometry, scene.rows), _means(scene)
    poses, centres = poses[np.argsort(scene.numbers)], scene.centers[means]
    colours = np.array(_rows(scene, len(poses))[1])[np.argsort(scene.numbers)]
    axes.scatter(*poses[:, :3].T, s=3, c=colours, alpha=0.25, linewidths=0, rasterized=True)
    size = np.ptp(poses[:, :3], axis=0).max() or max(np.abs(poses[0, :3]).max(), 1)
    for some, length, width in ((poses[_rows(scene, MOST_FRAMES)[0]], 0.05, 1), (centres, 0.18, 3)):
        tips = some[:, :3, None] + length * size * _matrices(some[:, 3:].T)
        for axis, colour in enumerate((RED, GREEN, BLUE)):
            lines = np.stack([some[:, :3], tips[:, :, axis], np.nan * some[:, :3]], axis=1)
            axes.plot(*lines.reshape(-1, 3).T, color=colour, linewidth=width)
    axes.scatter(*centres[:, :3].T, s=150, c=mean_colours, depthshade=False, **STAR)
    axes.set(xlabel="x", ylabel="y", zlabel="z")
    axes.set_aspect("equal", adjustable="datalim")
    return figure, (
        f"Positions, and the frames of some rows: x red, y green and z blue. The bold frame is "
        f"{_the_mean(scene)}."
    )


def _pole_figures(scene: Scene) -> Portrait:
    group, is_cubic = point_group(scene.space.symmetry).T, scene.space.symmetry in ("23", "432")
    directions = {"⟨100⟩": (1, 0, 0), "⟨111⟩": (1, 1, 1)}
    if not is_cubic:
        directions = {"the crystal's z axis": (0, 0, 1), "its x axis": (1, 0, 0)}
    (rows, colours), (means, mean_colours) = (
        _rows(scene, MOST_DOTS // group.shape[1]),
        _means(scene),
    )
    figure = Figure(figsize=(8, 4.2), layout="constrained")
    for axes, (title, direction) in zip(figure.subplots(1, 2), directions.items(), strict=True):
        dots, stars = (
            equal_area(_matrices(product(each.T[:, :, None], group[:, None])) @ direction)
            for each in (points.decode(scene.geometry, scene.rows[rows]), scene.centers[means])
        )
        style: Style = {"s": np.clip(4000 / len(rows), 2, 18), "linewidths": 0, "rasterized": True}
        copies = group.shape[1]
        axes.scatter(*dots.reshape(-1, 2).T, c=np.repeat(colours, copies), alpha=0.15, **style)
        axes.scatter(*stars.reshape(-1, 2).T, s=120, c=np.repeat(mean_colours, copies), **STAR)
        draw_net(axes, "X", "Y")
        axes.set_title(title)
    return figure, (
        "Pole figures: where crystal directions and their symmetric copies point in the sample, on "
        f"the upper hemisphere in equal area. Stars mark {_the_mean(scene)}."
    )


def _bars(scene: Scene) -> Portrait:
    (means, colours), names = _means(scene), axis_names(scene)
    shares = scene.rows / scene.rows.sum(axis=1, keepdims=True)
    parts = np.sort(np.argsort(-scene.weights @ shares, kind="stable")[:MOST_LABELS])
    figure = Figure(figsize=(8, 1.1 + 0.26 * len(parts)), layout="constrained")
    axes, places = figure.subplots(), np.arange(len(parts))
    if len(means) == 1:
        axes.barh(places, scene.means[means[0], parts], 0.7, color=BLUE, alpha=0.55)
    else:
        across, up = scene.means[means][:, parts].ravel(), np.tile(places, len(means))
        axes.scatter(across, up, s=110, c=np.repeat(colours, len(parts)), **STAR)
    options: Style = {"axis": 0, "weights": scene.weights, "method": "inverted_cdf"}
    axes.hlines(places, *np.quantile(shares[:, parts], [0.1, 0.9], **options), color=INK, lw=1)
    axes.set_yticks(places, [names[part] for part in parts], parse_math=False)
    axes.invert_yaxis()
    axes.xaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
    plain_axes(axes, "share", "")
    some = "" if len(parts) == len(names) else f" These are the largest of {len(names):,} parts."
    return figure, (
        f"The shares of {_the_mean(scene)}. Lines run from the data's 10th percentile to their "
        f"90th.{some}"
    )


def _densities(scene: Scene) -> Portrait:
    from scipy import stats  # SciPy takes a third of a second to import

    (rows, colours), (means, mean_colours) = _rows(scene, MOST_CURVES), _means(scene)
    values, names = np.r_[scene.rows[rows], scene.means[means]].T, axis_names(scene)
    if scene.space.name == "fisher_gamma":
        panels = {"value": stats.gamma(values[0], scale=1 / values[1])}
    else:
        labels = ["value"] if len(values) == 2 else [f"share of {name}" for name in names[:4]]
        pairs = zip(labels, values, strict=False)
        panels = {label: stats.beta(own, values.sum(0) - own) for label, own in pairs}
    figure = Figure(figsize=(8, 3.4), layout="constrained")
    cells = figure.subplots(1, len(panels), squeeze=False)[0]
    for axes, (label, family) in zip(cells, panels.items(), strict=True):
        ends = family.ppf([[0.005], [0.995]])
        low = min(np.quantile(ends[0], 0.1), ends[0, len(rows) :].min())
        high = max(np.quantile(ends[1], 0.9), ends[1, len(rows) :].max())
        places = np.linspace(low, high, 402)[1:-1]
        curves = family.pdf(places[:, None]).T
        for number, (curve, colour) in enumerate(zip(curves, colours + mean_colours, strict=True)):
            style: Style = {"lw": 0.7, "alpha": 0.3} if number < len(rows) else {"lw": 2.4}
            axes.plot(places, curve, color=colour, **style)
        # A density that is infinite at an end must not flatten the others.
        peaks = np.quantile(curves, 0.98, axis=1)
        axes.set_ylim(0, 1.15 * max(np.quantile(peaks, 0.9), peaks[len(rows) :].max()) or 1)
        plain_axes(axes, label, "density" if axes is cells[0] else "")
    kind = "marginal densities" if len(values) > 2 else "densities"
    return figure, f"The {kind} of {len(rows)} rows and, in bold, of {_the_mean(scene)}."


def _principal_angles(scene: Scene) -> Portrait | None:
    rank = getattr(scene.geometry.coordinates, "rank", 1)
    angles = np.linalg.svd(scene.steps.reshape(len(scene.steps), -1, rank), compute_uv=False)
    if angles.shape[1] == 1:  # it is the distance, which has its own figure
        return None
    figure = Figure(figsize=(8, 3), layout="constrained")
    axes, (rows, colours) = figure.subplots(), _rows(scene, 4 * MOST_CURVES)
    numbers = np.arange(angles.shape[1]) + 1
    for row, colour in zip(np.degrees(angles[rows]), colours, strict=True):
        axes.plot(numbers, row, color=colour, linewidth=0.7, alpha=0.25)
    axes.plot(numbers, np.degrees(np.average(angles, 0, scene.weights)), "o-", color=ORANGE)
    axes.locator_params("x", integer=True)
    axes.set_ylim(0)
    plain_axes(axes, "principal angle, from the largest", "degrees")
    return figure, f"The principal angles from rows to {_the_mean(scene)}. Orange is their average."


_BY_NAME: dict[str, Callable[[Scene], Portrait | None]] = {
    "shape": _landmarks,
    "pose": _frames,
    "simplex": _bars,
    "fisher_gamma": _densities,
    "fisher_dirichlet": _densities,
    "grassmann": _principal_angles,
}
