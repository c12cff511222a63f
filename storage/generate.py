"""Stores of synthetic points."""

import hashlib
import json
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from georce.errors import InputError
from georce.storage import files
from georce.storage.limits import check_width, rows_per_read
from georce.storage.readers.arrays import stored_dtype
from georce.storage.rows.raw import Origin, Progress, RawRows, Schema
from georce.storage.source import Source
from georce.storage.store.staging import Draft
from georce.storage.store.writing import StoreSpec, in_rows, make_store, write_store

Draw = Callable[[np.random.Generator, int], np.ndarray]
NAME = "the generated data"


def generate(
    to: str,
    n_rows: int,
    draw: Draw,
    seed: int,
    description: dict[str, Any],
    progress: Progress | None = None,
    overwrite: bool = False,
) -> Source:
    """Write a store of `n_rows` points, where `draw(rng, n)` gives n of them.

    Each task has a random stream of its own, so the seed fixes the store whatever the number
    of threads. `description` says what is drawn; a store with the same one is left as it is.
    """
    if n_rows < 1 or seed < 0:
        raise InputError(
            f"Cannot generate {n_rows} points from the seed {seed}. "
            "Ask for one point or more, with a seed that is not negative."
        )
    to = files.absolute(str(to))
    description = json.loads(files.redact(json.dumps({**description, "seed": seed}, default=str)))
    recipe = hashlib.sha256(json.dumps([n_rows, description], sort_keys=True).encode()).hexdigest()

    def write(draft: Draft) -> None:
        reader = _RandomReader(n_rows, draw, seed)
        spec = StoreSpec(NAME, reader.schema, recipe, description=description)
        write_store(draft, spec, [reader], progress=in_rows(progress, [n_rows]))

    return make_store(to, recipe, overwrite, write)


class _RandomReader:
    """A reader whose rows are drawn at random."""

    def __init__(self, n_rows: int, draw: Draw, seed: int) -> None:
        self.n_rows, self.draw, self.seed = n_rows, draw, seed
        self.origin = Origin("")
        self.notes: list[str] = []
        sample = np.asarray(draw(np.random.default_rng(seed), 1))
        self.schema = Schema(sample.shape[1:] or (1,), stored_dtype([sample.dtype]))
        check_width(self.schema.point_shape, NAME)

    def tasks(self) -> Iterator[Callable[[], RawRows]]:
        step = rows_per_read(self.schema.width)
        for start in range(0, self.n_rows, step):
            yield partial(self._draw, start, min(start + step, self.n_rows))

    def _draw(self, start: int, stop: int) -> RawRows:
        points = np.asarray(self.draw(np.random.default_rng([self.seed, start]), stop - start))
        flat = points.reshape(stop - start, self.schema.width)
        return RawRows(Origin(NAME), start, flat, share=stop / self.n_rows)
