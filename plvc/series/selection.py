"""Choose df and degree for an unpenalised series by a criterion."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from plvc._typing import Floats
from plvc.exceptions import PLVCError
from plvc.limits import MAX_COLUMNS
from plvc.series.basis import Layout, basis_matrix, kronecker
from plvc.series.candidates import Score, score
from plvc.series.confounding import CONFOUNDED, Constants, Guard
from plvc.series.lstsq import Solution
from plvc.series.problem import Margins, Problem, Term, per_margin, rule_of_thumb
from plvc.series.sandwich import Dependence, bunch_size, design_effect

CRITERIA = ("cv", "gcv", "cp", "aicc", "bic")
LADDER = (1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 14, 16, 19, 23, 27, 35, 43, 51, 67)
SHORTEST_LADDER = 27  # the largest df on offer, however few the rows
WEAK = 4.0  # times the cubic fit's variance per df, past which a candidate is barred
MAX_SWEEPS = 5

Option = tuple[int, int]  # df and degree
State = tuple[Option, ...]


@dataclass(frozen=True)
class Knob:
    """Parts that share one choice, and the options for it."""

    term: Term
    parts: tuple[int, ...]
    options: tuple[Option, ...]

    @property
    def start(self) -> Option:
        return min(self.options, key=lambda o: (abs(o[0] - 4), o[0] < 4, -o[1]))


@dataclass(frozen=True)
class Trial:
    """A candidate that was tried. A barred one says why."""

    state: State
    ssr: float
    rank: int
    value: float
    barred: str


@dataclass(frozen=True)
class Selection:
    """The search and its outcome."""

    criterion: str
    knobs: tuple[Knob, ...]
    trials: tuple[Trial, ...]
    chosen: State
    exact_rows: int  # of leverage 1, counted by cross-validation only
    wary: bool = False  # whether some w is rough in z

    def margins(self, problem: Problem) -> dict[int, Margins]:
        return _margins(problem, self.knobs, self.chosen)


def _margins(problem: Problem, knobs: Sequence[Knob], state: State) -> dict[int, Margins]:
    built = [problem.margins(k.term, *o) for k, o in zip(knobs, state, strict=True)]
    return {p: m for k, m in zip(knobs, built, strict=True) for p in k.parts}


def _knobs(problem: Problem, term: Term) -> list[Knob]:
    options = term.smoothness
    if not isinstance(options.knots, str):
        count = len(options.knots[0]) + 1
        return [Knob(term, term.parts, tuple((count + p, p) for p in options.degree))]
    largest = problem.largest_df(term)
    if options.df is None:
        dimensions = len(problem.continuous(term))
        top = per_margin(3 * rule_of_thumb(problem.nobs), dimensions)
        top = max(top, SHORTEST_LADDER) if dimensions == 1 else top
        sizes = [df for df in LADDER if df <= min(top, largest)]
    elif not (sizes := [df for df in options.df if df <= largest]):
        raise PLVCError(
            f"Every candidate df, from {options.df[0]} up, is more than the index can "
            f"identify: the largest feasible df is {largest}. Offer smaller ones."
        )
    power = options.basis == "power"
    pairs = {(df, df - 1 if power else min(p, df - 1)) for df in sizes for p in options.degree}
    groups = [term.parts] if options.df else [(part,) for part in term.parts]
    return [Knob(term, parts, tuple(sorted(pairs))) for parts in groups]


def criterion_value(
    criterion: str, score: Score, nobs: int, effective: float, variance: float
) -> float:
    """Compute a criterion; `effective` is the worth of the sample in free rows."""
    mean, rank = score.solution.ssr / nobs, int(score.solution.kept.sum())
    log_mean = math.log(max(mean, 1e-300))
    if criterion == "cv":
        return score.press / nobs
    if criterion == "cp":
        return mean + 2 * variance * rank / effective
    if criterion == "bic":
        return log_mean + rank * math.log(effective) / effective
    if rank + 2 * (criterion == "aicc") >= effective:
        return math.inf
    if criterion == "gcv":
        return mean / (1 - rank / effective) ** 2
    return log_mean + 1 + 2 * (rank + 1) / (effective - rank - 2)


@dataclass
class _Search:
    problem: Problem
    base: Layout
    knobs: list[Knob]
    criterion: str
    dependence: Dependence
    scores: dict[State, Score] = field(default_factory=dict)
    barred: dict[State, str] = field(default_factory=dict)
    spreads: dict[State, Floats] = field(default_factory=dict)
    grams: dict[Margins, Floats] = field(default_factory=dict)
    effective: float = 0.0
    guard: Guard | None = None

    @property
    def start(self) -> State:
        return tuple(knob.start for knob in self.knobs)

    def layout(self, state: State) -> Layout:
        return self.base.with_margins(_margins(self.problem, self.knobs, state))

    def run(self, states: list[State]) -> None:
        """Score the new states that the sample can hold."""
        problem, widest = self.problem, min(self.problem.nobs - 1, MAX_COLUMNS)
        layouts = {s: self.layout(s) for s in states if s not in self.scores}
        layouts = {s: one for s, one in layouts.items() if one.size <= widest}
        if not layouts:
            return
        cv, ways = self.criterion == "cv", self.dependence.ways
        found = score(problem.source, problem.nobs, list(layouts.values()), cv, ways)
        self.scores.update(zip(layouts, found, strict=True))
        self.spreads.update((s, self._spread(self.scores[s].solution)) for s in layouts)
        self.barred.update((state, self._objection(state)) for state in layouts)
        sound = {s: self._constants(s) for s in layouts if not self.barred[s]}
        if self.guard is None:
            bunch = bunch_size(problem.source, problem.nobs, self.dependence)
            self.guard = Guard(list(sound.values()), sound[self.start], bunch)
        self.barred.update((s, CONFOUNDED) for s, one in sound.items() if self.guard.bars(one))

    def _constants(self, state: State) -> Constants:
        """Describe gamma, leaving out the large sets of dummies."""
        solution = self.scores[state].solution
        layout, kept = solution.layout, solution.kept
        places = (
            p for p, part in zip(layout.slices, layout.parts, strict=True) if not part.margins
        )
        own = [place.start for place in places if kept[place.start]]
        inverse = np.sum(solution.root[own] ** 2, axis=1)
        df_resid = self.problem.nobs - int(kept.sum())
        return Constants(solution.coef[own], inverse, solution.ssr, df_resid, self.problem.nobs)

    def _spread(self, solution: Solution) -> Floats:
        """Return each curve's mean variance per df, at unit error variance."""
        spreads = []
        for k in (part for knob in self.knobs for part in knob.parts):
            margins = solution.layout.parts[k].margins
            root = solution.root[solution.layout.slices[k]]
            if margins not in self.grams:
                self.grams[margins] = self._gram(margins)
            spreads.append(np.sum(self.grams[margins] @ root * root) / len(root))
        return np.array(spreads)

    def _gram(self, margins: Margins) -> Floats:
        factors = []
        for margin in margins:
            own: Floats = np.eye(margin.size) / margin.size
            if sample := self.problem.distributions.get(margin.index):
                z = sample.sketch()
                values = basis_matrix([margin], [z] * (margin.index + 1), len(z)).toarray()
                own = values.T @ values / len(z)
            factors.append(own)
        return kronecker(factors)

    def _objection(self, state: State) -> str:
        own, first = self.scores[state], self.scores[self.start]

        def dropped(solution: Solution, varying: bool) -> int:
            return int(np.sum(~solution.kept & (solution.layout.varying == varying)))

        if dropped(own.solution, False) != dropped(first.solution, False):
            return "changes which constant terms are identified"
        # A regressor that repeats another loses more columns as df grows.
        growth = max(own.solution.layout.varying.sum() / first.solution.layout.varying.sum(), 1)
        if dropped(own.solution, True) > growth * dropped(first.solution, True) + 1e-9:
            return "not identified"
        if own.exact_rows > first.exact_rows:
            return "fits a row exactly"
        if (self.spreads[state] > WEAK * self.spreads[self.start] + 1e-300).any():
            return "barely identified"
        return ""

    def values(self) -> dict[State, float]:
        nobs = self.problem.nobs
        if not self.effective:
            self.effective = nobs / self._design_effect()
        allowed = [s.solution for k, s in self.scores.items() if not self.barred[k]]
        richest = max(allowed, key=lambda solution: solution.kept.sum())
        variance = richest.ssr / (nobs - int(richest.kept.sum()))
        return {
            state: criterion_value(self.criterion, one, nobs, self.effective, variance)
            for state, one in self.scores.items()
        }

    def _design_effect(self) -> float:
        if not self.dependence or self.criterion == "cv":
            return 1.0
        solution = self.scores[self.start].solution
        steps = np.vstack(
            [
                np.diff(np.eye(solution.layout.size)[solution.layout.slices[k]], axis=0)
                for knob in self.knobs
                for k in knob.parts
            ]
        )
        steps /= np.maximum(np.linalg.norm(steps @ solution.root, axis=1), 1e-300)[:, None]
        return design_effect(self.problem.source, solution, self.dependence, steps)[0]

    def best(self, states: list[State]) -> State:
        values = self.values()
        allowed = [s for s in states if s in values and not self.barred[s]]
        lowest = min(values[state] for state in allowed)
        # Among ties the first, which is the smallest, wins.
        return next(s for s in allowed if values[s] <= lowest + 1e-12 * abs(lowest))


