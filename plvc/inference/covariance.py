"""Covariance estimators, with the small-sample factors of statsmodels' OLS."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from plvc._typing import Floats
from plvc.contract import Dependence, Influence, Scores, regression_influence
from plvc.design.basis import Layout, Levels, Part
from plvc.design.lstsq import NullSpace, least_squares
from plvc.design.problem import Problem
from plvc.design.source import Rows
from plvc.exceptions import PLVCError, warn
from plvc.inference.few_clusters import cluster_moments, own_directions
from plvc.inference.meat import cluster_meat, gram_of, hac_meat, omega, panel_meat, period_meat
from plvc.limits import MAX_JACKKNIFE_LEVELS

COV_TYPES = (
    "HC0",
    "HC1",
    "HC2",
    "HC3",
    "nonrobust",
    "cluster",
    "HAC",
    "hac-panel",
    "hac-groupsum",
    "cluster-jk",
    "cluster-crv3",
)
LEVERAGE_POWER = {"HC0": 0, "HC1": 0, "HC2": 1, "HC3": 2}
NO_SUPPORT = 1e-10  # a standard error with less is zero but for rounding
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
    use_correction: bool | str = False  # the panel HACs take "hac" or "cluster"
    df_correction: bool = True
    scale: float | None = None
    lag_zero: float = 1.0  # a HAC kernel's first weight, to which the others are relative


@dataclass(frozen=True)
class Sampling:
    """Coefficients with covariance loadings @ diag(signs) @ loadings.T.

    A row or cluster that is fitted exactly has no residual to show its variance. `omitted`
    are the loadings that the covariance lacks for that reason, at the usual variance.
    """

    layout: Layout
    coef: Floats
    loadings: Floats
    signs: Floats
    null: NullSpace
    omitted: Floats | None = None

    def spread(self, contrasts: Floats) -> tuple[Floats, Floats]:
        """Return loadings and signs of some contrasts, with no negative variance."""
        loadings = contrasts @ self.loadings
        if (self.signs < 0).any() and (loadings**2 @ self.signs < 0).any():
            warn(REPAIRED)
            return loadings, np.maximum(self.signs, 0.0)
        return loadings, self.signs

    def support(self, contrasts: Floats) -> Floats:
        """Return the share of each contrast's variance for which residuals give evidence."""
        if self.omitted is None:
            return np.ones(contrasts.shape[0])
        seen = np.abs((contrasts @ self.loadings) ** 2 @ self.signs) + 1e-300
        return np.asarray(seen / (seen + np.sum((contrasts @ self.omitted) ** 2, axis=1)))


@dataclass(frozen=True)
class Meat:
    """The sandwich's middle, the count of clusters by way, and whether a leverage was 1."""

    matrix: Floats
    clusters: tuple[int, ...] = ()
    exact: bool = False
    by_row: bool = False  # whether the rank is that of the rows, although there are clusters


def _crossing_dummies(problem: Problem) -> Influence | None:
    """Return the projection on the effects not nested in the clusters, given the others."""
    inside = [k for k, own in enumerate(problem.nested) if own]
    if not (across := [k for k, own in enumerate(problem.nested) if not own]):
        return None
    if (count := sum(problem.effects[k] for k in across)) > MAX_JACKKNIFE_LEVELS:
        raise PLVCError(
            f"The jackknife must estimate again the {count:,} levels of effects that reach across "
            f"clusters; the limit is {MAX_JACKKNIFE_LEVELS:,}. Use cov_type='cluster'."
        )

    def as_columns(rows: Rows) -> Rows:
        z, kept = (
            tuple(1.0 * rows.effects[k] for k in across),
            tuple(rows.effects[k] for k in inside),
        )
        return Rows(rows.y, (), z, rows.weights, effects=kept)

    parts = (Part(None, (Levels(j, problem.effects[k]),)) for j, k in enumerate(across))
    sizes = tuple(problem.effects[k] for k in inside)
    own = replace(problem, source=problem.source.map(as_columns), effects=sizes, undifferenced=None)
    found = regression_influence(least_squares(*own.factorise(Layout(tuple(parts)))), problem.nobs)

    def scores(rows: Rows, in_order: bool) -> Iterator[Scores]:
        return found.scores(as_columns(rows), in_order)

    return replace(found, scores=scores)


def _cluster_factor(problem: Problem, influence: Influence, count: int) -> float:
    """Return G/(G-1) (n-1)/(n-k), where as in fixest k leaves out the nested effects."""
    nested = sum(size - 1 for size, own in zip(problem.effects, problem.nested, strict=True) if own)
    return count / (count - 1) * (problem.nobs - 1) / (problem.nobs - influence.edf + nested)


def _check_count(count: int) -> None:
    if count < 2:
        raise PLVCError(
            "Clustered errors need at least two clusters, but `groups` has only one "
            "in the rows used. Cluster on a finer variable, or use cov_type='HC3'."
        )


