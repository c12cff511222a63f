"""The manifold of a user's function, whichever kind it is."""

from math import prod

from georce.errors import InputError
from georce.geometry import shapes
from georce.geometry.coordinates import Coordinates
from georce.geometry.custom.embeddings import from_function
from georce.geometry.custom.metrics import Custom, FromFinsler, FromMetric
from georce.geometry.custom.program import trace
from georce.geometry.custom.user_code import UserFunction
from georce.geometry.manifold import Manifold


def custom(
    shape: tuple[int, ...], kind: str, function: UserFunction, forward: bool, precision: str
) -> Manifold:
    dim = shapes.columns(shape, "a custom manifold", 1)
    coordinates = Coordinates(shape)
    if function.is_torch:
        from georce.geometry.custom.pytorch.trial import from_module

        made: Custom = from_module(function.function, coordinates, dim)
    elif kind == "embedding":
        made = from_function(coordinates, dim, function, precision)
    elif kind == "metric":
        made = FromMetric(coordinates, dim, trace(function, dim, 1, precision))
    else:
        made = FromFinsler(coordinates, dim, trace(function, dim, 2, precision), forward)
    found = made.program.shape
    fits, wanted = {
        "metric": (found == (dim, dim), f"its {dim}×{dim} matrix"),
        "embedding": (prod(found) >= dim, f"a vector of at least {dim} numbers"),
        "finsler": (found == (), "one number"),
    }[kind]
    if not fits:
        raise InputError(
            f"The {function.label} returned shape {found} for a point of {dim} coordinates, "
            f"but must return {wanted}."
        )
    return made
