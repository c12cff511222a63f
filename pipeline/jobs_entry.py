"""What a submitted job runs, in its temporary folder on the cluster's head.

Only the standard library is imported up here, so that a missing dependency gets a clear message.
"""

import filecmp
import json
import os
import shlex
import sys
from importlib.util import find_spec
from pathlib import Path

CONFIG = "georce-job.yaml"
COPIES = "georce-files"  # shipped files lie under it by their absolute paths
SECRETS_VARIABLE = "GEORCE_JOB_SECRETS"  # JSON: the keys whose URLs hold credentials

_NEEDED = ("ray", "jax", "zarr", "dask", "pyarrow", "pydantic", "typer", "rich", "fsspec", "psutil")


def command() -> str:
    """The job's shell command, which takes the first Python that has what georce needs.

    A head that was started from a virtual environment need not have it on its PATH, but with a
    shared file system it has the one that submits the job.
    """
    entry = '"$p" -u -m georce.pipeline.jobs_entry'
    pythons = shlex.join(["python", sys.executable, "python3"])
    return f"for p in {pythons}; do {entry} --check 2>/dev/null && break; done; exec {entry}"


def main() -> None:
    if missing := [name for name in _NEEDED if find_spec(name) is None]:
        sys.exit(
            f"The cluster's Python lacks {', '.join(missing)}. Install georce-fm on its nodes, "
            "or submit again with --install."
        )
    if "--check" in sys.argv:
        return

    from georce.pipeline import cli

    overrides = json.loads(os.environ.pop(SECRETS_VARIABLE, "{}")) | copies_in_use()
    # Not a real command line, which other users and Ray's logs could read.
    arguments = ["run", CONFIG, "--continue"]
    for key, value in overrides.items():
        arguments += ["--set", f"{key}={json.dumps(value, ensure_ascii=False)}"]
    cli.main(arguments)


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


if __name__ == "__main__":
    main()
