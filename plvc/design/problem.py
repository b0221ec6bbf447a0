"""What is to be fitted: the rows, each vc() term's settings, and their bases."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from plvc._typing import Floats
from plvc.design.basis import Layout, Levels, Margin, Power, Spline, basis_matrix
from plvc.design.quantiles import Distribution, describe
from plvc.design.source import Rows, Source, scan
from plvc.exceptions import PLVCError
from plvc.limits import MAX_COLUMNS, MAX_POWER_DF

Margins = tuple[Margin, ...]


@dataclass(frozen=True)
class Smoothness:
    """The options of a vc() term. Explicit knots are listed by continuous index."""

    df: tuple[int, ...] | None
    degree: tuple[int, ...]
    knots: str | tuple[tuple[float, ...], ...]
    basis: str


@dataclass(frozen=True)
class Term:
    """A vc() term: positions of its parts in the layout, and of its indexes in z."""

    parts: tuple[int, ...]
    indexes: tuple[int, ...]
    smoothness: Smoothness


@dataclass(frozen=True)
class Problem:
    """A sample and a model whose varying parts have no bases yet.

    `levels` counts the levels of each index, and is 0 for a continuous one. `names`
    has the names of each part's columns, or of its curve.
    """

    source: Source[Rows]
    nobs: int
    template: Layout
    terms: tuple[Term, ...]
    levels: tuple[int, ...]
    index_names: tuple[str, ...]
    names: tuple[tuple[str, ...], ...] = ()

    @cached_property
    def distributions(self) -> dict[int, Distribution]:
        found = {}
        for k in sorted({k for term in self.terms for k in self.continuous(term)}):
            found[k] = describe(self.source.map(lambda rows, k=k: rows.z[k]))
            if found[k].distinct < 2:
                raise PLVCError(
                    f"The index {self.index_names[k]} is constant ({found[k].low:g} in "
                    "every row), so no coefficient can vary with it. Choose another "
                    "`by`, or move the terms out of vc()."
                )
        return found

    def with_source(self, source: Source[Rows], **changes: Any) -> "Problem":
        """Return the problem for the same z, but other weights, clusters or options."""
        twin = replace(self, source=source, **changes)
        if "distributions" in vars(self):
            vars(twin)["distributions"] = self.distributions
        return twin

    def continuous(self, term: Term) -> list[int]:
        return [k for k in term.indexes if not self.levels[k]]

    @property
    def df_free(self) -> int:
        """Return the number of rows, less any degrees of freedom spent outside the design."""
        return self.nobs

    def term_of(self, part: int) -> Term:
        return next(term for term in self.terms if part in term.parts)

    def largest_df(self, term: Term) -> int:
        """Return the df that the term's most varied index can support."""
        most = max(self.distributions[k].distinct for k in self.continuous(term))
        return min(most, MAX_POWER_DF) if term.smoothness.basis == "power" else most

    def is_fixed(self, term: Term) -> bool:
        """Say whether the term's options leave nothing to choose."""
        options = term.smoothness
        if not self.continuous(term):
            return True
        one_df = not isinstance(options.knots, str) or len(options.df or ()) == 1
        return one_df and len(options.degree) == 1

    def margins(self, term: Term, df: int, degree: int) -> Margins:
        """Build a term's basis, with no more df than an index has values."""
        built: list[Margin] = []
        for k in term.indexes:
            if self.levels[k]:
                built.append(Levels(k, self.levels[k]))
                continue
            sample = self.distributions[k]
            size = min(df, sample.distinct)
            if term.smoothness.basis == "power":
                built.append(Power(k, sample.low, sample.high, min(size, MAX_POWER_DF)))
            elif isinstance(rule := term.smoothness.knots, str):
                built.append(spline(k, sample, size, degree, rule))
            else:
                knots = self._given_knots(k, rule[self.continuous(term).index(k)])
                built.append(Spline(k, sample.low, sample.high, knots, degree))
        return tuple(built)

    def fixed_margins(self, term: Term) -> Margins:
        """Build the basis of a term that has one df, and check it against the data."""
        df = term.smoothness.df[0] if term.smoothness.df else 0
        for k in self.continuous(term):
            if df > (distinct := self.distributions[k].distinct):
                name = self.index_names[k]
                raise PLVCError(
                    f"df={df} is more than the {distinct} distinct values of {name} "
                    f"can identify: the largest feasible df is {distinct}. Lower df, "
                    f"omit it, or write by=C({name})."
                )
        return self.margins(term, df, term.smoothness.degree[0])

    def fixed_layout(self) -> Layout:
        """Give bases to the terms that leave nothing to choose."""
        margins = {}
        for term in filter(self.is_fixed, self.terms):
            margins.update(dict.fromkeys(term.parts, self.fixed_margins(term)))
        return self.check_size(self.template.with_margins(margins))

    def _given_knots(self, k: int, knots: tuple[float, ...]) -> tuple[float, ...]:
        sample = self.distributions[k]
        if outside := [t for t in knots if not sample.low < t < sample.high]:
            raise PLVCError(
                f"Interior knots must lie inside the range of {self.index_names[k]}, "
                f"{sample.low:g} to {sample.high:g}; got {outside[0]:g}. Remove it."
            )
        return knots

    def check_size(self, layout: Layout) -> Layout:
        """Refuse a design that is too wide for the limit or for the sample."""
        if layout.size > MAX_COLUMNS:
            raise PLVCError(
                f"The design would have {layout.size:,} columns; the limit is "
                f"{MAX_COLUMNS:,}. Lower df, or use fewer indexes or terms."
            )
        if layout.size >= self.nobs:
            raise PLVCError(
                f"Too few rows: the design has {layout.size} columns but only "
                f"{self.nobs} rows are usable, and it needs more rows than columns. "
                "Lower df, use fewer terms, or supply more rows."
            )
        return layout


