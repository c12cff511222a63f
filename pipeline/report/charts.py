"""The report's smaller figures, and the way that any figure gets into the page."""

import base64
import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import matplotlib.style
import numpy as np
from matplotlib.figure import Figure

from georce.geometry.spaces.matrices.spd import as_written
from georce.pipeline.groups import Groups
from georce.pipeline.report.picture import BINS, BLUE, INK, ORANGE, RED
from georce.pipeline.report.scene import Scene
from georce.pipeline.report.views import plain_axes

# Text stays text, so the browser's fonts show any script. A fixed salt gives the same page twice.
STYLE = {
    "svg.fonttype": "none",
    "svg.hashsalt": "georce",
    "font.size": 9.5,
    "axes.titlesize": 10.5,
    "axes.edgecolor": "#8a94a3",
    "axes.formatter.limits": (-4, 6),
    "axes.formatter.useoffset": False,
}
# Of the dots, which are too many to keep as shapes: sharp on a dense screen.
DOTS_PER_INCH = 170
# Geodesics between matrices, and the matrices shown along each.
MATRIX_CURVES, MATRIX_STEPS = 4, 7


@contextmanager
def drawing() -> Iterator[None]:
    """The report's style, whatever the user's own Matplotlib settings are."""
    with matplotlib.style.context(["default", STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from font")
        yield


def embedded(figure: Figure) -> str:
    """The figure as the address of an image, in which a browser runs and fetches nothing."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="svg", dpi=DOTS_PER_INCH, metadata={"Date": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(buffer.getvalue()).decode()}"


def distances_figure(scene: Scene, label: str) -> Figure:
    figure = Figure(figsize=(8, 2.7), layout="constrained")
    axes, shares = figure.subplots(), scene.weights / scene.weights.sum()
    edges = np.linspace(0, scene.distances.max(), BINS + 1).tolist()
    axes.hist(scene.distances, edges, weights=shares, color=BLUE, alpha=0.75, rwidth=0.92)
    if scene.result.variance:
        axes.axvline(np.sqrt(scene.result.variance), color=ORANGE, label="RMS distance")
        axes.legend(frameon=False)
    axes.yaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
    plain_axes(axes, label, "share of the weight")
    return figure


def groups_figure(groups: Groups, label: str) -> Figure:
    """Each group's spread against its size."""
    figure = Figure(figsize=(8, 3), layout="constrained")
    axes = figure.subplots()
    sizes = np.maximum(groups.sizes, 1)
    spreads = np.sqrt(groups.column("variances"))
    doubtful = groups.overview.is_doubtful
    style = {"markeredgewidth": 0, "markersize": np.clip(150 / len(groups) ** 0.5, 2.5, 6)}
    axes.plot(
        sizes[~doubtful], spreads[~doubtful], "o", color=BLUE, alpha=0.5, rasterized=True, **style
    )
    if doubtful.any():
        name = "not converged, or not unique"
        axes.plot(sizes[doubtful], spreads[doubtful], "x", color=RED, label=name, rasterized=True)
        axes.legend(frameon=False)
    if sizes.max() > 30 * sizes.min():
        axes.set_xscale("log")
    plain_axes(axes, "points in the group", label)
    return figure


def matrices_figure(scene: Scene) -> tuple[Figure, str]:
    """A few geodesics between positive definite matrices, and a sentence on how to read them."""
    times = np.linspace(0, scene.curves.shape[1] - 1, MATRIX_STEPS).round().astype(int)
    rows = scene.curves[:MATRIX_CURVES, times].reshape(-1, scene.rows.shape[1])
    shape = scene.geometry.coordinates.shape
    matrices = as_written(rows.reshape(-1, *shape), scene.space.coords or "").real
    side = matrices.shape[-1]
    matrices = matrices.reshape(-1, MATRIX_STEPS, side, side)
    figure = Figure(figsize=(8, 0.4 + 1.05 * len(matrices)), layout="constrained")
    cells = figure.subplots(len(matrices), MATRIX_STEPS, squeeze=False)
    around = np.linspace(0, 2 * np.pi, 73)
    # Far rows can be a hundred times the mean, which colours on a common scale would leave blank.
    largest = np.abs(matrices).max(axis=(2, 3), keepdims=True, initial=np.finfo(float).tiny)
    scale = np.linalg.eigvalsh(matrices).max() if side == 2 else largest
    for row, curve, index in zip(cells, matrices / scale, scene.traced, strict=False):
        for axes, matrix in zip(row, curve, strict=True):
            if side == 2:
                values, vectors = np.linalg.eigh(matrix)
                outline = vectors * np.sqrt(np.abs(values)) @ [np.cos(around), np.sin(around)]
                axes.fill(*outline, color=RED if axes is row[-1] else BLUE, alpha=0.6)
                axes.set(xlim=(-1.05, 1.05), ylim=(-1.05, 1.05), aspect="equal")
            else:
                axes.imshow(matrix, cmap="RdBu", vmin=-1, vmax=1, interpolation="none")
            axes.set(xticks=[], yticks=[])
            axes.spines[:].set_visible(side > 2)
        row[0].set_ylabel(f"row {scene.numbers[index]}", color=INK, fontsize=8.5)
    cells[0, 0].set_title("data")
    cells[0, -1].set_title(scene.result.statistic)
    entries = "its entries, relative to its largest: blue above 0, red below"
    how = "the ellipse of that covariance" if side == 2 else entries
    return figure, (
        f"Geodesics from far rows to their {scene.result.statistic}, in equal steps. Each matrix "
        f"is shown{' by its real part,' * scene.geometry.coordinates.is_complex} as {how}."
    )
