"""A mean on a product, which is the means of its factors side by side.

Σ w dist² is a sum over the factors, so each has a solver of its own, with its own spread, geodesics
and proof. They take turns. Only the statistics at the mean are measured on the whole product.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from georce.geometry.complex_parts import as_parts
from georce.geometry.manifold import Manifold
from georce.geometry.spaces.composite.product import Leaf, Product
from georce.solver import points
from georce.solver.descent import comparison
from georce.solver.descent.candidates import Candidates
from georce.solver.driver import Solver
from georce.solver.protocol import (
    CONVERGED,
    MINIMA,
    STATUSES,
    Form,
    Layout,
    Points,
    Progress,
    Query,
    Round,
    Solution,
    Verdict,
)
from georce.solver.results import solution
from georce.solver.results.answers import Answers, answers, has_answers
from georce.solver.settings import Extras, Settings
from georce.solver.state import State
from georce.solver.work import Work


def solver_of_means(
    manifold: Manifold, settings: Settings, layout: Layout, extras: Extras
) -> Solver:
    """A median does not separate, and the paper's algorithms run as they are printed."""
    is_mean = settings.statistic == "mean" and settings.method != "paper"
    kind = ByFactors if isinstance(manifold, Product) and is_mean else Solver
    return kind(manifold, settings, layout, extras)


@dataclass(frozen=True)
class OfFactor(Query):
    """Any other query, about the columns of one leaf."""

    place: int
    query: Query

    def form(self, manifold: Any) -> Form:
        return self.query.form(manifold.leaves[self.place].manifold)

    def answer(self, manifold: Any, points: Points) -> Any:
        leaf = manifold.leaves[self.place]
        rows = points.rows.take(leaf.columns, axis=1)
        return self.query.answer(leaf.manifold, points._replace(rows=rows))


