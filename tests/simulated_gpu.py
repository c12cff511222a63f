"""A GPU's branches without a GPU, for `make test-gpu`."""

import re
from contextlib import contextmanager
from math import prod

from benchmarks.gpu import counting, h100
from georce.geometry.backend import device
from georce.geometry.backend.symmetric import MOST_MATRICES


def on_cpu(program, leaves):
    return program.on_cpu(leaves)


@contextmanager
def on_gpu(run=on_cpu, memory=h100.MEMORY):
    """Something must be launched, and each program must keep to the plan."""
    with h100.simulated(run, memory) as programs:
        yield programs
        assert programs
        for each in programs:
            assert_is_planned(each)


def assert_is_planned(program):
    temporary = program.compiled.memory_analysis().temp_size_in_bytes
    assert temporary <= device.planned_bytes(), program.name
    listing = counting.Listing(text := program.compiled.as_text())
    batches = re.findall(r"= \(\w+\[([\d,]+),\d+,\d+\].*cusolver_syevd", text)
    assert all(prod(map(int, each.split(","))) <= MOST_MATRICES for each in batches), program.name
    # A scatter or a factorisation that goes row by row would show as a long loop.
    loops = [loop for name in listing.computations for loop in listing.loops(name)]
    assert all(loop.turns <= 128 for loop in loops if loop.turns), program.name
