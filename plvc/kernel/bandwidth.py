"""Choose the bandwidth by leave-one-out cross-validation."""

import math
from dataclasses import dataclass, replace

import numpy as np

from plvc._typing import Floats, Mask
from plvc.exceptions import PLVCError
from plvc.kernel.local import DEVIATION, Window
from plvc.kernel.profile import Arrays, Profile, fit_profile
from plvc.series.confounding import Constants, Guard
from plvc.series.lstsq import residual_sum, triangle

SEARCH_EXACT_ROWS = 1000  # the search bins sooner than the final fit does
STEP = 2**0.5  # between candidates, before refinement
ISOLATED = 0.99  # a row with this much weight in its own fit cannot be left out


@dataclass(frozen=True)
class Attempt:
    """A bandwidth that was tried; `cv` is infinite if some window was too thin."""

    bandwidth: tuple[float, ...]
    cv: float
    ssr: float
    confounded: bool = False


def spreads(z: Floats) -> Floats:
    """Return each index's deviation, or its scaled quartile range if that is less."""
    low, high, bottom, top = np.quantile(z, [0.25, 0.75, 0.05, 0.95], axis=0)
    quartiles = np.maximum((high - low) / 1.349, (top - bottom) / 8)
    return np.asarray(np.where(quartiles > 0, np.minimum(z.std(axis=0), quartiles), z.std(axis=0)))


def reference_bandwidth(z: Floats, kernel: str) -> Floats:
    """Return a bandwidth that depends on z alone: spread * n^(-1 / (4 + indexes))."""
    return np.asarray(spreads(z) * len(z) ** (-1 / (4 + z.shape[1])) / DEVIATION[kernel])


def _unpredictable(profile: Profile) -> Mask:
    return profile.thin | (profile.own_weight > ISOLATED)


def _regress(columns: Floats) -> tuple[Floats, Floats, float]:
    """Regress the last column on the others: coefficients, their unit variances, SSR."""
    lengths = np.maximum(np.linalg.norm(columns[:, :-1], axis=0), 1e-300)
    upper = triangle(columns / np.append(lengths, 1.0))
    root = np.linalg.pinv(upper[:-1, :-1]) / lengths[:, None]
    coef = root @ upper[:-1, -1]
    return coef, np.sum(root**2, axis=1), residual_sum(columns, coef)


def _attempt(profile: Profile, scored: Mask) -> tuple[Attempt, Constants | None]:
    bandwidth = profile.smoother.window.bandwidth
    if (scored & (profile.thin | (profile.own_weight > 1 - 1e-8))).any():
        return Attempt(bandwidth, math.inf, math.nan), None
    own, weight = profile.partialled[scored], profile.own_weight[scored]
    (gamma, inverse, ssr), single = _regress(own), profile.arrays.single
    press = _regress(own / (1 - weight[:, None]))[2]
    # A kernel smoother spends 2 tr S - tr S'S df, about 1.25 tr S.
    df_resid = max(len(own) - len(gamma) - 1.25 * float(weight.sum()), 1.0)
    constants = Constants(
        gamma[single], np.maximum(inverse[single], 1e-300), ssr, df_resid, len(own)
    )
    return Attempt(bandwidth, press / len(own), ssr), constants


def cross_validate(
    arrays: Arrays, kernel: str, degree: int, bunch: float
) -> tuple[Attempt, list[Attempt], bool]:
    """Return the best bandwidth, all attempts, and whether some w is rough in z.

    Rows that are isolated at the reference bandwidth, such as far outliers, are
    not scored: they would force one wide window on all the others.
    """
    reference = reference_bandwidth(arrays.z, kernel)
    dimensions = len(reference)

    def profile(steps: tuple[float, ...]) -> Profile:
        window = Window(kernel, tuple((reference * STEP ** np.array(steps)).tolist()), degree)
        return fit_profile(arrays, window, SEARCH_EXACT_ROWS, widen=False)

    widest = math.ceil(math.log(4 * len(arrays.z) ** (1 / (4 + dimensions)), STEP))
    for start in range(widest + 1):
        scored = ~_unpredictable(profile((start,) * dimensions))
        if scored.mean() >= 0.9:
            break
    if not scored.any():
        raise PLVCError(
            "Too few rows to cross-validate a bandwidth. Give `bandwidth`, use "
            "degree=0, or supply more rows."
        )
    tried: dict[tuple[float, ...], tuple[Attempt, Constants | None]] = {}
    guard: Guard | None = None

    def judged(steps: tuple[float, ...]) -> Attempt:
        if steps not in tried:
            tried[steps] = _attempt(profile(steps), scored)
        attempt, constants = tried[steps]
        return replace(attempt, confounded=bool(guard and constants and guard.bars(constants)))

    def value(steps: tuple[float, ...]) -> float:
        attempt = judged(steps)
        return math.inf if attempt.confounded else attempt.cv

    lowest = math.inf
    for level in range(widest, -13, -1):
        found = value((level,) * dimensions)
        rising = dimensions > 1 or level < -5
        if level < start and (math.isinf(found) or (rising and found > lowest and level < 0)):
            break
        lowest = min(lowest, found)
    if moderate := tried[(start,) * dimensions][1]:
        others = (one for _, one in tried.values() if one and 2 * one.df_resid > moderate.df_resid)
        guard = Guard(list(others), moderate, bunch)
    best = min(tried, key=value)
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
    return judged(best), [judged(steps) for steps in sorted(tried)], bool(guard and guard.wary)
