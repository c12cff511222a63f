"""Fréchet means of millions of points on any Riemannian or Finsler manifold.

Names load on first use, so that importing the package costs nothing.
"""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from georce.application import apply
    from georce.batches import batch_mean
    from georce.curves import distance, exp, geodesic, log
    from georce.errors import GeorceError, InputError
    from georce.estimators import KMeans as KMeans
    from georce.estimators import NearestMean as NearestMean
    from georce.estimators import TangentSpace as TangentSpace
    from georce.geometry.registry import manifold
    from georce.means import frechet_mean, pga
    from georce.pipeline.result import Result
    from georce.point_sets import pairwise_distances
    from georce.runs import resume, run

__version__ = "0.1.0"

__all__ = [
    "GeorceError",
    "InputError",
    "Result",
    "apply",
    "batch_mean",
    "distance",
    "exp",
    "frechet_mean",
    "geodesic",
    "log",
    "manifold",
    "pairwise_distances",
    "pga",
    "resume",
    "run",
]

# They need scikit-learn, an extra, so `from georce import *` leaves them out.
_ESTIMATORS = ("KMeans", "NearestMean", "TangentSpace")

_HOMES = {
    "georce.application": ("apply",),
    "georce.batches": ("batch_mean",),
    "georce.curves": ("distance", "exp", "geodesic", "log"),
    "georce.errors": ("GeorceError", "InputError"),
    "georce.estimators": _ESTIMATORS,
    "georce.geometry.registry": ("manifold",),
    "georce.means": ("frechet_mean", "pga"),
    "georce.pipeline.result": ("Result",),
    "georce.point_sets": ("pairwise_distances",),
    "georce.runs": ("resume", "run"),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return globals().setdefault(name, getattr(import_module(module), name))
    raise AttributeError(f"module 'georce' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *_ESTIMATORS] if find_spec("sklearn") else __all__)
