"""The default meats of a panel under autocorrelation, for which the data choose the lags.

The weights are Bartlett's, 1 - l / b, at Andrews's bandwidth

    b = 1.1447 [4 n rho^2 / (1 - rho^2)^2]^(1/3),                            (1)

for n scores d_t with the autocorrelation rho. A panel has few periods, so rho and the sum are both
corrected for their bias.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from plvc._typing import Floats
from plvc.covariance.hac import Lags, along_units, lagged_products, panel_meat, period_sums
from plvc.covariance.influence import Influence
from plvc.covariance.jackknife import hat_blocks
from plvc.covariance.meat import Meat, by_cluster
from plvc.covariance.scores import (
    estfun,
    regressors_times,
    rows_in_a_chunk,
    whitened,
)
from plvc.design.rows import Rows, run_starts
from plvc.design.source import Source, scan_clusters
from plvc.design.symmetric import eigh

MOST_CORRELATION = 0.97  # Andrews and Monahan's bound, short of which (1) is finite
MOST_ABSORBED = 2.0  # of h L; more arises where one period decides, whose neighbours lose nothing


def bartlett_lags(correlation: float, count: int, span: int, widest: float = math.inf) -> Lags:
    """Return the weights at the bandwidth (1), for `count` scores over a `span` of periods."""
    rho = min(max(correlation, 0.0), MOST_CORRELATION)
    bandwidth = int(1.1447 * (4 * count * rho**2 / (1 - rho**2) ** 2) ** (1 / 3))
    bandwidth = int(min(bandwidth, widest))
    return tuple(1 - lag / bandwidth for lag in range(1, min(bandwidth, span)))


def _relative_eigh(matrix: Floats, metric: Floats) -> tuple[Floats, Floats]:
    """Solve matrix @ v = value * metric @ v, where a singular `metric` is not zero."""
    variances, axes = eigh(metric)
    kept = variances > 1e-10 * variances.max(initial=0.0)
    whitening = axes[:, kept] / np.sqrt(variances[kept])
    values, vectors = eigh(whitening.T @ matrix @ whitening)
    return values, whitening @ vectors


def _likeliest(largest: float, edge: float) -> float:
    """Return the eigenvalue t that noise, whose own reach an `edge`, raises to t + edge^2 / 4t."""
    return (largest + math.sqrt(largest**2 - edge**2)) / 2 if largest > edge else -1.0


def _least(largest: float, edge: float) -> float:
    """Return the least eigenvalue that such noise could raise to the `largest`."""
    return largest - edge


@dataclass(frozen=True)
class _Moments:
    """Sums over a panel's scores d_t, of rows or of periods, from which its lags are chosen."""

    count: int
    squares: Floats  # of d_t d_t'
    pairs: int  # of neighbours in time
    at_lag_one: Floats  # of d_t d_(t-1)'
    gram: Floats  # of s_i s_i'
    absorbed: Floats  # what the fit takes from each lag of the meat of white noise

    def __add__(self, other: "_Moments") -> "_Moments":
        return _Moments(*(mine + vars(other)[name] for name, mine in vars(self).items()))

    @property
    def leverage(self) -> Floats:
        """Return the share of the meat that the fit takes from each lag, as an r x r map."""
        return np.asarray(self.absorbed @ linalg.pinvh(self.gram, rtol=1e-10))

    def widening(self, weight: float) -> Floats:
        """Return exp(h L / 2) as an r x r map, for lags whose weights add up to L = `weight`."""
        leverages, directions = _relative_eigh(self.absorbed, self.gram)
        gains = np.expm1(np.minimum(leverages * weight, MOST_ABSORBED) / 2)
        return np.asarray(np.eye(len(self.gram)) + self.gram @ (directions * gains) @ directions.T)

    def correlation(self, denoised: Callable[[float, float], float]) -> float:
        """Return the scores' autocorrelation, less its bias, and plus its standard error.

        As in Andrews's rule, each direction counts by its squared variance. But a few persistent
        directions must not be lost among many that are not. So the largest autocorrelation of any
        counts too, `denoised` of the sqrt(2 r / n) that chance gives among r directions. Taking out
        a mean, of leverage h, lowers an autocorrelation by h (1 + 3 rho): Kendall's bias.
        The error is added because too few lags cost more than too many.
        """
        total = np.vdot(self.squares, self.squares)
        if not self.pairs or not total > 0:
            return 0.0
        at_lag_one = (self.at_lag_one + self.at_lag_one.T) / 2 * self.count / self.pairs
        by_direction, _ = _relative_eigh(at_lag_one, self.squares)
        largest = denoised(float(by_direction[-1]), math.sqrt(2 * len(by_direction) / self.pairs))
        observed = max(np.vdot(self.squares, at_lag_one) / total, largest)
        leverage = np.vdot(self.squares, self.leverage @ self.squares) / total
        return float(observed + leverage * (1 + 3 * max(observed, 0.0)) + self.pairs**-0.5)