def select(
    problem: Problem, base: Layout, terms: Sequence[Term], criterion: str, dependence: Dependence
) -> Selection:
    """Turn one knob at a time until no change lowers the criterion."""
    knobs = [knob for term in terms for knob in _knobs(problem, term)]
    search = _Search(problem, base, knobs, criterion, dependence)
    state = search.start
    problem.check_size(search.layout(state))
    if len(knobs) > 1:
        # Curves can be rough together although none gains from it alone.
        sizes = sorted({df for knob in knobs for df, _ in knob.options})
        common = [
            tuple(min(k.options, key=lambda o: (abs(o[0] - df), -o[1])) for k in knobs)
            for df in sizes
        ]
        search.run([state, *common])
        state = search.best([*common, state])
    for _ in range(MAX_SWEEPS):
        before = state
        for k, knob in enumerate(knobs):
            line = [(*state[:k], option, *state[k + 1 :]) for option in knob.options]
            search.run(line)
            state = search.best(line)
        if state == before:
            break
    trials = tuple(
        Trial(s, one.solution.ssr, int(one.solution.kept.sum()), value, search.barred[s])
        for s, value in sorted(search.values().items())
        for one in [search.scores[s]]
    )
    wary = search.guard is not None and search.guard.wary
    return Selection(criterion, tuple(knobs), trials, state, search.scores[state].exact_rows, wary)
