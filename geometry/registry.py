"""The `Space` of a manifold's name and parameters, which learns its dimension from the data."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import copy
from functools import partial
from math import prod
from typing import Any, NamedTuple

import numpy as np

from georce.errors import InputError, suggest
from georce.geometry import misreadings
from georce.geometry import parameters as checks
from georce.geometry.coordinates import Faults
from georce.geometry.custom.kinds import custom
from georce.geometry.custom.references import FUNCTION_KEYS
from georce.geometry.custom.user_code import UserFunction
from georce.geometry.entries import ENTRIES, SPD_METRICS, Entry
from georce.geometry.facts import NEEDS_JAX
from georce.geometry.manifold import Manifold
from georce.geometry.shapes import columns
from georce.geometry.spaces.composite.product import product
from georce.geometry.spaces.composite.randers import randers
from georce.geometry.spaces.matrices import spd
from georce.geometry.spaces.matrices.common_range import ROW_MARGIN, CommonRange, common_range
from georce.geometry.spaces.matrices.coordinates import REMEDY
from georce.geometry.spaces.rotations import crystal

DEFAULT_SPEED = 1.5
# The coordinates that are known by their columns' names.
ROLES = {
    "latlon": ("latitude", "longitude"),
    "xyzw": tuple("xyzw"),
    "wxyz": tuple("wxyz"),
}
# Others whose order matters, by their coords or their manifold.
MEANINGS = {
    "upper": ("xx", "xy", "xz", "yy", "yz", "zz"),
    "lower": ("xx", "xy", "yy", "xz", "yz", "zz"),
    "hyperboloid": ("time",),
    "polar": ("distance", "angle"),
    "torus": ("tube angle", "ring angle"),
    "fisher_gaussian": ("location", "scale"),
    "fisher_cauchy": ("location", "scale"),
    "fisher_frechet": ("scale", "shape"),
    "fisher_pareto": ("shape", "scale"),
    "fisher_gamma": ("shape", "rate"),
}
# What turns each parameter's value into its plain form. Any other is a positive number.
CHECKS: dict[str, Callable[[str, Any], Any]] = {
    **dict.fromkeys(("normalize", "degrees", "reflections"), checks.switch),
    **dict.fromkeys(("dimensions", "rank"), checks.count),
    "axes": checks.axes,
    "curvature": checks.curvature,
    "metric": partial(checks.choose, choices=SPD_METRICS),
    "sequence": lambda _, value: str(value),
    "symmetry": crystal.symbol_of,
}


def catalogue() -> list[Entry]:
    return list(ENTRIES)


class Factor(NamedTuple):
    """A part of a product. Without `columns` it takes those that the others leave."""

    space: "Space"
    columns: int | None
    scale: float

    def identity(self) -> dict[str, Any]:
        given = self.space.identity() | {"columns": self.columns, "scale": self.scale}
        return {key: value for key, value in given.items() if value is not None}


class Space:
    """A manifold with its parameters and coordinates. `georce.manifold` makes one."""

    within: CommonRange | None = None  # of the covariances that it is fitted to

    def __init__(self, name: str, parameters: dict[str, Any]) -> None:
        entry = _entry(name)
        checks.refuse_unknown(
            f"manifold {name}", parameters, [*entry.defaults, "wind", "direction", "coords"]
        )
        given = {key: value for key, value in parameters.items() if value is not None}
        self.name = name
        self.coords: str | None = given.get("coords", next(iter(entry.coords), None))
        if self.coords is not None:
            checks.choose("coords", self.coords, entry.coords)
        self.roles = ROLES.get(self.coords or "")
        self.meanings = self.roles or MEANINGS.get(self.coords or "", MEANINGS.get(name, ()))
        if name == "pose" and self.roles:
            self.meanings = (*"xyz", *(f"q{part}" for part in self.roles))
            self.roles = None
        self.factors: tuple[Factor, ...] = ()
        self.direction = checks.choose(
            "direction", given.get("direction", "forward"), ("forward", "backward")
        )
        self._parameters = {key: given.get(key, value) for key, value in entry.defaults.items()}
        self._functions: dict[str, UserFunction] = {}
        self._speed: float | None = None
        self._bound: dict[tuple[tuple[int, ...], str], Manifold] = {}
        if name == "custom":
            self._load_custom()
        elif name == "product":
            self.factors = _factors(self._parameters.pop("factors"))
        else:
            self._parameters = {
                key: None if value is None else CHECKS.get(key, checks.positive)(key, value)
                for key, value in self._parameters.items()
            }
        # For the readers. A planar landmark may be written x + iy.
        self.takes_complex = name == "shape" or (name, self.coords) == ("spd", "matrix")
        self.symmetry: str = self._parameters.get("symmetry") or ""
        self.may_hide_misreading = misreadings.may_hide(self)
        if "wind" in given:
            self._load_wind(given["wind"])

    @property
    def entry(self) -> Entry:
        return _entry(self.name)

    def _load_custom(self) -> None:
        parameters, self._parameters = self._parameters, {}
        kinds = [key for key in FUNCTION_KEYS if parameters[key] is not None]
        if len(kinds) != 1:
            raise InputError(
                "A custom manifold takes exactly one of metric, embedding and finsler."
            )
        self._functions[kinds[0]] = UserFunction(
            kinds[0], parameters[kinds[0]], parameters["weights"]
        )

    def _load_wind(self, wind: Any) -> None:
        if not isinstance(wind, Mapping):
            raise InputError("manifold.wind must be a mapping, such as {field: paper, speed: 1.5}.")
        checks.refuse_unknown("manifold.wind", wind, ["field", "speed"])
        if "finsler" in self._functions:
            raise InputError("A wind needs a Riemannian manifold. Put it inside the Finsler norm.")
        self._speed = checks.positive("wind.speed", wind.get("speed", DEFAULT_SPEED))
        if wind.get("field", "paper") != "paper":
            self._functions["wind"] = UserFunction("wind.field", wind["field"])

    def bind(self, point_shape: tuple[int, ...], precision: str = "float64") -> Manifold:
        """The geometry of points of this shape. Custom functions are traced in `precision`."""
        key = (tuple(point_shape), precision)
        if key not in self._bound:
            self._bound[key] = self._build(*key)
        return self._bound[key]

    def _build(self, shape: tuple[int, ...], precision: str) -> Manifold:
        forward = self.direction == "forward"
        if self.name == "custom":
            kind = next(iter(self._functions))
            geometry = custom(shape, kind, self._functions[kind], forward, precision)
        elif self.factors:
            geometry = _product(shape, self.factors, precision)
        else:
            coords = {"coords": self.coords} if self.coords else {}
            within = {"within": self.within} if self.within else {}
            geometry = self.entry.build(shape, **coords, **self._parameters, **within)
        if self._speed is None:
            return geometry
        return randers(geometry, self._functions.get("wind"), self._speed, forward, precision)

    @property
    def may_fit(self) -> bool:
        """Whether `fitted_to` could change anything."""
        return self.name == "spd" and self._speed is None and self.within is None

    @property
    def takes_singular(self) -> bool:
        return self.parameter("metric") in spd.TAKE_SINGULAR

    def fitted_to(self, points: np.ndarray) -> "Space":
        """For finite covariances (n, *shape) that lack directions, the space of their range."""
        if not self.may_fit:
            return self
        self.bind(points.shape[1:])  # refuses a wrong shape
        is_isometric = self.parameter("metric") != "affine_invariant"
        with np.errstate(all="ignore"):
            within = len(points) and common_range(spd.as_written(points, self.coords), is_isometric)
        if not within:
            return self
        fitted = copy(self)
        fitted.within = within
        return fitted

    def holds(self, points: np.ndarray) -> bool:
        """Whether all finite points lie in the range that the space is fitted to."""
        assert self.within is not None
        is_outside = self._outside(points) > ROW_MARGIN * self.within.noise
        return bool(self.within.lacking) and not is_outside.any()

    def step_faults(self, points: np.ndarray, tangents: np.ndarray) -> Faults:
        """Which tangent vectors leave the range that the space is fitted to."""
        if not (self.within and self.within.lacking):
            return []
        # One of the two may be the rounding that is left when they cancel.
        outside = np.minimum(self._outside(points + tangents), self._outside(points - tangents))
        return [(outside > self.within.slack, f"moves in a direction that a lacks. {REMEDY}")]

    def _outside(self, points: np.ndarray) -> np.ndarray:
        assert self.within is not None
        return self.within.parts(spd.as_written(points, self.coords))[1]

    @property
    def notes(self) -> list[str]:
        """What the fit has decided."""
        if not (self.within and (lacking := self.within.lacking)):
            return []
        same = "the same direction" if lacking == 1 else f"the same {lacking} directions"
        return [
            f"The matrices all lack {same}, as after an average reference or ICA. They are "
            f"averaged in their common range, so the mean has rank {self.within.rank} too."
        ]

    def changed(self, **changes: Any) -> "Space":
        """The same manifold with other values for some of its parameters."""
        given = self.given
        is_same = all(key in given and given[key] is value for key, value in changes.items())
        return self if is_same else Space(self.name, given | changes)

    @property
    def given(self) -> dict[str, Any]:
        """The parameters from which `manifold` makes this space again."""
        given = {"coords": self.coords, "direction": self.direction, **self._parameters}
        for key, each in self._functions.items():
            given |= {} if key == "wind" else {key: each.function, "weights": each.weights}
        if self.factors:
            given["factors"] = [
                {"name": each.space.name, "columns": each.columns, "scale": each.scale}
                | each.space.given
                for each in self.factors
            ]
        if self._speed is not None:
            field = self._functions["wind"].function if "wind" in self._functions else "paper"
            given["wind"] = {"field": field, "speed": self._speed}
        return given

    def point_shape(self, *shapes: tuple[int, ...]) -> tuple[int, ...]:
        """The trailing axes that are one point, in arrays of these shapes with any batch before."""
        are_matrices = all(
            len(each) > 1 and self.entry.is_matrix(self, each[-2:]) for each in shapes
        )
        return shapes[0][-2 if are_matrices else -1 :]

    def point_axes(self, shape: tuple[int, ...]) -> int:
        """How many they are in a grid of points, where a number or an angle needs no axis."""
        return 0 if self.name in ("euclidean", "flat_torus") else len(self.point_shape(shape)) or 1

    def check(self, points: np.ndarray) -> Faults:
        """Which of some finite points, of shape (n, *point_shape), cannot be used, and why."""
        geometry = self.bind(points.shape[1:])
        rows = points.reshape(len(points), prod(points.shape[1:]))
        return geometry.faults(rows) if len(rows) else []

    def misreading(self, rows: np.ndarray, names: Sequence[str]) -> str | None:
        """How finite `rows` (n, width) with these column names seem to be meant instead."""
        return misreadings.explain(self, rows, names)

    def parameter(self, key: str) -> Any:
        """The value of one of the manifold's parameters; None if it is not set."""
        return self._parameters.get(key)

    def functions(self) -> dict[str, UserFunction]:
        """The user's code by its key, which for a factor's starts with that factor's place."""
        found = dict(self._functions)
        for place, factor in enumerate(self.factors):
            found |= {f"{place}.{key}": each for key, each in factor.space.functions().items()}
        return found

    def identity(self) -> dict[str, Any]:
        """Everything that defines the space, as JSON. Code appears as a digest."""
        identity = {"name": self.name, "coords": self.coords, **self._parameters}
        if self.factors:
            identity["factors"] = [each.identity() for each in self.factors]
        identity |= {f"{key} code": each.digest() for key, each in self._functions.items()}
        if self._speed is not None:
            identity["wind speed"] = self._speed
        if self._speed is not None or "finsler" in self._functions:
            identity["direction"] = self.direction
        return identity

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_bound": {}}

    def __repr__(self) -> str:
        shown = ", ".join(f"{key}={value!r}" for key, value in self.identity().items() if value)
        return f"Space({shown})"


