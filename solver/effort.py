"""What is asked of a search for geodesics, and what it finds."""

from typing import NamedTuple

import numpy as np

# No accuracy is sought beyond this many machine epsilons.
FINEST = 64
# A curve that slips between its nodes looks shorter than it is, by up to this many of its errors.
DOUBT = 3
# It is suspected of that if it misses the accuracy by this factor.
UNRESOLVED = 100


class Effort(NamedTuple):
    """How to find geodesics. `accuracy` bounds each logarithm's error, relative to its length."""

    closed_form: bool
    accuracy: float
    precision: str = "float64"
    nodes: int | None = None  # to start with
    steps: int | None = None  # sub-iterations on the quick rules
    rough: bool = False  # whether the accuracy may be missed to save the longest refinements
    bulk: bool = False  # whether these curves are part of so many that good code is worth compiling
    on_average: bool = False  # whether it is enough that the curves are accurate on average
    most_panels: int | None = None
    hasty: bool = False  # whether this search is the only one, and worth little compiling
    meshes: bool = False  # whether the curves themselves are wanted

    def attainable(self) -> "Effort":
        finest = FINEST * float(np.finfo(self.precision).eps)
        return self._replace(accuracy=max(self.accuracy, finest))


class Ends(NamedTuple):
    """Curves to be found: from a row to a centre, starting along a numbered route."""

    centers: np.ndarray
    rows: np.ndarray
    routes: np.ndarray

    def take(self, chosen: np.ndarray | slice) -> "Ends":
        return Ends(*(part[chosen] for part in self))


class Found(NamedTuple):
    """One entry for each curve. The energy is NaN where no curve was found."""

    energy: np.ndarray  # dist²
    pull: np.ndarray  # −½ ∂dist²/∂y in the frame at y: the logarithm, if Riemannian
    W: np.ndarray  # the curve's W_i, as a multiple of the metric at y
    error: np.ndarray  # of the pull
    slack: np.ndarray  # the error of the energy
    route: np.ndarray
    refined: np.ndarray  # whether it took more than one panel
    mesh: np.ndarray  # of `Mesh` objects if they were asked for, else of nothing

    @classmethod
    def without_panels(cls, *parts: np.ndarray) -> "Found":
        count = len(parts[0])
        return cls._make((*parts, np.zeros(count, bool), np.zeros((count, 0))))

    @classmethod
    def joined(cls, parts: list["Found"]) -> "Found":
        return cls._make(map(np.concatenate, zip(*parts, strict=True)))

    def take(self, chosen: np.ndarray | slice) -> "Found":
        return Found(*(part[chosen] for part in self))

    def put(self, places: np.ndarray, new: "Found") -> None:
        for kept, part in zip(self, new, strict=True):
            kept[places] = part

    def within(self, share: float) -> np.ndarray:
        """Whether each error is at most this share of its curve's length."""
        return self.error <= share * np.sqrt(self.energy)

    def beats(self, other: "Found", accuracy: float) -> np.ndarray:
        """Whether each curve is the shorter. One that alone misses `accuracy` is doubted."""
        only_this = self.within(accuracy) & ~other.within(UNRESOLVED * accuracy)
        to_beat = other.energy + np.where(only_this, DOUBT * other.slack, 0)
        return self.energy + self.slack < np.where(np.isnan(to_beat), np.inf, to_beat)

    def put_shortest(self, places: np.ndarray, new: "Found", accuracy: float) -> np.ndarray:
        """At each of `places`, which may repeat, takes the best of `new` if it wins. Says which."""
        wins = np.flatnonzero(new.beats(self.take(places), accuracy))
        wins = wins[np.argsort(new.energy[wins], kind="stable")]
        wins = wins[np.unique(places[wins], return_index=True)[1]]
        self.put(places[wins], new.take(wins))
        return wins

    def improve(self, places: np.ndarray, new: "Found") -> np.ndarray:
        """Takes those of `new` that are more exact than the curves at `places`. Says which."""
        before = np.where(np.isnan(self.energy[places]), np.inf, self.error[places])
        better = np.isfinite(new.energy) & (new.error <= before)
        self.put(places[better], new.take(better))
        return better
