"""Degrees of freedom for the jackknife, from the effective number of clusters.

Independent rows are clusters of one. Take q estimates a'y, with the n x q weights a scaled so that
a'a = I. Cluster g has the part P_g = a_g'a_g of that variance. Were errors independent and alike,
a sandwich would be as noisy as a Wishart matrix on

    eta = q (q + 1) / sum_g [tr(P_g^2) + (tr P_g)^2]                          (1)

degrees of freedom. For one estimate that is 1 / sum_g P_g^2, the effective number of clusters of
Carter, Schnepel and Steigerwald (2017). It is G if the clusters weigh alike, and 12 if twelve
treated clusters carry the estimate, however many others there are.

The jackknife's variance is too large by at least 1 / (1 - h), for the mean leverage

    h = sum_g tr(a_g' H_gg a_g) / q.                                          (2)

Among eta equal clusters with no other coefficient h is 1 / eta, and that excess is the price of the
estimate itself. The rest of it comes from the other coefficients, and would be paid twice. So a
Wald statistic times

    scale = (1 - 1 / eta) / (1 - h), and at least 1,                          (3)

is referred to Hotelling's distribution on eta. But no test is bolder than the usual one, which has
no scale and G - 1 degrees of freedom. With equal clusters the two agree.

Skewed errors, as in a response of mostly zeros, make a small estimate come with a small standard
error. In the Edgeworth expansion of a 5% t test, a skewness s costs about s^2 times as much as the
noise of the sandwich does. So for one estimate eta is divided by

    1 + s^2,    where s is the skewness of a cluster's errors.                (4)
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate

import numpy as np
from scipy import special

from plvc._typing import Floats
from plvc.covariance.influence import Influence
from plvc.covariance.jackknife import jackknife_step, weighty_blocks
from plvc.covariance.meat import gram_of
from plvc.covariance.non_nested import ALL_NESTED, NonNestedEffects, non_nested_effects
from plvc.covariance.prewhitening import neighbour_products
from plvc.covariance.scores import (
    FULL_LEVERAGE,
    LeverageSums,
    inflation,
    regressors_times,
    resid_and_leverage,
    scan_scores,
)
from plvc.covariance.types import Clustered, CovType
from plvc.design.blocks import dense_step
from plvc.design.problem import Problem
from plvc.design.rows import Rows
from plvc.design.source import scan_clusters, serial_blas
from plvc.design.symmetric import eigh

# No P_g exceeds the trace of H_gg. So all clusters with a smaller trace add less than this to
# 1 / eta, which moves a critical value by about a thousandth. They are not built.
SLIGHT_LEVERAGE = 1e-3
LARGE_SAMPLE = 200  # effective clusters, from which a critical value is within 0.6% of its limit
FEWEST_FOR_SKEW = 4.0  # (4) stops here: where one residual dominates, t is near 1 in any case
FEWEST_FOR_SCALE = 4.0  # near a unit root, the delta method overstates an autoregression's noise
MANY = 1e9  # effective clusters, where none has any weight to speak of
LEVEL = 0.975  # the quantile at which a t distribution is matched to a scaled one


@dataclass(frozen=True)
class FTest:
    """A statistic with the F distribution."""

    statistic: float
    df_num: int
    df_denom: float

    @property
    def pvalue(self) -> float:
        """Return the upper tail; 1 if no degrees of freedom are left."""
        if self.df_denom <= 0:
            return 1.0
        return float(special.fdtrc(self.df_num, self.df_denom, self.statistic))


def hotelling(wald: float, count: int, df: float) -> FTest:
    """Refer a Wald statistic of `count` estimates to Hotelling's distribution on `df`."""
    df_denom = df - count + 1
    return FTest(statistic=wald * df_denom / (df * count), df_num=count, df_denom=df_denom)


