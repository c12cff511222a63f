"""The one place that decides how geodesics are found. Only the workload and the device count."""

import numpy as np

from georce.errors import InputError
from georce.geometry.backend import device
from georce.geometry.manifold import Manifold
from georce.solver.geodesic import decoders
from georce.solver.geodesic.compiled import Compiled
from georce.solver.geodesic.condensing import Condensed
from georce.solver.geodesic.eager import Eager
from georce.solver.geodesic.formula import Formula
from georce.solver.geodesic.source import Geodesics, Workload
from georce.solver.settings import Settings
from georce.solver.terms import Terms, Tolerances

# A formula takes about this many times as long in NumPy as compiled. NumPy gets work of up to this
# long: compiling takes some seconds, but only once, and later calls gain from it.
NUMPY_FACTOR, NUMPY_SECONDS = 3, 0.5
# Compiling the kernel takes as long as it saves on curves of about this many numbers at a node.
EAGER_NUMBERS = 2**20


def uses_closed_form(manifold: Manifold, settings: Settings) -> bool:
    if settings.geodesics == "closed_form" and not manifold.closed_form:
        raise InputError(
            "This manifold has no closed-form geodesics. Set geodesics to auto or georce."
        )
    return manifold.closed_form is not None and settings.geodesics != "georce"


def geodesics_for(manifold: Manifold, tolerances: Tolerances, workload: Workload) -> Geodesics:
    given = manifold, tolerances, workload
    if tolerances.closed_form:
        return Formula(*given) if _suits_numpy(manifold, workload) else Compiled(*given)
    is_small = workload.size * manifold.cost.node_size < EAGER_NUMBERS
    is_eager = workload.keeps_curves or is_small or decoders.is_eager(manifold)
    exact = Eager(*given) if is_eager else Compiled(*given)
    return Condensed(*given, exact) if workload.may_condense and device.is_cpu() else exact


def logarithms(
    manifold: Manifold, centers: np.ndarray, rows: np.ndarray, tolerances: Tolerances
) -> Terms:
    """From `rows` (n, width) to `centers`: one point for each row, or one for all."""
    return geodesics_for(manifold, tolerances, Workload(len(rows))).terms(centers, rows)


def _suits_numpy(manifold: Manifold, workload: Workload) -> bool:
    formula = manifold.closed_form
    assert formula is not None
    if not workload.is_sample and device.is_bulk(workload.size * manifold.coordinates.width):
        return False
    if NUMPY_FACTOR * workload.size * formula.seconds < NUMPY_SECONDS:
        return True
    is_quicker = workload.keeps_curves or formula.is_quicker_in_numpy
    return workload.is_one_mean and is_quicker