def _clustered(problem: Problem, influence: Influence, spec: CovSpec) -> Meat:
    """Return V1, or V1 + V2 - V12, each times the factor for its number of clusters."""
    ways, asked, dummies = spec.dependence.ways, spec.kind in ("cluster-jk", "cluster-crv3"), None
    if asked:
        if influence.root is None:
            raise PLVCError(
                "The kernel estimator has no cluster jackknife. Use cov_type='cluster'."
            )
        influence, dummies = replace(influence, leave_out="clusters"), _crossing_dummies(problem)
    total, counts = 0.0 * np.eye(influence.bread.shape[1]), list[int]()
    sets = [(0,)] if ways == 1 else [(0,), (1,), (0, 1)]
    pieces = [cluster_meat(problem.source, influence, way, dummies) for way in sets]
    for way, (meat, count, scores) in zip(sets, pieces, strict=True):
        _check_count(count)
        counts.append(count)
        if spec.kind == "cluster-jk":  # about the mean of the estimates, as in statsmodels
            meat -= np.outer(scores, scores) / count
        if influence.leave_out == "clusters":
            meat *= 1 - 1 / count if spec.use_correction or not asked else 1.0
        elif spec.use_correction:
            # With effects, fixest's rule: every piece takes the smallest count.
            fewest = min(piece[1] for piece in pieces) if problem.effects else count
            meat *= _cluster_factor(problem, influence, fewest)
        total += meat if len(way) == 1 else -meat
    return Meat(total, tuple(counts[:ways]))


def _panel_hac(
    problem: Problem, influence: Influence, spec: CovSpec, lags: tuple[float, ...]
) -> Meat:
    leave_out = influence.leave_out != "nothing"
    if spec.dependence.periods:
        meat, count = period_meat(problem.source, influence, lags)
        _check_count(count)
    else:
        meat, count = panel_meat(problem.source, influence, lags, 2 * leave_out)
    if spec.use_correction == "hac" and not leave_out:
        meat *= problem.nobs / (problem.nobs - influence.edf)
    elif spec.use_correction == "cluster" and not leave_out:
        _check_count(count)
        meat *= _cluster_factor(problem, influence, count)
    return Meat(meat * spec.lag_zero, (count,), by_row=not spec.dependence.periods)


def _homoskedastic(problem: Problem, influence: Influence, scale: float | None) -> Floats:
    """Return sigma^2 sum s s'.

    After GLS the scale is 1, and the covariance of gamma is then the efficiency bound
    J0^-1 / n of Ahmad, Leelahanon and Li (2005), equation (25).
    """
    return gram_of(problem.source, influence) * (scale or influence.variance)


def meat_of(problem: Problem, influence: Influence, spec: CovSpec) -> Meat:
    """Estimate the middle of the sandwich."""
    leave_out, lags = influence.leave_out != "nothing", spec.dependence.lags
    correction = problem.nobs / (problem.nobs - influence.edf)
    if spec.kind == "nonrobust":
        return Meat(_homoskedastic(problem, influence, spec.scale))
    if spec.dependence.ways and lags is not None:
        return _panel_hac(problem, influence, spec, lags)
    if spec.dependence.ways:
        return _clustered(problem, influence, spec)
    if lags is not None:
        factor = correction if spec.use_correction and influence.leave_out != "clusters" else 1.0
        return Meat(
            hac_meat(problem.source, influence, lags, 2 * leave_out) * factor * spec.lag_zero
        )
    kind = "HC3" if leave_out else spec.kind
    matrix, exact = omega(problem.source, influence, LEVERAGE_POWER[kind])
    return Meat(matrix * (correction if kind == "HC1" else 1.0), exact=bool(exact))


def exact_directions(problem: Problem, influence: Influence, meat: Meat) -> Floats | None:
    """Return, as columns, the directions in which one row or cluster is fitted exactly."""
    size = len(meat.matrix)
    if influence.gram is None or not size:
        return None
    # With so few clusters, the meat is singular in any case.
    if meat.clusters and min(meat.clusters) <= size + 1 and not meat.by_row:
        ways = range(len(meat.clusters))
        found = np.hstack(
            [own_directions(cluster_moments(problem.source, influence, k)) for k in ways]
        )
    else:
        scale = np.abs(meat.matrix).max()
        values, vectors = np.linalg.eigh(meat.matrix + scale * (np.eye(size) - influence.gram))
        found = vectors[:, np.abs(values) < 1e-13 * scale]
    return found if found.size else None


def sandwich(
    influence: Influence, meat: Floats, exact: Floats | None = None, quiet: bool = False
) -> Sampling:
    """Factor bread @ meat @ bread.T, and repair it if a variance is negative.

    Under HC0 its block for gamma is Sigma-hat / n = Phi-hat^-1 Omega-hat Phi-hat^-1 / n of
    Ahmad, Leelahanon and Li (2005), Theorem 2.1.
    """
    if influence.bias is not None:
        meat = meat + influence.variance * influence.bias
    values, vectors = np.linalg.eigh(meat)
    real = np.abs(values) > influence.tolerance * np.abs(values).max(initial=0.0)
    real &= values > 0 if values.min(initial=0) > -1e-10 * values.max(initial=0) else True
    loadings = influence.bread @ (vectors[:, real] * np.sqrt(np.abs(values[real])))
    signs = np.sign(values[real])
    if not quiet and (loadings**2 @ signs < 0).any():
        warn(REPAIRED)
        loadings, signs = loadings[:, signs > 0], signs[signs > 0]
    omitted = None if exact is None else np.sqrt(influence.variance) * influence.bread @ exact
    return Sampling(influence.layout, influence.coef, loadings, signs, influence.null, omitted)
