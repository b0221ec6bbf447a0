"""Estimates of contrasts, with their standard errors, degrees of freedom, intervals and bands.

A contrast is a row c, and its estimate is c' coef plus a known offset. If the coefficients have
the covariance L diag(signs) L', then c' L is the contrast's `cov_root`.

A named covariance has the same degrees of freedom for every estimate. Under the default each has
its own, which are fewer where few rows or clusters carry it: see `covariance.small_sample`.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from plvc._typing import Floats, Mask
from plvc.covariance.bands import pointwise_critical, uniform_level
from plvc.covariance.influence import Influence
from plvc.covariance.sandwich import Covariance
from plvc.covariance.small_sample import EffectiveSample, FTest, effective_samples, skewness
from plvc.design.basis import DesignLayout
from plvc.exceptions import PLVCError, UnavailableError
from plvc.fitting.fit import Fit
from plvc.tuning import SUPPORTED

INTERVAL_COLUMNS = ["coef", "std_err", "ci_lower", "ci_upper"]
BAND_COLUMNS = [*INTERVAL_COLUMNS, "band_lower", "band_upper"]

# The search around an ellipse: each round zooms in on its best angle, to seven digits in the end.
ANGLES = np.linspace(-np.pi, np.pi, 33)
ZOOMS = 3


# Degrees of freedom


def _usual_df(fit: Fit) -> float:
    if not fit.clusters:
        return fit.df_resid
    return float(min(fit.clusters) - fit.inference.cov_type.lost_df)


def samples_for(
    fit: Fit, influence: Influence, hypotheses: Sequence[Floats], skew: float = 0.0
) -> list[EffectiveSample]:
    """Return what the fit's rows or clusters offer to a test of each set of contrasts."""
    cov_type = fit.default_cov_type
    return effective_samples(fit.problem, influence, cov_type, hypotheses, _usual_df(fit), skew)


def _skew(fit: Fit, influence: Influence) -> float:
    """Return the skewness of a cluster's total error, were its rows independent.

    A binomial link already takes the skew out of its estimates.
    """
    if fit.family.is_binomial:
        return 0.0
    rows_in_a_cluster = fit.nobs / min(fit.clusters, default=fit.nobs)
    return skewness(fit.problem, influence.pearson) / math.sqrt(rows_in_a_cluster)


def column_df(fit: Fit) -> Floats:
    """Return the default's degrees of freedom for each coefficient. The fit keeps them."""
    kept = fit.inference.column_df
    if not kept:
        influence = fit.influence_of_errors
        columns = np.eye(influence.layout.size)[:, None, :]
        samples = samples_for(fit, influence, list(columns), _skew(fit, influence))
        kept.update({k: sample.t_df for k, sample in enumerate(samples)})
    return np.minimum(list(kept.values()), _usual_df(fit))


def t_df(fit: Fit, contrasts: Any) -> Floats | None:
    """Return the degrees of freedom of each contrast, or None for the normal distribution.

    The contrasts are dense or sparse rows, in the layout of either covariance. A result without its
    rows must give the same intervals, so a contrast takes the harmonic mean over its coefficients,
    weighted by their variances. B-splines are local, so the mean follows the data along a curve.
    """
    if not fit.use_t:
        return None
    count, width = contrasts.shape
    if not fit.inference.cov_type.is_default:
        return np.full(count, fit.df_inference)

    # Two covariances differ only in their curves' layouts, and the constants come first in both.
    covariance = fit.inference.curves
    squares = sparse.csr_array(contrasts).power(2)
    variances = np.sum(covariance.cov_root[:width] ** 2, axis=1)
    total = squares @ variances
    noise = squares @ (variances / column_df(fit)[:width])
    return np.asarray(
        np.divide(total, noise, out=np.full(count, fit.df_inference), where=noise > 0)
    )


def hypothesis_df(fit: Fit, restrictions: Floats, contrasts: Floats) -> Floats:
    """Return the default's degrees of freedom for each row of `restrictions` @ `contrasts`.

    A sum of estimates may rest on fewer clusters than any of them does. So while the rows are held,
    its clusters are counted.
    """
    combined = restrictions @ contrasts
    df = t_df(fit, combined)
    assert df is not None
    is_sum = np.count_nonzero(restrictions, axis=1) > 1
    if is_sum.any() and fit.sample is not None:
        influence = fit.influence_of_errors
        samples = samples_for(fit, influence, list(combined[is_sum, None]), _skew(fit, influence))
        df[is_sum] = [sample.t_df for sample in samples]
    return df


