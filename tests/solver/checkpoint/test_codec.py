"""Every position of a run survives its stored form, and a plan's digest tells plans apart."""

from collections import namedtuple
from dataclasses import fields, is_dataclass

import numpy as np
import pytest
from oracles import unit
from solver_support import Run

import georce
from georce.pipeline.coordinator import Position
from georce.solver.checkpoint import codec

SPHERE = georce.manifold("sphere")
ROWS = unit(np.random.default_rng(0).normal(0.7, 1, (20_000, 3)))


def test_the_format_names_every_part_of_every_record():
    for kind, names in codec.FORMAT.values():
        own = [each.name for each in fields(kind)] if is_dataclass(kind) else kind._fields
        assert sorted(names.split()) == sorted(own)


def test_a_record_whose_fields_have_changed_places_reads_as_it_was_written(monkeypatch):
    kind, names = codec.FORMAT["readings"]
    values = {name: float(place) for place, name in enumerate(names.split())}
    arrays = codec.encode("state", kind(**values))
    reordered = namedtuple("Reordered", names.split()[::-1])
    monkeypatch.setitem(codec.FORMAT, "readings", (reordered, names))
    assert codec.decode("state", arrays)._asdict() == values
    assert codec.encode("state", reordered(**values)) == arrays


@pytest.mark.parametrize(
    ("count", "options"),
    [
        (60, {"geodesics": "georce", "statistic": "median"}),
        (20_000, {"method": "adaptive", "batch_size": 4096, "extras": {"confidence": 0.9}}),
        (20_000, {"groups": np.arange(20_000) % 3, "batch_size": 16_384, "extras": {"pga": 1}}),
    ],
)
def test_a_run_goes_on_from_any_stored_position_to_the_same_bits(count, options):
    run = Run(ROWS[:count], SPHERE, **options)
    whole = run.solve()
    for state, parts in run.positions[:: 1 + len(run.positions) // 12]:
        arrays = codec.encode("state", state)
        for part in parts:
            arrays |= codec.encode(f"{part.start}", part.answer)
        assert not any(array.dtype == object for array in arrays.values())
        stored = codec.decode("state", arrays)
        assert codec.digest(run.solver.plan(stored)) == codec.digest(run.solver.plan(state))
        sums = tuple(part._replace(answer=codec.decode(f"{part.start}", arrays)) for part in parts)
        resumed = run.solve(Position(stored, sums))
        assert (resumed.means.tobytes(), resumed.rounds) == (whole.means.tobytes(), whole.rounds)


def test_other_batches_or_another_centre_give_another_digest():
    run = Run(ROWS, SPHERE, method="full", batch_size=4096)
    run.solve()
    passes = [each.state for each in run.positions if each.batches_done == 1]
    first, second = [state for state in passes if state.phase == "finish"][:2]
    recut = Run(ROWS, SPHERE, method="full", batch_size=8192).solver.plan(first)
    plans = run.solver.plan(first), run.solver.plan(second), recut
    assert len(set(map(codec.digest, plans))) == 3
