"""Seeded races of writers on one store, with kills, beside a reader: `python benchmarks/races.py`.

Any lost row, damaged store or failed reading ends it with a traceback.
"""

import argparse
import sys
import tempfile
from collections import Counter
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from s3_server import serve_s3, slow_s3
from store_races import race

DELAY_SECONDS = 0.03
# About how long a race lasts, so that kills fall anywhere within it.
DISK_SECONDS, S3_SECONDS = 0.3, 12


def races(seeds: range, bucket: str | None) -> Counter[str]:
    counts = Counter[str]()
    for seed in seeds:
        with tempfile.TemporaryDirectory() as folder:
            url = f"{bucket or folder}/{seed}.zarr"
            counts += race(url, folder, seed, S3_SECONDS if bucket else DISK_SECONDS)
    return counts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=(0, 100), metavar=("FROM", "TO"))
    seeds = range(*parser.parse_args().seeds)
    print("disk:", dict(races(seeds, None)), flush=True)
    with serve_s3() as bucket, slow_s3(DELAY_SECONDS):
        print("S3:", dict(races(seeds, bucket)))


if __name__ == "__main__":
    main()
