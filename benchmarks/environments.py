"""Peers that have Python environments of their own, made under build/ when first needed."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.cases import BUILD, ROOT
from benchmarks.timing import Run

PACKAGES = {
    # geomstats 2.8 cannot be imported with NumPy 2, which georce needs.
    "geomstats": ("geomstats==2.8.0", "numpy<2", "autograd"),
    "peers": ("--constraint", "constraints.txt", "morphomatics", "pyriemann", "torch"),
}


def python(name: str) -> str:
    """The environment's interpreter. GEOMSTATS_PYTHON or PEERS_PYTHON may name another."""
    if given := os.environ.get(f"{name.upper()}_PYTHON"):
        return given
    home = BUILD / name
    interpreter, finished = str(home / "bin" / "python"), home / "installed"
    if not finished.exists():
        print(f"Installing {name} in {home.relative_to(ROOT)}", file=sys.stderr)
        subprocess.run([sys.executable, "-m", "venv", "--clear", home], check=True)
        install = [interpreter, "-m", "pip", "install", "--quiet", *PACKAGES[name]]
        subprocess.run(install, cwd=ROOT, check=True)
        finished.touch()
    return interpreter


def fit(
    name: str, module: str, kind: str, points: np.ndarray, *options: object, **variables: str
) -> tuple[list | None, Run]:
    """The mean and the run that `python -m module kind points.npy options` prints there."""
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder) / "points.npy", points)
        command = [python(name), "-m", module, kind, *map(str, (path, *options))]
        output = subprocess.check_output(command, cwd=ROOT, env=os.environ | variables)
    run = json.loads(output.splitlines()[-1])
    return run.pop("mean"), run
