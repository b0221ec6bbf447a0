"""Name and code the columns as patsy does, and lay out the model's parts."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np
import patsy

from plvc.exceptions import PLVCError, suggest
from plvc.formula.encoding import Coefficient, Column, Factor, Index, Piece
from plvc.formula.options import smoothness
from plvc.formula.parse import Formula, Terms, Varying
from plvc.formula.survey import Seen
from plvc.limits import MAX_COLUMNS
from plvc.series.basis import Levels, Part
from plvc.series.problem import Term

MANY_DUMMIES = 12  # from this many, a set of dummies is held as one column of codes


@dataclass(frozen=True)
class _Group:
    """The columns of one of patsy's subterms."""

    term: tuple[str, ...]
    names: list[str]
    columns: list[Column]


def _choices(subterm: Any, factor: Any, code: str, width: int) -> list[Piece]:
    if factor not in subterm.contrast_matrices:
        return [(code, k) for k in range(width)]
    return [
        (code, int(column.argmax()))
        if np.count_nonzero(column) == 1 and column.max() == 1
        else (code, tuple(column.tolist()))
        for column in subterm.contrast_matrices[factor].matrix.T
    ]


def _groups(
    formula: Formula, terms: Terms, factors: Mapping[str, Factor], seen: Mapping[str, Seen]
) -> list[_Group]:
    """Ask patsy for the coding, on one made-up row that has the right levels."""
    row, codes = {}, {}
    for code in {code for term in terms for code in term}:
        levels, label = factors[code].levels, formula.label(code)
        codes[label] = code
        row[label] = np.zeros((1, seen[code].width))
        if levels is not None:
            row[label] = patsy.builtins.C(levels[:1], seen[code].value.contrast, levels)
    for term in terms:
        size = math.prod(len(factors[code].levels or ()) or seen[code].width for code in term)
        if size > 2 * MAX_COLUMNS:
            raise PLVCError(
                f"{':'.join(term)} would have about {size:,} columns; the limit is "
                f"{MAX_COLUMNS:,}. Merge levels, or remove the term."
            )
    termlist = [patsy.Term([patsy.LookupFactor(formula.label(c)) for c in t]) for t in terms]
    try:
        (info,) = patsy.design_matrix_builders(
            [termlist], lambda: iter([row]), patsy.EvalEnvironment([])
        )
    except Exception as error:
        raise PLVCError(
            f"Cannot code the categorical terms of {formula.text!r}: "
            f"{getattr(error, 'message', error)}. Check the contrast and its reference level."
        ) from error
    groups, names = [], iter(info.column_names)
    for term, subterms in info.term_codings.items():
        for subterm in subterms:
            choices = [
                _choices(subterm, factor, code, seen[code].width)
                for factor in subterm.factors
                for code in [codes[factor.name()]]
            ]
            # In patsy the leftmost factor varies fastest.
            columns = [tuple(sorted(picks)) for picks in product(*reversed(choices))]
            own = tuple(codes[factor.name()] for factor in term.factors)
            groups.append(_Group(own, [next(names) for _ in columns], columns))
    return groups


