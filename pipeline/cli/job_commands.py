"""The commands for jobs on a Ray cluster: submit, status, logs and stop."""

import json
import shlex
import sys
import tempfile
import time
from dataclasses import asdict
from datetime import datetime, timedelta
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NoReturn

import typer

from georce.errors import InputError
from georce.pipeline.cli import flags

if TYPE_CHECKING:
    from georce.pipeline.jobs.client import Job, Jobs

# The end of its log that a job's status shows: room for a summary or an error, on one screen.
STATUS_LINES = 8

_ADDRESS = typer.Option(
    metavar="URL",
    envvar=["RAY_API_SERVER_ADDRESS", "RAY_ADDRESS"],
    help="The Ray dashboard, such as http://head:8265. Its token is read from RAY_AUTH_TOKEN.",
)
Address = Annotated[str, _ADDRESS]
JobId = Annotated[str, typer.Argument(metavar="JOB", help="The id that `georce submit` printed.")]


def register(app: typer.Typer) -> None:
    for command in (submit, status, logs, stop):
        app.command()(command)


def submit(
    address: Address,
    config: flags.Config = None,
    wait: Annotated[
        bool, typer.Option("--wait", help="Show the log, and exit as `georce run` would.")
    ] = False,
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
        str | None, flags.option("--out", "DIR", "The run folder: a shared path or a URL.")
    ] = None,
    assignments: flags.Set = None,
    include: Annotated[
        list[str] | None,
        flags.option("--include", "PATH", "Also ship a file or folder that custom code opens."),
    ] = None,
    install: Annotated[
        bool, typer.Option("--install", help="Have Ray install georce's dependencies for the job.")
    ] = False,
) -> None:
    """Run a configuration on a Ray cluster, and print the job's id.

    Submitting it again continues from its last checkpoint.
    """
    from georce.pipeline.config import load_config
    from georce.pipeline.jobs import bundle
    from georce.pipeline.jobs.client import Jobs, normalised
    from georce.pipeline.jobs.locations import remark_on_data, require_lasting

    given = flags.for_input(manifold, coords, columns, weights, group_by, where, keep)
    given |= flags.for_run(data, tol, workers, out)
    overrides = flags.overrides(given, assignments)
    loaded = load_config(config, overrides)
    require_lasting(loaded, config, overrides, normalised(address))
    if remark := remark_on_data(loaded, normalised(address)):
        _say(remark)
    assert loaded.output.dir is not None
    connect = cache(lambda: Jobs(address))  # as late as can be, so that a slip here is found first
    with tempfile.TemporaryDirectory(prefix="georce-job-") as folder:
        environment = bundle.pack(
            loaded, Path(folder), include or (), install, _say, lambda: connect().count_gpus()
        )
        jobs = connect()
        job_id = jobs.submit(loaded.output.dir, environment)
    print(job_id, flush=True)
    if wait:
        _follow(jobs, job_id)
    _say(f"Submitted. Follow it with: {_command(jobs, 'logs', job_id, '--follow')}")


def status(
    job: Annotated[
        str | None,
        typer.Argument(metavar="[DIR|JOB]", help="A run folder, or a job. Default: list all jobs."),
    ] = None,
    address: Annotated[str | None, _ADDRESS] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, and nothing else.")] = False,
) -> None:
    """Show a run's current estimate, or how a job stands, or list the jobs."""
    from georce.pipeline.cli import estimates

    if job and (address is None or estimates.is_folder(job)):
        estimates.show(job, as_json)
        return
    if address is None:
        raise InputError("Name a run folder, or give --address to see a cluster's jobs.")

    from georce.pipeline.jobs.client import Jobs

    jobs = Jobs(address)
    found = [jobs.get(job)] if job else jobs.all()
    if as_json:
        records = [asdict(each) | {"outcome": each.outcome, "cause": each.cause} for each in found]
        if job:
            records[0]["estimate"] = estimates.of_job(found[0].folder)
        print(json.dumps(records[0] if job else records, indent=2))
    elif job:
        _print_job(found[0], jobs.logs(job))
        if found[0].folder and estimates.of_job(found[0].folder):
            estimates.show(found[0].folder, as_json=False)
    elif found:
        rows = [(each.id, each.outcome, _times(each), each.folder or "") for each in found]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        for row in rows:
            print("  ".join(map(str.ljust, row, widths)).rstrip())
    else:
        _say("This cluster has no jobs of georce.")


def logs(
    job: JobId,
    address: Address,
    follow: Annotated[
        bool, typer.Option("--follow", "-f", help="Go on until the job ends, and exit as it did.")
    ] = False,
) -> None:
    """Print a job's log."""
    from georce.pipeline.jobs.client import Jobs

    jobs = Jobs(address)
    if follow:
        _follow(jobs, job)
    print(jobs.logs(job), end="")


def stop(job: JobId, address: Address) -> None:
    """Have a job write a checkpoint and end. Submit it again to continue."""
    from georce.pipeline.jobs.client import Jobs

    jobs = Jobs(address)
    ended = jobs.get(job)
    if not ended.is_active:
        print(f"{job} had ended already: {ended.outcome}.")
    elif (ended := jobs.stop(job)).state == "stopped":
        print(f"{job} is stopped. Submit its configuration again to continue.")
    else:
        print(f"{job} ended by itself: {ended.outcome}.")


def _follow(jobs: "Jobs", job_id: str) -> NoReturn:
    from georce.pipeline.jobs.client import exit_code

    try:
        job = jobs.follow(job_id, lambda text: print(text, end="", flush=True))
    except KeyboardInterrupt:
        _say(f"\nThe job goes on. End it with: {_command(jobs, 'stop', job_id)}")
        raise typer.Exit(130) from None
    _say(f"{job_id}: {job.outcome}. {_remark(job)}".strip())
    raise typer.Exit(exit_code(job))


def _print_job(job: "Job", log: str) -> None:
    print(f"Job      {job.id}\nState    {job.outcome}\nStarted  {_times(job)}")
    print(f"Folder   {job.folder or 'unknown: not submitted by georce'}")
    if remark := _remark(job):
        print(remark)
    if lines := log.splitlines()[-STATUS_LINES:]:
        print("", *(f"  {line}" for line in lines), sep="\n")


def _remark(job: "Job") -> str:
    from georce.pipeline.jobs.client import NOT_SET_UP

    if job.outcome not in ("pending", "failed", "stopped"):
        return ""
    again = "Submit it again, with the same command, to continue from its last checkpoint."
    if job.cause.startswith(NOT_SET_UP):
        again = (
            "Check cluster.pip, and that the nodes can reach a package index. Then submit it again."
        )
    return job.cause if job.is_active else f"{job.cause} {again}".strip()


def _times(job: "Job") -> str:
    if job.started is None:
        return "not yet"
    length = timedelta(seconds=round(max(0, (job.ended or time.time()) - job.started)))
    return f"{datetime.fromtimestamp(job.started):%Y-%m-%d %H:%M} ({length})"


def _command(jobs: "Jobs", *words: str) -> str:
    from georce.storage.files import redact

    return shlex.join(["georce", *words, "--address", redact(jobs.address)])


def _say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)
