"""scikit-learn estimators for points on any manifold.

`X` has a point in each row, in the space's coordinates; matrices may be (n, side, side). A fit that
does not converge, or whose mean is not unique, gives a `ConvergenceWarning` with the reason, and
`result_` always holds the whole result. `n_jobs` is as in `frechet_mean`.
"""

from collections.abc import Callable
from dataclasses import fields, replace
from functools import partial, wraps
from numbers import Real
from typing import Any, Self, TypeVar, cast

import numpy as np

from georce.arguments import as_space, pick, threads_of
from georce.errors import GeorceError, InputError, warn
from georce.geometry.complex_parts import as_complex, as_parts
from georce.geometry.manifold import Manifold
from georce.geometry.registry import Space
from georce.means import fitted_mean, solve
from georce.pipeline.result import MINIMA, STATUSES, Group, Result
from georce.point_sets import PointSet, fitted, not_found, point_set, squared_distances
from georce.solver import points
from georce.solver.geodesic import pairwise, shooting, tangents
from georce.solver.geodesic.choice import uses_closed_form
from georce.solver.results.statistics import principal_directions
from georce.solver.settings import Extras, Settings
from georce.storage.batches import read_batch
from georce.storage.expectation import expectation_of, open_for
from georce.storage.opening import open_data
from georce.storage.options import ReadOptions
from georce.storage.source import Expectation
from georce.tensors import without_tensor
from georce.threads import without_blas_threads

try:
    from sklearn.base import (
        BaseEstimator,
        ClassifierMixin,
        ClassNamePrefixFeaturesOutMixin,
        ClusterMixin,
        TransformerMixin,
    )
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.utils import check_array, check_random_state, column_or_1d
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "georce's TangentSpace, NearestMean and KMeans need scikit-learn 1.6 or later "
        f"({error}). Install it with: pip install 'georce-fm[sklearn]'"
    ) from None

# The largest dist² between two classes' means, over the temperature, is kept within these. Below
# them probabilities differ only in their last digits, and above them they round to 0 and 1.
CONTRASTS = 1e-3, 25

Method = TypeVar("Method", bound=Callable[..., Any])


def _threaded(method: Method) -> Method:
    """Lets a method use the estimator's `n_jobs`."""

    @wraps(method)
    def with_threads(self: Any, *arguments: Any, **options: Any) -> Any:
        with threads_of(self.n_jobs):
            return method(self, *arguments, **options)

    return cast(Method, with_threads)


