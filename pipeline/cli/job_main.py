"""What a submitted job runs, in its temporary folder on the cluster's head.

Nothing imported up here needs a dependency, so that a missing one gets a clear message.
"""

import json
import os
import sys
from importlib.util import find_spec

from georce.pipeline.jobs.entrypoint import CONFIG, SECRETS_VARIABLE, copies_in_use, enter_folder

_NEEDED = ("ray", "jax", "zarr", "dask", "pyarrow", "pydantic", "typer", "rich", "fsspec", "psutil")


def main() -> None:
    if missing := [name for name in _NEEDED if find_spec(name) is None]:
        sys.exit(
            f"The cluster's Python lacks {', '.join(missing)}. Install georce-fm on its nodes, "
            "or submit again with --install."
        )
    if "--check" in sys.argv:
        return

    from georce.pipeline.cli import commands

    if sys.argv[1:]:
        commands.main(sys.argv[1:])
        return
    enter_folder()
    overrides = json.loads(os.environ.pop(SECRETS_VARIABLE, "{}")) | copies_in_use()
    # Not a real command line, which other users and Ray's logs could read.
    arguments = ["run", CONFIG, "--continue"]
    for key, value in overrides.items():
        arguments += ["--set", f"{key}={json.dumps(value, ensure_ascii=False)}"]
    commands.main(arguments)


if __name__ == "__main__":
    main()
