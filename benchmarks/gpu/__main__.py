"""Prints the model of an H100 with 16 cores: `make bench-gpu`."""

import argparse
import os

from benchmarks import datasets
from benchmarks.gpu import h100

h100.configure_process()

from benchmarks.gpu import model  # noqa: E402 (JAX must see the flags first)
from benchmarks.gpu.batch import Batch, measure  # noqa: E402
from benchmarks.gpu.jobs import JOBS, NEEDS  # noqa: E402


def duration(seconds: float) -> str:
    size, unit = next(
        each
        for each in ((1e-3, "ms"), (1e-6, "µs"), (1e-9, "ns"))
        if seconds >= each[0] or each[1] == "ns"
    )
    return f"{seconds / size:.3g} {unit}"


def counted(batch: Batch) -> dict[str, str]:
    return {
        "Programs": f"{batch.programs}",
        "Rows in a batch": f"{batch.rows:,.0f}",
        "Kernels": f"{batch.counts['kernels']:,.0f}",
        "Waits": f"{batch.counts['waits']:,.0f}",
        "Memory": f"{batch.memory / 1e6:,.0f} MB",
    }


def modelled(batch: Batch) -> dict[str, str]:
    row, first = model.Row.of(batch), model.first_on_gpu(batch)
    return {
        "One core": duration(row.core),
        "Host": duration(row.host),
        "Roofline": duration(row.roofline),
        "Gaps": duration(row.gaps),
        "Busy": f"{row.busy:.0%}",
        f"× {model.CORES} cores": f"{row.on_cores / row.on_gpu:.1f}",
        "`auto` takes it from": "never"
        if first is None
        else f"{first:.0e} rows, at {model.gain(batch, first):.1f}×",
    }


def print_table(lines: dict[str, dict[str, str]]) -> None:
    heads = list(next(iter(lines.values())))
    print("", f"| Job | {' | '.join(heads)} |", "|---|" + "--:|" * len(heads), sep="\n")
    for name, cells in lines.items():
        print(f"| {name} | {' | '.join(cells.values())} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", help="the data folder, for the decoder")
    parser.add_argument("jobs", nargs="*", help="only the jobs whose names hold one of these words")
    arguments = parser.parse_args()
    if arguments.data:
        os.environ[datasets.FOLDER_VARIABLE] = arguments.data
    batches = {}
    for name, make in JOBS.items():
        if not any(word in name for word in arguments.jobs or [""]):
            continue
        lack = datasets.absent(NEEDS.get(name, ()))
        print(f"{name} is left out: {lack}" if lack else f"Measuring {name}", flush=True)
        if not lack:
            batches[name] = measure(make())
    for cells in (counted, modelled) if batches else ():
        print_table({name: cells(batch) for name, batch in batches.items()})


main()
