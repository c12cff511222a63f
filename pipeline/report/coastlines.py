"""The Earth's coastlines, from Natural Earth at 1:50 million (public domain).

`coastlines.npz` holds its `ne_50m_coastline`, thinned by Douglas and Peucker's method to 0.03°:
`steps` from each point to the next in hundredths of a degree, and the `counts` of each line.
"""

from functools import cache
from pathlib import Path

import numpy as np

from georce.geometry.spaces.spheres.sphere import WGS84
from georce.pipeline.report.scene import Scene

CREDIT = "Coastlines: Natural Earth."
STEPS_A_DEGREE = 100
# On a map narrower than this many degrees, the lines' error of 3 km would put a port out at sea.
NARROWEST_DEGREES = 2.0
# Columns of directions in the sky and in rocks, which are also read as latitude and longitude.
_NOT_PLACES = {"ra", "dec", "declination", "inclination", "plunge", "dip", "elevation", "azimuth"}


def is_on_earth(scene: Scene) -> bool:
    """Whether the points are places: latitudes and longitudes, or points of the Earth's shape."""
    result = scene.result
    if result.manifold == "ellipsoid":
        axes = getattr(scene.geometry.coordinates, "axes", None)
        # Any of the Earth's reference ellipsoids, in metres.
        return axes is not None and bool(np.allclose(axes, WGS84, rtol=0.01))
    names = {name.lower() for name in result.columns or ()}
    return result.coords == "latlon" and names.isdisjoint(_NOT_PLACES)


@cache
def coastlines() -> np.ndarray:
    """Latitudes and longitudes along all the lines, with a row of NaN between two lines."""
    with np.load(Path(__file__).with_suffix(".npz")) as stored:
        places = stored["steps"].cumsum(axis=1).T / STEPS_A_DEGREE
        return np.insert(places, stored["counts"].cumsum()[:-1], np.nan, axis=0)