@dataclass(frozen=True)
class EffectiveSample:
    """What the clusters offer to one test: (1), (3), and the usual degrees of freedom."""

    size: float
    scale: float
    usual_df: float
    scale_df: float = math.inf  # of an autoregression, whose noise all the estimates share

    def _with_scale_noise(self, df: float) -> float:
        return df / (1 + max(df, 0.0) / self.scale_df)

    def f_test(self, wald: float, count: int) -> FTest:
        """Test `count` estimates by their Wald statistic."""
        effective = hotelling(wald * self.scale, count, self.size)
        usual = hotelling(wald, count, self.usual_df)
        test = effective if effective.pvalue > usual.pvalue else usual
        return replace(test, df_denom=self._with_scale_noise(test.df_denom))

    @property
    def t_df(self) -> float:
        """Return the df at which a plain t test of one estimate agrees with `f_test` at 5%."""
        critical = special.stdtrit(self.size, LEVEL) / np.sqrt(self.scale)
        if critical <= special.stdtrit(self.usual_df, LEVEL):
            return self._with_scale_noise(self.usual_df)
        return self._with_scale_noise(float(special.stdtridf(LEVEL, critical)))


@dataclass(frozen=True)
class _TestWeights:
    """The weights a_i = s_i' `directions` of several tests, side by side."""

    directions: Floats  # r x all their estimates
    counts: Sequence[int]  # q, for each
    slight_leverage: float

    @property
    def starts(self) -> list[int]:
        return [0, *accumulate(self.counts[:-1])]

    def by_test(self, by_estimate: Floats) -> Floats:
        """Add up the last axis within each test."""
        return np.asarray(np.add.reduceat(by_estimate, self.starts, axis=-1))


def classical_meat(problem: Problem, influence: Influence) -> Floats:
    """Return the meat of independent errors of variance 1, with any allowance for a penalty."""
    gram = gram_of(problem.source, influence)
    bias = influence.correction.bias
    return gram if bias is None else gram + bias


def _unit_variance(cov_root: Floats, variance: Floats) -> Floats:
    """Return r x q directions that span the rows of a root, and whose variance is I."""
    directions, _ = np.linalg.qr(cov_root.T)
    values, vectors = eigh(directions.T @ variance @ directions)
    return np.asarray(directions @ vectors / np.sqrt(np.where(values > 0, values, np.inf)))


def _of_rows(influence: Influence, tests: _TestWeights, rows: Rows) -> Floats:
    """Return the sums in (1) and (2), 2 x tests. For a row, tr(P^2) is (tr P)^2."""
    _, leverage = resid_and_leverage(influence, rows)
    counted = np.flatnonzero(leverage > tests.slight_leverage)
    basis = influence.hat.root @ tests.directions
    sums = np.zeros((2, len(tests.counts)))
    step = dense_step(basis.shape[1])
    for top in range(0, len(counted), step):
        which = counted[top : top + step]
        weights, _ = regressors_times(influence.scores, rows.take(which), basis)
        traces = tests.by_test(weights**2)
        sums += [2 * np.sum(traces**2, axis=0), leverage[which] @ traces]
    return sums


def _squared_norms(left: Floats, right: Floats) -> Floats:
    """Return |left_g' right_g|^2 by column of `right`, summed over a stack of clusters."""
    _, size, width = left.shape
    if size < width:  # then m x m products are the smaller
        return np.asarray(np.einsum("gmq,gmq->q", right, left @ left.swapaxes(1, 2) @ right))
    products = left.swapaxes(1, 2) @ right
    return np.asarray(np.einsum("gkq,gkq->q", products, products))


def _of_clusters(
    influence: Influence, tests: _TestWeights, effects: NonNestedEffects, rows: Rows
) -> Floats:
    """Return the sums in (1) and (2), 2 x tests, for rows that are sorted by cluster."""
    sums = np.zeros((2, len(tests.counts)))
    rank = len(tests.directions)
    for stack in weighty_blocks(influence, rows, effects, tests.slight_leverage):
        clusters, size, _ = stack.matrix.shape
        scores = stack.matrix[..., :rank].reshape(-1, rank)  # one product for all the clusters
        weights = (scores @ tests.directions).reshape(clusters, size, -1)  # G x m x estimates
        traces = tests.by_test(np.einsum("gmq,gmq->gq", weights, weights))
        squared_traces = np.sum(traces**2, axis=0)
        traces_of_squares = squared_traces.copy()  # which is right for one estimate
        for k, (start, count) in enumerate(zip(tests.starts, tests.counts, strict=True)):
            if count > 1:
                own = weights[..., start : start + count]
                traces_of_squares[k] = _squared_norms(own, own).sum()
        leverages = tests.by_test(_squared_norms(stack.factors, weights))
        sums += [traces_of_squares + squared_traces, leverages]
    return sums