def joint_test(fit: Fit, restrictions: Floats, contrasts: Floats, wald: float, count: int) -> FTest:
    """Refer a Wald statistic under the default covariance to its F distribution.

    It tests `restrictions` @ `contrasts`, which has the rank `count`.
    """
    if count == 1:
        (df,) = hypothesis_df(fit, restrictions[:1], contrasts)
        return FTest(statistic=wald, df_num=1, df_denom=float(df))

    if fit.sample is None:
        raise UnavailableError(
            "A joint F test needs the rows, to count the effective clusters, and this result no "
            "longer holds them. Test before they are removed. With many rows and clusters, "
            "wald_test(..., use_f=False) gives nearly the same."
        )
    tested = restrictions @ contrasts
    if count < len(tested):
        _, _, directions = np.linalg.svd(tested, full_matrices=False)
        tested = directions[:count]
    (sample,) = samples_for(fit, fit.influence_of_errors, [tested])
    test = sample.f_test(wald, count)
    if test.df_denom <= 0:
        group = fit.inference.cov_type.group
        raise PLVCError(
            f"These estimates rest on {sample.size:.1f} {group}s in effect, which cannot test "
            f"{count} constraints jointly. Test fewer, or use spec_test() against the smaller "
            "model."
        )
    return test


def band_df(fit: Fit, pointwise_df: Floats | None, prior_share: Floats) -> Floats | None:
    """Return the degrees of freedom of a uniform band, or None for the normal distribution.

    After a choice of smoothness, a standard error at one z rests on the rows near it, about n / df
    of them. Its noise matters in the far tail that a band reaches.

    So does that of the prior's variance, which is estimated from only about as many numbers as the
    curve has df. Where the data say little, it is most of the error. Satterthwaite's rule adds
    share^2 / df to the reciprocal of the degrees of freedom.
    """
    curve_df = fit.smoothing.curve_df
    if not curve_df or not fit.inference.cov_type.is_robust:
        return pointwise_df
    most = min(2 * fit.nobs / curve_df, fit.df_inference if fit.clusters else fit.df_resid)
    from_residuals = most if pointwise_df is None else np.minimum(pointwise_df, most)
    return np.asarray(1 / (1 / from_residuals + prior_share**2 / curve_df))


# Errors and intervals


@dataclass(frozen=True)
class Contrasts:
    """Some quantities, each a row times the coefficients, plus an offset.

    The estimate and its covariance may have different bases, as after a criterion or a kernel.
    So `rows` makes the rows, dense or sparse, for the layout of either.
    """

    rows: Callable[[DesignLayout], Any]
    offset: Floats | float
    covariance: Covariance  # on which the errors rest
    unidentified: Callable[[Any], Mask]  # marks those among rows in the layout of the estimate
    bounds: tuple[float, float] = (-np.inf, np.inf)  # within which they lie, as a probability does
    noise: Any = None  # a sparse root from outside the coefficients: the absorbed effects' own
    # Under a link, each quantity is `from_link` of two others, which are more nearly normal.
    # `on_link` has the first of these for every quantity, and then the second.
    on_link: "Contrasts | None" = None
    from_link: Callable[[Floats, Floats], Floats] | None = None

    @property
    def added_variance(self) -> Any:
        return 0.0 if self.noise is None else _row_products(self.noise, self.noise)


def _row_products(first: Any, second: Any) -> Floats:
    """Return the inner products of the matching rows of two sparse matrices."""
    return np.asarray(first.multiply(second) @ np.ones(first.shape[1]))


@dataclass(frozen=True)
class ContrastErrors:
    """Some estimates' errors, as a root with signs, and the centres of their intervals."""

    centre: Floats
    cov_root: Floats
    signs: Floats

    @property
    def std_err(self) -> Floats:
        return np.asarray(np.sqrt(self.cov_root**2 @ self.signs))

    @property
    def covariance(self) -> Floats:
        return np.asarray(self.cov_root * self.signs @ self.cov_root.T)


def values_of(fit: Fit, contrasts: Contrasts) -> Floats:
    """Return the estimates of some contrasts, and NaN for those that are not identified."""
    rows = contrasts.rows(fit.estimate.layout)
    values = rows @ fit.estimate.coef + contrasts.offset
    return np.asarray(np.where(contrasts.unidentified(rows), np.nan, values))


