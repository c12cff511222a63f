"""Measure georce, and print Markdown tables. Run it on a quiet machine, from the repository's root.

Each case runs warm, in a process of its own, on one core; whole commands have all cores. Its runs
are saved under benchmarks/results/, with the tables and plots, and the tables show whatever is
saved, so that any part can be measured again alone.
"""

import argparse
import os
import platform
import sys
import time
from fnmatch import fnmatch
from importlib import import_module
from importlib.metadata import version
from math import inf
from pathlib import Path

from benchmarks import datasets
from benchmarks.cases import Records, run_apart

SECTIONS = ("real", "sizes", "decoder", "kernel", "peers", "processes", "tables")


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("sections", nargs="*", metavar="SECTION", help=f"{', '.join(SECTIONS)}; by default all")
    add("--data", type=Path, metavar="FOLDER", help="public data; see benchmarks/README.md")
    add("--quick", action="store_true", help="fewer and smaller cases, saved apart")
    add("--only", action="append", metavar="CASE", help="run these cases, as in 'sphere-10.*'")
    add("--missing", action="store_true", help="run the cases that have not finished before")
    add("--show", action="store_true", help="run nothing, and print what is saved")
    add("--list", action="store_true", help="print the names of the cases")
    add("--minutes", type=float, default=inf, help="start no case after this long in a section")
    can_pin = hasattr(os, "sched_getaffinity")
    add("--core", type=int, default=max(os.sched_getaffinity(0)) if can_pin else None)
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"there is no section {unknown.pop()}; choose from {', '.join(SECTIONS)}")
    if options.data:
        if not options.data.is_dir():
            parser.error(f"--data needs a folder, and {options.data} is not one")
        os.environ[datasets.FOLDER_VARIABLE] = str(options.data.resolve())
    options.sections = options.sections or SECTIONS
    names = [name for each in options.sections for name in _cases(each, options.quick)]
    for pattern in options.only or ():
        if not any(fnmatch(name, pattern) for name in names):
            parser.error(f"no case matches {pattern}; --list names them")
    return options


def _cases(section: str, quick: bool) -> dict:
    return import_module(f"benchmarks.{section}").cases(quick)


def measure(records: Records, options: argparse.Namespace) -> bool:
    """Whether every case that was started finished."""
    deadline, finished = time.monotonic() + 60 * options.minutes, True
    for name, case in _cases(records.section, records.quick).items():
        chosen = any(fnmatch(name, pattern) for pattern in options.only or ["*"])
        is_done = records.read(name).get("failure", "not run") is None
        if chosen and not (options.missing and is_done) and time.monotonic() < deadline:
            if reason := datasets.absent(case.files):
                print(f"{records.section} {name}: left out, as {reason}", file=sys.stderr)
                continue
            record = run_apart(records, name, case, options.core)
            outcome = record["failure"] or f"{record['seconds']:.0f} s"
            print(f"{records.section} {name}: {outcome}", file=sys.stderr)
            finished &= record["failure"] is None
    return finished


def describe(records: Records) -> str:
    cases = _cases(records.section, records.quick)
    saved = {name: records.read(name) for name in cases}
    parts = [import_module(f"benchmarks.{records.section}").report(records)]
    if failed := [f"{k} ({each['failure']})" for k, each in saved.items() if each.get("failure")]:
        parts.append(f"Unfinished: {', '.join(failed)}.")
    not_run: dict[str, list[str]] = {}
    for name in (name for name, each in saved.items() if "failure" not in each):
        reason = datasets.absent(cases[name].files) or "`--missing` runs them"
        not_run.setdefault(reason, []).append(name)
    parts += [f"Not run ({reason}): {', '.join(names)}." for reason, names in not_run.items()]
    dates = sorted(each["date"] for each in saved.values() if "date" in each)
    if dates:
        minutes = sum(each.get("seconds", 0) for each in saved.values()) / 60
        parts.append(f"These cases took {minutes:.1f} min, between {dates[0]} and {dates[-1]}.")
    return "\n\n".join(parts) + "\n"


def machine() -> str:
    facts = Path("/proc/cpuinfo").read_text() if sys.platform == "linux" else ""
    model = facts.partition("model name")[2].partition("\n")[0].strip("\t :") or platform.machine()
    packages = ", ".join(f"{name} {version(name)}" for name in ("georce-fm", "jax", "numpy"))
    return f"{model}, {os.cpu_count()} cores. Python {platform.python_version()}, {packages}."


def main() -> int:
    options, finished = parse_arguments(), True
    if options.list:
        for section in options.sections:
            print(f"{section}: {' '.join(_cases(section, options.quick))}")
        return 0
    print(f"# Benchmarks{' (quick)' * options.quick}\n\n{machine()}\n", flush=True)
    for section in options.sections:
        records = Records(section, options.quick)
        records.folder.mkdir(parents=True, exist_ok=True)
        if not options.show:
            finished &= measure(records, options)
        text = describe(records)
        records.folder.with_suffix(".md").write_text(text)
        print(text, flush=True)
    return 0 if finished else 1


if __name__ == "__main__":
    sys.exit(main())
