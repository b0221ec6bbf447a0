"""What is to be fitted: the rows, each vc() term's settings, and their bases."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from plvc._typing import Floats
from plvc.design.basis import BASES, Bases, Basis, DesignLayout, Levels, PeriodicSpline, TermBlock
from plvc.design.fixed_effects import Demeaned, absorb, absorbed_df, is_nested, without_rounding
from plvc.design.lstsq import RANK_TOLERANCE, factorise
from plvc.design.quantiles import Distribution, describe
from plvc.design.rounding import FLOAT32_SHARE, Rounded, without_float32_noise
from plvc.design.rows import Rows
from plvc.design.source import Source
from plvc.exceptions import PLVCError
from plvc.families import LEAST_SQUARES, Family
from plvc.tuning import MAX_COLUMNS


@dataclass(frozen=True)
class Smoothness:
    """The options of a vc() term. Explicit knots are listed by continuous index."""

    df: tuple[int, ...] | None
    degree: tuple[int, ...]
    knots: str | tuple[tuple[float, ...], ...]
    basis: str
    periods: tuple[float | None, ...] = ()  # by continuous index, if any of them is cyclic


@dataclass(frozen=True)
class Term:
    """A vc() term: positions of its parts in the layout, and of its indexes in z."""

    parts: tuple[int, ...]
    indexes: tuple[int, ...]
    smoothness: Smoothness


@dataclass(frozen=True)
class Instruments:
    """What is endogenous in a model, and the excluded instruments.

    An instrument is plain, or written inside a vc() term of its own.
    """

    endogenous_columns: tuple[int, ...]  # positions in x
    endogenous_indexes: tuple[int, ...]  # positions in z
    variables: dict[str, int]  # each endogenous variable's name, and its position in x
    columns: tuple[int, ...]  # the plain instruments' positions in x
    indexes: tuple[int, ...]  # the numeric plain instruments' positions in z
    written: DesignLayout  # the parts of the vc() terms among the instruments
    terms: tuple[Term, ...]  # those terms
    names: tuple[str, ...]  # of the plain instruments
    text: str
    # Those of the `columns` that are among a term's several dummies. Nobody wrote them singly, so
    # any that the effects or the controls span is passed over, where another would be refused.
    implied: tuple[int, ...] = ()

    def is_endogenous(self, part: TermBlock) -> bool:
        """Say whether a part's regressor, or any of its indexes, is endogenous."""
        if part.column in self.endogenous_columns:
            return True
        return any(basis.index in self.endogenous_indexes for basis in part.bases)


