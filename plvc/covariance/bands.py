"""Critical values for pointwise intervals and uniform bands."""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev
from scipy import special

from plvc._typing import Floats
from plvc.tuning import BAND_DRAWS

_SEED = 2005  # fixed, so that the same call gives the same band
NODES = 33  # in 1 / df, between which a quantile of t is interpolated to nine digits


def pointwise_critical(alpha: float, df: Floats | float | None) -> Any:
    """Return the two-sided critical value of t with each `df`, or of the normal."""
    if df is None:
        return -special.ndtri(alpha / 2)
    least = np.min(df, initial=1 / np.finfo(float).eps)
    if np.size(df) <= 10 * NODES or not least >= 1:
        return -special.stdtrit(df, alpha / 2)

    # A prediction has its own df in every row, and SciPy searches for each quantile.
    def log_critical(inverse_df: Floats) -> Any:
        return np.log(-special.stdtrit(1 / inverse_df, alpha / 2))

    series = Chebyshev.interpolate(log_critical, NODES - 1, domain=[0, 1 / least])
    return np.exp(series.trim(1e-13)(1 / np.asarray(df)))


@lru_cache(maxsize=1)
def _normals(count: int) -> Floats:
    """Draw rows of normals; the first rows are the same for any count."""
    return np.random.default_rng(_SEED).standard_normal((count, BAND_DRAWS))


def uniform_level(cov_root: Floats, alpha: float) -> float:
    """Return the level at which intervals for points with this root all cover, in 1 - alpha.

    It is read from the largest of their errors, drawn from the normal distribution.
    """
    lengths = np.linalg.norm(cov_root, axis=1)
    unit = cov_root[lengths > 0] / lengths[lengths > 0, None]
    if len(unit) < 2:
        return alpha
    left, values, _ = np.linalg.svd(unit, full_matrices=False)
    # Principal components with fixed signs do not depend on the coordinates.
    signs = np.where(np.sin(np.arange(1, len(unit) + 1) ** 2) @ left < 0, -1, 1)
    components = (left * values * signs)[:, values > 1e-6 * values[0]]
    if components.shape[1] == 1:
        return alpha
    level = alpha / len(unit)  # Bonferroni's, for tails that the draws cannot reach
    if alpha * BAND_DRAWS >= 5:
        normal = _normals(-(-components.shape[1] // 32) * 32)[: components.shape[1]]
        largest = np.zeros(BAND_DRAWS)
        for top in range(0, len(components), 16):
            paths = np.abs(components[top : top + 16] @ normal)
            np.maximum(largest, paths.max(axis=0), out=largest)
        simulated = 2 * special.ndtr(-np.quantile(largest, 1 - alpha))
        level = min(max(float(simulated), level), alpha)
    return level
