"""From a problem to its series fit: fixed, selected or automatic."""

import math
from dataclasses import dataclass

import numpy as np

from plvc._typing import Floats
from plvc.series.basis import Layout, Levels
from plvc.series.lstsq import factorise, independent_columns, solve
from plvc.series.penalised import Fitted, check_penalised_size, fit_penalised, identified
from plvc.series.penalties import automatic_margins
from plvc.series.problem import Margins, Problem, Term, centring_rows, per_margin, rule_of_thumb
from plvc.series.sandwich import Dependence
from plvc.series.selection import Selection, select

ENLARGEMENT = 1.5  # of a selected df, for inference


@dataclass(frozen=True)
class Estimate:
    """A fit, and the fits on which inference about gamma and the curves rests.

    With fixed smoothness all three are one object.
    """

    fit: Fitted
    for_constants: Fitted
    for_curves: Fitted
    factor: Floats
    selection: Selection | None
    penalised: tuple[int, ...]

    @property
    def chosen(self) -> tuple[int, ...]:
        """Return the parts whose smoothness the data chose."""
        knobs = self.selection.knobs if self.selection else ()
        return (*self.penalised, *(part for knob in knobs for part in knob.parts))


def _is_penalised(term: Term, criterion: str | None) -> bool:
    options = term.smoothness
    free = options.df is None and isinstance(options.knots, str)
    single = options.basis == "bspline" and len(options.degree) == 1
    return criterion is None and free and single


def _unpenalised(problem: Problem, layout: Layout, factor: Floats) -> Fitted:
    centring = centring_rows(problem, layout, factor)
    design = np.vstack([factor[:, :-1], centring])
    kept = independent_columns(design, layout.varying)
    return identified(solve(layout, factor, kept, centring), design, kept)


def _enlarged(problem: Problem, layout: Layout, selection: Selection) -> Layout:
    """Give selected curves more df, as far as the sample allows."""
    for share in (1.0, 0.5, 0.25):
        margins: dict[int, Margins] = {}
        for knob, (df, degree) in zip(selection.knobs, selection.chosen, strict=True):
            dimensions = len(problem.continuous(knob.term))
            least = per_margin(rule_of_thumb(problem.nobs), dimensions)
            wanted = max(df * ENLARGEMENT ** (1 / dimensions), least)
            size = df + math.ceil(share * (wanted - df))
            given = not isinstance(knob.term.smoothness.knots, str)
            degree = degree + 1 if given else max(knob.term.smoothness.degree)
            margins.update(dict.fromkeys(knob.parts, problem.margins(knob.term, size, degree)))
        if (larger := layout.with_margins(margins)).size <= 0.75 * problem.nobs:
            return larger
    return layout


def fixed_layout(problem: Problem) -> Layout:
    """Give bases to the terms that leave nothing to choose."""
    margins = {}
    for term in filter(problem.is_fixed, problem.terms):
        margins.update(dict.fromkeys(term.parts, problem.fixed_margins(term)))
    return problem.template.with_margins(margins)


def estimate(
    problem: Problem,
    criterion: str | None,
    dependence: Dependence,
    selection: Selection | None = None,
) -> Estimate:
    """Fit the model. A given `selection` is kept instead of searched for again."""
    free = [term for term in problem.terms if not problem.is_fixed(term)]
    automatic = [term for term in free if _is_penalised(term, criterion)]
    listed = [term for term in free if term not in automatic]
    layout = problem.check_size(fixed_layout(problem))
    if listed:
        if selection is None:
            rough = {
                part: problem.margins(term, per_margin(rule_of_thumb(problem.nobs), size), 3)
                for term in automatic
                for size in [len(problem.continuous(term))]
                for part in term.parts
            }
            base = layout.with_margins(rough)
            selection = select(problem, base, listed, criterion or "cv", dependence)
        layout = layout.with_margins(selection.margins(problem))
    penalised = tuple(part for term in automatic for part in term.parts)
    if automatic:
        layout = layout.with_margins(automatic_margins(problem, layout, automatic))
        check_penalised_size(problem.check_size(layout), penalised)

    def fit(layout: Layout) -> tuple[Fitted, Fitted, Floats]:
        factor = factorise(problem.source, layout)
        if penalised:
            return *fit_penalised(problem, layout, factor, penalised, dependence), factor
        fitted = _unpenalised(problem, layout, factor)
        return fitted, fitted, factor

    main, for_constants, factor = fit(layout)
    for_curves = for_constants
    if selection:
        for_curves = fit(_enlarged(problem, layout, selection))[1]
    return Estimate(main, for_constants, for_curves, factor, selection, penalised)


def empty_intervals(problem: Problem, estimate: Estimate) -> list[int]:
    """Return the indexes on which unpenalised knots leave an interval without rows."""
    layout, empty = estimate.fit.solution.layout, set()
    for term in problem.terms:
        if term.smoothness.knots == "quantile" or term.parts[0] in estimate.penalised:
            continue
        for margin in {m for k in term.parts for m in layout.parts[k].margins}:
            if not isinstance(margin, Levels) and len(margin.cuts) > 1:
                counts = problem.distributions[margin.index].below(margin.cuts)
                if (np.diff(counts) == 0).any():
                    empty.add(margin.index)
    return sorted(empty)
