"""Series least squares, with smoothness that is fixed, selected or automatic."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from plvc._typing import Floats
from plvc.contract import Dependence, Description, Estimate, Estimator, Search, regression_influence
from plvc.design.basis import Layout
from plvc.design.lstsq import (
    Solution,
    factorise,
    independent_columns,
    null_spaces,
    solve,
    unexplained,
)
from plvc.design.problem import Problem, Term, centring_rows
from plvc.exceptions import listing
from plvc.smoothing.automatic import SeriesFit, check_penalised_size, fit_penalised
from plvc.smoothing.criteria import CRITERIA
from plvc.smoothing.penalties import automatic_margins
from plvc.smoothing.selection import offered, select, sized
from plvc.tuning import ENLARGEMENT, NEARLY_SPANNED, per_margin, rule_of_thumb


def _is_penalised(term: Term, criterion: str | None) -> bool:
    options = term.smoothness
    free = options.df is None and isinstance(options.knots, str)
    single = options.basis == "bspline" and len(options.degree) == 1
    return criterion is None and free and single


def _unpenalised(problem: Problem, layout: Layout, factor: Floats) -> SeriesFit:
    centring = centring_rows(problem, layout, factor)
    design = np.vstack([factor[:, :-1], centring])
    kept = independent_columns(design, layout.varying)
    solution, nulls = solve(layout, factor, kept, centring), null_spaces(layout, design, kept)
    influence = regression_influence(solution, problem.nobs, nulls[1])
    return SeriesFit(solution, *nulls, influence, solution.edf)


def _enlarged(problem: Problem, layout: Layout, search: Search) -> Layout:
    """Give selected curves more df, as far as the sample allows."""
    for share in (1.0, 0.5, 0.25):
        sizes = []
        for axis, (df, degree) in zip(search.axes, search.chosen, strict=True):
            term = problem.term_of(axis.parts[0])
            dimensions, options = len(problem.continuous(term)), term.smoothness
            least = per_margin(rule_of_thumb(problem.nobs), dimensions)
            wanted = max(df * ENLARGEMENT ** (1 / dimensions), least)
            degree = max(options.degree) if isinstance(options.knots, str) else degree + 1
            sizes.append((df + math.ceil(share * (wanted - df)), degree))
        larger = sized(problem, layout, search.axes, tuple(sizes))
        if larger.size <= 0.75 * problem.nobs:
            return larger
    return layout


def _nearly_spanned(problem: Problem, solution: Solution, factor: Floats) -> Iterator[str]:
    """Warn of constant terms that the curves explain only because they vary."""
    layout, design = solution.layout, factor[:, :-1]
    own = np.flatnonzero(solution.kept & ~layout.varying)
    if not layout.varying.any() or not len(own):
        return
    places = zip(layout.parts, layout.slices, strict=True)
    flat = np.column_stack([design[:, place] @ part.flat for part, place in places if part.varying])
    left, before = (
        np.sum(unexplained(curves, design[:, own])[1] ** 2, axis=0)
        for curves in (design[:, layout.varying], flat)
    )
    names = [name for some in problem.names for name in some]
    if weak := [names[k] for k in own[left < NEARLY_SPANNED * before]]:
        yield (
            f"The curves almost span {listing(weak)}, as they do any smooth function of "
            "the index times a varying regressor. Its coefficient then rests on the "
            "basis, not on the data. Remove the term."
        )


def _edges(problem: Problem, search: Search) -> Iterator[str]:
    for axis, (df, _) in zip(search.axes, search.chosen, strict=True):
        term = problem.term_of(axis.parts[0])
        sizes = sorted({size for size, _ in offered(problem, term)})
        if len(sizes) < 2 or not isinstance(term.smoothness.knots, str):
            continue
        top = df == sizes[-1] and df < problem.largest_df(term)
        if top or (df == sizes[0] and df > 1):
            yield (
                f"The chosen df={df} for {axis.name} is at the edge of the "
                f"candidates, {sizes[0]} to {sizes[-1]}. Offer {'larger' if top else 'smaller'} "
                "ones with df=range(...), or omit df and criterion for the automatic fit."
            )


def describe_series(search: Search | None, penalised: tuple[int, ...]) -> Description:
    """Say how the smoothness was settled."""
    remarks, notes = {}, []
    if search:
        selected = (k for axis in search.axes for k in axis.parts)
        remarks = dict.fromkeys(selected, f"chosen by {CRITERIA[search.criterion]}")
        notes = [
            "Inference on curves allows for the choice, by a larger df and leave-out residuals."
        ]
    if penalised:
        text = "with a penalty tuned by REML; df is the effective number"
        remarks |= dict.fromkeys(penalised, text)
        notes = [
            "Coefficients and all inference allow for smoothing: they come from a "
            "lighter penalty, with leave-out residuals as in HC3."
        ]
    method = "Penalised" if penalised else "Series"
    return Description(method, tuple(notes), (), remarks, tuple(remarks), penalised, search)


@dataclass(frozen=True)
class Series(Estimator):
    """Least squares on [W, P]. A `search` that was made before is kept."""

    criterion: str | None = None
    search: Search | None = None

    def fit(self, problem: Problem, dependence: Dependence) -> Estimate:
        free = [term for term in problem.terms if not problem.is_fixed(term)]
        automatic = [term for term in free if _is_penalised(term, self.criterion)]
        listed = [term for term in free if term not in automatic]
        layout, search = problem.fixed_layout(), self.search
        if listed and search is None:
            pilot = {
                part: problem.margins(term, per_margin(rule_of_thumb(problem.nobs), size), 3)
                for term in automatic
                for size in [len(problem.continuous(term))]
                for part in term.parts
            }
            base = layout.with_margins(pilot)
            search = select(problem, base, listed, self.criterion or "cv", dependence)
        if search:
            layout = sized(problem, layout, search.axes, search.chosen)
        penalised = tuple(part for term in automatic for part in term.parts)
        if automatic:
            layout = layout.with_margins(automatic_margins(problem, layout, automatic))
            check_penalised_size(problem.check_size(layout), penalised)

        def fit(layout: Layout) -> tuple[SeriesFit, Floats]:
            factor = factorise(problem.source, layout)
            if penalised:
                return fit_penalised(problem, layout, factor, penalised, dependence), factor
            return _unpenalised(problem, layout, factor), factor

        main, factor = fit(layout)
        wide, solution, constants, curves = main, main.solution, main.influence, None
        if search:
            wide = fit(_enlarged(problem, layout, search))[0]
            curves = replace(wide.influence, leave_out="clusters")
            constants = replace(constants, leave_out="clusters") if search.confounded else constants
        description, sizes = (
            describe_series(search, penalised),
            wide.solution.layout.by_part(wide.edf),
        )
        warnings = [*_nearly_spanned(problem, solution, factor)]
        warnings += _edges(problem, search) if search else ()
        curve_df = max((sizes[k] for k in description.chosen), default=None)
        return Estimate(
            replace(self, search=search),
            replace(description, warnings=tuple(warnings), curve_df=curve_df),
            layout,
            solution.coef,
            solution.kept,
            layout.by_part(solution.edf),
            solution.ssr,
            main.null,
            main.curve_null,
            regression_influence(solution, problem.nobs),
            constants,
            curves,
        )
