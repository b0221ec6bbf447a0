"""Bases for a test that the response under the null cannot have favoured.

A df that was chosen to fit y well would inflate the statistic in the sample but
not in the draws. Curves that only the alternative has therefore get a df set by
the sample size, and curves that both have get enough to leave no visible bias.
"""

import math

from plvc.series.basis import Layout, Levels, Part
from plvc.series.problem import Margins, Problem, Term, per_margin, rule_of_thumb
from plvc.spectests.sides import Side

Key = tuple[int | None, Margins, frozenset[int]]
ROOM = 0.5  # the share of the rows that the alternative's columns may take


def _curves(side: Side) -> dict[Key, tuple[int, Term]]:
    parts = side.problem.template.parts
    return {
        (parts[k].column, parts[k].margins, frozenset(term.indexes)): (k, term)
        for term in side.problem.terms
        for k in term.parts
    }


def _size(margins: Margins) -> int:
    return max((m.size for m in margins if not isinstance(m, Levels)), default=1)


def _free(problem: Problem, term: Term, df: float, least: int = 0) -> Margins:
    size = max(per_margin(df, len(problem.continuous(term))), least)
    return problem.margins(term, size, max(term.smoothness.degree))


def _layout(side: Side, margins: dict[Key, Margins]) -> Layout:
    parts = list(side.problem.template.parts)
    for key, (k, _) in _curves(side).items():
        parts[k] = Part(parts[k].column, parts[k].margins + margins[key], True)
    return Layout(tuple(parts))


def _layouts(null: Side, alternative: Side, shrink: float) -> tuple[Layout, Layout]:
    small, large = _curves(null), _curves(alternative)
    rule = rule_of_thumb(null.problem.nobs)
    narrow: dict[Key, Margins] = {}
    for key, (_, term) in small.items():
        fixed = null.problem.is_fixed(term)
        narrow[key] = (
            null.problem.fixed_margins(term) if fixed else _free(null.problem, term, rule * shrink)
        )
    wide: dict[Key, Margins] = {}
    problem = alternative.problem
    for key, (k, term) in large.items():
        if problem.is_fixed(term):
            wide[key] = problem.fixed_margins(term)
        elif key not in small:
            wide[key] = _free(problem, term, max(rule * shrink, 2))
        elif null.problem.is_fixed(small[key][1]):
            wide[key] = _free(problem, term, rule * shrink, _size(narrow[key]) + rule // 2)
        else:
            levels = math.prod(problem.levels[j] or 1 for j in term.indexes)
            edf = max(alternative.edf.get(k, 0.0), null.edf.get(small[key][0], 0.0)) / levels
            least = math.ceil((2 * edf * shrink) ** (1 / len(problem.continuous(term))))
            wide[key] = _free(problem, term, 2 * rule * shrink, least)
        if key in small and not null.problem.is_fixed(small[key][1]):
            narrow[key] = wide[key]
    return _layout(null, narrow), _layout(alternative, wide)


def series_layouts(null: Side, alternative: Side) -> tuple[Layout, Layout]:
    """Return the two designs, as rich as the sample allows."""
    for shrink in (1.0, 0.75, 0.5, 0.33):
        small, large = _layouts(null, alternative, shrink)
        if large.size <= ROOM * null.problem.nobs:
            break
    return null.problem.check_size(small), alternative.problem.check_size(large)
