"""The flags that several commands share, and the configuration keys that they set."""

from collections.abc import Mapping
from typing import Annotated, Any

import typer


def option(name: str, metavar: str, text: str) -> Any:
    return typer.Option(name, metavar=metavar, help=text, show_default=False)


Config = Annotated[
    str | None, typer.Argument(help="A YAML file. Flags override it.", metavar="[CONFIG]")
]
Data = Annotated[str | None, option("--data", "PATH", "A file, folder, glob, Zarr store or URL.")]
Clusters = Annotated[
    int | None, option("--clusters", "K", "Find K clusters by k-means, and their means.")
]
Continue = Annotated[
    bool, typer.Option("--continue", help="Go on if the folder holds this run already.")
]
Folder = Annotated[str, typer.Argument(help="A run folder, local or remote.", metavar="DIR")]
Manifold = Annotated[str | None, option("--manifold", "NAME", "See `georce manifolds`.")]
Coords = Annotated[str | None, option("--coords", "NAME", "The points' coordinates, as latlon.")]
Columns = Annotated[
    str | None, option("--columns", "A,B", "The points' columns, by name or by position from 0.")
]
Weights = Annotated[str | None, option("--weights", "COLUMN", "The column of weights.")]
GroupBy = Annotated[
    list[str] | None,
    option(
        "--group-by",
        "COLUMN",
        "One mean for each label in this column, or each bin: '{column: time, every: 1d}'. "
        "May be repeated.",
    ),
]
Where = Annotated[
    list[str] | None,
    option("--where", "CONDITION", "Only these rows, as in \"label == 'cat'\". May be repeated."),
]
Keep = Annotated[list[str] | None, option("--keep", "A,B", "Columns to carry into points.parquet.")]
Tol = Annotated[
    float | None, option("--tol", "X", "The mean's error as a share of the data's spread.")
]
Workers = Annotated[int | None, option("--workers", "N", "The number of workers.")]
Set = Annotated[
    list[str] | None,
    option("--set", "KEY=VALUE", "Any configuration key, with a YAML value. May be repeated."),
]
Json = Annotated[bool, typer.Option("--json", help="Print result.json, and nothing else.")]


def for_input(
    manifold: str | None,
    coords: str | None,
    columns: str | None = None,
    weights: str | None = None,
    group_by: list[str] | None = None,
    where: list[str] | None = None,
    keep: list[str] | None = None,
) -> dict[str, Any]:
    """The keys for the flags that describe the points."""
    return {
        "manifold.name": manifold,
        "manifold.coords": coords,
        "data.columns": columns,
        "data.weights": weights,
        "data.group_by": _keys(group_by) if group_by else None,
        "data.where": " and ".join(f"({each})" if where[1:] else each for each in where)
        if where
        else None,
        "data.keep": ",".join(keep) if keep else None,
    }


def _keys(texts: list[str]) -> Any:
    """A column's name is taken as it stands, and what is in braces as YAML."""
    from georce.pipeline import yaml_text

    keys = [yaml_text.parse(each, "--group-by") if each.startswith("{") else each for each in texts]
    return keys[0] if len(keys) == 1 else keys


def for_run(
    data: str | None,
    tol: float | None,
    workers: int | None,
    out: str | None,
    clusters: int | None = None,
) -> dict[str, Any]:
    """The keys for the other flags of a command that starts runs."""
    return {
        "data.path": data,
        "solver.tol": tol,
        "cluster.workers": workers,
        "output.dir": out,
        "solver.clusters": clusters,
    }


def overrides(flags: Mapping[str, Any], assignments: list[str] | None) -> dict[str, Any]:
    """The flags that were given, and then `--set`, by dotted key."""
    from georce.pipeline.config import parse_assignments

    given = {key: value for key, value in flags.items() if value is not None}
    return given | parse_assignments(assignments or ())
