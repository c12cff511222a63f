"""The report's sentences and tables. All of it is plain text, which the template escapes."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from georce.geometry.complex_parts import as_parts
from georce.pipeline.config import Config
from georce.pipeline.groups import Groups, own_names
from georce.pipeline.report.summary import counted, minimum_in_words
from georce.pipeline.result import STATUSES, Result
from georce.pipeline.run import run_folder
from georce.pipeline.run.inputs import data_name
from georce.storage.redaction import printable

EARTH_RADIUS_KM = 6371.0088  # the mean radius
# Beyond these sizes numbers are better read from result.json or groups.parquet.
MOST_COORDINATES, LARGEST_MATRIX, COORDINATES_IN_A_CELL = 24, 8, 4
# A coordinate that is this share of a point's largest is rounding, and is shown as 0.
NEGLIGIBLE = 1e-15

STATUS_NAMES = {
    "converged": "Converged",
    "not_unique": "Not unique",
    "not_converged": "Not converged",
}
_PARAMETERS = {
    "fisher_gaussian": ("mean μ", "standard deviation σ"),
    "fisher_cauchy": ("location μ", "scale σ"),
    "fisher_frechet": ("scale β", "shape λ"),
    "fisher_pareto": ("shape θ", "scale α"),
    "fisher_gamma": ("shape α", "rate β"),
    "torus": ("tube angle", "ring angle"),
}
_WARNINGS = {
    "not_unique": "Other points may be as good an answer as the one shown.",
    "not_converged": "The point shown is the {} only to within its error.",
}


class Fact(NamedTuple):
    """A figure under a heading, with what it means."""

    heading: str
    value: str
    meaning: str = ""


@dataclass(frozen=True)
class GroupRow:
    """A line of the table of groups. `index` is the group's position in the result."""

    rank: str
    index: int
    label: str
    points: str
    mean: str
    spread: str
    error: str
    region: str
    leading: str
    status: str
    reason: str
    minimum: str


class DirectionRow(NamedTuple):
    """A line of the table of principal directions."""

    deviation: str
    share: float  # of the variance, in per cent
    vector: str


