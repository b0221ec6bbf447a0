"""The series estimator for a binary, count or positive response, by quasi-maximum likelihood.

    E[y | w, x, z] = mu(w'gamma + x'beta(z) + offset)

Only this mean has to be right. The bases and their choice are those of least squares.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from plvc._typing import Floats
from plvc.covariance.influence import Influence, regression_influence
from plvc.covariance.scores import inflation, resid_and_leverage
from plvc.covariance.types import CovType
from plvc.design.basis import DesignLayout, TermBlock
from plvc.design.lstsq import Solution
from plvc.design.problem import Problem
from plvc.design.rows import Rows
from plvc.design.source import add, scan
from plvc.estimators.base import Estimate, Feature, RowsSeparated
from plvc.estimators.criteria import (
    CandidateFit,
    SelectionCriterion,
    clusterings,
    embed,
    loss_without_clusters,
)
from plvc.estimators.glm import incidental
from plvc.estimators.glm.irls import (
    DEVIANCE_ROUNDING,
    IRLSResult,
    as_it_is,
    at_observed_information,
    fit_automatic,
    maximise,
    maximise_jointly,
)
from plvc.estimators.glm.likelihood import (
    Iterate,
    Likelihood,
    as_quasi_likelihood,
    in_pieces,
    known_dispersion,
    needs_observed_information,
    with_dispersion,
)
from plvc.estimators.glm.separation import separated_by_effects
from plvc.estimators.series import Series, describe_series, series_estimate, unpenalised
from plvc.exceptions import PLVCError
from plvc.families import Family

REMEDIES = {
    Feature.DIFFERENCES: "Differences do not remove effects from a nonlinear mean. Write | firm.",
    Feature.INSTRUMENTS: "Leave out `family` for a linear model, which takes them.",
    Feature.GLS: "The family weights the rows already. Use the fit as it is, or pass `weights`.",
}


def _with_lines(layout: DesignLayout, parts: Iterable[int]) -> DesignLayout:
    """Return a layout in which some curves are straight lines, and so have no knots."""
    lines = {k: tuple(basis.lines() for basis in layout.parts[k].bases) for k in parts}
    return layout.with_bases(lines)


def _check_rows_left(result: IRLSResult) -> None:
    if result.solution.kept.sum() >= result.working.problem.df_free:
        raise PLVCError(
            "Too few rows: the model fits every one exactly, so no standard error can be "
            "estimated. Lower df, use fewer terms or effects, or supply more rows."
        )


def _pearson_chi2(family: Family, problem: Problem, iterate: Iterate) -> float:
    def of_piece(rows: Rows, eta: Floats) -> float:
        resid = family.pearson_residual(rows.y, eta, rows.weights)
        return float(resid @ resid)

    return float(in_pieces(of_piece, problem.source, iterate.eta).reduce(sum, add))


@dataclass(frozen=True)
class QuasiLikelihood(Series):
    """Maximise a family's quasi-likelihood over the coefficients of [W, P]."""

    family: Family = field(kw_only=True)
    bias_correction: bool = field(default=False, kw_only=True)  # see `incidental`

    name = "A fit with a family"
    supports = frozenset(
        {
            Feature.EFFECTS,
            Feature.DASK,
            Feature.BOOTSTRAP,
            Feature.LIKELIHOOD,
            Feature.FAMILIES,
        }
    )
    remedies = REMEDIES

    def fit(self, problem: Problem, cov_type: CovType) -> Estimate:
        if rows := separated_by_effects(self.family, problem):
            raise RowsSeparated(rows, cause="effects")
        return super().fit(problem, cov_type)

    def selection_criterion(self, problem: Problem) -> SelectionCriterion:
        return DevianceCriterion(problem=problem, family=self.family)

    def _maximise(self, problem: Problem, layout: DesignLayout) -> IRLSResult:
        """Fit without a penalty. If rows are separated, say whether the knots are to blame."""
        likelihood = Likelihood(family=self.family, problem=problem, layout=layout)
        result = maximise_jointly(likelihood)
        if result.separated is None:
            _check_rows_left(result)
            return result
        lines = _with_lines(layout, [k for k, part in enumerate(layout.parts) if part.varying])
        without_knots = result if lines == layout else maximise(replace(likelihood, layout=lines))
        if without_knots.separated is not None:
            raise RowsSeparated(without_knots.separated, cause="regressors")
        raise RowsSeparated(result.separated, cause="knots")

    def _as_lines(
        self, problem: Problem, layout: DesignLayout, automatic: tuple[int, ...]
    ) -> tuple[Family, Iterate]:
        """Fit the automatic curves as straight lines, and return that in the layout's columns.

        The penalty keeps all else in those curves finite, so any separated rows show here.
        """
        lines = _with_lines(layout, automatic)
        result = self._maximise(problem, lines)
        coef = embed(layout, lines) @ result.iterate.coef
        return result.family, replace(result.iterate, coef=coef)

    def solve(
        self, problem: Problem, layout: DesignLayout, automatic: tuple[int, ...], cov_type: CovType
    ) -> Estimate:
        corrects = self.bias_correction and incidental.has_bias(problem)
        observed = needs_observed_information(self.family, bool(problem.effects))
        adjust: Callable[[IRLSResult, Floats | None], IRLSResult] = as_it_is
        if corrects:
            adjust = partial(incidental.corrected, problem)
        elif observed:
            adjust = partial(at_observed_information, problem)
        if automatic:
            family, start = self._as_lines(problem, layout, automatic)
            likelihood = Likelihood(family=family, problem=problem, layout=layout)
            fit, result, penalised = fit_automatic(likelihood, start, automatic, cov_type, adjust)
            working = result.working
        else:
            result = adjust(self._maximise(problem, layout), None)
            working = result.working
            fit = unpenalised(working.problem, working.layout, working.r_factor)
            penalised = ()

        family = result.family
        pearson_chi2 = _pearson_chi2(family, problem, result.iterate)
        dispersion = pearson_chi2 / (problem.df_free - float(fit.solution.edf.sum()))
        if family.has_scale:
            family = replace(family, scale=dispersion)
        influence = as_quasi_likelihood(family, fit.influence, observed)
        if observed:  # a response near zero then has a vast residual, though an ordinary score
            influence = with_dispersion(influence, dispersion)

        # The last working problem gives the covariance, and the deviance measures the fit.
        warnings = () if corrects else incidental.warnings_if_uncorrected(problem, result)
        notes = (incidental.CORRECTED,) if corrects else warnings
        description = describe_series(self.search, penalised)
        estimate = series_estimate(
            estimator=replace(self, family=family),
            problem=working.problem,
            fit=replace(fit, influence=influence),
            r_factor=working.r_factor,
            description=replace(
                description,
                objective=self.family.title,
                notes=(*notes, *description.notes),
                warnings=warnings,
            ),
            penalised=penalised,
            search=self.search,
        )
        return replace(
            estimate,
            ssr=result.iterate.deviance,
            pearson_chi2=pearson_chi2,
            panel=replace(estimate.panel, within_tss=None),
        )