@dataclass
class Coding:
    """The columns, indexes and parts of a model, as they are collected."""

    formula: Formula
    factors: Mapping[str, Factor]
    seen: Mapping[str, Seen]
    columns: dict[Column, int] = field(default_factory=dict)
    indexes: list[Index] = field(default_factory=list)
    parts: list[Part] = field(default_factory=list)
    coefficients: list[Coefficient] = field(default_factory=list)
    terms: list[Term] = field(default_factory=list)

    def _column(self, column: Column) -> int | None:
        return self.columns.setdefault(column, len(self.columns)) if column else None

    def _index(self, code: str, levels: tuple[Any, ...] | None) -> int:
        index = Index(self.formula.label(code), code, levels, self.factors[code].time)
        if index not in self.indexes:
            self.indexes.append(index)
        return self.indexes.index(index)

    def _term_name(self, group: _Group) -> str:
        return ":".join(map(self.formula.label, group.term)) or "Intercept"

    def add_constants(self) -> None:
        terms = self.formula.constant
        absorbed = any(() in varying.terms for varying in self.formula.varying)
        if absorbed:
            # Coded beside an intercept, dummies keep their reference level.
            terms = ((), *(term for term in terms if term))
        for group in _groups(self.formula, terms, self.factors, self.seen)[absorbed:]:
            if not self._add_dummies(group):
                for name, column in zip(group.names, group.columns, strict=True):
                    self.parts.append(Part(self._column(column)))
                    self.coefficients.append(Coefficient((name,), self._term_name(group)))

    def _add_dummies(self, group: _Group) -> bool:
        if len(group.columns) < MANY_DUMMIES or len(group.columns[0]) != 1:
            return False
        code = group.columns[0][0][0]
        levels = self.factors[code].levels
        picks = [pick for ((_, pick),) in group.columns if isinstance(pick, int)]
        if levels is None or len(set(picks)) < len(group.columns):
            return False
        order = [*sorted(set(range(len(levels))) - set(picks)), *picks]
        index = self._index(code, tuple(levels[k] for k in order))
        self.parts.append(Part(None, (Levels(index, len(picks), len(order) - len(picks)),)))
        self.coefficients.append(Coefficient(tuple(group.names), self._term_name(group)))
        return True

    def add_varying(self, varying: Varying) -> None:
        indexes = tuple(self._index(code, self.factors[code].levels) for code in varying.by)
        groups = _groups(self.formula, varying.terms, self.factors, self.seen)
        order = [set(term) for term in varying.terms]
        first = len(self.parts)
        for group in sorted(groups, key=lambda group: order.index(set(group.term))):
            for name, column in zip(group.names, group.columns, strict=True):
                part = Part(self._column(column), (), True)
                twins = [c for p, c in zip(self.parts, self.coefficients, strict=True) if p == part]
                if any(set(twin.indexes) == set(indexes) for twin in twins):
                    continue
                suffix = f"({', '.join(self.indexes[k].name for k in indexes)})" if twins else ""
                self.parts.append(part)
                self.coefficients.append(
                    Coefficient(
                        (name + suffix,),
                        self._term_name(group),
                        indexes,
                        varying.options.extrapolate,
                    )
                )
        times = [self.indexes[k].time for k in indexes if self.indexes[k].levels is None]
        options = smoothness(varying.options, times)
        if parts := tuple(range(first, len(self.parts))):
            self.terms.append(Term(parts, indexes, options))


def code_model(formula: Formula, factors: Mapping[str, Factor], seen: Mapping[str, Seen]) -> Coding:
    """Collect the constant parts, then each vc() term's."""
    coding = Coding(formula, factors, seen)
    coding.add_constants()
    for varying in formula.varying:
        coding.add_varying(varying)
    return coding


def linear_combination(expression: Any, names: list[str]) -> tuple[Any, float]:
    """Read "a + 2*b - 1" as a weight for each name, and an offset."""
    if isinstance(expression, str) and expression.strip() in names:
        return np.eye(len(names))[names.index(expression.strip())], 0.0
    if not isinstance(expression, str) or not names:
        raise PLVCError(f"Expected a coefficient's name; got {expression!r}. {suggest('', names)}")
    try:
        # patsy takes the first name that matches, so longer ones must come first.
        ordered = sorted(names, key=len, reverse=True)
        found = patsy.DesignInfo(ordered).linear_constraint(expression)
        (weights,), ((offset,),) = found.coefs, found.constants
    except (patsy.PatsyError, ValueError, ZeroDivisionError) as error:
        words = [word.strip() for word in expression.replace("-", "+").replace("*", "+").split("+")]
        odd = next((w for w in words if w not in names and not w[:1].isdigit()), expression)
        raise PLVCError(
            f"Cannot read {expression!r} as a linear combination of the estimated "
            f"coefficients, such as 'a + 2*b'. {suggest(odd, names)}"
        ) from error
    return np.array([weights[ordered.index(name)] for name in names]), -float(offset)
