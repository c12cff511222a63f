"""All the geodesics from a centre to many rows at once, in two dimensions: a fan of rays.

Each cell of the fan that holds a row gives one of that row's geodesics, a *branch*. Where the two
rays around a promising one have drawn far apart, more are shot between them. Branches are
estimates: they choose where to start, and GEORCE gives the answers.
"""

from dataclasses import dataclass, replace
from math import pi
from typing import NamedTuple

import numpy as np

from georce.geometry.frechet import columns_of
from georce.geometry.manifold import Anchor, Manifold
from georce.geometry.spaces.spheres.sphere import Ellipsoid
from georce.solver import records
from georce.solver.geodesic import decoders, kernel, rays
from georce.solver.geodesic.gauss_newton import embedding_of
from georce.solver.geodesic.mesh import PANEL, Mesh
from georce.solver.geodesic.rays import Estimates, Launch, Sheets

# Steps of the integration double, up to this many a sample, until only this share of rays drift.
MOST_STEPS, STRAYS = 8, 0.1
# The first ray leaves at this angle, which no symmetry lines up with.
FIRST_ANGLE = 0.0137
# A cell that is this many times as wide as long is cut into so many.
WIDE, CUTS = 2, 8
# A Hessian is a difference over this share of the rays' length.
SHIFT = 1e-5
# The length of a first route is that of a polygon of so many sides.
SIDES = 4


class Resolution(NamedTuple):
    rays: int
    samples: int
    drift: float  # the share by which a ray's L may change
    narrowings: int  # how often wide cells are cut


COARSE, FINE = Resolution(32, 10, 3e-2, 1), Resolution(64, 20, 2e-3, 3)


class Branches(NamedTuple):
    """By centre, then by row, and then from the shortest."""

    center: np.ndarray
    row: np.ndarray
    route: np.ndarray  # which starts at the copy of the row that it reaches
    end: np.ndarray  # the position of that copy
    angles: np.ndarray  # of the rays to either side
    sample: np.ndarray  # the last before it
    found: Estimates

    @property
    def is_shortest(self) -> np.ndarray:
        return (np.diff(self.center, prepend=-1) != 0) | (np.diff(self.row, prepend=-1) != 0)

    def near_the_best(self, margin: np.ndarray) -> "Branches":
        """Sorted, without those that are surely longer than another by their centre's `margin`."""
        (energy, error), keys = (
            self.found[:2],
            self.center * (self.row.max(initial=0) + 1) + self.row,
        )
        order = np.lexsort((energy, keys))
        order = order[np.isfinite(energy + error)[order]]
        if len(order):
            is_first = np.diff(keys[order], prepend=-1) != 0
            ceiling = np.minimum.reduceat(np.sqrt(energy + error)[order], np.flatnonzero(is_first))
            ceiling = ceiling[np.cumsum(is_first) - 1] + margin[self.center[order]]
            order = order[(energy - error)[order] <= ceiling**2]
        return records.take(self, order)


def suits(manifold: Manifold) -> bool:
    """A chart of three numbers must be a cone over the surface, as a sphere's is."""
    is_surface = manifold.chart_size == 2 or isinstance(embedding_of(manifold), Ellipsoid)
    is_cheap = manifold.cost.can_compile and not manifold.cost.is_network
    is_smooth = not decoders.kinks_of(manifold)
    return manifold.dim == 2 and is_surface and is_cheap and is_smooth and not manifold.closed_form