def later_curves(layout: Layout) -> tuple[int, ...]:
    """Return the curves whose regressor already has a curve in another index."""
    columns = [part.column if part.varying else -1 for part in layout.parts]
    return tuple(k for k, column in enumerate(columns) if column != -1 and column in columns[:k])


def spline(k: int, sample: Distribution, df: int, degree: int, rule: str) -> Spline:
    """Place the knots of `df` B-splines by a rule, merging ties."""
    degree = min(degree, df - 1)
    fractions = np.arange(1, df - degree) / (df - degree)
    even = sample.low + fractions * (sample.high - sample.low)
    knots = even if rule == "uniform" else sample.quantiles(fractions)
    return spline_through(k, sample, knots, degree)


def spline_through(k: int, sample: Distribution, knots: Floats, degree: int) -> Spline:
    """Build a spline on the distinct knots that lie inside the sample's range."""
    inside = np.unique(knots[(knots > sample.low) & (knots < sample.high)])
    return Spline(k, sample.low, sample.high, tuple(inside.tolist()), degree)


def basis_means(
    source: Source[Rows], margins: Margins, orders: dict[int, int] | None = None
) -> Floats:
    """Return the mean over the sample of each basis function, or its derivative."""

    def total(rows: Rows) -> tuple[Floats, int]:
        values = basis_matrix(margins, rows.z, len(rows), orders)
        return np.asarray(values.sum(axis=0)).ravel(), len(rows)

    sums, count = scan(source, total, step=2**14)
    return sums / count


def centring_rows(problem: Problem, layout: Layout, factor: Floats) -> Floats:
    """Return rows that give each additive curve after the first a mean of zero.

    The data leave this direction free, so least squares meets them exactly.
    """
    rows = np.zeros((len(centred := later_curves(layout)), layout.size))
    for row, k in zip(rows, centred, strict=True):
        place = layout.slices[k]
        means = basis_means(problem.source, layout.parts[k].margins)
        row[place] = means * np.linalg.norm(factor[:, place])
    return rows
