"""Tests with instruments: Wald's, Hansen's J, the Wu-Hausman test and the Anderson-Rubin set.

Each works under any of the fit's covariances. A *variable* is a combination of the factored
columns, as in `design`.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import linalg, special

from plvc._typing import Floats
from plvc.covariance.sandwich import concentration
from plvc.covariance.types import CovType
from plvc.design.lstsq import least_squares
from plvc.design.symmetric import eigh
from plvc.estimators.iv.design import IVDesign
from plvc.estimators.iv.tsls_and_gmm import (
    NO_VARIANCE,
    efficient_moments,
    moment_covariance,
    moment_factor,
)
from plvc.exceptions import PLVCError, counted
from plvc.tuning import UNSTEADY

SINGULAR = 1e-13  # a covariance's least eigenvalue over its largest, below which it is rounding
IMAGINARY_SHARE = 1e-9  # of a root, below which its imaginary part is rounding

Interval = tuple[float, float]


@dataclass(frozen=True)
class FStatistic:
    """An F statistic, with its numerator's degrees of freedom."""

    statistic: float
    df: float
    is_effective: bool = False  # whether the effective F stands in for Wald's


@dataclass(frozen=True)
class Wald:
    """A variable's coordinates in a basis of k columns, which are zero under the null."""

    basis: Floats
    coordinates: Floats  # k
    covariance: Floats  # k x k
    df_resid: float  # of the regression
    mean_square: float  # of its residuals

    @property
    def df(self) -> int:
        return len(self.coordinates)

    def along(self, directions: Floats) -> "Wald":
        """Return the test of some combinations of the coordinates, given as columns."""
        return Wald(
            basis=self.basis @ directions,
            coordinates=directions.T @ self.coordinates,
            covariance=directions.T @ self.covariance @ directions,
            df_resid=self.df_resid,
            mean_square=self.mean_square,
        )

    @property
    def statistic(self) -> float:
        """Return coordinates' covariance^-1 coordinates, or NaN if there is no inverse."""
        variances, axes = eigh(self.covariance)
        if not self.df or variances[0] <= SINGULAR * variances[-1]:
            return np.nan
        return float(np.sum((self.coordinates @ axes) ** 2 / variances))

    @property
    def effective_f(self) -> float:
        """Return the explained sum of squares over its expectation under the null."""
        expected = max(np.trace(self.covariance), 1e-300)
        return float(self.coordinates @ self.coordinates / expected)

    @property
    def plain_f(self) -> float:
        """Return the F statistic for errors that are independent and alike."""
        return float(self.coordinates @ self.coordinates / max(self.df * self.mean_square, 1e-300))

    @property
    def f_test(self) -> FStatistic:
        """Return the statistic over its df.

        Where some direction rests on a row or two, or clusters are few, its variance comes out
        near zero and would swamp the statistic. The effective F needs no inverse, and stands in,
        with Satterthwaite's degrees of freedom.
        """
        variances = np.linalg.eigvalsh(self.covariance)
        if not variances.sum() > 0:
            return FStatistic(statistic=np.nan, df=self.df)
        if variances[0] > UNSTEADY * variances.mean():
            return FStatistic(statistic=self.statistic / self.df, df=self.df)
        df = float(variances.sum() ** 2 / np.sum(variances**2))
        return FStatistic(statistic=self.effective_f, df=df, is_effective=True)


def wald_test(
    design: IVDesign, variable: Floats, tested: Floats, controls: Floats, cov_type: CovType
) -> Wald:
    """Regress a variable on two bases, orthogonal to each other, and test the first."""
    regressors = np.hstack([controls, tested])
    error = design.residual(variable, regressors)
    df_resid = design.problem.df_free - regressors.shape[1]
    return Wald(
        basis=tested,
        coordinates=design.products(tested, variable),
        covariance=moment_covariance(design, tested, error, regressors, cov_type),
        df_resid=df_resid,
        mean_square=design.squares(error) / max(df_resid, 1),
    )


