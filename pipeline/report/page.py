"""report.html: one page that says what a run found, and shows it. It needs no other file."""

from collections.abc import Mapping
from importlib.resources import files as package_files
from typing import Any

import numpy as np
from jinja2 import Environment, StrictUndefined

import georce
from georce.errors import GeorceError
from georce.pipeline.config import Config
from georce.pipeline.report import charts
from georce.pipeline.report import words as text
from georce.pipeline.report.convergence_plot import convergence_figure
from georce.pipeline.report.picture import LETTERS, data_figure, group_colours
from georce.pipeline.report.portraits import portraits
from georce.pipeline.report.scene import COMPONENTS, FARTHEST, Scene
from georce.pipeline.report.summary import counted
from georce.pipeline.result import Result
from georce.pipeline.run import run_folder
from georce.pipeline.run.identity import identity_of
from georce.pipeline.run.inputs import open_inputs
from georce.pipeline.run.listener import Listener
from georce.pipeline.run.run_folder import RunFolder
from georce.solver import points
from georce.storage.files import redact
from georce.storage.redaction import printable

TEMPLATE = "template.html"
# The first groups are on show and the next are folded away. More would make a browser crawl.
OPEN_GROUPS, MOST_GROUPS = 25, 10_000


class _NothingToDraw(Exception):
    """Says why the page has no picture of the data."""


def write_report(folder: str, estimate: Result | None = None) -> str:
    """Write `report.html` into the folder of a run, and give its path or URL.

    It shows the `estimate` of an unfinished run, or else the result. The pictures need the run's
    data and custom code. If those are gone or have changed, the page says so and holds the rest.
    """
    run = RunFolder.at(folder)
    result, config = estimate or run.read_result(), run.read_config()
    words = text.Words(result, config)
    page: dict[str, Any] = {
        "result": result,
        "words": words,
        "statuses": text.STATUS_NAMES,
        "reason": printable(redact(result.reason)),
        "folder": printable(str(run)),
        "configuration": config.to_yaml(),
        "version": georce.__version__,
    }
    scene, page["missing"] = None, None
    try:
        scene = _open_scene(run, config, result)
    except _NothingToDraw as why:
        page["missing"] = printable(redact(str(why)))
    with charts.drawing():
        page |= {
            "data": scene and _data(scene),
            "distances": scene and _distances(scene, words),
            "directions": _directions(result, scene),
            "farthest": _farthest(result, scene),
            "groups": _groups(result, words),
            "convergence": _convergence(run),
        }
    run.write(run_folder.REPORT, _render(page))
    return run.path(run_folder.REPORT)


def _render(page: Mapping[str, Any]) -> bytes:
    environment = Environment(
        autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    template = package_files("georce.pipeline.report").joinpath(TEMPLATE).read_text("utf-8")
    return environment.from_string(template).render(page).encode(errors="backslashreplace")


def _open_scene(run: RunFolder, config: Config, result: Result) -> Scene:
    before = run.read_manifest().identity
    try:
        space, source = open_inputs(config, run, Listener())
        now = identity_of(config, space, source)
        for part, subject in (("data", "data have"), ("manifold", "manifold's code has")):
            if now[part] != before[part]:
                raise _NothingToDraw(f"The {subject} changed since the run.")
        scene = Scene(space, source, result)
        has_rows = len(scene.rows) and scene.farthest  # reading those may meet a damaged block
    except GeorceError as error:
        raise _NothingToDraw(f"The run's inputs can no longer be read. {error}") from None
    if not has_rows:
        raise _NothingToDraw(f"No geodesic was found between the data and the {result.statistic}.")
    return scene


def _data(scene: Scene) -> dict[str, Any]:
    figure, caption = data_figure(scene)
    count = len(scene.rows) + scene.n_unreached
    is_weighted = np.ptp(scene.weights) > 0
    if scene.is_whole:
        weightless = " that have a weight" if count < scene.result.n_points else ""
        caption += f" It shows all the rows{weightless}."
    else:
        how = ", drawn in proportion to their weight" if is_weighted else ""
        caption += f" It shows a random sample of {count:,} rows{how}."
    if is_weighted and scene.geometry.dim > 1:
        caption += " Larger dots weigh more."
    if scene.n_unreached:
        left_out = counted(scene.n_unreached, "row")
        caption += f" Left out, for want of a geodesic to the {scene.result.statistic}: {left_out}."
    figures = [*portraits(scene), (figure, caption)]
    if scene.space.name == "spd" and scene.geometry.dim > 1 and len(scene.traced):
        figures.append(charts.matrices_figure(scene))
    return {"figures": [(charts.embedded(each), words) for each, words in figures]}


def _distances(scene: Scene, words: text.Words) -> dict[str, Any] | None:
    if not scene.distances.any():
        return None
    quantiles = np.quantile(
        scene.distances, [0.5, 0.9, 0.99], weights=scene.weights, method="inverted_cdf"
    )
    return {
        "image": charts.embedded(charts.distances_figure(scene, words.distance_label())),
        "quantiles": [words.length(value, 3) for value in quantiles],
        "estimated": not scene.is_whole,
    }


def _directions(result: Result, scene: Scene | None) -> dict[str, Any] | None:
    if result.table is not None or not (scene.distances.any() if scene else result.variance):
        return None
    if result.pga is not None:
        return {"rows": text.direction_rows(result.pga)[:COMPONENTS], "estimated": False}
    if scene is None or scene.principal is None or scene.geometry.dim == 1:
        return None
    steps = scene.principal.axes
    vectors = points.to_tangent(scene.geometry, scene.means.repeat(len(steps), 0), steps)
    rows = text.direction_rows(scene.principal._asdict() | {"components": vectors})
    return {"rows": rows, "estimated": not scene.is_whole}


def _farthest(result: Result, scene: Scene | None) -> dict[str, Any] | None:
    if scene is not None and not scene.distances.any():
        return None
    if scene is None:
        rows = [
            {"letter": "", "row": each["row"], "distance": text.number(each["distance"])}
            for each in (result.outliers or [])[:FARTHEST]
            if each["distance"]
        ]
        return {"rows": rows, "estimated": False, "detailed": False} if rows else None
    rows = [
        {
            "letter": "" if result.table else letter,
            "row": far.row,
            "distance": text.number(far.distance),
            "point": text.point(far.point),
            "group": printable(result.table.labels[far.group]) if result.table else "",
        }
        for letter, far in zip(LETTERS, scene.farthest, strict=False)
        if far.distance
    ]
    estimated = not (scene.is_whole or result.outliers)
    return {"rows": rows, "estimated": estimated, "detailed": True} if rows else None


def _groups(result: Result, words: text.Words) -> dict[str, Any] | None:
    if result.table is None:
        return None
    rows = list(words.group_rows(result.table, MOST_GROUPS))
    colours, image = group_colours(len(rows)), None
    if colours is None and len(rows) > 1:
        label = words.distance_label("RMS distance")
        image = charts.embedded(charts.groups_figure(result.table, label))
    return {
        "open": rows[:OPEN_GROUPS],
        "folded": rows[OPEN_GROUPS:],
        "unlisted": len(result.table) - len(rows),
        "colours": colours,
        "image": image,
    }


def _convergence(run: RunFolder) -> str | None:
    history = run.read_history()
    return charts.embedded(convergence_figure(history)) if history else None
