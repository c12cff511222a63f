"""The commands that write a point store: `georce ingest` and `georce generate`."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from georce.pipeline.cli import flags

if TYPE_CHECKING:
    from georce.storage.source import Source

# Enough to show what kind of row is skipped. A run's folder lists them all.
SKIPPED_SHOWN = 5

To = Annotated[str, flags.option("--to", "STORE.zarr", "The store to write, local or remote.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace a store that is there.")]


def register(app: typer.Typer) -> None:
    app.command()(ingest)
    app.command()(generate)


def ingest(
    sources: Annotated[
        list[str], typer.Argument(help="Files, folders, globs or URLs.", metavar="SOURCE...")
    ],
    to: To,
    columns: flags.Columns = None,
    weights: flags.Weights = None,
    group_by: flags.GroupBy = None,
    where: flags.Where = None,
    keep: flags.Keep = None,
    manifold: flags.Manifold = None,
    coords: flags.Coords = None,
    assignments: flags.Set = None,
    overwrite: Overwrite = False,
    append: Annotated[
        bool, typer.Option("--append", help="Add the rows to the store that is there.")
    ] = False,
) -> None:
    """Convert files into a Zarr point store.

    With --manifold, rows off that manifold are refused now, by file and line. --set takes the
    keys of the data and manifold sections, as in --set data.on_invalid=skip.

    With --append, the store's own columns, weights, groups and manifold are the defaults.
    """
    if append and overwrite:
        raise typer.BadParameter(
            "It keeps the store, so leave --overwrite out.", param_hint="--append"
        )

    from georce.pipeline.cli.display import Display
    from georce.pipeline.config import absolute, load_config
    from georce.storage import patience
    from georce.storage.expectation import expectation_of
    from georce.storage.ingesting import appending
    from georce.storage.ingesting import ingest as storing
    from georce.storage.source import Expectation

    given = flags.for_input(manifold, coords, columns, weights, group_by, where, keep)
    overrides = flags.overrides(given | {"data.path": sources}, assignments)
    held = appending.store_at(absolute(to)).manifest.description if append else {}
    kept = held.get("manifold")
    is_given = any(key.startswith("manifold") for key in overrides)
    default = kept if isinstance(kept, dict) and _is_built_in(kept) else None
    config = load_config(None if is_given else {"manifold": default or "euclidean"}, overrides)
    expect, made_for, section = Expectation(), None, None
    if is_given or default:
        from georce.geometry import registry

        expect = expectation_of(registry.manifold(**config.manifold))
        made_for = expectation_of(registry.manifold(**default)) if default else None
        section = config.manifold if _is_built_in(config.manifold) else None
    given_to = config.data.paths, absolute(to), config.data.options, expect
    with Display() as display, patience.lasting(config.cluster.storage_wait_seconds, display.warn):
        display.stage("Ingesting")
        if not append:
            source = storing.ingest(*given_to, display.reading, overwrite, section)
            lines = _description(source, to)
        else:
            before, source = appending.append(*given_to, display.reading, made_for)
            added = source.n_rows - source.n_skipped - (before.n_rows - before.n_skipped)
            lines = [f"Added {added:,} row{'s' * (added != 1)}."]
            lines += _description(source, to, before.n_skipped)
    _print(lines)


def _is_built_in(section: Any) -> bool:
    """Whether a manifold and its parts name no code, which a store must never cause to run."""
    if isinstance(section, dict):
        has_code = section.get("name") == "custom" or "wind" in section
        return not has_code and _is_built_in(list(section.values()))
    return not isinstance(section, list) or all(map(_is_built_in, section))


def generate(
    manifold: Annotated[str, flags.option("--manifold", "NAME", "See `georce manifolds`.")],
    n: Annotated[str, flags.option("--n", "N", "The number of points, as 1000000 or 1e6.")],
    to: To,
    dim: Annotated[int, typer.Option(min=1, metavar="D", help="The manifold's dimension.")] = 2,
    coords: flags.Coords = None,
    seed: Annotated[int, typer.Option(min=0, metavar="S", help="The random seed.")] = 0,
    assignments: flags.Set = None,
    overwrite: Overwrite = False,
) -> None:
    """Write a Zarr store of random points on a manifold.

    --set takes the manifold's parameters, as in --set manifold.axes=[1,2,3].
    """
    n_rows = _count(n)

    from georce.geometry import registry
    from georce.geometry.sampling import sample
    from georce.pipeline.cli.display import Display
    from georce.pipeline.config import absolute, load_config
    from georce.storage import generate as storing

    overrides = flags.overrides(flags.for_input(manifold, coords), assignments)
    section = load_config({"data": to}, overrides).manifold
    space = registry.manifold(**section)
    with Display() as display:
        display.stage(f"Drawing {n_rows:,} points")
        source = storing.generate(
            absolute(to),
            n_rows,
            lambda generator, size: sample(space, dim, size, generator),
            seed,
            {"manifold": section, "dim": dim},
            display.reading,
            overwrite,
        )
    _print(_description(source, to))


def _count(text: str) -> int:
    try:
        number = float(text)
    except ValueError:
        number = 0.0
    if number < 1 or not number.is_integer():
        raise typer.BadParameter(f"{text!r} is not a whole number from 1 up.", param_hint="--n")
    return int(number)


def _description(source: "Source", to: str, skipped_before: int = 0) -> list[str]:
    from itertools import islice

    shape = "×".join(str(size) for size in source.point_shape)
    lines = [f"{to} holds {source.n_rows - source.n_skipped:,} points of {shape} coordinates."]
    if source.columns:
        lines.append(f"Columns: {', '.join(source.columns)}")
    lines += source.notes
    if source.group_labels is not None:
        lines.append(f"Groups: {len(source.group_labels):,}")
    if count := source.n_skipped - skipped_before:
        lines.append(f"Skipped rows: {count:,}, beginning with")
        lines += [
            f"  {file}, line {line}: {reason}"
            for file, line, _, _, reason in islice(
                source.skipped(), skipped_before, skipped_before + SKIPPED_SHOWN
            )
        ]
    return lines


def _print(lines: list[str]) -> None:
    from georce.storage.redaction import printable, redact

    print(*(printable(redact(line)) for line in lines), sep="\n")
