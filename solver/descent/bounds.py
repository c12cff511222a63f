"""What comparison theorems say of the Hessian, and so of how far away the minimum can be.

If its eigenvalues are at least `lower`, a point with the gradient g is within |g|/`lower` of the
minimum. The functions take single numbers or arrays of them.
"""

from math import inf, pi, sqrt
from typing import NamedTuple

from georce.geometry.facts import Facts
from georce.solver.records import Numbers, select_last

# A lower bound on the eigenvalues that is smaller than this is true, but too weak to stop on.
USEFUL_BOUND = 0.3
# The same for the convexity of the sums. A sample's falls short of all rows' by less than this.
USEFUL_CONVEXITY = 0.1
# Rough geodesics, good to 3e-3, must not make a row on the rim of a convex ball look inside it.
INSIDE = 1 - 3e-3


class Bounds(NamedTuple):
    """The Hessian's eigenvalues lie between `lower` and `upper` where `useful`."""

    proved: Numbers  # whether no other minimum can be lower than the one nearby
    useful: Numbers
    lower: Numbers
    upper: Numbers

    @classmethod
    def unknown(cls, like: Numbers) -> "Bounds":
        no = like < -inf
        return cls(no, no, 1.0 + no, 1.0 + no)


def is_convex(facts: Facts, reach: Numbers, share: float = 1) -> Numbers:
    """Whether `reach` is within the convexity radius, of which curvature allows only `share`."""
    assert facts.curvature is not None
    positive = max(facts.curvature[1], 0)
    radius = min(facts.injectivity_radius, share * pi / sqrt(positive) if positive else inf)
    return reach < INSIDE * radius / 2


def of_mean(
    facts: Facts, energy: Numbers, reach: Numbers, convexity: Numbers, is_certified: Numbers = False
) -> Bounds:
    """By Hessian comparison: ½dist² has eigenvalues between x cot x and x coth x, x = √|K|·dist.

    It uses x cot x ≥ 1 − x²/(3 − 3x²/π²) and x coth x ≤ 1 + min(x, x²/3). A mean is unique if the
    rows lie within the convexity radius (Afsari, 2011). Farther rows are allowed for as long as
    their average `frechet.convexity` stays positive.
    """
    if facts.curvature is None:
        return Bounds.unknown(reach)
    negative, positive = max(-facts.curvature[0], 0), max(facts.curvature[1], 0)
    is_near, is_bent = is_convex(facts, reach), convexity > USEFUL_CONVEXITY
    lower = 1 - positive * energy / (3 - 3 * positive * reach**2 / pi**2) if positive else 1.0
    is_firm = (is_near | (is_certified & (not positive))) & (lower > USEFUL_BOUND)
    curved = negative * energy if negative else 0.0 * is_near
    return Bounds(
        proved=is_near | is_bent | is_certified | facts.has_one_mean,
        useful=is_firm | is_bent,
        lower=select_last(is_firm, lower + 0.0 * is_near, convexity / 2),
        upper=1 + select_last(curved < 9, curved / 3, curved**0.5),
    )