class _Estimator(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    space: Space | str
    tol: float
    n_jobs: int | None = None
    _fitted: Space | None = None  # the space, where it depends on the points of the fit

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        return tags

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """With `deep`, also the parameters of a space, such as `space__metric`."""
        nested = self.space.given if deep and isinstance(self.space, Space) else {}
        plain = {key: value for key, value in nested.items() if isinstance(value, str | Real)}
        return super().get_params(deep) | {f"space__{key}": each for key, each in plain.items()}

    def set_params(self, **parameters: Any) -> Self:
        """`space__metric` and its kin make a new space, since others may share the old one."""
        nested = {key: parameters.pop(key) for key in list(parameters) if key.startswith("space__")}
        super().set_params(**parameters)
        if nested:
            changes = {key.removeprefix("space__"): value for key, value in nested.items()}
            self.space = as_space(self.space).changed(**changes)
        return self

    def _validated(self, X: Any, reset: bool) -> Any:
        """A frame stays one, since the names of its columns may say which is which."""
        X = without_tensor(X)
        if isinstance(X, np.ndarray) and as_space(self.space).takes_complex:
            are_real = not reset and len(self._point_shape) == X.ndim == 3  # beside Hermitian ones
            if X.dtype.kind == "c" or are_real:
                X = as_parts(X + 0j)  # scikit-learn takes no complex numbers
        options = {"allow_nd": True, "ensure_all_finite": False, "dtype": [np.float64, np.float32]}
        array = validate_data(self, X, reset=reset, **options)
        return X if hasattr(self, "feature_names_in_") and hasattr(X, "columns") else array

    @_threaded
    def _solve(self, X: Any, weights: Any, **options: Any) -> Result:
        space, result = fitted_mean(X, as_space(self.space), weights, self.tol, None, options)
        self._remember(space)
        return result

    def _remember(self, space: Space) -> None:
        """Where singular rows are points, new ones need not lie in the range of the fit's."""
        self._fitted = space if space.within and not space.takes_singular else None

    @property
    def _space(self) -> Space:
        return self._fitted or as_space(self.space)

    def _keep(self, result: Result) -> np.ndarray:
        """The means of `result`, with a warning unless they can be trusted."""
        means = result.table.column("means") if result.table else np.array([result.mean])
        if not np.isfinite(means).all():
            raise GeorceError(f"{type(self).__name__} found no mean. {result.reason}")
        if result.status != "converged":
            warn(f"{type(self).__name__} is {result.status}. {result.reason}", ConvergenceWarning)
        self.result_, self._point_shape = result, as_parts(means).shape[1:]
        return means

    @property
    def _geometry(self) -> Manifold:
        return self._space.bind(self._point_shape)

    @property
    def _settings(self) -> Settings:
        return pick(Settings, {"tol": self.tol})

    def _points(self, X: Any) -> PointSet:
        return point_set(self._space, read_batch(X, "X", expectation_of(self._space)))

    def _rows(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        geometry, rows = self._points(self._validated(X, reset=False))
        if geometry.coordinates.shape != self._point_shape:
            raise InputError(
                f"The points of X have shape {geometry.coordinates.shape}, but "
                f"{type(self).__name__} was fitted to points of shape {self._point_shape}."
            )
        return rows

    @_threaded
    def _squares(self, means: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """(rows, means), measured in the direction in which the means were."""
        given = self._geometry, as_parts(means).reshape(len(means), -1), rows, self._settings
        return squared_distances(*given, ("the means", "X")).T


class TangentSpace(_Estimator):
    """Maps points to their logarithms at the Fréchet mean, in orthonormal coordinates.

    The length of a row of features is the point's distance from the mean, unless the manifold is
    Finsler. With `n_components`, the features are the scores along that many principal geodesics.

    After `fit`: `mean_`, `result_` and, with `n_components`, `components_` (in the orthonormal
    coordinates), `explained_variance_` and `explained_variance_ratio_`.
    """

    def __init__(
        self,
        space: Space | str,
        n_components: int | None = None,
        *,
        tol: float = 1e-6,
        n_jobs: int | None = None,
    ) -> None:
        self.space, self.n_components, self.tol = space, n_components, tol
        self.n_jobs = n_jobs

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        count = None if self.n_components is None else _count("n_components", self.n_components)
        X = self._validated(X, reset=True)
        weights = _weights(sample_weight, len(X))
        self.mean_ = self._keep(self._solve(X, weights))[0]
        self._n_features_out = count or self._geometry.dim
        self.components_: Any = None
        if count is not None:
            self._analyse(self._logarithms(self._rows(X)), weights, count)
        return self

    def transform(self, X: Any) -> np.ndarray:
        logs = self._logarithms(self._rows(X))
        with without_blas_threads(logs.size):
            return logs if self.components_ is None else logs @ self.components_.T

    def inverse_transform(self, X: Any) -> np.ndarray:
        """The points with these features."""
        check_is_fitted(self)
        features, geometry = check_array(without_tensor(X), dtype=np.float64), self._geometry
        if features.shape[1] != self._n_features_out:
            raise InputError(
                f"X has {features.shape[1]} features, but transform gives {self._n_features_out}."
            )
        logs = features if self.components_ is None else features @ self.components_
        steps = tangents.steps_of(geometry, self._center, logs, bool(geometry.closed_form))
        centers = self._center[None].repeat(len(steps), axis=0)
        ends, known = shooting.shoot(geometry, centers, steps, tangents.HEADROOM * self.tol)
        if not known.all():
            raise not_found(f"the mean and the point with the features of row {known.argmin()}")
        rows = points.encode(geometry, ends).reshape(len(ends), *self._point_shape)
        return as_complex(rows) if geometry.coordinates.is_complex else rows

    @property
    def _center(self) -> np.ndarray:
        return points.decode(self._geometry, as_parts(self.mean_).reshape(1, -1))[0]

    @_threaded
    def _logarithms(self, rows: np.ndarray) -> np.ndarray:
        closed_form = uses_closed_form(self._geometry, self._settings)
        logs = tangents.coordinates(self._geometry, self._center, rows, closed_form, self.tol)
        if (is_lost := np.isnan(logs[:, 0])).any():
            raise not_found(f"the mean and point {is_lost.argmax()} of X")
        return logs

    def _analyse(self, logs: np.ndarray, weights: np.ndarray | None, count: int) -> None:
        if count > min(logs.shape):
            raise InputError(
                f"n_components={count} must be at most the number of points, n_samples="
                f"{len(logs)}, and the manifold's dimension, {logs.shape[1]}."
            )
        weights = np.ones(len(logs)) if weights is None else weights
        with without_blas_threads(logs.size):
            found = principal_directions(logs, weights, count)
        self.components_, self.explained_variance_, self.explained_variance_ratio_ = found


class NearestMean(ClassifierMixin, _Estimator):
    """Gives a point the class whose Fréchet mean is nearest: the minimum distance to mean rule.

    After `fit`: `classes_`, their `means_`, and `result_`, which has a group for each.
    A class whose points all have weight 0 is left out. `temperature_` is 1, unless the
    points' units would make every probability nearly equal, or nearly 0 or 1.
    """

    temperature_ = 1.0

    def __init__(self, space: Space | str, *, tol: float = 1e-6, n_jobs: int | None = None) -> None:
        self.space, self.tol, self.n_jobs = space, tol, n_jobs

    @_threaded
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        if y is None:
            raise InputError("NearestMean requires y to be passed, but the target y is None.")
        X, y = self._validated(X, reset=True), column_or_1d(y, warn=True)
        check_classification_targets(y)
        if len(y) != len(X):
            raise InputError(f"X has {len(X)} points, but y has {len(y)} labels.")
        weights = _weights(sample_weight, len(X))
        self.classes_ = np.unique(y if weights is None else y[weights > 0])
        space, results = as_space(self.space), []
        batch = read_batch(X, "X", expectation_of(space))
        self._remember(space := fitted(space, batch.values.shape[1:], batch.values))
        geometry, rows = point_set(space, batch)
        checked = rows.reshape(len(rows), *geometry.coordinates.shape)
        for label in self.classes_:
            own = None if weights is None else weights[y == label]
            read = partial(open_data, checked[y == label], ReadOptions(missing=()), weights=own)
            if space.takes_singular:  # each class may have a range of its own
                found, source = open_for(space, read)
            else:
                found, source = space, read(Expectation())
                source.checked, source.notes = True, space.notes
            results.append(solve(source, found, self._settings, Extras()))
        self.means_ = self._keep(_as_groups(results, list(map(str, self.classes_))))
        self._n_features_out = len(self.classes_)
        means = as_parts(self.means_).reshape(len(self.means_), -1)
        farthest = self._squares(self.means_, means).max()
        self.temperature_ = float(farthest / np.clip(farthest, *CONTRASTS)) or 1.0
        return self

    def transform(self, X: Any) -> np.ndarray:
        """The distance of each point from each class's mean."""
        return np.sqrt(self._to_means(X))

    def predict(self, X: Any) -> np.ndarray:
        nearest = self._to_means(X).argmin(axis=1)
        return self.classes_[nearest]

    def predict_proba(self, X: Any) -> np.ndarray:
        """The softmax of −dist²/`temperature_`. It ranks the classes, and is not calibrated."""
        squares = self._to_means(X) / self.temperature_
        odds = np.exp(squares.min(axis=1, keepdims=True) - squares)
        return odds / odds.sum(axis=1, keepdims=True)

    def _to_means(self, X: Any) -> np.ndarray:
        rows = self._rows(X)
        return self._squares(self.means_, rows)


class KMeans(ClusterMixin, _Estimator):
    """Centres that locally minimise Σ w min dist², each the Fréchet mean of its cluster.

    It is `frechet_mean(..., clusters=n_clusters)`, and keeps the lowest of `n_init` seedings by
    k-means‖. `init="k-means++"` means that too, and `n_init="auto"` is 1. An array as `init` gives
    the first centres instead. If the points hold fewer distinct ones than `n_clusters`, there is a
    cluster for each, and a warning.

    After `fit`: `cluster_centers_`, `labels_`, `inertia_`, `n_iter_` and `result_`.
    """

    def __init__(
        self,
        space: Space | str,
        n_clusters: int = 8,
        random_state: Any = None,
        *,
        init: Any = None,
        n_init: int | str = 1,
        max_iter: int = 200,
        tol: float = 1e-6,
        n_jobs: int | None = None,
    ) -> None:
        self.space, self.n_clusters, self.random_state = space, n_clusters, random_state
        self.init, self.n_init, self.max_iter, self.tol = init, n_init, max_iter, tol
        self.n_jobs = n_jobs

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        count = _count("n_clusters", self.n_clusters)
        tries = 1 if self.n_init == "auto" else _count("n_init", self.n_init)
        if isinstance(self.init, str) and self.init != "k-means++":
            raise InputError(f"init must be 'k-means++' or the first centres, not {self.init!r}.")
        options = {"clusters": count, "init": None if isinstance(self.init, str) else self.init}
        options["max_rounds"] = _count("max_iter", self.max_iter)
        X = self._validated(X, reset=True)
        weights = _weights(sample_weight, len(X))
        seeds = check_random_state(self.random_state).randint(2**31 - 1, size=tries).tolist()
        results = [
            self._solve(X, weights, seed=seed, **options)
            for seed in (seeds if options["init"] is None else seeds[:1])
        ]
        result = min(results, key=lambda each: np.nan_to_num(each.clusters["variance"], nan=np.inf))
        self.cluster_centers_, self.n_iter_ = self._keep(result), result.rounds
        self._n_features_out = len(self.cluster_centers_)
        if self._n_features_out < count:
            message = f"X holds only {self._n_features_out} distinct points for {count} clusters."
            warn(message, ConvergenceWarning)
        self.labels_, self.inertia_ = self._assigned(X, weights)
        return self

    def transform(self, X: Any) -> np.ndarray:
        """The distance of each point from each centre."""
        rows = self._rows(X)
        return np.sqrt(self._squares(self.cluster_centers_, rows))

    def predict(self, X: Any) -> np.ndarray:
        return self._assigned(X, None)[0]

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """−Σ w min dist², so that higher is better."""
        return -self._assigned(X, sample_weight)[1]

    @_threaded
    def _assigned(self, X: Any, sample_weight: Any) -> tuple[np.ndarray, float]:
        rows, geometry = self._rows(X), self._geometry
        centers = as_parts(self.cluster_centers_).reshape(len(self.cluster_centers_), -1)
        found = pairwise.nearest(geometry, centers, rows, bool(geometry.closed_form), self.tol)
        if not found.is_sure.all():
            raise not_found(f"a centre and point {found.is_sure.argmin()} of X")
        weights = _weights(sample_weight, len(rows))
        return found.center, float(
            found.energy.sum() if weights is None else weights @ found.energy
        )


def _as_groups(results: list[Result], labels: list[str]) -> Result:
    """The worst of them, with all as its groups."""
    names = [each.name for each in fields(Group) if each.name != "label"]
    groups = tuple(
        Group(label=label, **{name: getattr(result, name) for name in names})
        for label, result in zip(labels, results, strict=True)
    )
    worst = int(np.argmax([STATUSES.index(each.status) for each in results]))
    return replace(
        results[worst],
        reason=f"Class {labels[worst]!r}: {results[worst].reason}",
        mean=None,
        variance=None,
        error_estimate=max(each.error_estimate for each in results),
        minimum=max((each.minimum for each in results if each.minimum), key=MINIMA.index),
        n_points=sum(each.n_points for each in results),
        rows_read=sum(each.rows_read for each in results),
        groups=groups,
    )


def _count(name: str, value: Any) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < 1:
        raise InputError(f"{name} must be a whole number from 1, not {value!r}.")
    return int(value)


def _weights(sample_weight: Any, count: int) -> np.ndarray | None:
    if sample_weight is None:
        return None
    weights = check_array(
        without_tensor(sample_weight), ensure_2d=False, dtype=float, input_name="sample_weight"
    )
    if weights.shape != (count,):
        raise InputError(f"X has {count} points, but sample_weight has shape {weights.shape}.")
    if weights.min() < 0:
        raise InputError(f"sample_weight is negative at index {weights.argmin()}.")
    if not weights.any():
        raise InputError("sample_weight is zero for every point.")
    return weights