def errors_of(
    fit: Fit, covariance: Covariance, contrasts: Any, estimates: Floats
) -> ContrastErrors:
    """Measure the errors of the `estimates` of contrasts @ coef; NaN where the data give none.

    After a search, the covariance is that of another fit, which has less bias. The distance from
    that fit then counts as an error too, in a last column of the root.
    """
    known = ~np.isnan(estimates)
    known &= covariance.null.is_estimable(contrasts)
    known &= covariance.support(contrasts) >= SUPPORTED
    sampling_root, signs = covariance.spread(contrasts[np.flatnonzero(known)])

    of_reference = contrasts @ covariance.coef
    centre = estimates if fit.inference.centred_on_estimate else of_reference

    cov_root = np.empty((len(known), len(signs) + 1))
    cov_root[known, :-1] = sampling_root
    cov_root[:, -1] = centre - of_reference
    cov_root[~known] = np.nan
    return ContrastErrors(centre=centre, cov_root=cov_root, signs=np.append(signs, 1.0))


def _greatest(function: Callable[[Floats], Floats], shape: tuple[int, ...]) -> Floats:
    """Return the maxima of an array of functions of an angle. Angles lie along a last axis."""
    best = np.zeros((*shape, 1))
    steps = ANGLES
    for _ in range(ZOOMS):
        values = np.nan_to_num(function(best + steps), nan=-np.inf, posinf=np.inf, neginf=-np.inf)
        best += steps[values.argmax(axis=-1, keepdims=True)]
        steps = steps * 2 / (len(steps) - 1)
    return np.asarray(values.max(axis=-1))


def _reach_on_link(fit: Fit, contrasts: Contrasts, critical: Floats) -> Floats:
    """Return how far each interval reaches below and above its estimate, as 2 x kinds x count.

    `critical` has a row for each kind of interval. A quantity is f(a, b), with a and b on the
    link's scale. Its interval holds the values of f that the minimum distance test does not reject:
    those that f takes on the ellipse

        a = a_hat + critical se(a) cos(t)
        b = b_hat + critical se(b) (r cos(t) + sqrt(1 - r^2) sin(t)),

    where r is their correlation. For a linear f that is the usual interval, and for one mean it is
    the link's, transformed. Unlike the delta method's, it does not shrink as f flattens at a bound.
    """
    on_link = contrasts.on_link
    from_link = contrasts.from_link
    assert on_link is not None and from_link is not None
    values = values_of(fit, on_link)
    errors = errors_of(
        fit, on_link.covariance, on_link.rows(on_link.covariance.layout), values - on_link.offset
    )
    std_err = np.sqrt(errors.std_err**2 + on_link.added_variance)

    count = len(values) // 2
    covariance = errors.cov_root[:count] * errors.cov_root[count:] @ errors.signs
    covariance += _row_products(on_link.noise[:count], on_link.noise[count:])
    a, b = values.reshape(2, count, 1)
    se_a, se_b = std_err.reshape(2, count, 1)
    r = np.clip(covariance[:, None] / (se_a * se_b + 1e-300), -1, 1)
    directions = np.array([-1.0, 1.0])[:, None, None, None]

    def reach(t: Floats) -> Floats:
        cos = critical[..., None] * np.cos(t)
        sin = critical[..., None] * np.sin(t)
        moved = from_link(a + se_a * cos, b + se_b * (r * cos + np.sqrt(1 - r**2) * sin))
        return np.asarray(directions * (moved - from_link(a, b)))

    with np.errstate(over="ignore", invalid="ignore"):
        return np.where(np.isnan(r[:, 0]), np.nan, _greatest(reach, (2, *critical.shape)))


def intervals(fit: Fit, contrasts: Contrasts, alpha: float, band: bool) -> Floats:
    """Return the INTERVAL_COLUMNS of some contrasts, or with `band` the BAND_COLUMNS."""
    covariance = contrasts.covariance
    values = values_of(fit, contrasts)
    rows = contrasts.rows(covariance.layout)
    errors = errors_of(fit, covariance, rows, values - contrasts.offset)
    centre = errors.centre + contrasts.offset
    std_err = np.sqrt(errors.std_err**2 + contrasts.added_variance)

    df = t_df(fit, rows)
    critical = [pointwise_critical(alpha, df)]
    if band:
        level = uniform_level(errors.cov_root[~np.isnan(std_err)][:, errors.signs > 0], alpha)
        critical.append(pointwise_critical(level, band_df(fit, df, covariance.prior_share(rows))))
    critical_values = np.array([np.broadcast_to(each, len(values)) for each in critical])

    below = above = critical_values * std_err
    if contrasts.on_link is not None:
        reach = _reach_on_link(fit, contrasts, critical_values)
        # An effect may have an error where the level of the prediction has none.
        below, above = np.where(np.isnan(reach) | np.isnan(std_err), below, reach)
    ends = [end for pair in zip(centre - below, centre + above, strict=True) for end in pair]
    least, greatest = contrasts.bounds
    return np.column_stack([values, std_err, *np.clip(ends, least, greatest)])
