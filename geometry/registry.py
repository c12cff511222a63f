"""The manifolds by name, and the `Space` that waits for data to learn its dimension."""

from collections.abc import Callable, Mapping
from math import isfinite, prod
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from georce.errors import InputError, suggest
from georce.geometry.coordinates import Faults
from georce.geometry.custom.metrics import custom
from georce.geometry.custom.references import FUNCTION_KEYS
from georce.geometry.custom.user_code import UserFunction
from georce.geometry.manifold import Manifold
from georce.geometry.spaces import (
    euclidean,
    fisher,
    hyperbolic,
    paraboloid,
    rotation,
    spd,
    sphere,
    torus,
)
from georce.geometry.spaces.randers import randers

DEFAULT_SPEED = 1.5
SPD_METRICS = ("affine_invariant", "log_euclidean", "frobenius")
ROLES = {"latlon": ("latitude", "longitude"), "xyzw": tuple("xyzw"), "wxyz": tuple("wxyz")}
ON_SPHERE = ("ambient", "latlon", "stereographic")
ANGLES = ("radians", "degrees")


class Entry(NamedTuple):
    """One kind of manifold. The first of its `coords` is the default."""

    name: str
    build: Callable[..., Manifold]
    metric: str
    example: str
    coords: tuple[str, ...] = ()
    defaults: Mapping[str, Any] = {}

    @property
    def parameters(self) -> str:
        pairs = self.defaults.items()
        return ", ".join(key if value is None else f"{key}: {value}" for key, value in pairs)


# fmt: off
ENTRIES = (
    Entry("euclidean", euclidean.euclidean, "flat", "[1.5, -2, 0]"),
    Entry("sphere", sphere.sphere, "great-circle angle", "[0.6, 0, 0.8]", ON_SPHERE,
          {"normalize": None}),
    Entry("ellipsoid", sphere.ellipsoid, "length on the surface; axes is a list or wgs84",
          "[0.5, 0, 0]", ON_SPHERE, {"axes": None}),
    Entry("torus", torus.torus, "length on a ring in space; (tube angle, ring angle)",
          "[0.3, 2.1]", ANGLES, {"major": 3, "minor": 1}),
    Entry("flat_torus", torus.flat_torus, "flat, each angle modulo a turn", "[3.1, -0.4]", ANGLES),
    Entry("hyperbolic", hyperbolic.hyperbolic, "curvature −1", "[0.2, -0.7]",
          ("poincare", "hyperboloid", "polar")),
    Entry("paraboloid", paraboloid.paraboloid, "length on the graph of |x|²", "[1, 0.5]"),
    Entry("hyperbolic_paraboloid", paraboloid.hyperbolic_paraboloid,
          "length on the graph of x² − y²", "[1, 0.5]"),
    Entry("fisher_gaussian", fisher.fisher_gaussian, "Fisher–Rao on (μ, σ)", "[-1, 0.5]"),
    Entry("fisher_cauchy", fisher.fisher_cauchy, "Fisher–Rao on (μ, σ)", "[-1, 0.5]"),
    Entry("fisher_frechet", fisher.fisher_frechet, "Fisher–Rao on (scale, shape)", "[0.5, 1]"),
    Entry("fisher_pareto", fisher.fisher_pareto, "Fisher–Rao on (shape, scale)", "[0.5, 1]"),
    Entry("spd", spd.spd, "affine_invariant, log_euclidean or frobenius", "[[2, 1], [1, 3]]",
          ("matrix", "upper", "lower"), {"metric": SPD_METRICS[0]}),
    Entry("rotation", rotation.rotation, "rotation angle", "[0, 0, 0.6, 0.8]",
          ("xyzw", "wxyz", "matrix", "rotvec", "euler"),
          dict.fromkeys(("normalize", "sequence", "degrees"))),
    Entry("custom", custom, "your own JAX function", "[1, 0.5]", (),
          dict.fromkeys((*FUNCTION_KEYS, "weights"))),
)
# fmt: on


def catalogue() -> list[Entry]:
    return list(ENTRIES)


class Space:
    """A manifold with its parameters and coordinates. `georce.manifold` makes one."""

    def __init__(self, name: str, parameters: dict[str, Any]) -> None:
        entry = _entry(name)
        _refuse_unknown(
            f"manifold {name}", parameters, [*entry.defaults, "wind", "direction", "coords"]
        )
        given = {key: value for key, value in parameters.items() if value is not None}
        self.name = name
        self.coords: str | None = given.get("coords", next(iter(entry.coords), None))
        if self.coords is not None:
            _choose("coords", self.coords, entry.coords)
        self.roles = ROLES.get(self.coords or "")
        self.direction = _choose(
            "direction", given.get("direction", "forward"), ("forward", "backward")
        )
        self._parameters = {key: given.get(key, value) for key, value in entry.defaults.items()}
        self._functions: dict[str, UserFunction] = {}
        self._speed: float | None = None
        self._bound: dict[tuple[tuple[int, ...], str], Manifold] = {}
        if name == "custom":
            self._load_custom()
        else:
            self._parameters = {key: _parameter(key, v) for key, v in self._parameters.items()}
        if "wind" in given:
            self._load_wind(given["wind"])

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
        _refuse_unknown("manifold.wind", wind, ["field", "speed"])
        if "finsler" in self._functions:
            raise InputError("A wind needs a Riemannian manifold. Put it inside the Finsler norm.")
        self._speed = _positive("wind.speed", wind.get("speed", DEFAULT_SPEED))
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
        else:
            coords = {"coords": self.coords} if self.coords else {}
            geometry = _entry(self.name).build(shape, **coords, **self._parameters)
        if self._speed is None:
            return geometry
        return randers(geometry, self._functions.get("wind"), self._speed, forward, precision)

    def check(self, points: np.ndarray) -> Faults:
        """Which of some finite points, of shape (n, *point_shape), cannot be used, and why."""
        geometry = self.bind(points.shape[1:])
        rows = points.reshape(len(points), prod(points.shape[1:]))
        return geometry.faults(rows) if len(rows) else []

    def identity(self) -> dict[str, Any]:
        """Everything that defines the space, as JSON. Code appears as a digest."""
        identity = {"name": self.name, "coords": self.coords, **self._parameters}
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


def _refuse_unknown(where: str, given: Mapping[str, Any], known: list[str]) -> None:
    for key in given:
        if key not in known:
            raise InputError(f"Unknown key {key!r} for {where}. {suggest(str(key), known)}")


def _choose(key: str, value: Any, choices: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"manifold.{key} cannot be {value!r}. {suggest(str(value), choices)}")
    return value


def _positive(key: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not isfinite(value) or value <= 0:
        raise InputError(f"manifold.{key} must be a positive number, not {value!r}.")
    return float(value)


def _parameter(key: str, value: Any) -> Any:
    if value is None:
        return None
    if key in ("normalize", "degrees"):
        if not isinstance(value, bool | np.bool_):
            raise InputError(f"manifold.{key} must be true or false, not {value!r}.")
        return bool(value) or None
    if key == "sequence":
        return str(value)
    if key == "metric":
        return _choose(key, value, SPD_METRICS)
    if key != "axes":
        return _positive(key, value)
    if isinstance(value, list | tuple | np.ndarray):
        return [_positive(key, each) for each in value]
    return _choose(key, str(value).lower(), ("wgs84",))