def _sums_by_way(
    problem: Problem, influence: Influence, cov_type: CovType, tests: _TestWeights
) -> list[Floats]:
    if not cov_type.sums_by_group:
        return [scan_scores(problem.source, influence, partial(_of_rows, influence, tests))]
    by_way = []
    for way in range(cov_type.ways):
        effects = ALL_NESTED
        if isinstance(cov_type, Clustered):  # whose jackknife estimates those effects again
            effects = non_nested_effects(problem, way, influence.scores)
        of_chunk = partial(_of_clusters, influence, tests, effects)
        step = jackknife_step(influence, effects)
        by_way.append(scan_clusters(problem.source, (way,), of_chunk, step))
    return by_way


def scale_df(
    problem: Problem, influence: Influence, cov_type: CovType, directions: Sequence[Floats]
) -> Floats:
    """Return the df that an estimated autoregression leaves to a test of each r x q directions."""
    if cov_type.autoregression is None:
        return np.full(len(directions), np.inf)

    def traces(matrix: Floats) -> Floats:
        return np.array([np.sum(each * (matrix @ each)) for each in directions])

    at_lag_zero, at_lag_one = map(traces, neighbour_products(problem.source, influence.pearson))
    correlations = at_lag_one / np.where(at_lag_zero > 0, at_lag_zero, np.inf)
    return np.maximum(cov_type.autoregression.scale_df(correlations), FEWEST_FOR_SCALE)


def skewness(problem: Problem, influence: Influence) -> float:
    """Return the skewness of the rows' errors. Each row counts by its leverage."""

    def sums(rows: Rows) -> LeverageSums:
        resid, leverage = resid_and_leverage(influence, rows)
        errors = resid * np.sqrt(inflation(leverage))
        return LeverageSums.of(leverage[:, None], errors[:, None])

    return scan_scores(problem.source, influence, sums).skewness


def is_large_sample(sums: LeverageSums, rows_in_a_cluster: float) -> bool:
    """Say whether every estimate has so many effective clusters that they need not be counted.

    A share P_g is at most its cluster's trace, and the shares add up to 1. So by Cauchy and
    Schwarz, sum_g P_g^2 is at most the root of the sum of the cubed traces. Where that is small, so
    is every leverage, and it does not matter which residuals gave the skewness.
    """
    skew_factor = 1 + sums.skewness**2 / rows_in_a_cluster  # (4)
    return bool(np.sqrt(sums.cubed_traces) * skew_factor < 1 / LARGE_SAMPLE)


def effective_samples(
    problem: Problem,
    influence: Influence,
    cov_type: CovType,
    hypotheses: Sequence[Floats],
    usual_df: float,
    skew: float = 0.0,
) -> list[EffectiveSample]:
    """Return what the clusters offer to each hypothesis, which is q x K contrasts.

    Of two ways, the one with fewer effective clusters counts. `skew` is the s of (4).
    """
    if not hypotheses or not influence.bread.size:
        return [EffectiveSample(size=usual_df, scale=1.0, usual_df=usual_df)] * len(hypotheses)

    # A penalty's share of the variance is not read from residuals, so it adds no noise.
    variance = classical_meat(problem, influence)
    with serial_blas():
        directions = [_unit_variance(rows @ influence.bread, variance) for rows in hypotheses]
    counts = [each.shape[1] for each in directions]
    skew_factor = 1 + skew**2  # (4)
    tests = _TestWeights(
        directions=np.hstack(directions),
        counts=counts,
        slight_leverage=SLIGHT_LEVERAGE / skew_factor,
    )

    by_way = _sums_by_way(problem, influence, cov_type, tests)

    of_scales = scale_df(problem, influence, cov_type, directions)

    samples = []
    for k, count in enumerate(counts):
        noisiest = by_way[int(np.argmax([sums[0, k] for sums in by_way]))]
        noise, leverage = noisiest[:, k]
        eta = count * (count + 1) / max(noise, 1 / MANY)  # (1)
        scale = (1 - 1 / eta) / (1 - min(leverage / count, FULL_LEVERAGE))  # (2) and (3)
        size = max(eta / skew_factor, min(eta, FEWEST_FOR_SKEW)) / cov_type.excess_noise
        sample = EffectiveSample(
            size=max(size, 1.0), scale=max(scale, 1.0), usual_df=usual_df, scale_df=of_scales[k]
        )
        samples.append(sample)
    return samples