def first_lengths(manifold: Manifold, centers: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """About the distances, or more: along the first routes to the rows (centres, n, width)."""
    anchor, point = _ends(manifold, centers, rows)
    corners = manifold.routes.curve(
        anchor, point, np.zeros((1, 1, 1), int), np.linspace(0, 1, SIDES + 1)[:, None]
    )
    x, u = (corners[:, :, 1:] + corners[:, :, :-1]) / 2, np.diff(corners, axis=2)
    nodes = (each.reshape(*x.shape[:2], -1) for each in (x, u))
    values = kernel.derivatives(manifold, records.each(lambda part: part[..., 0], anchor), *nodes)[
        0
    ]
    return np.sqrt(values).reshape(x.shape[1:]).sum(axis=1)


def _ends(manifold: Manifold, centers: np.ndarray, rows: np.ndarray) -> tuple[Anchor, np.ndarray]:
    """With the batch (centres, 1, rows)."""
    columns = np.ascontiguousarray(np.moveaxis(rows, -1, 0), float)[:, :, None]
    return manifold.anchor(columns_of(centers)[..., None, None]), manifold.coordinates.decode(
        columns
    )


@dataclass(frozen=True)
class Fans:
    manifold: Manifold
    centers: np.ndarray
    reach: np.ndarray  # the length of each centre's rays
    resolution: Resolution
    steps: int  # of the integration, for each sample
    branches: Branches

    @classmethod
    def of(
        cls,
        manifold: Manifold,
        centers: np.ndarray,
        rows: np.ndarray,
        reach: np.ndarray,
        margin: np.ndarray,
        resolution: Resolution,
        steps: int = 1,
    ) -> "Fans":
        """With the branches to the rows (centres, n, width) that are within `margin` of the best.

        A row may have none, as where its geodesic runs along a wall.
        """
        angles = FIRST_ANGLE + np.linspace(0, 2 * pi, resolution.rays + 1)
        launch = Launch(
            centers, reach, np.tile(angles, (len(centers), 1)), np.zeros((len(centers), 2))
        )
        while True:
            sheets = Sheets.of(manifold, launch, resolution.samples, steps)
            if steps >= MOST_STEPS or np.mean(sheets.drift > resolution.drift) <= STRAYS:
                break
            steps *= 2
        routes, (anchor, point) = np.array(manifold.routes.copies), _ends(manifold, centers, rows)
        if len(routes) == 1:
            ends = manifold.chart(anchor, point)
        else:
            ends = manifold.routes.curve(anchor, point, routes[None, :, None], np.zeros(1))
        ends = ends.reshape(*ends.shape[:2], -1)
        center, sample, ray, place = sheets.cells(ends)
        (copy, row), end = np.divmod(place, rows.shape[1]), ends[:, center, place]
        around, found = angles[ray[:, None] + [0, 1]], sheets.at(center, sample, ray, end)
        branches = Branches(center, row, routes[copy], end.T, around, sample, found)
        fans = cls(manifold, centers, reach, resolution, steps, branches.near_the_best(margin))
        for _ in range(resolution.narrowings):
            if not (is_wide := fans.branches.found.width > WIDE).any():
                break
            fans = replace(fans, branches=fans._narrowed(is_wide).near_the_best(margin))
        return fans

    def only(self, chosen: np.ndarray) -> "Fans":
        """With some of its branches."""
        return replace(self, branches=records.take(self.branches, chosen))

    def _between(
        self, branches: Branches, cuts: int, shifts: np.ndarray
    ) -> tuple[Sheets, np.ndarray, np.ndarray]:
        """The rays around the branches, with more between, from each of some `shifts`.

        Branches share sheets. Beside these come each one's first sheet, and the sheets' angles.
        """
        keys = branches.center * 8 + branches.angles[:, 0] + 1j * branches.angles[:, 1]
        _, firsts, sheet = np.unique(keys, return_index=True, return_inverse=True)
        center, (low, high) = branches.center[firsts], branches.angles[firsts].T
        launch = Launch(
            self.centers[center], self.reach[center], np.linspace(low, high, cuts + 1).T, low
        )
        launch = records.each(lambda array: array.repeat(len(shifts), axis=0), launch)
        launch = launch._replace(shift=np.tile(shifts, (len(firsts), 1)) * launch.reach[:, None])
        sheets = Sheets.of(self.manifold, launch, self.resolution.samples, self.steps)
        return sheets, sheet * len(shifts), launch.angles

    def _narrowed(self, is_wide: np.ndarray) -> Branches:
        """One that the new rays miss stays, but is no longer taken to be wide."""
        wide = records.take(self.branches, is_wide)
        sheets, sheet, angles = self._between(wide, CUTS, np.zeros((1, 2)))
        order = np.argsort(sheet, kind="stable")
        rank = np.arange(len(order)) - np.searchsorted(sheet[order], sheet[order])
        members = np.full((len(angles), rank.max() + 1), -1)
        members[sheet[order], rank] = order
        ends = np.where(members >= 0, np.moveaxis(wide.end[members], -1, 0), np.nan)
        sheet, sample, ray, place = sheets.cells(ends)
        new = records.take(wide, parent := members[sheet, place])
        around = angles[sheet[:, None], ray[:, None] + [0, 1]]
        new = new._replace(
            angles=around, sample=sample, found=sheets.at(sheet, sample, ray, new.end.T)
        )
        is_kept = ~is_wide
        is_kept[np.delete(np.flatnonzero(is_wide), parent)] = True
        return records.joined([records.take(self.branches, is_kept), new])

    def hessians(self) -> np.ndarray:
        """Of ½dist² in the chart's steps, for each branch: by how V changes as its rays shift."""
        branches = self.branches
        sheets, sheet, _ = self._between(branches, 1, SHIFT * np.eye(2))
        given = np.r_[sheet, sheet + 1], np.tile(branches.sample, 2), 0, np.tile(branches.end.T, 2)
        changes = branches.found.V - sheets.at(*given).V.reshape(2, -1, 2)
        columns = changes.swapaxes(0, 1) / (SHIFT * self.reach[branches.center, None, None])
        return np.nan_to_num(columns + columns.mT, posinf=0, neginf=0) / 2

    def curves(self, branches: Branches, panels: int) -> Mesh:
        """From the rows to the centres, between the rays of each branch."""
        sheets, sheet, _ = self._between(branches, 1, np.zeros((1, 2)))
        samples, (along, across) = sheets.samples, branches.found[3:5]
        times = 1 - (np.arange(panels)[:, None] + PANEL.times).reshape(-1, 1) / panels
        places = times * (last := (branches.sample + along).clip(0, samples))
        before = np.minimum(places.astype(int), samples - 1)
        corners = sheets.corners(sheets.u, sheet, before, np.zeros(1, int))
        u = (corners * rays.weights(places - before, across)).sum(axis=1) * (-last / samples)
        mesh = Mesh.fresh(branches.route, panels, len(u))
        mesh = mesh._replace(u=u.T.reshape(-1, PANEL.size, len(u)).mT)
        return mesh.lengthened(sheets.x[:, sheet, 0, 0].T - branches.end - mesh.chords)