class Words:
    """Describes one result."""

    def __init__(self, result: Result, config: Config) -> None:
        self._result, self._config = result, config
        self._name = result.statistic
        manifold = config.manifold
        self._has_wind = manifold.get("wind") is not None
        self._is_finsler = self._has_wind or manifold.get("finsler") is not None
        self._on_earth = (result.manifold, result.coords) == ("sphere", "latlon")
        self.unit = ""
        if not self._is_finsler:
            if str(manifold.get("axes")).lower() == "wgs84":
                self.unit = "m"
            elif result.manifold in ("sphere", "rotation", "flat_torus", "projective", "grassmann"):
                self.unit = "rad"

    @property
    def title(self) -> str:
        if self._result.clusters:
            return f"k-means clusters of {printable(data_name(self._config))}"
        kind = "Geometric median" if self._name == "median" else "Fréchet mean"
        return f"{kind}{'s' if self._result.table else ''} of {printable(data_name(self._config))}"

    @property
    def subtitle(self) -> str:
        result, noun = self._result, "cluster" if self._result.clusters else "group"
        groups = f" in {counted(len(result.table), noun)}" if result.table else ""
        coords = f" ({result.coords})" if result.coords else ""
        wind = ", with wind" if self._has_wind else ""
        return f"{counted(result.n_points, 'point')}{groups} on {result.manifold}{coords}{wind}"

    @property
    def warning(self) -> str | None:
        """What a status other than converged means for the reader."""
        result = self._result
        if result.status == "converged":
            return None
        if result.table is None:
            return _WARNINGS[result.status].format(self._name)
        tally = result.table.overview.counts("status")
        counts = (
            f"{STATUS_NAMES[s]}: {counted(tally[s], 'group')}." for s in STATUSES[:0:-1] if tally[s]
        )
        return f"{' '.join(counts)} They come first in the table of groups."

    def distance_label(self, name: str = "distance") -> str:
        name = name.replace("distance", "travel time") if self._has_wind else name
        return f"{name} ({self.unit})" if self.unit else name

    def length(self, value: float, digits: int = 4) -> str:
        return f"{number(value, digits)} {self.unit}".strip()

    def _on_the_earth(self, value: float) -> str:
        if not self._on_earth or self._is_finsler:
            return ""
        for unit, size in (("km", 1.0), ("m", 1e-3), ("mm", 1e-6)):
            if value * EARTH_RADIUS_KM >= size:
                return f" ({number(value * EARTH_RADIUS_KM / size, 3)} {unit} on the Earth)"
        return ""

    def definition(self) -> str:
        """What was minimised."""
        lengths = "travel times" if self._has_wind else "distances"
        squared = "" if self._name == "median" else "squared "
        data = "its group's points" if self._result.table else "the data"
        if self._result.clusters:
            data = "the points that are nearer to it than to any other"
        way = f"to {data}"
        if self._is_finsler:
            is_forward = self._config.manifold.get("direction") != "backward"
            way = f"from itself to {data}" if is_forward else f"from {data} to itself"
        return (
            f"{'Each' if self._result.table else 'The'} {self._name} is the point with the least "
            f"sum of {squared}{lengths} {way}, measured along the manifold. Each row counts by "
            "its weight, if it has one."
        )

    def coordinates(self) -> list[tuple[str, str]]:
        """The mean's leading coordinates, with their names if they have any."""
        mean = self._result.mean
        if mean is None or mean.ndim > 1:
            return []
        names = coordinate_names(self._result, len(mean))[:MOST_COORDINATES]
        return [(name, number(value, 8)) for name, value in zip(names, mean, strict=False)]

    def matrix(self) -> list[list[str]]:
        """The mean's upper left corner, if it is a matrix."""
        mean = self._result.mean
        if mean is None or mean.ndim == 1:
            return []
        corner = mean.reshape(len(mean), -1)[:LARGEST_MATRIX, :LARGEST_MATRIX]
        return [[_entry(value) for value in row] for row in corner]

    def measures(self) -> Iterator[Fact]:
        """The spread, and the two kinds of error."""
        result = self._result
        if result.variance is not None:
            spread = math.sqrt(result.variance)
            meaning = (
                f"The root-mean-square distance of the data from the {self._name}"
                f"{self._on_the_earth(spread)}. Its square is the variance, "
                f"{number(result.variance, 8)}."
            )
            yield Fact("Spread", self.length(spread), meaning)
        yield self._numerical_error()
        yield self._sampling_error()

    def _numerical_error(self) -> Fact:
        error, heading = self._result.error_estimate, "Numerical error"
        if not math.isfinite(error):
            return Fact(heading, "unknown", "The solver could not estimate its error.")
        worst = ", in the worst group" if self._result.table else ""
        meaning = (
            f"About how far the computed point is from the exact {self._name} of these very "
            f"rows{worst}{self._on_the_earth(error)}. More computing shrinks it, and more "
            "data does not."
        )
        return Fact(heading, self.length(error, 2), meaning)

    def _sampling_error(self) -> Fact:
        result, heading = self._result, "Statistical uncertainty"
        if "confidence" not in result.details:
            meaning = (
                f"How far the {self._name} of the population behind these rows may be. "
                "Resume the run with --set output.confidence=0.95 to add it."
            )
            return Fact(heading, "not computed", meaning)
        regions = result.confidence if result.table else [result.confidence]
        found = [region for region in regions if region is not None]
        if not found:
            return Fact(heading, "no region", "There are too few rows, or no sharp minimum.")
        region, level = found[0], f"{100 * found[0]['level']:g}% confidence region"
        if result.table:
            meaning = f"The table gives the reach of each group's {level}. More data shrinks it."
            return Fact(heading, f"for {counted(len(found), 'group')}", meaning)
        meaning = (
            f"The reach of the {level} for the population's {self._name}"
            f"{self._on_the_earth(region['radius'])}, if the rows are independent draws. They "
            f"count as {region['effective_n']:,.0f} of equal weight. More data shrinks it."
        )
        return Fact(heading, self.length(region["radius"], 3), meaning)

    def work(self) -> Iterator[Fact]:
        result = self._result
        how = "closed-form" if result.geodesics == "closed_form" else "GEORCE-FM"
        yield Fact("Method", f"{result.method}, with {how} geodesics")
        if result.minimum is not None:
            yield Fact("Minimum", minimum_in_words(result))
        yield Fact("Tolerance", f"{number(self._config.solver.tol, 3)} of the spread")
        sample = "" if result.all_rows_read else ". A sample was enough: some rows were never read"
        rounds, rows = counted(result.rounds, "round"), counted(result.rows_read, "row")
        yield Fact("Work", f"{rounds}, {rows} read{sample}")
        if result.n_skipped:
            skipped = counted(result.n_skipped, "invalid row")
            yield Fact("Skipped", f"{skipped}, listed in {run_folder.SKIPPED}")
        for note in result.notes:
            yield Fact("Note", printable(note))
        if paper := result.paper:
            ending = "met" if paper["met_its_stop_rule"] else "did not meet"
            steps = counted(paper["iterations"], "iteration")
            yield Fact("Paper", f"Algorithm {paper['algorithm']} {ending} its stop rule in {steps}")
        if result.mlflow_run_id:
            yield Fact("MLflow run", result.mlflow_run_id)

    def group_rows(self, groups: Groups, count: int) -> Iterator[GroupRow]:
        result, ranked = self._result, groups.ranked(count).tolist()
        for rank, (index, group) in enumerate(zip(ranked, groups.take(ranked), strict=True), 1):
            region = result.confidence[index] if result.confidence else None
            pga = result.pga[index] if result.pga else None
            yield GroupRow(
                rank=f"{rank:,}",
                index=index,
                label=printable(group.label),
                points=f"{group.n_points:,}",
                mean=point(group.mean),
                spread=number(math.sqrt(group.variance)),
                error=number(group.error_estimate, 2),
                region=number(region["radius"], 3) if region else "–",
                leading=f"{pga['explained'][0]:.0%}" if pga else "–",
                status=group.status,
                reason=group.reason,
                minimum=group.minimum or "–",
            )