@dataclass(frozen=True)
class DevianceCriterion(SelectionCriterion):
    """Fits each candidate by quasi-likelihood. A score's `ssr` is then its deviance."""

    family: Family

    loss = "deviance"

    def score(self, layouts: Sequence[DesignLayout], cv: bool, ways: int) -> list[CandidateFit]:
        return [self._score(layout, cv, ways) for layout in layouts]

    def _score(self, layout: DesignLayout, cv: bool, ways: int) -> CandidateFit:
        result = maximise(Likelihood(family=self.family, problem=self.problem, layout=layout))
        score = CandidateFit(
            solution=replace(result.solution, layout=layout, ssr=result.iterate.deviance),
            pearson=result.solution.ssr,
            separates=result.separated is not None,
        )
        if not cv:
            return score
        influence = self._working_influence(result.solution)
        if by_cluster := clusterings(self.problem, ways):
            deviance = partial(self._deviance_at, influence)
            losses = [loss_without_clusters(source, influence, deviance) for source in by_cluster]
            return replace(score, press=float(np.mean(losses)))
        press, exact_rows = scan(
            self.problem.source, lambda rows: self._leave_row_out(influence, rows)
        )
        return replace(score, press=press, exact_rows=exact_rows)

    def _working_influence(self, solution: Solution) -> Influence:
        """Return the influence of a working problem's solution, without fitting anything."""
        return as_quasi_likelihood(self.family, regression_influence(solution, self.problem.nobs))

    def influence(self, solution: Solution) -> Influence:
        """Fit a score's layout again, since its solution holds the deviance in place of the SSR."""
        likelihood = Likelihood(family=self.family, problem=self.problem, layout=solution.layout)
        return self._working_influence(maximise(likelihood).solution)

    def _deviance_at(self, influence: Influence, rows: Rows, resid: Floats) -> float:
        """Return the deviance of the fit that has these weighted working residuals.

        With those of the working problem's fit without a row, this is one step towards refitting.
        """
        working = influence.scores.regression_rows(rows)
        assert working.weights is not None
        eta = working.y - resid / np.sqrt(working.weights)
        if rows.offset is not None:
            eta += rows.offset
        return self.family.deviance(rows.y, eta, rows.weights)

    def _leave_row_out(self, influence: Influence, rows: Rows) -> tuple[float, int]:
        resid, leverage = resid_and_leverage(influence, rows)
        inflations = inflation(leverage)
        exact_rows = len(rows) - np.count_nonzero(inflations)
        return self._deviance_at(influence, rows, resid * inflations), int(exact_rows)

    def variance(self, richest: CandidateFit, nobs: int) -> float:
        """Return the dispersion: known for a yes or no, and otherwise Pearson's estimate."""
        pearson = richest.pearson / (nobs - int(richest.solution.kept.sum()))
        return known_dispersion(self.family, self.problem) or pearson

    def value(
        self, criterion: str, score: CandidateFit, nobs: int, effective_nobs: float, variance: float
    ) -> float:
        """Compute a criterion as for least squares, with the deviance D in place of SSR.

        But a deviance is a log-likelihood already, so with the dispersion phi,

            bic   D / nobs + phi K log(m) / m
            aicc  D / nobs + 2 phi K / (m - K - 1)
        """
        rank = int(score.solution.kept.sum())
        mean_deviance = score.solution.ssr / nobs
        if criterion == "bic":
            return mean_deviance + variance * rank * math.log(effective_nobs) / effective_nobs
        if criterion == "aicc":
            if rank + 1 >= effective_nobs:
                return math.inf
            return mean_deviance + 2 * variance * rank / (effective_nobs - rank - 1)
        return super().value(criterion, score, nobs, effective_nobs, variance)


