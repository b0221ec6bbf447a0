"""Run an estimator on a sample and estimate its covariance, or estimate another for an old fit."""

import math
from dataclasses import replace
from typing import Any

from plvc._typing import Floats
from plvc.covariance.influence import Influence
from plvc.covariance.meat import Meat
from plvc.covariance.sandwich import Covariance, complete_meat, sandwich
from plvc.covariance.small_sample import is_large_sample
from plvc.covariance.types import CovType
from plvc.data.sample import Sample
from plvc.design.problem import Problem
from plvc.design.reuse import reusing_blocks
from plvc.design.source import Source, serial_blas
from plvc.estimators.base import Estimate, Estimator, Influences, RowsSeparated, features_of
from plvc.exceptions import PLVCError, counted
from plvc.fitting.arguments import read_covariance
from plvc.fitting.checks import review, warn_of_exact_fits, with_group_support
from plvc.fitting.descriptives import Descriptives
from plvc.fitting.fit import Fit, Inference, LeftOut, problem_of
from plvc.fitting.separation import with_separation_noted, without_rows

# With weights of 1 / variance, the weighted errors have this variance, which "nonrobust" then uses.
GLS_SCALE = 1.0


def _covariance_of(
    problem: Problem, influence: Influence, cov_type: CovType
) -> tuple[Covariance, Meat]:
    with serial_blas():
        meat = complete_meat(problem, influence, cov_type)
        return sandwich(influence, meat), meat


def _known_df(problem: Problem, covariance: Covariance, meat: Meat) -> dict[int, float]:
    """Set no bound on any coefficient's df in a large sample. That saves a pass over the rows."""
    if not meat.leverages:  # they come only with the default's residuals
        return {}
    by_way = zip(meat.leverages, meat.groups or [problem.nobs], strict=True)
    if all(is_large_sample(sums, problem.nobs / count) for sums, count in by_way):
        return dict.fromkeys(range(covariance.layout.size), math.inf)
    return {}


def _covariance_used(problem: Problem, influence: Influence, cov_type: CovType) -> CovType:
    """Return the kind in use. After a choice of smoothness, residuals leave their group out."""
    if influence.correction.leave_out == "nothing":
        return cov_type
    used = cov_type.leaving_out()
    # Fixed effects count by their df, and not by each row's leverage.
    return replace(used, name="HC1") if used.name == "HC3" and problem.effects else used


def infer(
    sample: Sample,
    problem: Problem,
    estimate: Estimate,
    influences: Influences,
    cov_type: CovType,
    use_t: bool | None,
) -> Inference:
    """Estimate the covariances of gamma and of the curves."""
    if not estimate.estimator.family.is_linear:
        # "nonrobust" takes the family's variance to be right.
        cov_type = replace(cov_type, scale=estimate.estimator.family.scale)
    influences = estimate.estimator.influences_under(problem, influences, cov_type)
    constants, constants_meat = _covariance_of(problem, influences.constants, cov_type)
    curves = constants
    curves_meat = constants_meat
    if influences.curves is not influences.constants:
        curves, curves_meat = _covariance_of(problem, influences.curves, cov_type)

    direct = influences.direct or influences.constants
    warn_of_exact_fits(sample, problem, estimate, direct, constants, constants_meat)
    supported = with_group_support(
        problem, influences.constants, cov_type, constants, constants_meat
    )
    if curves is constants:
        curves = supported
    constants = supported
    return Inference(
        cov_type=cov_type,
        use_t=use_t,
        constants=constants,
        curves=curves,
        group_counts=constants_meat.groups,
        covariance_used=_covariance_used(problem, influences.constants, cov_type).as_estimated(
            curves_meat
        ),
        centred_on_estimate=estimate.smoothing.search is not None,
        column_df=_known_df(problem, curves, curves_meat),
    )


