"""Choose the bandwidth by leave-one-out cross-validation."""

import math
from dataclasses import dataclass

import numpy as np

from plvc._typing import Floats, Mask
from plvc.exceptions import PLVCError
from plvc.kernel.local import DEVIATION, Window
from plvc.kernel.profile import Arrays, Profile, fit_profile

SEARCH_EXACT_ROWS = 1000  # the search bins sooner than the final fit does
STEP = 2**0.5  # between candidates, before refinement
ISOLATED = 0.99  # a row with this much weight in its own fit cannot be left out


@dataclass(frozen=True)
class Attempt:
    """A bandwidth that was tried; `cv` is infinite if some window was too thin."""

    bandwidth: tuple[float, ...]
    cv: float
    ssr: float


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


def _attempt(profile: Profile, scored: Mask) -> Attempt:
    bandwidth = profile.smoother.window.bandwidth
    if (scored & (profile.thin | (profile.own_weight > 1 - 1e-8))).any():
        return Attempt(bandwidth, math.inf, math.nan)
    own = profile.partialled[scored]
    left_out = own / (1 - profile.own_weight[scored, None])
    sums = []
    for columns in (left_out, own):
        unit = columns[:, :-1] / np.maximum(np.linalg.norm(columns[:, :-1], axis=0), 1e-300)
        shares = np.linalg.lstsq(unit, columns[:, -1], rcond=None)[0]
        sums.append(float(np.sum((columns[:, -1] - unit @ shares) ** 2)))
    return Attempt(bandwidth, sums[0] / len(own), sums[1])


def cross_validate(arrays: Arrays, kernel: str, degree: int) -> tuple[Attempt, list[Attempt]]:
    """Return the best bandwidth and all attempts.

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
    tried: dict[tuple[float, ...], Attempt] = {}

    def value(steps: tuple[float, ...]) -> float:
        if steps not in tried:
            tried[steps] = _attempt(profile(steps), scored)
        return tried[steps].cv

    lowest = math.inf
    for level in range(widest, -13, -1):
        found = value((level,) * dimensions)
        rising = dimensions > 1 or level < -5
        if level < start and (math.isinf(found) or (rising and found > lowest and level < 0)):
            break
        lowest = min(lowest, found)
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
    return tried[best], [tried[steps] for steps in sorted(tried)]