class ByFactors(Solver):
    """A state without `factors` is from an older checkpoint, and goes on as one whole."""

    def __init__(self, manifold: Any, settings: Settings, layout: Layout, extras: Extras) -> None:
        super().__init__(manifold, settings, layout, extras)
        self.product: Product = manifold
        self.solvers = [self._solver(leaf) for leaf in self.product.leaves]

    def _solver(self, leaf: Leaf) -> Solver:
        settings, layout = self.problem.settings, self.problem.layout
        if self.problem.init is not None:
            rows = as_parts(settings.init).reshape(-1, self.product.coordinates.width)
            settings = settings.model_copy(update={"init": rows[:, leaf.columns]})
        own = layout._replace(block_sums=lambda: layout.block_sums()[:, leaf.columns])
        return Solver(leaf.manifold, settings, own)

    def start(self) -> State:
        factors = tuple(each.start() for each in self.solvers)
        return self._next(replace(super().start(), factors=factors))

    def reopen(self, state: State) -> State:
        if state.factors is None:
            return super().reopen(state)
        factors = tuple(solver.reopen(own) for solver, own in self._each(state))
        return self._next(replace(state, factors=factors))

    def plan(self, state: State) -> Round | None:
        if (place := _whose_turn(state)) is None:
            return super().plan(state)
        solver, own = self._each(state)[place]
        current = solver.plan(own)
        return current and self.widened(place, current)

    def widened(self, place: int, own: Round) -> Round:
        """A round of one factor's solver, as one of the product's."""
        return own._replace(query=OfFactor(own.query.selection, place, own.query))

    def advance(self, state: State, answer: Any) -> State:
        if (place := _whose_turn(state)) is None:
            return super().advance(state, answer)
        solver, old = self._each(state)[place]
        factors = list(state.factors or ())
        factors[place] = solver.advance(old, answer)
        read = state.rows_read + factors[place].rows_read - old.rows_read
        return self._next(replace(state, factors=tuple(factors), rows_read=read))

    @np.errstate(all="ignore")
    def progress(self, state: State) -> list[Progress]:
        """The figures of an update are those of the factor that has had the most."""
        if state.factors is None:
            return super().progress(state)
        parts = [solver.progress(own)[-1] for solver, own in self._each(state)]
        latest, turn = max(parts, key=lambda each: each.rounds), _whose_turn(state)
        due = super().progress(state)[-1] if turn is None else parts[turn]
        figures: dict[str, Any] = dict.fromkeys(("energy", "step", "error_estimate", "target"))
        if state.rounds and all(map(has_answers, state.factors)):
            found = self._answers(state)
            worst, steps = np.argmax(found.error / found.target), [each.step or 0 for each in parts]
            values = (
                found.energy.mean(),
                self._total(steps),
                found.error[worst],
                found.target[worst],
            )
            known = (float(each) if np.isfinite(each) else None for each in values)
            figures = dict(zip(figures, known, strict=True))
        figures["rows_left"] = sum(each.rows_left or 0 for each in parts) or due.rows_left
        figures |= {"rounds": state.rounds, "rows_read": state.rows_read}
        return [replace(latest, phase=state.phase, round_rows=due.round_rows, **figures)]

    @np.errstate(all="ignore")
    def estimate(self, state: State, reason: str) -> Solution | None:
        if state.factors is None:
            return super().estimate(state, reason)
        if not all(parts := [solver.estimate(own, reason) for solver, own in self._each(state)]):
            return None
        return _as_made(
            solution.unfinished(self.problem, state, self._answers(state), reason), parts
        )

    @np.errstate(all="ignore")
    def solution(self, state: State) -> Solution:
        if state.factors is None:
            return super().solution(state)
        found, parts = (
            self._answers(state),
            [solver.solution(own) for solver, own in self._each(state)],
        )
        is_within = found.error <= self.problem.settings.tol * found.energy**0.5
        verdicts = [
            self._verdict(state, parts, *each) for each in zip(found.group, is_within, strict=True)
        ]
        return _as_made(solution.assembled(self.problem, state, found, verdicts), parts)

    def estimated_seconds(self) -> float:
        return sum(each.estimated_seconds() for each in self.solvers)

    def work(self) -> Work:
        return Work(*np.sum([each.work() for each in self.solvers], axis=0))

    def _each(self, state: State) -> list[tuple[Solver, State]]:
        return list(zip(self.solvers, state.factors or (), strict=True))

    def _total(self, lengths: Any) -> np.ndarray:
        """The length on the product, from one on each leaf."""
        pairs = zip(self.product.leaves, lengths, strict=True)
        return np.hypot.reduce([leaf.scale * length for leaf, length in pairs])

    def _answers(self, state: State) -> Answers:
        found = (answers(solver.problem, own) for solver, own in self._each(state))
        groups, centers, energies, errors, targets = zip(*found, strict=True)
        energy = self._total(np.sqrt(energies)) ** 2
        return Answers(
            groups[0], np.hstack(centers), energy, self._total(errors), self._total(targets)
        )

    def _verdict(self, state: State, parts: list[Solution], group: int, is_within: bool) -> Verdict:
        """The factors' worst. Rounding may keep a proved one from its own tolerance."""
        verdicts = []
        for leaf, part, (solver, own) in zip(
            self.product.leaves, parts, self._each(state), strict=True
        ):
            status, reason, minimum = part.statuses[group], part.reasons[group], part.minima[group]
            is_at_floor = (status, minimum) == ("not_converged", "proved")
            is_at_floor &= not solver.problem.is_out_of_rounds(own)
            if is_within and (status == "converged" or is_at_floor):
                status, reason = "converged", CONVERGED
            if reason != CONVERGED:
                reason = f"In its {leaf.label.removeprefix('a ')}: {reason}"
            verdicts.append(Verdict(status, reason, minimum))
        worst = max(
            verdicts, key=lambda each: (STATUSES.index(each.status), each.reason != CONVERGED)
        )
        return worst._replace(minimum=max((each.minimum for each in verdicts), key=MINIMA.index))

    @np.errstate(all="ignore")
    def _next(self, state: State) -> State:
        if state.factors is None:
            return super()._next(state)
        if (place := _whose_turn(state)) is not None:
            own = state.factors[place]
            rounds = max(state.rounds, own.rounds)
            return replace(state, phase=own.phase, rounds=rounds, moments=None, hessian=None)
        rounds = max(own.rounds for own in state.factors)
        whole = replace(
            state, candidates=self._joined(state), sample=0, survey=False, rounds=rounds
        )
        return self._next_output(whole)

    def _joined(self, state: State) -> Candidates:
        """The answers as candidates on the product, at which the statistics are measured."""
        found = self._answers(state)
        leaders = [comparison.leaders(own.candidates) for own in state.factors or ()]
        new = Candidates.at(self.problem.goal(), found.group, found.center)
        reach = self._total([each.sums.reach for each in leaders])
        return new._replace(
            sums=new.sums._replace(objective=found.energy, energy=found.energy, reach=reach),
            weight=np.max([each.weight for each in leaders], axis=0),
            resolution=points.resolution(self.product, found.center),
        ).with_search(scale=self.product.finest_spread([each.spread for each in leaders]))


def _as_made(whole: Solution, parts: list[Any]) -> Solution:
    """With what the factors' solutions say of the work. It is adaptive if any is."""
    is_read = all(each.all_rows_read for each in parts)
    return replace(whole, all_rows_read=is_read, method=min(each.method for each in parts))


def _whose_turn(state: State) -> int | None:
    """The unfinished factor that has had the fewest rounds."""
    factors = enumerate(state.factors or ())
    waiting = [(own.rounds, place) for place, own in factors if own.phase != "done"]
    return min(waiting)[1] if waiting else None
