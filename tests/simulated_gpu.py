"""A GPU's branches without a GPU, for `make test-gpu`."""

from contextlib import contextmanager

from benchmarks.gpu import counting, h100
from georce.geometry.backend import device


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
    listing = counting.Listing(program.compiled.as_text())
    # A scatter or a factorisation that goes row by row would show as a long loop.
    loops = [loop for name in listing.computations for loop in listing.loops(name)]
    assert all(loop.turns <= 128 for loop in loops if loop.turns), program.name