def _entry(value: complex) -> str:
    if not np.iscomplexobj(value):
        return number(value.real, 6)
    return f"{number(value.real, 4)} {'−' if value.imag < 0 else '+'} {number(abs(value.imag), 4)}i"


def coordinate_names(result: Result, width: int) -> list[str]:
    """Each coordinate's column, with what it stands for. Empty where neither is known."""
    roles, columns = _PARAMETERS.get(result.manifold), own_names(result.columns)
    if len(columns) != width:
        unnamed = ["latitude", "longitude"] if result.coords == "latlon" else [""] * width
        return list(roles or unnamed)
    names = [printable(name) for name in columns]
    return [f"{name}: {role}" for name, role in zip(names, roles, strict=True)] if roles else names


def direction_rows(pga: Mapping[str, Any]) -> list[DirectionRow]:
    columns = (pga["variances"], pga["explained"], as_parts(pga["components"]))
    return [
        DirectionRow(number(math.sqrt(variance)), 100 * share, point(vector, 3))
        for variance, share, vector in zip(*columns, strict=True)
    ]


def point(values: Any, digits: int = 6) -> str:
    """A point's leading coordinates."""
    flat = as_parts(values).ravel()
    if not np.isfinite(flat).all():
        return "none"
    flat = np.where(np.abs(flat) < NEGLIGIBLE * np.abs(flat).max(), 0, flat)
    shown = ", ".join(number(value, digits) for value in flat[:COORDINATES_IN_A_CELL])
    return shown if len(flat) <= COORDINATES_IN_A_CELL else f"{shown}, …"


def number(value: float, digits: int = 4) -> str:
    """To `digits` significant digits, with an exponent only where it is very large or small."""
    if not math.isfinite(value):
        return "unknown"
    text = f"{value:.{digits}g}"
    if 1000 <= abs(value) < 1e9 and "e" in text:
        text = f"{float(text):.0f}"
    return text.replace("e-0", "e-").replace("e+0", "e+").replace("-", "−")