def _estimate(
    sample: Sample,
    variance: Source[Floats] | None,
    estimator: Estimator,
    cov_type: CovType,
) -> tuple[Sample, Problem, Estimate]:
    """Fit, dropping rows again and again until an estimate exists. Least squares drops none."""
    while True:
        problem = problem_of(sample, variance)
        try:
            estimate = estimator.fit(problem, cov_type)
            break
        except RowsSeparated as separated:
            sample = without_rows(sample, separated)
        except PLVCError as error:
            if sample.separation is None:
                raise
            raise PLVCError(
                f"After dropping {counted(sample.separated, 'separated row')}, whose response the "
                f"model predicts perfectly, {counted(problem.nobs, 'row')} are left. {error}"
            ) from error
    return sample, problem, with_separation_noted(estimate, sample, problem)


def fit_sample(
    sample: Sample,
    estimator: Estimator,
    cov_type: CovType,
    use_t: bool | None,
    variance: Source[Floats] | None = None,
) -> Fit:
    """Estimate, then infer. The inverse of any `variance` replaces the sample's weights."""
    estimator.require(*features_of(sample.problem))
    with serial_blas(), reusing_blocks(sample.problem.source):
        sample, problem, estimate = _estimate(sample, variance, estimator, cov_type)
        estimate = replace(
            estimate, description=estimate.estimator.describe(problem, estimate, cov_type)
        )
        inference = infer(sample, problem, estimate, estimate.influences, cov_type, use_t)
    return Fit(
        encoding=sample.encoding,
        terms=problem.terms,
        nobs=problem.nobs,
        left_out=LeftOut(
            missing=sample.missing,
            weightless=sample.weightless,
            singletons=sample.singletons,
            unpaired=sample.unpaired,
            separated=sample.separated,
        ),
        weighted=sample.request.weights is not None,
        estimate=estimate,
        inference=inference,
        descriptives=Descriptives(problem, weighted_means=True, family=estimate.estimator.family),
        variance=variance,
        sample=sample,
    )


def with_covariance(fit: Fit, asked: Any, cov_kwds: Any, use_t: bool | None, cluster: Any) -> Fit:
    """Return the fit under another covariance. It is made again if rows lack a cluster label."""
    fitted_sample = fit.rows("get_robustcov_results()")
    cov_type, sample = read_covariance(fitted_sample, asked, cov_kwds, cluster)
    if use_t is None:
        # As in statsmodels, the t distribution of "nonrobust" carries over, like one that was asked
        # for.
        is_classical = fit.use_t and not fit.inference.cov_type.is_robust
        use_t = True if is_classical else fit.inference.use_t

    # Rows without a cluster label leave the sample, and then the estimates change too.
    if lost_rows := sample.missing - fit.left_out.missing:
        if fit.efficiency:
            raise PLVCError(
                f"The cluster labels are missing in {lost_rows} rows of this efficient fit. "
                "Pass cov_type and cov_kwds to fit() or efficient(), which drop those rows."
            )
        if fit.left_out.separated and fitted_sample.separation is None:  # so they cannot come back
            raise PLVCError(
                f"The cluster labels are missing in {lost_rows} rows, and this fit has already "
                "dropped separated rows. Pass cov_type and cov_kwds to fit(), which drops both."
            )
        refitted = fit_sample(sample, fit.estimate.estimator, cov_type, use_t)
        review(refitted)
        return refitted

    efficiency = fit.efficiency
    if efficiency:
        cov_type = replace(cov_type, scale=GLS_SCALE)
        efficiency = replace(efficiency, baseline="")  # its gain was under the old covariance

    problem = problem_of(sample, fit.variance)
    inference = infer(sample, problem, fit.estimate, fit.influences, cov_type, use_t)
    # A loaded fit may have its intervals centred otherwise than a new one.
    inference = replace(inference, centred_on_estimate=fit.inference.centred_on_estimate)
    description = fit.estimate.estimator.describe(problem, fit.estimate, cov_type)
    estimate = replace(fit.estimate, description=description)
    return replace(
        fit, estimate=estimate, inference=inference, efficiency=efficiency, sample=sample
    )
