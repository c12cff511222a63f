"""The files that the frozen stores were made from, and one to append. They must never change."""

import numpy as np

# The stores record these names, and each file's size and ETag, which any S3 server gives again.
BUCKET = "s3://frozen"
# A block has 16,384 rows, so the second file fills the first block and starts another.
SIZES = {"first.csv": 16_000, "second.csv": 600, "third.csv": 40, "fourth.csv": 25}
# In each file but the third, this row's latitude is the code for a missing value.
SKIPPED_ROW, MISSING = 11, 999


def table(name):
    """Rows of latitude, longitude, weight and group. They repeat, which keeps the stores small."""
    number, row = list(SIZES).index(name), np.arange(SIZES[name])
    groups = row % (2 + number)  # each file brings a new one
    latitudes = row % 7 * 2.5 + 10 * groups - 15 * number
    longitudes = row % 5 * 4.25 - 20 * groups + 12 * number
    if name != "third.csv":
        latitudes[SKIPPED_ROW] = MISSING
    return np.c_[latitudes, longitudes, 1 + row % 3 + 100 * number, groups]


def label(group):
    return ("NA", "007", "Åland", "FR", "new")[int(group)]


def content(name):
    """The second file has its columns in another order."""
    rows = [("lat", "lon", "people", "country")]
    rows += [(*(f"{each:g}" for each in row[:3]), label(row[3])) for row in table(name)]
    step = -1 if name == "second.csv" else 1
    return "".join(",".join(row[::step]) + "\n" for row in rows).encode()
