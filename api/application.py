"""New rows against a result, in this process."""

import os
from contextlib import closing
from typing import Any

import pyarrow as pa

from georce.arguments import as_space, pick, refuse_unknown
from georce.errors import InputError
from georce.geometry.registry import Space, manifold
from georce.pipeline.applying import Application, open_like
from georce.pipeline.coordinator import Position, coordinate
from georce.pipeline.point_table import PointTable
from georce.pipeline.result import Result
from georce.pipeline.run.run_folder import RunFolder
from georce.solver.settings import OF_DISTANCES, Settings
from georce.storage.expectation import open_for
from georce.storage.opening import open_data, warn_caller
from georce.storage.options import OF_FITTING, ReadOptions
from georce.storage.source import WARNING, Source
from georce.storage.store.per_point import HeldPerPoint
from georce.workers.batch import WorkerSpec
from georce.workers.pool import LocalPool


def apply(
    result: Result | str | os.PathLike[str],
    points: Any,
    *,
    groups: Any = None,
    space: Space | str | None = None,
    **options: Any,
) -> pa.Table:
    """Each new row's distance from the result's mean, its own group's, or the nearest centre.

    `result` may be the folder of a finished run. `points` and `groups` are as in `frechet_mean`,
    and are read as the result's own were, but that they are not weighed or filtered. `options`
    change that: they are the keys of a configuration's `data` section, `tol` and `geodesics`.

    The table has a row for each: the columns of `keep`, the group's keys, `distance`, and
    `cluster` if there are clusters. With groups, `known` is false, and the distance null, where
    the result has no mean for the row's group.

    `space` is needed only if the result has lost its own, as a custom one is lost in a pickle.
    """
    fitted = result if isinstance(result, Result) else RunFolder.at(os.fspath(result)).read_result()
    refuse_unknown({key: options[key] for key in options.keys() - OF_DISTANCES}, ReadOptions)
    own, reading, settings = _as_made(fitted, space)
    inherited = reading.model_dump(exclude=OF_FITTING, exclude_defaults=True)
    if groups is not None:
        inherited.pop("group_by", None)

    def opener(chosen: ReadOptions) -> tuple[Space, Source]:
        return open_for(own, lambda expect: open_data(points, chosen, expect, None, groups))

    own, source = open_like(fitted, pick(ReadOptions, inherited | options), opener)
    chosen = pick(Settings, settings | options)
    application = Application(fitted, own, source, chosen)
    values, solver = HeldPerPoint(application.names), application.solver
    with closing(LocalPool(WorkerSpec(own, source, chosen.precision, values))) as pool:
        state = coordinate(solver, pool, Position(solver.start()))
    table = PointTable(source, values, application.known)
    found = pa.concat_tables(table.tables())
    outcome = application.result(source, table, state)
    if outcome.status != "converged" or not table.n_measured:
        warn_caller([WARNING + outcome.reason])
    return found


def _as_made(
    fitted: Result, space: Space | str | None
) -> tuple[Space, ReadOptions, dict[str, Any]]:
    own, reading, settings = fitted.made_with or (None, ReadOptions(), {})
    if fitted.folder and RunFolder(fitted.folder).holds_run():
        config = RunFolder(fitted.folder).read_config()
        own = manifold(**config.manifold) if space is None else None
        reading, settings = config.data.options, config.solver.model_dump(include=OF_DISTANCES)
    if own and space is not None and as_space(space).identity() != own.identity():
        raise InputError("space is not the one that the result is on. Leave it out.")
    if (own := own if space is None else as_space(space)) is None:
        raise InputError("This result no longer knows its manifold. Give it as space=.")
    if (own.name, own.coords) != (fitted.manifold, fitted.coords):
        raise InputError(f"The result is on {fitted.manifold} ({fitted.coords}). Give that space.")
    return own, reading, settings
