"""Public data in a folder that the user names. benchmarks/README.md gives the sources."""

import os
from pathlib import Path

import numpy as np

# Each case runs in a process of its own, which learns of the folder through this variable.
FOLDER_VARIABLE = "GEORCE_BENCHMARK_DATA"
COVARIANCES = {
    "eeg": "real/physionet_motor_imagery.npz",
    "erp": "real/erp_covariances.npz",
    "fmri": "real/fmri_correlations.npz",
}
SVHN = "real/svhn_decoder.npz"


def paper_file(name: str, rows: int) -> str:
    """The input of the paper's tables for one of `problems`. Ellipsoids use the sphere's."""
    kind, _, dim = name.partition("-")
    return f"paper/{kind.replace('ellipsoid', 'sphere')}_{dim or 2}_{rows}.npy"


def path(file: str) -> Path:
    return Path(os.environ[FOLDER_VARIABLE]) / file


def absent(files: tuple[str, ...]) -> str | None:
    """Why a case that reads `files` cannot run, or None if it can."""
    if files and not os.environ.get(FOLDER_VARIABLE):
        return "no data folder was named with `--data FOLDER` or `make bench DATA=FOLDER`"
    lacking = [file for file in files if not path(file).is_file()]
    return f"the data folder has no {' or '.join(lacking)}" if lacking else None


def covariances(name: str) -> np.ndarray:
    with np.load(path(COVARIANCES[name])) as archive:
        if name == "eeg":
            return np.stack([np.cov(epoch) for epoch in archive["epochs"]])
        return archive["covariances" if name == "erp" else "correlations"].astype(float)
