"""The series estimator of Ahmad, Leelahanon and Li (2005): least squares on [W, P].

A curve's df is fixed by the user, selected by a criterion (selection.py), or left to a penalty
(smooth/). The estimators for families and instruments build on this one, and `series_estimate`
turns a solution of any of them into an `Estimate`.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from plvc._typing import Floats
from plvc.covariance.influence import Influence, InfluenceOf, RegressionScores, regression_influence
from plvc.covariance.types import CovType
from plvc.design.basis import DesignLayout
from plvc.design.estimability import (
    NullSpace,
    absorbed_curves,
    category_levels,
    centring_rows,
    level_shifts,
    needs_centring,
    null_space,
    null_spaces,
)
from plvc.design.fixed_effects import random_probes
from plvc.design.lstsq import Solution, independent_columns, solve, unexplained
from plvc.design.problem import Problem, Smoothness, Term
from plvc.estimators.base import (
    Description,
    Estimate,
    Estimator,
    Feature,
    Identification,
    Influences,
    PanelFit,
    Search,
    Smoothing,
    Unidentified,
)
from plvc.estimators.criteria import CRITERIA, SelectionCriterion
from plvc.estimators.selection import ReferenceFit, select, size_grid, with_sizes
from plvc.estimators.smooth.growth import fit_growing
from plvc.estimators.smooth.penalised_least_squares import SeriesFit
from plvc.estimators.smooth.smoothness_selection import fit_penalised
from plvc.exceptions import PLVCError, listing
from plvc.tuning import NEARLY_SPANNED, per_index, rule_of_thumb

AUTOMATIC = Smoothness(df=None, degree=(3,), knots="quantile", basis="bspline")

AGAINST_AUTOMATIC = "Standard errors allow for the choice of smoothness, and for smoothing bias."
AUTOMATIC_ERRORS = "Standard errors allow for smoothing bias."
AUTOMATIC_CURVE = "penalised"


@dataclass(frozen=True)
class Series(Estimator):
    """Least squares on [W, P]. A `search` that was made before is kept."""

    criterion: str | None = None
    search: Search | None = None

    name = "Series least squares"
    supports = frozenset(
        {
            Feature.EFFECTS,
            Feature.DIFFERENCES,
            Feature.DASK,
            Feature.BOOTSTRAP,
            Feature.GLS,
            Feature.LIKELIHOOD,
        }
    )

    def fit(self, problem: Problem, cov_type: CovType) -> Estimate:
        # 1. Each vc() term is fixed by its options, automatic, or selected among candidates.
        open_terms = [term for term in problem.terms if not problem.is_fixed(term)]
        automatic = [term for term in open_terms if is_penalised(term, self.criterion)]
        selected = [term for term in open_terms if term not in automatic]
        layout = problem.fixed_layout()

        # 2. Choose the df of the selected terms. The automatic fit guards gamma while that is done.
        search = self.search
        reference = None
        if selected:
            _check_smallest_candidates(problem, layout, selected)
            reference = automatic_reference(self, problem, selected, cov_type)
        if selected and search is None:
            # Candidates share the reference's estimate of any parameter of the variance.
            estimator = reference.estimator if reference else self
            assert isinstance(estimator, Series)
            search = select(
                estimator.selection_criterion(problem),
                _with_pilot_bases(problem, layout, automatic),
                selected,
                self.criterion or "cv",
                cov_type,
                ReferenceFit.of(problem, reference, cov_type),
            )
        if search:
            layout = with_sizes(problem, layout, search.axes, search.chosen)

        # 3. Estimate the coefficients. Automatic terms get rich bases, which a penalty holds.
        penalised = tuple(part for term in automatic for part in term.parts)

        def solve(layout: DesignLayout) -> Estimate:
            return replace(self, search=search).solve(problem, layout, penalised, cov_type)

        estimate = (
            fit_growing(problem, layout, automatic, solve, cov_type) if automatic else solve(layout)
        )
        if search:
            estimate = estimate.with_warnings(*_edge_warnings(problem, search))
        return _measured_against(estimate, reference) if reference else estimate

    def selection_criterion(self, problem: Problem) -> SelectionCriterion:
        """Return what fits the candidates for df, and computes their criteria."""
        return SelectionCriterion(problem)

    def solve(
        self, problem: Problem, layout: DesignLayout, automatic: tuple[int, ...], cov_type: CovType
    ) -> Estimate:
        """Fit a layout, with a penalty on the `automatic` curves."""
        layout, r_factor = problem.factorise(layout)
        absorbed = absorbed_curves(problem, layout, r_factor)
        penalised = tuple(part for part in automatic if part not in absorbed)
        if penalised:
            fit = fit_penalised(problem, layout, r_factor, penalised, cov_type)
        else:
            fit = unpenalised(problem, layout, r_factor)
        return series_estimate(
            estimator=self,
            problem=problem,
            fit=fit,
            r_factor=r_factor,
            description=describe_series(self.search, penalised),
            penalised=penalised,
            search=self.search,
        )


def is_penalised(term: Term, criterion: str | None) -> bool:
    """Say whether a term gets the automatic fit: B-splines of one degree, and no df or knots."""
    options = term.smoothness
    size_is_open = options.df is None and isinstance(options.knots, str)
    has_one_basis = options.basis == "bspline" and len(options.degree) == 1
    return criterion is None and size_is_open and has_one_basis


def unpenalised(
    problem: Problem,
    layout: DesignLayout,
    r_factor: Floats,
    influence_of: InfluenceOf = regression_influence,
) -> SeriesFit:
    """Solve by least squares, centring each curve that is identified only up to a constant."""
    centring = centring_rows(problem, layout, r_factor)
    design = np.vstack([r_factor[:, :-1], centring])
    kept = independent_columns(design, layout.varying)
    solution = solve(layout, r_factor, kept, centring)
    null, curve_null = null_spaces(layout, design, kept)
    return SeriesFit(
        solution=solution,
        null=null,
        curve_null=curve_null,
        influence=influence_of(solution, problem.nobs, curve_null),
    )


# A search for df


def automatic_reference(
    estimator: Series, problem: Problem, terms: list[Term], cov_type: CovType
) -> Estimate | None:
    """Fit these terms automatically, as a reference for a search; None if the limits forbid it."""
    freed = tuple(
        replace(term, smoothness=replace(AUTOMATIC, periods=term.smoothness.periods))
        if term in terms
        else term
        for term in problem.terms
    )
    automatic = replace(estimator, criterion=None, search=None)
    try:
        return automatic.fit(problem.with_source(problem.source, terms=freed), cov_type)
    except PLVCError:
        return None


def _check_smallest_candidates(problem: Problem, layout: DesignLayout, terms: list[Term]) -> None:
    """Refuse a search that is too large, before any work."""
    for term in terms:
        df, degree = size_grid(problem, term)[0]
        smallest = dict.fromkeys(term.parts, problem.bases(term, int(df), degree))
        problem.check_size(layout.with_bases(smallest))


def _with_pilot_bases(problem: Problem, layout: DesignLayout, terms: list[Term]) -> DesignLayout:
    """Give automatic terms a cubic basis by the rule of thumb, while a search sizes the others."""
    bases = {}
    for term in terms:
        df = per_index(rule_of_thumb(problem.nobs), len(problem.continuous(term)))
        bases.update(dict.fromkeys(term.parts, problem.bases(term, df, 3)))
    return layout.with_bases(bases)


def _edge_warnings(problem: Problem, search: Search) -> Iterator[str]:
    """Warn where the criterion might have gone further, had it been offered more."""
    for axis, (df, _) in zip(search.axes, search.chosen, strict=True):
        term = problem.term_of(axis.parts[0])
        sizes = sorted({size for size, _ in size_grid(problem, term)})
        if len(sizes) < 2 or not isinstance(term.smoothness.knots, str):
            continue
        at_top = df == sizes[-1] and df < problem.largest_df(term)
        at_bottom = df == sizes[0] and df > 1
        if at_top or at_bottom:
            yield (
                f"The chosen df={df} for {axis.name} is at the edge of the "
                f"candidates, {sizes[0]} to {sizes[-1]}. Offer {'larger' if at_top else 'smaller'} "
                "ones with df=range(...), or omit df and criterion for the automatic fit."
            )


def _measured_against(estimate: Estimate, reference: Estimate) -> Estimate:
    """Let the automatic fit supply the errors of an estimate whose df a criterion chose."""
    curve_df = max(reference.edf[k] for k in estimate.smoothing.chosen)
    notes = (AGAINST_AUTOMATIC, *estimate.description.notes)
    # At df=1 a curve that is collinear with the fixed effects does not show. The reference has it.
    identification = estimate.identification
    absorbed = tuple(sorted({*identification.absorbed, *reference.identification.absorbed}))
    centred = tuple(part for part in identification.centred if part not in absorbed)
    return replace(
        estimate,
        identification=replace(identification, absorbed=absorbed, centred=centred),
        influences=replace(estimate.influences, reference=reference.influences.direct),
        smoothing=replace(estimate.smoothing, curve_df=curve_df),
        description=replace(estimate.description, notes=notes),
    )


# From a solution to an estimate


def series_estimate(
    estimator: Estimator,
    problem: Problem,
    fit: SeriesFit,
    r_factor: Floats,
    description: Description,
    penalised: tuple[int, ...],
    search: Search | None = None,
) -> Estimate:
    """Complete a series fit. `r_factor` is the R of [design, y], less any absorbed effects."""
    solution = fit.solution
    layout = solution.layout
    edf = layout.by_part(solution.edf)
    chosen = (*_selected_curves(search), *penalised)

    panel = PanelFit()
    if problem.is_panel:
        panel = _panel_fit(problem, layout, r_factor, fit.influence, fit.null)
    centred_curves = needs_centring(problem, layout, r_factor)

    warnings = (*_nearly_spanned(problem, solution, r_factor), *description.warnings)
    return Estimate(
        estimator=estimator,
        layout=layout.plain,
        coef=solution.coef,
        edf=edf,
        ssr=solution.ssr,
        identification=Identification(
            kept=solution.kept,
            null=fit.null,
            curve_null=fit.curve_null,
            centred=tuple(sorted(centred_curves)),
            absorbed=absorbed_curves(problem, layout, r_factor),
            category_levels=category_levels(layout, centred_curves),
        ),
        influences=Influences(direct=fit.influence),
        description=replace(description, warnings=warnings),
        smoothing=Smoothing(
            chosen=chosen,
            shrunk=penalised,
            is_exact=fit.is_exact,
            search=search,
            curve_df=max((edf[k] for k in chosen), default=None),
        ),
        panel=panel,
    )


def _selected_curves(search: Search | None) -> tuple[int, ...]:
    """Return the curves whose df a search chose."""
    return tuple(k for axis in search.axes for k in axis.parts) if search else ()


def describe_series(search: Search | None, penalised: tuple[int, ...]) -> Description:
    """Say how the curves got their smoothness."""
    remarks = dict.fromkeys(penalised, AUTOMATIC_CURVE)
    if search:
        chosen_by = f"chosen by {CRITERIA[search.criterion]}"
        remarks |= dict.fromkeys(_selected_curves(search), chosen_by)
    return Description(
        method="Penalised" if penalised else "Series",
        notes=(AUTOMATIC_ERRORS,) if penalised else (),
        remarks=remarks,
    )


def _nearly_spanned(problem: Problem, solution: Solution, r_factor: Floats) -> Iterator[str]:
    """Warn of constant terms that the curves explain only because they vary."""
    layout = solution.layout
    design = r_factor[:, :-1]
    constants = np.flatnonzero(solution.kept & ~layout.varying)
    if not layout.varying.any() or not len(constants):
        return

    def squares_left_by(regressors: Floats) -> Floats:
        _, rest = unexplained(regressors, design[:, constants])
        return np.asarray(np.sum(rest**2, axis=0))

    as_fitted = squares_left_by(design[:, layout.varying])
    if (as_fitted >= NEARLY_SPANNED * np.sum(design[:, constants] ** 2, axis=0)).all():
        return
    places = zip(layout.parts, layout.slices, strict=True)
    flat_curves = [design[:, place] @ part.flat for part, place in places if part.varying]
    if_flat = squares_left_by(np.column_stack(flat_curves))
    names = [name for part_names in problem.names for name in part_names]
    if weak := [names[k] for k in constants[as_fitted < NEARLY_SPANNED * if_flat]]:
        yield (
            f"The curves almost span {listing(weak)}, as they do any smooth function of "
            "the index times a varying regressor. Its coefficient then rests on the "
            "basis, not on the data. Remove the term."
        )


def _panel_fit(
    problem: Problem, layout: DesignLayout, r_factor: Floats, influence: Influence, null: NullSpace
) -> PanelFit:
    """Describe a fit. `r_factor` is that of [design, y], after effects and differences."""
    assert isinstance(influence.scores, RegressionScores)
    within_y = r_factor[:, -1]
    tables = influence.scores.effect_tables
    tables = tuple(table[:, : layout.size] for table in tables)  # any instruments come after these
    return PanelFit(
        effects=influence.scores.effects,
        df=problem.absorbed_df,
        within_tss=float(within_y @ within_y),
        unidentified=_unidentified(layout, r_factor[:, :-1], null, tables, problem.nobs),
    )


def _unidentified(
    layout: DesignLayout, design: Floats, null: NullSpace, tables: tuple[Floats, ...], nobs: int
) -> Unidentified | None:
    """Find changes to the coefficients and the effects that cancel in every row of the sample.

    If X v is collinear with the effects, then X v = D A v, with A their coefficients for X. So
    adding v to the coefficients and -A v to the effects changes no fitted value.
    """
    directions = np.hstack([null.directions, _null_among_levels(layout, design)])
    if not directions.size:
        return None
    scale = _typical_sizes(layout, design, tables, nobs)
    directions = directions / np.linalg.norm(scale[:, None] * directions, axis=0)
    probes = directions @ random_probes(directions.shape[1])
    return Unidentified(
        coef=probes,
        effects=tuple(table @ -probes for table in tables),
        scale=scale,
    )


def _null_among_levels(layout: DesignLayout, design: Floats) -> Floats:
    """Return, as columns, the null directions among constant terms and the levels of curves.

    A fit's own null space lacks these where centring or a penalty has settled them by convention.
    """
    identity = np.eye(layout.size)
    combinations = [identity[:, ~layout.varying]]
    for part, place in zip(layout.parts, layout.slices, strict=True):
        if part.varying:
            combinations.append(identity[:, place] @ level_shifts(part).T)
    levels = np.hstack(combinations)

    # A level that the effects absorb leaves rounding, which must not pass for a column.
    columns = design @ levels
    sizes = np.linalg.norm(design, axis=0) @ np.abs(levels)
    columns[:, np.linalg.norm(columns, axis=0) <= 1e-8 * sizes] = 0.0

    singles = DesignLayout.of_constants(levels.shape[1])
    kept = independent_columns(columns, singles.varying)
    return np.asarray(levels @ null_space(singles, columns, kept, ~kept).directions)


def _typical_sizes(
    layout: DesignLayout, design: Floats, tables: tuple[Floats, ...], nobs: int
) -> Floats:
    """Return a typical value of each part's regressor, before the effects were taken from it."""
    squares = np.sum(design**2, axis=0) / nobs
    for table in tables:
        squares += np.einsum("ij,ij->j", table, table) / len(table)
    sizes = np.ones(layout.size)
    for place in layout.slices:
        sizes[place] = np.sqrt(squares[place].max()) or 1.0
    return sizes
