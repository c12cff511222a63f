"""Means and principal geodesics of points in this process."""

from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from tempfile import TemporaryDirectory
from typing import Any, cast

import numpy as np

from georce.arguments import as_space, pick, refuse_unknown, threads_of
from georce.curves import exp
from georce.errors import GeorceError, InputError
from georce.geometry.backend import device
from georce.geometry.registry import Space
from georce.pipeline.coordinator import Position, coordinate, deadline_of, solution_at
from georce.pipeline.groups import own_names
from georce.pipeline.result import MadeWith, Result
from georce.solver.geodesic.choice import uses_closed_form
from georce.solver.groups.shelf import Shelf
from georce.solver.methods import direct
from georce.solver.settings import OF_DISTANCES, Extras, Settings
from georce.solver.solvers import solver_for
from georce.storage.expectation import open_for
from georce.storage.opening import open_data, warn_caller
from georce.storage.options import ReadOptions
from georce.storage.readers.along import Grid
from georce.storage.readers.array_source import ArraySource
from georce.storage.source import WARNING, Source
from georce.tensors import without_tensor
from georce.threads import without_blas_threads
from georce.workers.batch import WorkerSpec, layout_of
from georce.workers.pool import LocalPool
from georce.workers.shelves import FolderShelf, MemoryShelf


def frechet_mean(
    points: Any,
    space: Space | str,
    weights: Any = None,
    tol: float = 1e-6,
    *,
    groups: Any = None,
    n_jobs: int | None = None,
    **options: Any,
) -> Result:
    """The point y that minimises Σ wᵢ dist(y, aᵢ)².

    `points` has a point in each row: a NumPy, JAX, Dask or Zarr array, a data frame, an Arrow
    table or a path. `weights` and `groups` have a value for each row, or name a column; with
    `groups` the result has a mean for each. `tol` is the error allowed in the mean, as a share of
    the points' RMS distance from it.

    `groups` may also name several columns, and bins of time: `["label", {"column": "time",
    "every": "1d"}]`. With `axis`, or `dim` for xarray, each place on an array's other axes has its
    own mean.

    `options` are the keys of a configuration's `solver` and `data` sections, and `pga` and
    `confidence` from `output`. `init` may also be an earlier result.

    Large work in closed form takes `n_jobs` threads, which do not change a bit of the result. By
    default that is all the cores, unless joblib, threadpoolctl or OMP_NUM_THREADS set a limit.

    Always check the result's `status`. Bad input raises `InputError`.
    """
    with threads_of(n_jobs):
        return fitted_mean(points, as_space(space), weights, tol, groups, options)[1]


def fitted_mean(
    points: Any, space: Space, weights: Any, tol: float, groups: Any, options: dict[str, Any]
) -> tuple[Space, Result]:
    """`frechet_mean`, after the space as it was fitted to the points."""
    refuse_unknown(options, Settings, ReadOptions, Extras)
    if options.get("per_point"):
        raise InputError("per_point writes a store, so it needs georce.run. Or use georce.log.")
    reading = pick(ReadOptions, options)
    space, source = open_for(
        space, lambda expect: open_data(points, reading, expect, weights, groups)
    )
    options = {key: without_tensor(value) for key, value in options.items()}
    if isinstance(options.get("init"), Result):
        labels = source.group_labels
        if options.get("clusters"):
            labels = [group.label for group in options["init"].groups or ()]
        options["init"] = _means_of(options["init"], labels)
    settings = pick(Settings, options | {"tol": tol})
    result = solve(source, space, settings, pick(Extras, options))
    if grid := getattr(source, "grid", None):
        result = _laid_out(result, grid, source)
    made = MadeWith(space, cast(Any, source).options, settings.model_dump(include=OF_DISTANCES))
    return space, result.changed(_made_with=made)


def _laid_out(result: Result, grid: Grid, source: Source) -> Result:
    """With the means and the variances on the axes that are left."""
    means, variances = np.array([result.mean]), np.array([result.variance])
    if result.table is not None:
        means, variances = result.table.column("means"), result.table.column("variances")
    units, names = set(source.schema.units), own_names(source.schema.columns)
    mean = grid.arranged(means, names, units.pop() if len(units) == 1 else "")
    return result.changed(mean=mean, variance=grid.arranged(variances))


