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
# A length along a first route may be too short by the first factor, so rays run that much farther.
# A branch that is longer by the second is of no use, as is a loop to a row on the centre.
BEYOND, DETOUR = 1.05, 2
# The first ray leaves at this angle, which no symmetry lines up with.
FIRST_ANGLE = 0.0137
# A cell that is this many times as wide as long gives a poor estimate. From the second, it does not
# even tell which rows lie between its rays.
WIDE, APART = 2, 4
# Such rays get so many gaps between them, unless a fan has more than so many pairs: it is chaotic.
CUTS, MOST_CUT = 6, 128
# A Hessian is a difference over this share of the rays' length.
SHIFT = 1e-5
# The length of a first route is that of a polygon of so many sides.
SIDES = 4


class Resolution(NamedTuple):
    rays: int
    samples: int
    drift: float  # the share by which a ray's L may change
    narrowings: int  # how often wide cells are cut


COARSE, FINE = Resolution(32, 10, 1e-2, 1), Resolution(64, 20, 2e-3, 4)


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

    def ceilings(self, shape: tuple[int, ...], errors: int = 1) -> np.ndarray:
        """For each centre and row, the length of its shortest branch with so many errors added."""
        energies = np.full(shape, np.inf)
        np.fmin.at(energies, (self.center, self.row), self.found.energy + errors * self.found.error)
        return np.sqrt(energies.clip(0))

    def below(self, ceilings: np.ndarray) -> "Branches":
        """Those that may be no longer, in order."""
        energy, error = self.found[:2]
        order = np.lexsort((energy, self.center * ceilings.shape[1] + self.row))
        is_below = (energy - error <= np.square(ceilings[self.center, self.row])) & (error < np.inf)
        return records.take(self, order[is_below[order]])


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
    anchor = records.each(lambda part: part[..., 0], anchor)
    values = kernel.derivatives(manifold, anchor, *nodes)[0]
    return np.sqrt(values).reshape(x.shape[1:]).sum(axis=1)


def _ends(manifold: Manifold, centers: np.ndarray, rows: np.ndarray) -> tuple[Anchor, np.ndarray]:
    """With the batch (centres, 1, rows)."""
    columns = np.ascontiguousarray(np.moveaxis(rows, -1, 0), float)[:, :, None]
    return manifold.anchor(columns_of(centers)[..., None, None]), manifold.coordinates.decode(
        columns
    )


