"""Writes the sample runs of the current format, which test_run_formats.py opens ever after.

    python tests/formats/make_runs.py

Run it when the format version is raised. The samples of a released version must never change.
"""

import shutil
import signal
from contextlib import suppress
from pathlib import Path

import numpy as np

from georce.pipeline import runner
from georce.pipeline.inputs import CACHE_FOLDER
from georce.pipeline.interrupts import Interrupted
from georce.pipeline.listener import Listener
from georce.pipeline.run_folder import FORMAT_VERSION

HOME = Path(__file__).resolve().parent / f"v{FORMAT_VERSION}" / "runs"


class StopInSecondRound(Listener):
    def solving(self, progress, batches_done, batches):
        if progress.rounds == 1 and batches_done:
            signal.raise_signal(signal.SIGINT)


def main():
    shutil.rmtree(HOME, ignore_errors=True)
    HOME.mkdir(parents=True)
    places = np.random.default_rng(0).normal([30, 40], 15, (24, 2))
    np.savetxt(HOME / "places.csv", places, "%.3f", ",", header="lat,lon", comments="")
    config = {
        "data": {"path": HOME / "places.csv"},
        "manifold": {"name": "sphere", "coords": "latlon"},
        "tracking": {"enabled": False},
    }
    for name, listener in (("finished", Listener()), ("interrupted", StopInSecondRound())):
        with suppress(Interrupted):
            runner.start(config, {"output.dir": HOME / name}, listener)
        saved = HOME / name / "config.yaml"
        saved.write_text(saved.read_text().replace(str(HOME), ".."))
        for older in sorted((HOME / name / "checkpoints").iterdir())[:-1]:
            older.unlink()
    shutil.rmtree(HOME / CACHE_FOLDER)


if __name__ == "__main__":
    main()
