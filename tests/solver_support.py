"""Runs the solver as `frechet_mean` does, but lets a test see its positions and its launches."""

from contextlib import closing, contextmanager
from typing import NamedTuple
from unittest.mock import patch

from georce.geometry.backend import device
from georce.pipeline.coordinator import Position, coordinate
from georce.solver.driver import Solver
from georce.solver.settings import Extras, Settings
from georce.solver.solvers import solver_for
from georce.storage.opening import open_data
from georce.storage.options import ReadOptions
from georce.storage.source import Expectation
from georce.workers.batch import WorkerSpec, layout_of
from georce.workers.pool import LocalPool


class Run:
    def __init__(
        self, rows, space, groups=None, extras=None, objective=None, weights=None, **settings
    ):
        expect = Expectation(space.check, space.roles)
        source = open_data(rows, ReadOptions(), expect, weights, groups)
        manifold, self.spec = space.bind(source.point_shape), WorkerSpec(space, source)
        given = manifold, Settings(**settings), layout_of(source), Extras(**extras or {})
        self.solver = Solver(*given, objective) if objective else solver_for(*given)
        self.positions = []

    def solve(self, position=None):
        with closing(LocalPool(self.spec)) as pool:
            start = position or Position(self.solver.start())
            self.state = coordinate(
                self.solver, pool, start, lambda at, _: self.positions.append(at)
            )
        return self.solver.solution(self.state)


class Launch(NamedTuple):
    function: object
    static: object
    arguments: tuple
    results: object


@contextmanager
def launches(*functions):
    found, launch = [], device.launch

    def noting(function, static, *arguments, **options):
        results = launch(function, static, *arguments, **options)
        if function in functions:
            found.append(Launch(function, static, arguments, results))
        return results

    with patch.object(device, "launch", noting):
        yield found
