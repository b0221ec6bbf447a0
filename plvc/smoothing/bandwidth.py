"""Choose the bandwidth by leave-one-out cross-validation."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from plvc._typing import Floats, Mask
from plvc.contract import Axis, Candidate, Search
from plvc.design.lstsq import residual_sum, triangle
from plvc.exceptions import PLVCError
from plvc.smoothing.confounding import CONFOUNDED, ConfoundingCheck, GammaFit
from plvc.smoothing.local import DEVIATION
from plvc.tuning import BANDWIDTH_STEP, ISOLATED

Steps = tuple[float, ...]  # from the reference bandwidth, for each index


@dataclass(frozen=True)
class Partialled:
    """(I - S)[W, y], the diagonal of S, and the rows whose window held too few others."""

    columns: Floats
    own_weight: Floats
    thin: Mask


def spreads(z: Floats) -> Floats:
    """Return each index's deviation, or its scaled quartile range if that is less."""
    low, high, bottom, top = np.quantile(z, [0.25, 0.75, 0.05, 0.95], axis=0)
    quartiles = np.maximum((high - low) / 1.349, (top - bottom) / 8)
    return np.asarray(np.where(quartiles > 0, np.minimum(z.std(axis=0), quartiles), z.std(axis=0)))


def reference_bandwidth(z: Floats, kernel: str) -> Floats:
    """Return a bandwidth that depends on z alone: spread * n^(-1 / (4 + indexes))."""
    return np.asarray(spreads(z) * len(z) ** (-1 / (4 + z.shape[1])) / DEVIATION[kernel])


def _regress(columns: Floats) -> tuple[Floats, Floats, float]:
    """Regress the last column on the others: coefficients, their unit variances, SSR."""
    lengths = np.maximum(np.linalg.norm(columns[:, :-1], axis=0), 1e-300)
    upper = triangle(columns / np.append(lengths, 1.0))
    root = np.linalg.pinv(upper[:-1, :-1]) / lengths[:, None]
    coef = root @ upper[:-1, -1]
    return coef, np.sum(root**2, axis=1), residual_sum(columns, coef)


def _judge(fit: Partialled, scored: Mask, single: Mask) -> tuple[float, float, GammaFit | None]:
    """Return the mean squared leave-one-out error, the SSR, and gamma."""
    if (scored & (fit.thin | (fit.own_weight > 1 - 1e-8))).any():
        return math.inf, math.nan, None
    own, weight = fit.columns[scored], fit.own_weight[scored]
    gamma, inverse, ssr = _regress(own)
    press = _regress(own / (1 - weight[:, None]))[2]
    # A kernel smoother spends 2 tr S - tr S'S df, about 1.25 tr S.
    df_resid = max(len(own) - len(gamma) - 1.25 * float(weight.sum()), 1.0)
    inverse = np.maximum(inverse[single], 1e-300)
    return press / len(own), ssr, GammaFit(gamma[single], inverse, ssr, df_resid, len(own))


def cross_validate(
    partial_out: Callable[[tuple[float, ...]], Partialled],
    reference: Floats,
    names: list[str],
    nobs: int,
    single: Mask,
    cluster_size: float,
) -> Search:
    """Search around the reference bandwidth. `single` marks the w outside sets of dummies.

    Rows that are isolated at the reference bandwidth, such as far outliers, are
    not scored: they would force one wide window on all the others.
    """
    dimensions = len(reference)

    def bandwidth(steps: Steps) -> tuple[float, ...]:
        return tuple((reference * BANDWIDTH_STEP ** np.array(steps)).tolist())

    widest = math.ceil(math.log(4 * nobs ** (1 / (4 + dimensions)), BANDWIDTH_STEP))
    for start in range(widest + 1):
        first = partial_out(bandwidth((start,) * dimensions))
        if (scored := ~first.thin & (first.own_weight <= ISOLATED)).mean() >= 0.9:
            break
    if not scored.any():
        raise PLVCError(
            "Too few rows to cross-validate a bandwidth. Give `bandwidth`, use "
            "degree=0, or supply more rows."
        )
    tried: dict[Steps, tuple[float, float, GammaFit | None]]
    tried, check = {(start,) * dimensions: _judge(first, scored, single)}, None

    def candidate(steps: Steps) -> Candidate:
        if steps not in tried:
            tried[steps] = _judge(partial_out(bandwidth(steps)), scored, single)
        cv, ssr, gamma = tried[steps]
        found = Candidate(tuple((h, 0) for h in bandwidth(steps)), cv, ssr)
        if gamma is None:
            return replace(found, barred="windows too thin")
        return replace(found, barred=CONFOUNDED) if check and check.bars(gamma) else found

    def value(steps: Steps) -> float:
        return math.inf if (found := candidate(steps)).barred else found.value

    lowest = math.inf
    for level in range(widest, -13, -1):
        cv = value((level,) * dimensions)
        rising = dimensions > 1 or level < -5
        if level < start and (math.isinf(cv) or (rising and cv > lowest and level < 0)):
            break
        lowest = min(lowest, cv)
    if moderate := tried[(start,) * dimensions][2]:
        others = (one for *_, one in tried.values() if one and 2 * one.df_resid > moderate.df_resid)
        check = ConfoundingCheck(list(others), moderate, cluster_size)
    best = min(sorted(tried, reverse=True), key=value)
    for size in (1.0, 0.5, 0.25, 0.125)[dimensions == 1 : 4 if dimensions == 1 else 2]:
        for _ in range(1 if dimensions == 1 else 2 * widest):
            moves = [
                (*best[:k], best[k] + sign * size, *best[k + 1 :])
                for k in range(dimensions)
                for sign in (1, -1)
                if -12 <= best[k] + sign * size <= widest
            ]
            before, best = best, min([best, *moves], key=value)
            if best == before:
                break
    axes, candidates = tuple(map(Axis, names)), tuple(map(candidate, sorted(tried)))
    rough = bool(check and check.rough)
    return Search("bandwidth", "cv", axes, candidates, candidate(best).sizes, confounded=rough)