def effective_groups(design: IVDesign, test: Wald, cov_type: CovType) -> float:
    """Return in how many clusters, in effect, the tested part of a regression varies.

    If they are few, the fit pulls their residuals to zero, and a clustered F is overstated.
    Counting takes a pass over the rows, so it is infinite unless clustering has raised the F.
    """
    is_raised = test.f_test.statistic > test.plain_f > 0
    if not cov_type.sums_by_group or not is_raised:
        return np.inf
    fitted = test.basis @ test.coordinates / np.linalg.norm(test.coordinates)
    scores = design.scores(fitted)
    return float(1 / concentration(design.problem, scores, fitted[:-1, None], cov_type.ways)[0])


@dataclass(frozen=True)
class Hansen:
    """Hansen's J. It is NaN if `df` is zero, or the moments' covariance cannot be estimated."""

    statistic: float
    df: int  # the moments beyond the coefficients
    moments: int


def hansen_j(design: IVDesign, cov_type: CovType) -> Hansen:
    """Return the least value of (y - X b)' Z S^-1 Z' (y - X b), with S from two-stage residuals.

    Under "nonrobust" S is their mean square times Z'Z, which gives Sargan's statistic.
    """
    instruments = design.all_instruments
    count = instruments.shape[1]
    two_stage = least_squares(design.model, moment_factor(design, instruments))
    df = count - int(two_stage.kept.sum())
    if not df:
        return Hansen(statistic=np.nan, df=0, moments=count)

    error = design.error(two_stage.coef)
    criterion = two_stage.ssr
    if cov_type.is_robust:
        moments = efficient_moments(design, instruments, error, cov_type)
        if moments is None:
            return Hansen(statistic=np.nan, df=df, moments=count)
        criterion = least_squares(design.model, moment_factor(design, moments)).ssr
    mean_square = design.squares(error) / design.problem.df_free
    return Hansen(statistic=criterion / mean_square, df=df, moments=count)


def wu_hausman(design: IVDesign, cov_type: CovType) -> Wald:
    """Test the first stages' fitted values, or equally their residuals, added to least squares."""
    model = design.basis(design.regressors)
    added = design.added_basis(design.fitted(design.endogenous), model)
    return wald_test(design, design.response, added, model, cov_type)


def anderson_rubin_set(
    design: IVDesign, x: Floats, cov_type: CovType, groups: int | None, alpha: float
) -> list[Interval]:
    """Return the Anderson-Rubin confidence set for the coefficient b of one endogenous variable x.

    Let e(b) be y - b x less its fit on the p exogenous columns, and Q a basis of the k excluded
    instruments. If b is the truth, a(b) = Q'e(b) has mean zero however weak they are. The
    statistic is

        S(b) = a(b)' V(b)^-1 a(b),

    where V(b) is the fit's covariance estimator applied to e(b) itself. So the null is imposed in
    the variance, as in the S statistic of Stock and Wright (2000). A Wald test would first fit Q,
    and with many instruments its residuals are then far too small.

    For N independent normal terms, S / N is distributed as Beta(k / 2, (N - k) / 2): it is
    Hotelling's T^2 in another form. That gives the critical value. Under "nonrobust" the test is
    exactly the F test of Anderson and Rubin (1949).

    `groups` counts the clusters or periods, if the covariance rests on their totals.
    """
    cov_type = _null_cov_type(cov_type)
    tested = design.excluded
    critical = _critical_value(design, cov_type, groups, tested.shape[1], alpha)
    y = design.residual(design.response, design.controls)
    x = design.residual(x, design.controls)

    # In these units y and x have length one, so the roots are well scaled.
    unit = float(np.sqrt(design.squares(y) / design.squares(x)))
    y = y / np.sqrt(design.squares(y))
    x = x / np.sqrt(design.squares(x))

    # V(b) and a(b) a(b)' are quadratic in b, so their values for three errors give them all.
    errors = (y, y + x, x)
    covariances = [moment_covariance(design, tested, e, design.controls, cov_type) for e in errors]

    # A moment that the controls meet exactly is zero at every b, and tests nothing.
    variances, axes = eigh(covariances[0] + covariances[2])
    axes = axes[:, np.abs(variances) > NO_VARIANCE * np.abs(variances).max()]
    axes /= np.sqrt(np.abs(variances).max())
    covariances = [axes.T @ covariance @ axes for covariance in covariances]
    moments = [axes.T @ design.products(tested, error) for error in errors]

    slacks = [critical * v - np.outer(a, a) for v, a in zip(covariances, moments, strict=True)]
    intervals = _accepted(slack=_quadratic(*slacks), variance=_quadratic(*covariances))
    return [(float(unit * low), float(unit * high)) for low, high in intervals]


