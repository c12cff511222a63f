"""A job's command, and where it finds its configuration and the files that were shipped.

Only the standard library is imported up here, so that a missing dependency gets a clear message.
"""

import filecmp
import os
import shlex
import sys
from pathlib import Path

# Shipped beside georce as a second of Ray's `py_modules`. As a `working_dir` it would be deleted
# and unpacked again under the running job, whenever a node joined on the same host.
FOLDER = "georce_job"
CONFIG = "georce-job.yaml"
COPIES = "georce-files"  # shipped files lie under it by their absolute paths
SECRETS_VARIABLE = "GEORCE_JOB_SECRETS"  # JSON: the keys whose URLs hold credentials


def command(*arguments: str) -> str:
    """The job's shell command, which takes the first Python that has what georce needs.

    Without `arguments` for `georce`, it runs the shipped configuration.

    A head that was started from a virtual environment need not have it on its PATH, but with a
    shared file system it has the one that submits the job.
    """
    entry = '"$p" -P -u -m georce.pipeline.cli.job_main'
    pythons = shlex.join(["python", sys.executable, "python3"])
    search = f"for p in {pythons}; do {entry} --check 2>/dev/null && break; done"
    return f"{search}; exec {entry} {shlex.join(arguments)}".rstrip()


def enter_folder() -> None:
    """Make the shipped folder the current one, in which the user's modules are found too."""
    folder = next(path for entry in sys.path if (path := Path(entry, FOLDER)).is_dir())
    os.chdir(folder)
    sys.path.append(str(folder))


def copies_in_use() -> dict[str, object]:
    """Overrides that point at the shipped files, unless the originals are here and the same.

    The originals are better, because the run's saved configuration outlives this folder.
    """
    import yaml

    from georce.geometry.custom.references import map_files

    root = Path(COPIES).absolute()
    copies = {"/" / copy.relative_to(root): copy for copy in root.rglob("*") if copy.is_file()}
    shipped = [pair for pair in copies.items() if pair[1].suffix != ".pyc"]
    if all(os.access(path, os.R_OK) and filecmp.cmp(path, copy, False) for path, copy in shipped):
        return {}
    section = yaml.safe_load(Path(CONFIG).read_bytes())["manifold"]
    moved = map_files(section, lambda path: str(copies.get(Path(path), path)))
    return {f"manifold.{key}": value for key, value in moved.items() if value != section[key]}
