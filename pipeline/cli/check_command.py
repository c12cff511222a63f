"""`georce check`: tries this machine or a cluster on problems with known answers."""

import json
import sys
import tempfile
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer

from georce.errors import GeorceError, InputError
from georce.pipeline.cli import flags
from georce.pipeline.cli.process import displayed

_COLUMNS = ("check", "result", "error", "rows/s", "× one core", "compiling", "peak memory")


def register(app: typer.Typer) -> None:
    app.command()(check)


def check(
    address: Annotated[
        str | None,
        flags.option(
            "--address",
            "ADDRESS",
            "A cluster: its dashboard's URL or, from one of its nodes, the head's host:port.",
        ),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the report as JSON.")] = False,
) -> None:
    """Solve problems with known answers on real actors, on each kind of device.

    It exits with 1 if an answer is wrong, or if there is a GPU that JAX cannot use.
    """
    from georce.workers.options import is_dashboard

    with displayed() as display:
        if address and is_dashboard(address):
            report = _as_a_job(address)
        else:
            from pydantic import ValidationError

            from georce.pipeline.check import trials

            try:
                report = asdict(trials.check(address, display.stage))
            except ValidationError:
                raise InputError(
                    f"--address is {address}, but should be like http://head.example:8265, or "
                    "like head.example:6379 on a node of the cluster."
                ) from None
    if as_json:
        print(json.dumps(report, indent=2))
    else:
        _print(report)
    raise typer.Exit(not report["ok"])


def _as_a_job(address: str) -> dict[str, Any]:
    from georce.pipeline.jobs import bundle
    from georce.pipeline.jobs.client import Jobs

    jobs = Jobs(address)
    with tempfile.TemporaryDirectory(prefix="georce-job-") as folder:
        bundle.copy_package(package := Path(folder, "georce"))
        job_id = jobs.command(["check", "--json"], {"py_modules": [str(package)]})
    log = ""

    def show(text: str) -> None:
        nonlocal log
        shown = len(_parts(log)[0])
        log += text
        print(_parts(log)[0][shown:], end="", file=sys.stderr)

    try:
        job = jobs.follow(job_id, show)
    except KeyboardInterrupt:
        jobs.stop(job_id)
        raise
    try:
        return json.JSONDecoder().raw_decode(_parts(log)[1])[0]
    except ValueError:
        raise GeorceError(f"Job {job_id} ended without a report. {job.cause}".strip()) from None


def _parts(log: str) -> tuple[str, str]:
    """A job's two streams are one: its progress, and then its report."""
    progress, brace, rest = log.partition("{\n")
    return progress, brace + rest


def _print(report: dict[str, Any]) -> None:
    from georce.pipeline.report.summary import print_table

    for device in report["devices"]:
        print(f"\n{device['name']}", end="")
        if "versions" in device:
            print(f": {device['model']} on {device['node']}")
            print(", ".join(map(" ".join, device["versions"].items())), end="")
        print()
        own = (_cells(each) for each in report["checks"] if each["device"] == device["name"])
        print_table([dict(zip(_COLUMNS, cells, strict=True)) for cells in own], _COLUMNS)
    print()
    for each in report["checks"]:
        if not each["ok"]:
            print(f"Failed on {each['device']}: {each['name']}. {each['message']}")
    if report["ok"]:
        print(f"All {len(report['checks'])} checks passed.")


def _cells(found: dict[str, Any]) -> list[str]:
    from georce.pipeline.run.memory import in_words

    forms = {
        "error": "{:.0e}",
        "rows_per_second": "{:,.0f}",
        "times_one_core": "{:.1f}",
        "compile_seconds": "{:.1f} s",
    }
    peaks = {"peak_host_bytes": "", "peak_gpu_bytes": " on the GPU"}
    return [
        found["name"],
        "ok" if found["ok"] else "FAILED",
        *("" if found.get(key) is None else form.format(found[key]) for key, form in forms.items()),
        ", ".join(in_words(found[key]) + where for key, where in peaks.items() if key in found),
    ]