def _null_cov_type(cov_type: CovType) -> CovType:
    """Return the fit's covariance, uncentred, and allowing for the df that the controls spend."""
    if cov_type.is_jackknife:  # its residuals allow for them already
        return replace(cov_type, name="cluster-crv3", use_correction=False)
    if cov_type.name == "HC0":
        return replace(cov_type, name="HC1")
    if cov_type.name in ("hac-panel", "hac-groupsum"):
        return replace(cov_type, use_correction="hac")
    return replace(cov_type, use_correction=True)


def _critical_value(
    design: IVDesign, cov_type: CovType, groups: int | None, count: int, alpha: float
) -> float:
    """Return the largest S that is accepted, for `count` instruments."""
    terms: float = groups or design.problem.df_free - design.controls.shape[1]
    # A HAC sum is as noisy as a plain one on fewer terms, by the sum of its squared weights.
    terms /= 1 + 2 * sum(weight**2 for weight in cov_type.lags)
    if terms <= count:
        word = cov_type.group if groups else "row"
        raise PLVCError(
            f"The {word}s are too few to test {counted(count, 'instrument')} jointly. "
            "Use fewer instruments."
        )
    share = float(special.betaincinv(count / 2, (terms - count) / 2, 1 - alpha))
    if cov_type.name == "cluster":  # its V has a factor G / (G - 1), which Hotelling's has not
        return (terms - 1) * share
    return terms * share


def _quadratic(at_zero: Floats, at_minus_one: Floats, square: Floats) -> Floats:
    """Return the matrices [A, B, C] of A + b B + b^2 C, from two of its values and from C."""
    return np.array([at_zero, at_zero + square - at_minus_one, square])


def _is_positive_definite(quadratic: Floats, b: float) -> bool:
    constant, linear, square = quadratic
    return bool(np.linalg.eigvalsh(constant + b * linear + b**2 * square)[0] > 0)


def _roots(quadratic: Floats) -> Floats:
    """Return the real b at which it is singular: the eigenvalues of its companion pencil."""
    constant, linear, square = quadratic
    identity = np.eye(len(constant))
    companion = np.block([[0 * identity, identity], [-constant, -linear]])
    roots = linalg.eigvals(companion, linalg.block_diag(identity, square))
    roots = roots[np.isfinite(roots)]
    return np.asarray(roots[np.abs(roots.imag) <= IMAGINARY_SHARE * np.abs(roots)].real)


def _accepted(slack: Floats, variance: Floats) -> list[Interval]:
    """Return the intervals of b that are not rejected. Each argument is a `_quadratic` in b.

    S < c where the `slack` c V - a a' is positive definite. Where V itself is not, as can happen
    with two ways of clusters, there is no test, and b stays in the set.
    """
    cuts = np.unique(np.concatenate([_roots(slack), _roots(variance)]))
    far = 1 + 2 * np.abs(cuts).max(initial=0)
    intervals: list[Interval] = []
    for low, high in pairwise([-np.inf, *cuts, np.inf]):
        b = (max(low, -far) + min(high, far)) / 2
        if _is_positive_definite(variance, b) and not _is_positive_definite(slack, b):
            continue
        if intervals and intervals[-1][1] == low:
            low, _ = intervals.pop()
        intervals.append((low, high))
    return intervals