@dataclass(frozen=True)
class Problem:
    """A sample, and a model whose curves have no bases yet: an estimator chooses those."""

    source: Source[Rows]
    nobs: int
    template: DesignLayout  # the design's parts, with no bases for the curves
    terms: tuple[Term, ...]
    levels: tuple[int, ...]  # each index's number of categories; 0 if it is continuous
    index_names: tuple[str, ...]
    names: tuple[tuple[str, ...], ...] = ()  # of each part's columns, or of its curve
    effects: tuple[int, ...] = ()  # each absorbed effect's number of levels
    undifferenced: Source[Rows] | None = None  # the rows behind first differences
    instruments: Instruments | None = None
    nuisance: frozenset[int] = frozenset()  # positions in x: see `coding.nuisance_columns`
    rounded: Rounded = field(default_factory=Rounded)
    family: Family = LEAST_SQUARES
    knot_rows: Source[Rows] | None = None  # if knots are placed on more rows than are fitted
    # The observed rows, if the user weighted them. GLS and a family's steps reweigh `source`.
    weighted_rows: Source[Rows] | None = None
    has_lost_rows: bool = False  # to separation, since the columns were coded

    @cached_property
    def distributions(self) -> dict[int, Distribution]:
        """Describe the sample of each continuous index, by its position in z."""
        distributions = {}
        for k in sorted({k for term in self.terms for k in self.continuous(term)}):
            sample = describe((self.knot_rows or self.observed).map(lambda rows, k=k: rows.z[k]))
            if sample.distinct < 2:
                raise PLVCError(
                    f"The index {self.index_names[k]} is constant ({sample.low:g} in "
                    "every row), so no coefficient can vary with it. Choose another "
                    "`by`, or move the terms out of vc()."
                )
            distributions[k] = sample
        return distributions

    def with_source(self, source: Source[Rows], **changes: Any) -> "Problem":
        """Return the problem for the same z, but other weights, clusters or options."""
        twin = replace(self, source=source, **changes)
        if "distributions" in vars(self):  # already cached, and costly to compute again
            vars(twin)["distributions"] = self.distributions
        return twin

    def continuous(self, term: Term) -> list[int]:
        """Return the positions in z of a term's continuous indexes."""
        return [k for k in term.indexes if not self.levels[k]]

    @property
    def is_panel(self) -> bool:
        """Say whether effects are absorbed or first differences taken."""
        return bool(self.effects) or self.undifferenced is not None

    @cached_property
    def absorbed_df(self) -> int:
        """Return the degrees of freedom that absorbed effects spend."""
        return absorbed_df(self.source, self.effects, self.nobs)

    @property
    def df_free(self) -> int:
        """Return the number of rows, less `absorbed_df`."""
        return self.nobs - self.absorbed_df

    @property
    def observed(self) -> Source[Rows]:
        """Return the rows over which z is distributed."""
        return self.undifferenced or self.source

    @property
    def population(self) -> Source[Rows]:
        """Return the rows over which averages are taken, with the user's weights and no others."""
        return self.weighted_rows or self.observed.map(lambda rows: replace(rows, weights=None))

    def nested_in(self, ways: Sequence[int]) -> list[bool]:
        """Mark the effects that are nested in any of some ways of clusters."""
        return [
            any(is_nested(self.source, k, size, way) for way in ways)
            for k, size in enumerate(self.effects)
        ]

    def factorise(self, layout: DesignLayout) -> tuple[DesignLayout, Floats]:
        """Return the layout with any effects absorbed, and the R of [design, y] on it."""
        within = self._transformed(layout)
        if self.is_panel:
            self._check_response(within)
        r_factor = without_float32_noise(layout, within.r_factor, within.lengths, self.rounded)
        return within.layout, r_factor

    def _transformed(self, layout: DesignLayout) -> Demeaned:
        if self.effects:
            return absorb(self.source, layout.plain, self.effects, self.absorbed_df)
        r_factor = factorise(self.source, layout)
        if self.undifferenced is None:
            return Demeaned(
                layout=layout, r_factor=r_factor, lengths=np.linalg.norm(r_factor, axis=0)
            )
        lengths = np.linalg.norm(factorise(self.undifferenced, layout), axis=0)
        return Demeaned(
            layout=layout, r_factor=without_rounding(r_factor, lengths), lengths=lengths
        )

    def _check_response(self, within: Demeaned) -> None:
        """Refuse a response of which effects or differences leave only rounding."""
        share = FLOAT32_SHARE if self.rounded.response else RANK_TOLERANCE
        if np.linalg.norm(within.r_factor[:, -1]) < share * within.lengths[-1]:
            raise PLVCError(
                "The effects or differences explain the response exactly, as they do a variable "
                "that is fixed within units, so nothing is left to fit. Absorb other effects, or "
                "choose a response that varies within them."
            )

    def term_of(self, part: int) -> Term:
        """Return the vc() term of the part at this position in the layout."""
        return next(term for term in self.terms if part in term.parts)

    def largest_df(self, term: Term) -> int:
        """Return the df that the term's most varied index can support."""
        most = max(self.distributions[k].distinct for k in self.continuous(term))
        return min(most, BASES[term.smoothness.basis].max_df)

    def is_fixed(self, term: Term) -> bool:
        """Say whether the term's options leave nothing to choose."""
        options = term.smoothness
        if not self.continuous(term):
            return True
        knots_are_given = not isinstance(options.knots, str)
        df_is_given = options.df is not None and len(options.df) == 1
        return (knots_are_given or df_is_given) and len(options.degree) == 1

    def bases(self, term: Term, df: int, degree: int) -> Bases:
        """Build a term's basis in each index, with no more df than that index has values."""
        return tuple(self._basis_of_index(term, k, df, degree) for k in term.indexes)

    def _basis_of_index(self, term: Term, k: int, df: int, degree: int) -> Basis:
        if self.levels[k]:
            return Levels(index=k, size=self.levels[k])

        options = term.smoothness
        kind = BASES[options.basis]
        sample = self.distributions[k]
        position = self.continuous(term).index(k)
        knots = options.knots if isinstance(options.knots, str) else options.knots[position]
        df = min(df, sample.distinct, kind.max_df)
        if options.periods and (period := options.periods[position]):
            return PeriodicSpline.around(k, sample, df, degree, knots, period)
        if not isinstance(knots, str):
            self._check_knots(k, knots)
        return kind.build(k, sample, df, degree, knots)

    def fixed_bases(self, term: Term) -> Bases:
        """Build the basis of a term that has one df, and check it against the data."""
        df = term.smoothness.df[0] if term.smoothness.df else 0
        for k in self.continuous(term):
            distinct = self.distributions[k].distinct
            if df > distinct:
                name = self.index_names[k]
                raise PLVCError(
                    f"df={df} is more than the {distinct} distinct values of {name} "
                    f"can identify: the largest feasible df is {distinct}. Lower df, "
                    f"omit it, or write by=C({name})."
                )
        return self.bases(term, df, term.smoothness.degree[0])

    def fixed_layout(self) -> DesignLayout:
        """Give bases to the terms that leave nothing to choose."""
        bases = {}
        for term in filter(self.is_fixed, self.terms):
            bases.update(dict.fromkeys(term.parts, self.fixed_bases(term)))
        return self.check_size(self.template.with_bases(bases))

    def _check_knots(self, k: int, knots: tuple[float, ...]) -> None:
        sample = self.distributions[k]
        outside = [knot for knot in knots if not sample.low < knot < sample.high]
        if outside:
            raise PLVCError(
                f"Interior knots must lie inside the range of {self.index_names[k]}, "
                f"{sample.low:g} to {sample.high:g}; got {outside[0]:g}. Remove it."
            )

    def check_size(self, layout: DesignLayout) -> DesignLayout:
        """Refuse a design that is too wide for the limit or for the sample."""
        if layout.size > MAX_COLUMNS:
            raise PLVCError(
                f"The design would have {layout.size:,} columns; the limit is "
                f"{MAX_COLUMNS:,}. Lower df, or use fewer indexes or terms."
            )
        # Separation may have left many columns empty, so there the rank is checked instead.
        if layout.size >= self.df_free and not self.has_lost_rows:
            beyond = ", beyond the effects" if self.effects else ""
            raise PLVCError(
                f"Too few rows: the design has {layout.size} columns but only "
                f"{self.df_free} rows are usable{beyond}, "
                "and it needs more rows than columns. "
                "Lower df, use fewer terms, or supply more rows."
            )
        return layout