def _corrected(meat: Floats, moments: _Moments, lags: Lags, rho: float, span: int) -> Floats:
    """Undo the two biases of a sum on chosen lags.

    The weights miss a part of the autocovariances, which is taken to be as in an autoregression of
    order 1. And with a leverage h, fitting leaves exp(-h L) of a sum whose weights add up to 1 + L.
    For a mean, that is close to the 1 - b + b^2 / 3 of fixed-b theory, where b = h L.
    """
    distances = np.arange(1, span)
    covariances = 2 * (1 - distances / span) * min(max(rho, 0.0), MOST_CORRELATION) ** distances
    covered = (1 + covariances[: len(lags)] @ lags) / (1 + covariances.sum())
    widening = moments.widening(2 * sum(lags))
    return np.asarray(widening @ meat @ widening.T / covered)


def chosen_panel_meat(source: Source[Rows], influence: Influence) -> Meat:
    """Return `panel_meat` on lags that the data choose."""
    hat = influence.hat

    def summary(rows: Rows) -> tuple[_Moments, float, list[int]]:
        rows, time = along_units(rows, reach=1)
        scores = estfun(influence, rows)
        later = np.flatnonzero(np.diff(time) == 1) + 1
        regressors, _ = whitened(influence, rows)
        factors = regressors if hat.form == "factored" else regressors[:, :0]
        if hat.projection_root is not None:
            factors, _ = regressors_times(influence.scores, rows, hat.projection_root)
        hat_entries = np.einsum("ij,ij->i", factors[later], factors[later - 1])
        absorbed = (regressors[later].T * hat_entries) @ regressors[later - 1]
        moments = _Moments(
            count=len(rows),
            squares=scores.T @ scores,
            pairs=len(later),
            at_lag_one=scores[later].T @ scores[later - 1],
            gram=regressors.T @ regressors,
            absorbed=(absorbed + absorbed.T) / 2,
        )
        starts = run_starts(rows.groups[0])
        longest = (
            int((np.maximum.reduceat(time, starts) - time[starts]).max()) + 1 if len(rows) else 0
        )
        return moments, float(np.sum(by_cluster(scores, rows) ** 2)), [longest]

    moments, by_unit, lengths = scan_clusters(
        source, (0,), summary, rows_in_a_chunk(influence) // 4
    )
    # A unit's total also shows correlation that fades more slowly than its first lag suggests.
    long_run_ratio = by_unit / (float(np.trace(moments.squares)) or 1.0)
    rho = max(moments.correlation(_likeliest), (long_run_ratio - 1) / (long_run_ratio + 1))
    span = max(lengths)
    lags = bartlett_lags(rho, moments.count, span)
    meat = panel_meat(source, influence, lags)
    return replace(meat, matrix=_corrected(meat.matrix, moments, lags, rho, span), lags=lags)


def chosen_period_meat(source: Source[Rows], influence: Influence) -> Meat:
    """Return `period_meat` on lags that the data choose."""
    rank = influence.bread.shape[1]

    def gram_and_absorbed(rows: Rows) -> Floats:
        """A period's block of the hat matrix stands for those between near periods."""
        sums = np.zeros((2, rank, rank))
        for stack in hat_blocks(influence, rows):
            scores = stack.matrix[..., :rank]
            for total, factor in zip(
                sums, (scores, stack.factors.swapaxes(1, 2) @ scores), strict=True
            ):
                total += np.tensordot(factor, factor, axes=([0, 1], [0, 1]))
        return sums

    sums, periods = period_sums(source, influence)
    later = np.flatnonzero(np.diff(periods) == 1) + 1
    gram, absorbed = scan_clusters(source, (0,), gram_and_absorbed, rows_in_a_chunk(influence))
    moments = _Moments(
        count=len(periods),
        squares=sums.T @ sums,
        pairs=len(later),
        at_lag_one=sums[later].T @ sums[later - 1],
        gram=gram,
        absorbed=absorbed,
    )
    rho = moments.correlation(_least)  # more lags would leave the bootstrap too few blocks
    # Past half of the periods, a sum of scores that add up to zero would only shrink.
    lags = bartlett_lags(rho, len(periods), len(periods), widest=math.ceil(len(periods) / 2))
    meat = _corrected(lagged_products(sums, periods, lags), moments, lags, rho, len(periods))
    return Meat(meat, groups=(len(periods),), lags=lags)