def _copies(
    manifold: Manifold, centers: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The routes that start apart, and their starts: (chart size, centres, routes × rows + 1).

    The last is NaN, which lies in no cell.
    """
    routes, (anchor, point) = np.array(manifold.routes.copies), _ends(manifold, centers, rows)
    if len(routes) == 1:
        ends = manifold.chart(anchor, point)
    else:
        ends = manifold.routes.curve(anchor, point, routes[None, :, None], np.zeros(1))
    ends = ends.reshape(*ends.shape[:2], -1)
    return routes, np.concatenate([ends, np.nan * ends[..., :1]], axis=2)


class _Level(NamedTuple):
    """Sheets of rays, and the copies of rows that are looked for in each."""

    owner: np.ndarray  # each sheet's centre
    angles: np.ndarray  # (sheets, rays)
    places: np.ndarray  # (sheets, slots), among the `_copies`; −1 fills the slots that are spare

    @classmethod
    def whole(cls, count: int, rays: int, copies: int) -> "_Level":
        angles = FIRST_ANGLE + np.linspace(0, 2 * pi, rays + 1)
        each = (np.tile(array, (count, 1)) for array in (angles, np.arange(copies - 1)))
        return cls(np.arange(count), *each)

    def launch(self, centers: np.ndarray, reach: np.ndarray) -> Launch:
        owner = self.owner
        return Launch(centers[owner], reach[owner], self.angles, np.zeros((len(owner), 2)))

    def beyond(self, parting: np.ndarray, distances: np.ndarray) -> np.ndarray:
        """(sheets, strips, slots): rays that have parted can have any farther row between them."""
        far = distances[self.owner[:, None], self.places % distances.shape[1]]
        return parting[..., None] <= np.where(self.places < 0, -1, far)[:, None]

    def rows_of(self, is_asked: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """(centres, rows): those that are asked for in any strip."""
        (sheet, slot), found = np.nonzero(is_asked.any(axis=1)), np.zeros(shape, bool)
        found[self.owner[sheet], self.places[sheet, slot] % shape[1]] = True
        return found

    def narrowed(self, is_asked: np.ndarray) -> "_Level":
        """A sheet for each strip between two rays in which rows are asked for."""
        sheet, strip = np.nonzero(is_asked.any(axis=2))
        chosen, edges = is_asked[sheet, strip], self.angles[sheet, [strip, strip + 1]]
        order = np.argsort(~chosen, axis=1, kind="stable")[:, : chosen.sum(axis=1).max()]
        places = np.take_along_axis(np.where(chosen, self.places[sheet], -1), order, axis=1)
        return _Level(self.owner[sheet], np.linspace(edges[0], edges[1], CUTS + 1).T, places)


def _steady(
    manifold: Manifold, launch: Launch, resolution: Resolution, steps: int
) -> tuple[Sheets, int]:
    """With enough steps for each sample that few rays drift, and that number."""
    while True:
        sheets = Sheets.of(manifold, launch, resolution.samples, steps)
        if steps >= MOST_STEPS or np.mean(sheets.drift[0, :, -1] > resolution.drift) <= STRAYS:
            return sheets, steps
        steps *= 2


@dataclass(frozen=True)
class Fans:
    manifold: Manifold
    centers: np.ndarray
    reach: np.ndarray  # the length of each centre's rays
    resolution: Resolution
    steps: int  # of the integration, for each sample
    branches: Branches
    is_hidden: np.ndarray  # (centres, rows): whose shortest geodesic the rays may have missed

    @classmethod
    def of(
        cls,
        manifold: Manifold,
        centers: np.ndarray,
        rows: np.ndarray,
        lengths: np.ndarray,
        margin: np.ndarray,
        resolution: Resolution,
        steps: int = 1,
    ) -> "Fans":
        """With the branches to the rows (centres, n, width) that are within `margin` of the best.

        `lengths` are those of some curves to the rows, or not finite. A row may have no branch, as
        where it lies on the centre, or its geodesic runs along a wall.
        """
        count, lengths = len(centers), np.nan_to_num(lengths, nan=np.inf, posinf=np.inf)
        reach = BEYOND * np.nan_to_num(lengths, posinf=0).max(axis=1) + margin / 2
        routes, ends = _copies(manifold, centers, rows)
        level, kept = _Level.whole(count, resolution.rays, ends.shape[2]), list[Branches]()
        sheets, steps = _steady(manifold, level.launch(centers, reach), resolution, steps)
        for left in reversed(range(resolution.narrowings + 1)):
            sheet, sample, ray, slot = sheets.cells(ends[:, level.owner[:, None], level.places])
            center, place = level.owner[sheet], level.places[sheet, slot]
            (copy, row), end = np.divmod(place, rows.shape[1]), ends[:, center, place]
            around = level.angles[sheet[:, None], ray[:, None] + [0, 1]]
            found = sheets.at(sheet, sample, ray, end)
            new = Branches(center, row, routes[copy], end.T, around, sample, found)
            branches = records.joined([*kept, new])
            ceilings = np.minimum(branches.ceilings(lengths.shape), DETOUR * lengths)
            ceilings += margin[:, None]

            parting = sheets.parting(APART, manifold.facts.cut_distance)
            is_asked = level.beyond(parting, np.minimum(ceilings, reach[:, None]))
            is_hidden = level.rows_of(is_asked, lengths.shape)
            is_near = found.energy - found.error <= np.square(ceilings[center, row])
            is_wide = is_near & (found.width > WIDE)
            is_asked[sheet[is_wide], ray[is_wide], slot[is_wide]] = True
            if not (left and 0 < is_asked.any(axis=2).sum() <= MOST_CUT * count):
                break
            kept.append(records.take(new, is_near & ~is_asked[sheet, ray, slot]))
            level = level.narrowed(is_asked)
            sheets = Sheets.of(manifold, level.launch(centers, reach), resolution.samples, steps)
        is_hidden |= branches.ceilings(lengths.shape, -1) > BEYOND * lengths
        return cls(manifold, centers, reach, resolution, steps, branches.below(ceilings), is_hidden)

    def is_within(self, share: float) -> np.ndarray:
        """Which branches' energies are good to this share; for a near row, of a tenth of a ray."""
        energy, error = self.branches.found[:2]
        return error <= share * np.maximum(energy, (self.reach[self.branches.center] / 10) ** 2)

    def only(self, chosen: np.ndarray) -> "Fans":
        """With some of its branches."""
        return replace(self, branches=records.take(self.branches, chosen))

    def _between(self, branches: Branches, shifts: np.ndarray) -> tuple[Sheets, np.ndarray]:
        """The rays around the branches, from each of the `shifts`, and each one's first sheet."""
        keys = np.c_[branches.center, branches.angles]
        _, firsts, sheet = np.unique(keys, return_index=True, return_inverse=True, axis=0)
        strips = records.take(branches, firsts.repeat(len(shifts)))
        centers, reach = self.centers[strips.center], self.reach[strips.center]
        moves = np.tile(shifts, (len(firsts), 1)) * reach[:, None]
        launch = Launch(centers, reach, strips.angles, moves)
        sheets = Sheets.of(self.manifold, launch, self.resolution.samples, self.steps)
        return sheets, sheet * len(shifts)

    def hessians(self) -> np.ndarray:
        """Of ½dist² in the chart's steps, for each branch: by how V changes as its rays shift."""
        branches = self.branches
        sheets, sheet = self._between(branches, SHIFT * np.eye(2))
        cells = np.r_[sheet, sheet + 1], np.tile(branches.sample, 2), np.zeros(1, int)
        shifted = sheets.at(*cells, np.tile(branches.end.T, 2))
        changes = branches.found.V - shifted.V.reshape(2, -1, 2)
        columns = changes.swapaxes(0, 1) / (SHIFT * self.reach[branches.center, None, None])
        return np.nan_to_num(columns + columns.mT, posinf=0, neginf=0) / 2

    def curves(self, branches: Branches, panels: int) -> Mesh:
        """From the rows to the centres, between the rays of each branch."""
        sheets, sheet = self._between(branches, np.zeros((1, 2)))
        samples, (along, across) = sheets.samples, branches.found[3:5]
        times = 1 - (np.arange(panels)[:, None] + PANEL.times).reshape(-1, 1) / panels
        places = times * (last := (branches.sample + along).clip(0, samples))
        before = np.minimum(places.astype(int), samples - 1)
        corners = sheets.corners(sheets.u, sheet, before, np.zeros(1, int))
        u = (corners * rays.weights(places - before, across)).sum(axis=1) * (-last / samples)
        mesh = Mesh.fresh(branches.route, panels, len(u))
        mesh = mesh._replace(u=u.T.reshape(-1, PANEL.size, len(u)).mT)
        return mesh.lengthened(sheets.x[:, sheet, 0, 0].T - branches.end - mesh.chords)
