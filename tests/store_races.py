"""Seeded races of writers on one store, with kills, beside a reader. Raises on any loss.

Each file holds the rows (its number, 0), (its number, 1) and so on, so a store shows which files
it has, whether each is whole, and in what order they came.
"""

import math
import multiprocessing
import os
import random
import threading
import time
from collections import Counter
from itertools import groupby
from pathlib import Path

import numpy as np

from georce.errors import GeorceError
from georce.storage.ingesting.appending import append
from georce.storage.ingesting.ingest import ingest
from georce.storage.opening import open_path
from georce.storage.options import ReadOptions
from georce.storage.source import Expectation
from georce.storage.store import writing

# Small blocks give a few rows several chunks, and a last one that an append must fill up.
BLOCK_ROWS = 4
OVERWRITING, KILLED = 0.25, 0.4


def length_of(number):
    return 2 + 3 * number % 7


def write(url, folder, steps, environment, start):
    """Do each (file number, verb), and note when it began and whether it was acknowledged."""
    os.environ.update(environment)
    writing.STORE_BLOCK_ROWS = BLOCK_ROWS
    start.wait()
    for number, verb in steps:
        arguments = [f"{folder}/{number}.npy"], url, ReadOptions(), Expectation()
        Path(folder, f"{number}.began").write_text(f"{time.monotonic()}")
        try:
            append(*arguments) if verb == "append" else ingest(*arguments, overwrite=True)
        except GeorceError as error:
            Path(folder, f"{number}.refused").write_text(str(error))
        else:
            Path(folder, f"{number}.done").write_text(f"{time.monotonic()}")


def files_in(url):
    """The numbers of the store's files, each of which must be there once and whole."""
    source = open_path([url], ReadOptions(), Expectation(), "")
    blocks = [source.read(block).points for block in range(len(source.block_weights))]
    rows = np.concatenate(blocks).astype(int).tolist()
    numbers = [number for number, _ in groupby(row[0] for row in rows)]
    assert rows == [[number, row] for number in numbers for row in range(length_of(number))]
    assert len(set(numbers)) == len(numbers)
    np.testing.assert_array_equal(source.block_sums.sum(axis=0), np.sum(rows, axis=0))
    return numbers


def race(url, folder, seed, seconds):
    """One race, whose kills come within `seconds`. Gives counts of what happened."""
    chance, context = random.Random(seed), multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(
        [append.__module__, open_path.__module__, "dask.threaded", "s3fs"]
    )
    verbs = {n: "overwrite" if chance.random() < OVERWRITING else "append" for n in range(1, 7)}
    plans = [[(n, verbs[n]) for n in (first, first + 1)] for first in (1, 3, 5)]
    plans = plans[: chance.choice([2, 3])]
    for number in range(8):
        np.save(f"{folder}/{number}.npy", [[number, row] for row in range(length_of(number))])

    def writers(plans):
        start = context.Barrier(len(plans) + 1)
        given = [(url, str(folder), plan, dict(os.environ), start) for plan in plans]
        processes = [context.Process(target=write, args=each) for each in given]
        for process in processes:
            process.start()
        start.wait()
        return processes

    writers([[(0, "overwrite")]])[0].join()
    counts, failures, is_over = Counter(), [], threading.Event()

    def read():
        try:
            while not is_over.wait(0.002):
                files_in(url)
                counts["readings"] += 1
        except BaseException as error:
            failures.append(error)

    (reader := threading.Thread(target=read)).start()
    processes = writers(plans)
    doomed = [each for each in processes if chance.random() < KILLED]
    for timer in (threading.Timer(chance.uniform(0, seconds), each.kill) for each in doomed):
        timer.daemon = True
        timer.start()
    for process in processes:
        process.join()
        assert process.exitcode in (0, -9)
        counts["kills"] += process.exitcode == -9
    writers([[(7, "append")]])[0].join()  # whatever was left, the store takes more rows
    is_over.set()
    reader.join()
    if failures:
        raise failures[0]

    def when(number, event):
        path = Path(folder, f"{number}.{event}")
        return float((path.exists() and path.read_text()) or math.inf)

    first, *appended = files_in(url)
    assert appended[-1:] == [7], [path.read_text() for path in Path(folder).glob("*.refused")]
    assert verbs.get(first, "overwrite") == "overwrite"
    assert all(verbs[number] == "append" for number in appended[:-1])
    for number in (n for n in verbs if when(n, "done") < math.inf):
        counts["acknowledged"] += 1
        was_replaced = first != 0 and when(number, "began") < when(first, "done")
        assert number in (first, *appended) or was_replaced, f"file {number} is lost"
    counts["refused"] += len(list(Path(folder).glob("*.refused")))
    return counts
