"""Opens what a configuration names: the manifold, the data and the starting point."""

import os
from pathlib import Path
from typing import Any

from georce.errors import InputError
from georce.geometry.complex_parts import as_parts
from georce.geometry.registry import Space, manifold
from georce.pipeline.applying import open_like
from georce.pipeline.config import Config
from georce.pipeline.result import Result
from georce.pipeline.run.listener import Listener
from georce.pipeline.run.run_folder import RunFolder
from georce.solver.settings import Settings
from georce.storage import files
from georce.storage.expectation import open_for
from georce.storage.opening import open_path
from georce.storage.options import ReadOptions
from georce.storage.source import GROWN, WARNING, Source
from georce.storage.store.crews import Hire

CACHE_FOLDER = ".georce-cache"


def open_inputs(
    config: Config,
    folder: RunFolder,
    listener: Listener,
    fitted: Result | None = None,
    hire: Hire | None = None,
) -> tuple[Space, Source]:
    """The manifold and the points. A file is ingested, unless an earlier run did that already.

    `fitted` is the result that the points are to be measured by.
    """
    space = manifold(**config.manifold)
    if any("=***" in path for path in config.data.paths):
        raise InputError(
            "The data's URL held a secret, which is never saved. "
            "Give the URL again with --set data.path=URL."
        )
    cache = config.data.cache or _cache_for(folder)
    listener.stage(f"Reading {data_name(config)}")
    paths, options = config.data.paths, config.data.options
    n_rows = folder.read_manifest().identity["data"]["rows"] if folder.holds_run() else None

    def opener(options: ReadOptions) -> tuple[Space, Source]:
        given = cache, listener.reading, n_rows, hire
        return open_for(space, lambda expect: open_path(paths, options, expect, *given))

    space, source = open_like(fitted, options, opener) if fitted else opener(options)
    # A resumed run can no longer change its inputs, so its summary is enough for their warnings.
    for note in source.notes:
        if note.startswith(WARNING if n_rows is None else GROWN):
            listener.warn(note)
    return space, source


def data_name(config: Config) -> str:
    """The data's name, without its folder."""
    first, *others = config.data.paths
    name = files.basename(files.redact(first))
    return f"{name} and {len(others)} more" if others else name


def starting_points(settings: Settings, space: Space, source: Source) -> Any:
    """`solver.init` as a point, or one for each group: a run folder gives its means."""
    if not isinstance(init := settings.init, str):
        return init
    folder = RunFolder(init.removesuffix("/result.json"))
    try:
        earlier = folder.read_result()
    except InputError as error:
        raise InputError(f"solver.init should be a point or an earlier run: {error}") from None
    if (earlier.manifold, earlier.coords) != (space.name, space.coords):
        raise InputError(
            f"solver.init: the run in {folder} is on {earlier.manifold} in {earlier.coords} "
            f"coordinates, and this one on {space.name} in {space.coords}. Give a point instead."
        )
    if settings.clusters is not None:
        return [
            as_parts(each.mean).tolist()
            for each in earlier.groups or [earlier]
            if each.mean is not None
        ]
    if earlier.mean is not None:
        return as_parts(earlier.mean).tolist()
    if source.group_labels is None:
        raise InputError(
            f"solver.init: the run in {folder} has only means of groups. Give a point instead."
        )
    if not earlier.table or (earlier.table.places_of(source.group_labels) < 0).all():
        raise InputError(
            f"solver.init: the run in {folder} has none of these groups. Give a point instead."
        )
    return as_parts(earlier.table.means_for(source.group_labels)).tolist()


def _cache_for(folder: RunFolder) -> str:
    """Beside the run folder, where later runs and a cluster's nodes find it, or else inside."""
    if not files.is_remote(folder.url) and os.access(Path(folder.url).parent, os.W_OK):
        return str(Path(folder.url).parent / CACHE_FOLDER)
    return folder.path(CACHE_FOLDER)
