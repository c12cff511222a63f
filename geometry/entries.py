"""The table of manifolds: the name, parameters, coordinates and sampler of each."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from georce.geometry import sampling
from georce.geometry.custom.kinds import custom
from georce.geometry.custom.references import FUNCTION_KEYS
from georce.geometry.manifold import Manifold
from georce.geometry.spaces import euclidean, hyperbolic, paraboloid, torus
from georce.geometry.spaces.composite import pose
from georce.geometry.spaces.composite.product import product
from georce.geometry.spaces.distributions import fisher, fisher_gamma, simplex
from georce.geometry.spaces.matrices import spd
from georce.geometry.spaces.quotients import grassmann, shape
from georce.geometry.spaces.rotations import crystal
from georce.geometry.spaces.spheres import projective, sphere

Space = Any  # `registry.py` imports this module
SPD_METRICS = tuple(spd.METRICS)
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
    sampler: sampling.Sampler = sampling.Sampler()
    # Whether the last two axes of an array, with these sides, are one point.
    is_matrix: Callable[[Space, tuple[int, ...]], bool] = lambda *_: False

    @property
    def parameters(self) -> str:
        pairs = self.defaults.items()
        return ", ".join(key if value is None else f"{key}: {value}" for key, value in pairs)


def _is_square(space: Space, sides: tuple[int, ...]) -> bool:
    return space.coords == "matrix" and sides[0] == sides[1]


def _has_sides(*allowed: tuple[int, int]) -> Callable[[Space, tuple[int, ...]], bool]:
    return lambda space, sides: space.coords == "matrix" and sides in allowed


def _has_columns(key: str) -> Callable[[Space, tuple[int, ...]], bool]:
    return lambda space, sides: space.parameter(key) in (None, sides[1])


def _fisher(name: str, build: Callable[..., Manifold], on: str, example: str) -> Entry:
    return Entry(
        f"fisher_{name}", build, f"Fisher–Rao on {on}", example, sampler=sampling.DISTRIBUTIONS
    )


# fmt: off
ENTRIES = (
    Entry("euclidean", euclidean.euclidean, "flat", "[1.5, -2, 0]"),
    Entry("sphere", sphere.sphere, "great-circle angle", "[0.6, 0, 0.8]", ON_SPHERE,
          {"normalize": None}),
    Entry("projective", projective.projective, "acute angle between axes", "[0.6, 0, 0.8]", (),
          {"normalize": None}, sampling.AXES),
    Entry("ellipsoid", sphere.ellipsoid, "length on the surface; axes is a list or wgs84",
          "[0.5, 0, 0]", ON_SPHERE, {"axes": None}, sampling.ELLIPSOID),
    Entry("torus", torus.torus, "length on a ring in space; (tube angle, ring angle)",
          "[0.3, 2.1]", ANGLES, {"major": 3, "minor": 1}),
    Entry("flat_torus", torus.flat_torus, "flat, each angle modulo a turn", "[3.1, -0.4]", ANGLES),
    Entry("hyperbolic", hyperbolic.hyperbolic, "constant curvature, −1 by default", "[0.2, -0.7]",
          ("poincare", "hyperboloid", "polar"), {"curvature": None}, sampling.HYPERBOLIC),
    Entry("paraboloid", paraboloid.paraboloid, "length on the graph of |x|²", "[1, 0.5]"),
    Entry("hyperbolic_paraboloid", paraboloid.hyperbolic_paraboloid,
          "length on the graph of x² − y²", "[1, 0.5]"),
    _fisher("gaussian", fisher.fisher_gaussian, "(μ, σ)", "[-1, 0.5]"),
    _fisher("cauchy", fisher.fisher_cauchy, "(μ, σ)", "[-1, 0.5]"),
    _fisher("frechet", fisher.fisher_frechet, "(scale, shape)", "[0.5, 1]"),
    _fisher("pareto", fisher.fisher_pareto, "(shape, scale)", "[0.5, 1]"),
    _fisher("gamma", fisher_gamma.fisher_gamma, "(shape, rate)", "[2, 0.5]"),
    _fisher("dirichlet", fisher_gamma.fisher_dirichlet,
            "concentrations; two are a beta distribution", "[2, 5]"),
    Entry("simplex", simplex.simplex, "Fisher–Rao on shares", "[0.2, 0, 0.8]", (),
          {"normalize": None}, sampling.SIMPLEX),
    Entry("spd", spd.spd, ", ".join(SPD_METRICS), "[[2, 1], [1, 3]]",
          ("matrix", "upper", "lower"), {"metric": SPD_METRICS[0]}, sampling.SPD, _is_square),
    Entry("rotation", crystal.rotation, "rotation angle", "[0, 0, 0.6, 0.8]",
          ("xyzw", "wxyz", "matrix", "rotvec", "euler"),
          dict.fromkeys(("normalize", "sequence", "degrees", "symmetry")),
          sampling.ROTATION, _has_sides((3, 3))),
    Entry("pose", pose.pose, "rotation angle and translation / length", "[1, 2, 3, 0, 0, 0.6, 0.8]",
          ("xyzw", "wxyz", "matrix"), {"length": 1, "normalize": None},
          sampling.POSE, _has_sides((3, 4), (4, 4))),
    Entry("shape", shape.shape, "Kendall's, between k×m landmarks", "[[0, 0], [1, 0], [0, 2]]", (),
          dict.fromkeys(("reflections", "dimensions")), sampling.FRAMES,
          _has_columns("dimensions")),
    Entry("grassmann", grassmann.grassmann, "principal angles between n×p bases",
          "[[1, 0], [0, 1], [1, 1]]", (), {"rank": None}, sampling.FRAMES, _has_columns("rank")),
    Entry("product", product, "factors side by side: [{name, columns, scale}]", "[1.5, 0.6, 0.8]",
          (), {"factors": None}, sampling.PRODUCT),
    Entry("custom", custom, "your own function or decoder", "[1, 0.5]", (),
          dict.fromkeys((*FUNCTION_KEYS, "weights"))),
)
# fmt: on