def manifold(name: str, **parameters: Any) -> Space:
    """The manifold called `name`, such as `manifold("sphere", coords="latlon")`.

    Its dimension comes from the points that it is used with. Any Riemannian manifold takes
    `wind={"field": ..., "speed": ...}`, and any Finsler one `direction`. docs/geometries.md lists
    the names and their parameters.
    """
    return Space(name, parameters)


def _entry(name: str) -> Entry:
    entries = {entry.name: entry for entry in ENTRIES}
    if str(name).lower() in ("wgs84", "earth"):
        raise InputError(
            f"There is no manifold {name!r}. The Earth is the manifold ellipsoid, "
            "with axes: wgs84 and coords: latlon."
        )
    if not isinstance(name, str) or name not in entries:
        raise InputError(f"There is no manifold {name!r}. {suggest(str(name), entries)}")
    return entries[name]


def _factors(sections: Any) -> tuple[Factor, ...]:
    is_list = isinstance(sections, list | tuple) and len(sections) > 0
    if not is_list or not all(isinstance(each, Mapping) and "name" in each for each in sections):
        raise InputError(
            "manifold.factors must be a list of manifolds, each with its name and its number of "
            "columns, such as [{name: sphere, columns: 3}, {name: euclidean, columns: 1}]."
        )
    factors = []
    for number, section in enumerate(sections, 1):
        rest = dict(section)
        name, columns, scale = rest.pop("name"), rest.pop("columns", None), rest.pop("scale", 1)
        with _in_factor(number, name):
            if rest.get("wind") is not None or rest.get("finsler") is not None:
                raise InputError("It must be Riemannian. A wind goes on the product itself.")
            columns = None if columns is None else checks.count("columns", columns)
            factors.append(Factor(Space(name, rest), columns, checks.positive("scale", scale)))
    if sum(each.columns is None for each in factors) > 1:
        raise InputError("In manifold.factors, all factors but one need their number of columns.")
    return tuple(factors)


def _product(shape: tuple[int, ...], factors: tuple[Factor, ...], precision: str) -> Manifold:
    given = sum(each.columns or 0 for each in factors)
    is_open = any(each.columns is None for each in factors)
    width = columns(shape, "this product", given + is_open, None if is_open else given)
    geometries, labels, start = [], [], 0
    for number, factor in enumerate(factors, 1):
        count, name = factor.columns or width - given, factor.space.name
        with _in_factor(number, name):
            geometries.append(factor.space.bind((count,), precision))
            if not geometries[-1].cost.can_compile:
                raise InputError(f"A product {NEEDS_JAX}")
        place = f"columns {start + 1} to {start + count}" if count > 1 else f"column {start + 1}"
        labels.append(f"a factor {number} ({name}, {place})")
        start += count
    return product(shape, geometries, [each.scale for each in factors], labels)


@contextmanager
def _in_factor(number: int, name: Any) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"Factor {number} ({name}) of the product: {error}") from None