def solve(source: Source, space: Space, settings: Settings, extras: Extras) -> Result:
    manifold, layout, solution = space.bind(source.point_shape), layout_of(source), None
    is_threaded = getattr(source, "in_memory", False) and uses_closed_form(manifold, settings)
    with ExitStack() as stack:
        if is_threaded:
            stack.enter_context(without_blas_threads(layout.n_rows * manifold.coordinates.width))
        if is_threaded and direct.suits(manifold, settings, layout, extras):
            solution = direct.solve(manifold, settings, layout, cast(ArraySource, source).read)
        if solution is None:
            shelf = None if layout.n_groups is None else _shelf_for(source, stack)
            solver = solver_for(manifold, settings, layout, extras, shelf=shelf)
            spec = WorkerSpec(space, source, settings.precision)
            is_threaded = is_threaded and (device.may_leave_gpu_asleep() or device.is_cpu())
            pool = stack.enter_context(closing(LocalPool(spec, is_threaded)))
            state = coordinate(solver, pool, Position(solver.start()), None, deadline_of(settings))
            solution = solution_at(solver, state)
        warn_caller([WARNING + each for each in solution.notes])
        result = Result.from_solution(solution, source, space, settings.statistic)
        return result.changed(groups=result.table.held()) if result.table else result


def _shelf_for(source: Source, stack: ExitStack) -> Shelf:
    if getattr(source, "in_memory", False):
        return MemoryShelf(source)
    return FolderShelf(stack.enter_context(TemporaryDirectory(prefix="georce-")), is_durable=False)


def _means_of(result: Result, labels: Any) -> Any:
    if result.table is None:
        return result.mean
    if labels is None or not set(result.table.labels) >= set(labels):
        raise InputError("init is a result whose groups are not those of these points.")
    return result.table.means_for(labels)


@dataclass(frozen=True, eq=False)
class PrincipalGeodesics:
    """The directions at the mean along which the points vary most.

    `components` has shape (k, *point_shape): tangent vectors of unit length in the metric at the
    mean. `variances` are the mean squared lengths of the logarithms along them, and `explained`
    their shares of the total. `result` tells whether the mean converged.
    """

    mean: np.ndarray
    variances: np.ndarray
    explained: np.ndarray
    components: np.ndarray
    result: Result = field(repr=False)
    space: Space = field(repr=False)
    tol: float = field(default=1e-6, repr=False)  # to which `at` follows the geodesics

    def at(self, scores: Any) -> np.ndarray:
        """The points with `scores` (..., j), in standard deviations along the first j."""
        scores = np.atleast_1d(np.asarray(without_tensor(scores), float))
        count = scores.shape[-1]
        if count > len(self.variances):
            raise InputError(f"There are {len(self.variances)} components, but {count} scores.")
        lengths = scores * np.sqrt(self.variances[:count])
        velocities = np.tensordot(lengths, self.components[:count], 1)
        return exp(self.space, self.mean, velocities, tol=self.tol)

    def sample(self, n: int, seed: int = 0) -> np.ndarray:
        """`n` points whose scores are independent standard normals."""
        return self.at(np.random.default_rng(seed).normal(size=(n, len(self.variances))))


def pga(
    points: Any,
    space: Space | str,
    weights: Any = None,
    *,
    n_components: int | None = None,
    **options: Any,
) -> PrincipalGeodesics:
    """Principal geodesic analysis: the eigenvectors of Σ wᵢ log(aᵢ) log(aᵢ)ᵀ / Σ wᵢ at the mean.

    It takes one pass beyond the mean, and keeps every component unless `n_components` is given.
    The other arguments are those of `frechet_mean`.
    """
    space = as_space(space)
    if any(
        options.get(key) is not None for key in ("groups", "group_by", "clusters", "axis", "dim")
    ):
        raise InputError("pga takes no groups. Use frechet_mean(..., groups=..., pga=True).")
    if n_components is not None and n_components < 1:
        raise InputError(f"n_components must be at least 1, not {n_components}.")
    options |= {"pga": n_components or 2**31}
    tol, groups = options.pop("tol", 1e-6), options.pop("groups", None)
    with threads_of(options.pop("n_jobs", None)):
        space, result = fitted_mean(points, space, weights, tol, groups, options)
    if result.pga is None or result.mean is None:
        raise GeorceError(f"There are no principal geodesics. {result.reason}")
    return PrincipalGeodesics(
        result.mean, **result.pga, result=result, space=space, tol=max(tol, 1e-6)
    )
