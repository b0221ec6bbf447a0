"""New fits from an old one: another covariance, or feasible GLS."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from plvc.exceptions import PLVCError
from plvc.fitting import kernel, series
from plvc.fitting.efficiency import model_variance, with_gains
from plvc.fitting.record import Fit, KernelChoice, Live
from plvc.formula.covariance import read_covariance
from plvc.inference.covariance import CovSpec


def _again(fit: Fit, live: Live, spec: CovSpec, use_t: bool | None) -> tuple[Fit, Live]:
    """Fit other rows or weights, with the df or bandwidth that `fit` chose."""
    if isinstance(fit.choice, KernelChoice):
        return kernel.fit_kernel(live, fit.choice, spec, use_t)
    return series.fit_series(live, fit.choice, spec, use_t)


def _read(live: Live, cov_type: Any, cov_kwds: Any, efficient: bool) -> tuple[CovSpec, Any]:
    spec, sample = read_covariance(live.sample, cov_type, cov_kwds)
    # With weights 1 / variance, the errors have variance one.
    return replace(spec, scale=1.0) if efficient else spec, sample


def with_covariance(
    fit: Fit, live: Live, cov_type: Any, cov_kwds: Any, use_t: bool | None
) -> tuple[Fit, Live]:
    """Return the same estimates under another covariance estimator."""
    spec, sample = _read(live, cov_type, cov_kwds, fit.efficiency is not None)
    use_t = fit.inference.use_t if use_t is None else use_t
    if lost := fit.nobs - sample.problem.nobs:
        if fit.efficiency:
            raise PLVCError(
                f"The cluster labels are missing in {lost} rows of this efficient fit. "
                "Pass cov_type and cov_kwds to fit() or efficient(), which drop those rows."
            )
        return _again(fit, Live(sample), spec, use_t)
    live = replace(live, sample=sample)
    if isinstance(fit.choice, KernelChoice):
        inference = kernel.infer(live, spec, use_t, fit.choice)
    else:
        inference = series.infer(live, spec, use_t)
    # The gain in standard errors was measured under the old covariance.
    efficiency = fit.efficiency and replace(fit.efficiency, baseline="")
    return replace(fit, inference=inference, efficiency=efficiency), live


def efficient(
    fit: Fit, live: Live, variance: Any, cov_type: Any, cov_kwds: Any, names: Mapping[str, Any]
) -> tuple[Fit, Live]:
    """Return the feasible GLS fit."""
    old, sample, use_t = fit.inference.spec, live.sample, fit.inference.use_t
    if old.dependence and cov_type in (None, old.kind) and cov_kwds is None:
        spec = old
    else:
        kind = cov_type or (old.kind if old.dependence else "HC3")
        spec, sample = _read(live, kind, cov_kwds, True)
    if fit.efficiency or sample.problem.nobs != fit.nobs:
        fit, live = _again(fit, Live(sample), replace(spec, scale=None), use_t)
    variances, efficiency = model_variance(fit, live, variance, names)
    weighted, live = _again(fit, Live(sample, variances), spec, use_t)
    return with_gains(weighted, fit, efficiency), live
