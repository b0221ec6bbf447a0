"""Covariance estimators, with the small-sample factors of statsmodels' OLS."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from plvc._typing import Floats
from plvc.exceptions import PLVCError, warn
from plvc.series.basis import Layout
from plvc.series.lstsq import NullSpace
from plvc.series.penalised import Fitted
from plvc.series.sandwich import Dependence, cluster_meat, hac_meat, row_meat
from plvc.series.source import Rows, Source

COV_TYPES = ("HC0", "HC1", "HC2", "HC3", "nonrobust", "cluster", "HAC")
LEVERAGE_POWER = {"HC0": 0, "HC1": 0, "HC2": 1, "HC3": 2}
REPAIRED = (
    "The covariance gave a negative variance, as two-way clustering can when one "
    "way has few clusters. It was repaired by setting its negative eigenvalues to "
    "zero. Consider clustering on one way only."
)


@dataclass(frozen=True)
class CovSpec:
    """A covariance estimator. `scale` fixes the error variance of "nonrobust"."""

    kind: str
    dependence: Dependence = field(default_factory=Dependence)
    use_correction: bool = False
    df_correction: bool = True
    scale: float | None = None


@dataclass(frozen=True)
class Sampling:
    """Coefficients with covariance loadings @ diag(signs) @ loadings.T."""

    layout: Layout
    coef: Floats
    loadings: Floats
    signs: Floats
    null: NullSpace

    def spread(self, contrasts: Floats) -> tuple[Floats, Floats]:
        """Return loadings and signs of some contrasts, with no negative variance."""
        loadings = contrasts @ self.loadings
        if (self.signs < 0).any() and (loadings**2 @ self.signs < 0).any():
            warn(REPAIRED)
            return loadings, np.maximum(self.signs, 0.0)
        return loadings, self.signs

    def std_err(self, contrasts: Floats) -> Floats:
        loadings, signs = self.spread(contrasts)
        return np.asarray(np.sqrt(loadings**2 @ signs))


@dataclass(frozen=True)
class Meat:
    """The sandwich's middle, the count of clusters by way, and rows of leverage 1."""

    matrix: Floats
    clusters: tuple[int, ...] = ()
    exact_rows: tuple[int, ...] = ()


def combine_clusters(
    one_way: Callable[[tuple[int, ...]], tuple[Floats, int]],
    ways: int,
    factor: Callable[[int], float],
) -> Meat:
    """Return V1, or V1 + V2 - V12, each times the factor for its count."""
    pieces = [one_way(way) for way in ([(0,)] if ways == 1 else [(0,), (1,), (0, 1)])]
    if min(count for _, count in pieces) < 2:
        raise PLVCError(
            "Clustered errors need at least two clusters, but `groups` has only one "
            "in the rows used. Cluster on a finer variable, or use cov_type='HC3'."
        )
    terms = [meat * factor(count) for meat, count in pieces]
    total = terms[0] if ways == 1 else terms[0] + terms[1] - terms[2]
    return Meat(total, tuple(count for _, count in pieces[:ways]))


def cluster_factor(spec: CovSpec, nobs: int, df_resid: float) -> Callable[[int], float]:
    """Return G/(G-1) (n-1)/(n-k) as a function of G, unless it is switched off."""
    if not spec.use_correction:
        return lambda count: 1.0
    return lambda count: count / (count - 1) * (nobs - 1) / df_resid


def sandwich_middle(
    source: Source[Rows], nobs: int, fitted: Fitted, spec: CovSpec, leave_out: bool
) -> Meat:
    """Estimate the middle; `leave_out` uses residuals from leave-out fits."""
    solution, dependence = fitted.solution, spec.dependence
    rank = solution.root.shape[1]
    gram = np.eye(rank) if solution.gram is None else solution.gram
    df_resid = nobs - float(solution.edf.sum())
    variance = solution.ssr / (nobs - np.sum(2 * np.diag(gram)) + np.sum(gram**2))
    if spec.kind == "nonrobust":
        meat = Meat(gram * (spec.scale or variance))
    elif spec.kind == "cluster":
        meat = combine_clusters(
            lambda ways: cluster_meat(source, solution, ways, leave_out),
            dependence.ways,
            (lambda count: 1 - 1 / count) if leave_out else cluster_factor(spec, nobs, df_resid),
        )
    elif dependence.lags is not None:
        factor = nobs / df_resid if spec.use_correction and not leave_out else 1.0
        meat = Meat(hac_meat(source, solution, dependence.lags, 2 * leave_out) * factor)
    else:
        kind = "HC3" if leave_out else spec.kind
        matrix, exact = row_meat(source, solution, LEVERAGE_POWER[kind])
        factor = nobs / df_resid if kind == "HC1" else 1.0
        meat = Meat(matrix * factor, exact_rows=tuple(sorted(exact)))
    if fitted.bias is None:
        return meat
    return replace(meat, matrix=meat.matrix + variance * fitted.bias)


def assemble(
    layout: Layout,
    coef: Floats,
    root: Floats,
    meat: Floats,
    null: NullSpace,
    tolerance: float = 1e-15,
) -> Sampling:
    """Factor root @ meat @ root.T, and repair it if a variance is negative.

    Eigenvalues below `tolerance` times the largest are left out.
    """
    values, vectors = np.linalg.eigh(meat)
    real = np.abs(values) > tolerance * np.abs(values).max(initial=0.0)
    real &= values > 0 if values.min(initial=0) > -1e-10 * values.max(initial=0) else True
    loadings = root @ (vectors[:, real] * np.sqrt(np.abs(values[real])))
    signs = np.sign(values[real])
    if (loadings**2 @ signs < 0).any():
        warn(REPAIRED)
        loadings, signs = loadings[:, signs > 0], signs[signs > 0]
    return Sampling(layout, coef, loadings, signs, null)
