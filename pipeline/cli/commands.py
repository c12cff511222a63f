"""The `georce` command. Each command imports what it needs, so that `--help` is instant."""

import json
import sys
import time
import traceback
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Annotated, NoReturn

import typer

import georce
from georce.errors import GeorceError, InputError
from georce.pipeline.cli import cache_command, check_command, data_commands, flags, job_commands
from georce.pipeline.cli.process import displayed, exit_on_signal, load_libraries

if TYPE_CHECKING:
    from georce.pipeline.result import Result
    from georce.pipeline.run.listener import Listener

FAILED, BAD_INPUT, DOUBTFUL = 1, 2, 3

app = typer.Typer(
    name="georce",
    help="Fréchet means of millions of points on any Riemannian or Finsler manifold.",
    epilog="Exit codes: 0 converged, 2 bad input, 3 not converged or not unique, 1 any other "
    "failure, 128 + signal when interrupted.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"georce {georce.__version__}")
        raise typer.Exit


@app.callback()
def _common(
    version: Annotated[
        bool,
        typer.Option(
            "--version", help="Print the version.", callback=_print_version, is_eager=True
        ),
    ] = False,
) -> None:
    from georce.workers.machine import require_posix

    require_posix()


@app.command()
def run(
    config: flags.Config = None,
    data: flags.Data = None,
    manifold: flags.Manifold = None,
    coords: flags.Coords = None,
    columns: flags.Columns = None,
    weights: flags.Weights = None,
    group_by: flags.GroupBy = None,
    where: flags.Where = None,
    keep: flags.Keep = None,
    clusters: flags.Clusters = None,
    tol: flags.Tol = None,
    workers: flags.Workers = None,
    out: Annotated[
        str | None, flags.option("--out", "DIR", "The run folder. Default: runs/<name>.")
    ] = None,
    assignments: flags.Set = None,
    may_continue: flags.Continue = False,
    as_json: flags.Json = False,
) -> None:
    """Compute a mean, with checkpoints and tracking.

    \b
    Example:
      georce run --data cities.csv --manifold sphere --coords latlon --columns lat,lon
    """
    given = flags.for_input(manifold, coords, columns, weights, group_by, where, keep)
    given |= flags.for_run(data, tol, workers, out, clusters)

    def start(listener: "Listener") -> "Result":
        from georce.pipeline import runner

        return runner.start(config, flags.overrides(given, assignments), listener, may_continue)

    _solve(start, as_json)


@app.command()
def resume(
    folder: flags.Folder,
    tol: flags.Tol = None,
    workers: flags.Workers = None,
    assignments: flags.Set = None,
    as_json: flags.Json = False,
) -> None:
    """Continue a run from its checkpoint, or refine a finished one."""
    given = {"solver.tol": tol, "cluster.workers": workers}

    def go_on(listener: "Listener") -> "Result":
        from georce.pipeline import runner

        return runner.resume(folder, flags.overrides(given, assignments), listener)

    _solve(go_on, as_json)


@app.command()
def apply(
    folder: Annotated[str, typer.Argument(help="The folder of a finished run.", metavar="RUN")],
    data: flags.Data = None,
    manifold: flags.Manifold = None,
    coords: flags.Coords = None,
    columns: flags.Columns = None,
    weights: flags.Weights = None,
    group_by: flags.GroupBy = None,
    where: flags.Where = None,
    keep: flags.Keep = None,
    tol: flags.Tol = None,
    workers: flags.Workers = None,
    out: Annotated[
        str | None, flags.option("--out", "DIR", "The folder to write. Default: runs/<name>.")
    ] = None,
    assignments: flags.Set = None,
    may_continue: flags.Continue = False,
    as_json: flags.Json = False,
) -> None:
    """Write DIR/points.parquet: the distances of new rows from a run's means.

    Each row is measured from the run's mean, its own group's, or the nearest centre. The rows are
    read as the run's were, but without its --where and --weights. `georce resume DIR` continues.

    \b
    Example:
      georce apply runs/users --data tomorrow.parquet --keep id --out runs/tomorrow
    """
    given = flags.for_input(manifold, coords, columns, weights, group_by, where, keep)
    given |= flags.for_run(data, tol, workers, out) | {"apply": folder}

    def start(listener: "Listener") -> "Result":
        from georce.pipeline import runner

        return runner.start(None, flags.overrides(given, assignments), listener, may_continue)

    _solve(start, as_json)


@app.command()
def sweep(
    config: flags.Config = None,
    grid: Annotated[
        list[str] | None,
        flags.option("--grid", "KEY=[A,B]", "A key, and a YAML list of values. May be repeated."),
    ] = None,
    out: Annotated[str | None, flags.option("--out", "DIR", "The folder for all runs.")] = None,
    data: flags.Data = None,
    manifold: flags.Manifold = None,
    coords: flags.Coords = None,
    columns: flags.Columns = None,
    weights: flags.Weights = None,
    group_by: flags.GroupBy = None,
    where: flags.Where = None,
    keep: flags.Keep = None,
    clusters: flags.Clusters = None,
    tol: flags.Tol = None,
    workers: flags.Workers = None,
    assignments: flags.Set = None,
    _: Annotated[bool, typer.Option("--continue", hidden=True)] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print the table as JSON.")] = False,
) -> None:
    """Run every combination of a grid, under one parent in MLflow.

    The same command continues a sweep that was stopped. DIR/sweep.csv has a line for each run.

    \b
    Example:
      georce sweep job.yaml --grid 'solver.batch_size=[256,4096]' --out runs/sizes
    """
    given = flags.for_input(manifold, coords, columns, weights, group_by, where, keep)
    given |= flags.for_run(data, tol, workers, out, clusters)
    with displayed() as display:
        from georce.pipeline import sweep as sweeping
        from georce.pipeline.config import parse_assignments
        from georce.pipeline.report.summary import print_table

        values = parse_assignments(grid or (), "--grid")
        folder, outcomes = sweeping.sweep(
            config, flags.overrides(given, assignments), values, display
        )
    rows = [each.row for each in outcomes]
    if as_json:
        print(json.dumps(rows, indent=2))
    else:
        print_table(rows, [*values, *sweeping.COLUMNS])
        print(f"\nThe table is in {folder.shown}/{sweeping.TABLE}.")
    if errors := [each.result for each in outcomes if isinstance(each.result, GeorceError)]:
        raise typer.Exit(
            BAD_INPUT if all(isinstance(each, InputError) for each in errors) else FAILED
        )
    raise typer.Exit(0 if all(row["status"] == "converged" for row in rows) else DOUBTFUL)


data_commands.register(app)
job_commands.register(app)
cache_command.register(app)
check_command.register(app)


@app.command()
def ui(
    store: Annotated[
        str | None,
        typer.Argument(
            help="A run folder, a database file or a tracking URI. Default: the one that "
            "`georce run` uses here.",
            metavar="[STORE]",
        ),
    ] = None,
    port: Annotated[
        int | None,
        typer.Option(min=1, max=65535, metavar="N", help="Default: GEORCE_UI_PORT, else 5000."),
    ] = None,
) -> None:
    """Serve the MLflow interface for the runs, on this machine only."""
    from georce.pipeline.tracking.tracker import ui_port
    from georce.pipeline.tracking.ui import serve, store_at

    with exit_on_signal():
        serve(store_at(store), port or ui_port(), lambda text: print(text, flush=True))


@app.command()
def report(folder: flags.Folder) -> None:
    """Write report.html for a run, finished or not. A finished run's goes to MLflow too."""
    load_libraries()

    from georce.pipeline import runner
    from georce.pipeline.cli.display import Display

    with Display() as display:
        page = runner.publish_report(folder, display)
    print(page)


@app.command()
def manifolds() -> None:
    """List the manifolds, with their coordinates and parameters."""
    from georce.geometry.registry import catalogue
    from georce.pipeline.report.summary import print_catalogue

    print_catalogue(catalogue())


def _solve(action: "Callable[[Listener], Result]", as_json: bool) -> NoReturn:
    began = time.monotonic()
    with displayed() as display:
        from georce.pipeline.report.summary import print_summary

        result = action(display)
    if as_json:
        print(result.to_json(), end="")
    else:
        seconds = display.earlier_seconds + time.monotonic() - began
        print_summary(result, seconds, display.link, display.ui_command)
    raise typer.Exit(0 if result.status == "converged" else DOUBTFUL)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command, and turn its failure into a message and an exit code."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # for a terminal that lacks "é" or "×"
    try:
        app(arguments, prog_name="georce")
    except InputError as error:
        _fail(f"Error: {error}", BAD_INPUT)
    except (GeorceError, OSError) as error:
        _fail(f"Error: {error}", FAILED)
    except MemoryError:
        _fail("Error: out of memory. Use fewer workers, or a larger machine.", FAILED)
    except Exception:
        _fail(f"{traceback.format_exc()}\nThis is a bug in georce. Please report it.", FAILED)


def _fail(message: str, code: int) -> NoReturn:
    from georce.storage.redaction import shown

    print(shown(message), file=sys.stderr)
    sys.exit(code)