@dataclass(frozen=True)
class NullModel:
    """The deviance and the log-likelihood of a constant, plus any offset, at a fit's scale."""

    deviance: float
    llf: float

    def llf_at(self, deviance: float, scale: float) -> float:
        """Return the log-likelihood of another fit of the same rows, from its deviance."""
        if math.isinf(self.llf):
            return math.inf
        return self.llf + (self.deviance - deviance) / (2 * scale)


def null_model(family: Family, problem: Problem) -> NullModel:
    """Fit a constant to the problem's rows, without its effects, at the family's parameters."""
    source = problem.source.map(lambda rows: replace(rows, effects=()))
    constant = Likelihood(
        family=family,
        problem=problem.with_source(source, effects=()),
        layout=DesignLayout(parts=(TermBlock(column=None),)),
    )
    iterate = maximise(constant).iterate
    if family.has_scale and family.scale * problem.nobs <= DEVIANCE_ROUNDING * iterate.mass:
        return NullModel(deviance=iterate.deviance, llf=-math.inf)  # the scale of an exact fit

    def saturated_llf(rows: Rows) -> float:
        weights = rows.weights_or_ones
        return float(family.weighted_saturated_llf(rows.y, weights, rows.trials).sum())

    llf = scan(source, saturated_llf) - iterate.deviance / (2 * family.scale)
    return NullModel(deviance=iterate.deviance, llf=llf)
