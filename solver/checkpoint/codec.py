"""Checkpoint format 4: states and answers as named arrays, and the digest of a round's plan.

A record at `path` is its tag at `path/`, and each part that is not None at `path/name`. A plain
tuple has its length in place of a tag, and numbers in place of names.
"""

import hashlib
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from functools import reduce
from itertools import chain
from operator import or_
from typing import Any

import numpy as np

from georce.solver.adaptive.average import Average, MiniBatch, Model
from georce.solver.adaptive.probe import Probe
from georce.solver.descent.candidates import Candidates, Curvature, Search
from georce.solver.descent.error import Reading
from georce.solver.descent.sums import Nearest, Sums
from georce.solver.geodesic.mesh import KeptCurves, Mesh
from georce.solver.groups.driver import ShardState
from georce.solver.groups.queries import Tally
from georce.solver.kmeans.cells import Cells, Labels
from georce.solver.kmeans.driver import ClusterState
from georce.solver.kmeans.lloyd import Iterate
from georce.solver.kmeans.seeding import Drawn
from georce.solver.methods.algorithm1 import Descended
from georce.solver.methods.hessian import Products
from georce.solver.methods.paper import PrintedIterate
from georce.solver.minima.circles import Arcs, Profile
from georce.solver.minima.hops import Jumps
from georce.solver.minima.landscape.models import Minima
from georce.solver.minima.multistart import Seeds
from georce.solver.minima.spheres import Bounded
from georce.solver.protocol import Round
from georce.solver.results.moments import Moments
from georce.solver.scoring import ScoreState
from georce.solver.state import State

Arrays = Mapping[str, np.ndarray]

# The format: each tag, and the fields of its record. They are stored and read by name, so their
# order is free, and so is a new tag. Any other change needs a new format version, and a migration.
FORMAT: dict[str, tuple[type, str]] = {
    "state": (
        State,
        "phase candidates sample survey rounds rows_read steps generations starts enumerated "
        "arcs measurements curves readings lanczos average printed moments hessian factors",
    ),
    "candidates": (
        Candidates,
        "group serial center trial step accuracy sums weight resolution excess_error failed_row "
        "contraction rejections remainder curvature search",
    ),
    "search": (Search, "drift tries hopped certified confirmed minima clustered scale"),
    "sums": (
        Sums,
        "weight objective energy V W error objective_error convexity scatter stiff reach "
        "failed_row nearest",
    ),
    "arcs": (Arcs, "cell low high"),
    "profile": (Profile, "weight objective kinks"),
    "bounded": (Bounded, "lowest other is_proved"),
    "nearest": (Nearest, "resting distance weight V row"),
    "curvature": (Curvature, "moved changed hessian least drift sampled"),
    "curves": (KeptCurves, "serial mesh"),
    "mesh": (Mesh, "counts route begin width u"),
    "readings": (Reading, "energy step error target"),
    "average": (Average, "z energy error updates repeats probe early settled alpha step V_norm"),
    "probe": (Probe, "gain deviation bend is_smooth scales slopes unexplained"),
    "model": (Model, "batch rows mass doubt work"),
    "mini-batch": (MiniBatch, "sums columns squares heaviest"),
    "printed": (PrintedIterate, "y W V energy iterations criterion step alpha turned"),
    "moments": (
        Moments,
        "weight weight_squared weight_cubed energy failures tangents scores softening "
        "outliers per_point",
    ),
    "jumps": (Jumps, "gap jump"),
    "minima": (Minima, "center value doubt hessian move is_settled"),
    "seeds": (Seeds, "key row"),
    "products": (Products, "weight ways products"),
    "descended": (Descended, "candidates curves readings"),
    "clustering": (
        ClusterState,
        "phase iterate rounds rows_read draws means sites fingerprint outliers",
    ),
    "lloyd": (Iterate, "centers cells trial step moved changed rejections is_settled"),
    "cells": (Cells, "size weight energy V W error fingerprint unsure failed_row reach far_row"),
    "drawn": (Drawn, "weight key row"),
    "labels": (Labels, "outliers per_point"),
    "shards": (ShardState, "phase rounds rows_read tally large outliers"),
    "tally": (Tally, "has_rows rows_read rounds groups energy error"),
    "scoring": (ScoreState, "phase rounds rows_read outliers"),
}


def encode(path: str, value: Any) -> dict[str, np.ndarray]:
    tag = next((tag for tag, (kind, _) in FORMAT.items() if type(value) is kind), None)
    if type(value) is tuple:
        parts = (encode(f"{path}/{place}", each) for place, each in enumerate(value))
        return reduce(or_, parts, {f"{path}/": np.array(len(value))})
    if tag is None:
        return {} if value is None else {path: np.asarray(value)}
    arrays = {f"{path}/": np.array(tag)}
    for name in FORMAT[tag][1].split():
        arrays |= encode(f"{path}/{name}", getattr(value, name))
    return arrays


def decode(path: str, arrays: Arrays) -> Any:
    if (tag := arrays.get(f"{path}/")) is not None:
        if isinstance(count := tag.item(), int):
            return tuple(decode(f"{path}/{place}", arrays) for place in range(count))
        kind, names = FORMAT[tag.item()]
        return kind(**{name: decode(f"{path}/{name}", arrays) for name in names.split()})
    array = arrays.get(path)
    return array.item() if array is not None and not array.ndim else array


def digest(plan: Round | None) -> str:
    """Partial sums are good only for the same question, over the same batches."""
    found = hashlib.sha256()

    def add(value: Any) -> None:
        if isinstance(value, tuple | list) or is_dataclass(value):
            found.update(f"{type(value).__name__}(".encode())
            for part in _parts(value):
                add(part)
        elif (array := np.asarray(value)).dtype == object:
            found.update(f"{value!r},".encode())
        else:
            found.update(f"{array.shape}".encode() + array.tobytes())

    if plan is not None and is_dataclass(plan.batches):
        add(plan)
    elif plan is not None:  # a round may have a million batches, too many to add one by one
        blocks = np.fromiter(chain.from_iterable(plan.batches), np.int64)
        add((plan.query, blocks, np.fromiter(map(len, plan.batches), np.int64)))
    return found.hexdigest()


def _parts(record: Any) -> list[Any]:
    if is_dataclass(record):
        return [getattr(record, each.name) for each in fields(record)]
    return list(record)
