"""Wald tests, and the summary's test that a curve is constant."""

import math
from collections.abc import Mapping

import numpy as np
from scipy import special
from scipy.linalg import null_space

from plvc._typing import Floats
from plvc.design.basis import Layout, Levels, Margin, Part, kronecker, margin_matrix
from plvc.design.lstsq import NullSpace
from plvc.inference.covariance import Sampling
from plvc.tuning import SUPPORTED, per_margin, rule_of_thumb


def wald_pvalue(effects: Floats, covariance: Floats, df: float | None) -> float:
    """Test that all effects are zero, by F with `df` or by chi-squared.

    Returns NaN if the covariance is singular, as with fewer clusters than effects.
    """
    variances = np.diag(covariance)
    if not len(effects) or (variances <= 0).any():
        return np.nan
    scale = np.sqrt(variances)
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    if values[0] <= 1e-13 * values[-1]:
        return np.nan
    statistic = float(np.sum((vectors.T @ (effects / scale)) ** 2 / values))
    if df is None:
        return float(special.chdtrc(len(effects), statistic))
    return float(special.fdtrc(len(effects), df, statistic / len(effects)))


def _projections(margin: Margin, sketch: Floats | None, count: int) -> Floats:
    """Return a margin's mean against the first cosines of the index's rank."""
    if isinstance(margin, Levels) or sketch is None:
        return np.eye(margin.size)
    values = margin_matrix(margin, sketch)
    rank = (np.arange(len(sketch)) + 0.5) / len(sketch)
    count = min(count, margin.size, len(np.unique(sketch)))
    return np.asarray(np.cos(np.pi * np.outer(np.arange(count), rank)) @ values)


def broad_features(part: Part, sketches: Mapping[int, Floats], nobs: int) -> Floats:
    """Return functionals of a curve that the data's choice of df cannot favour."""
    dimensions = sum(not isinstance(margin, Levels) for margin in part.margins)
    count = per_margin(rule_of_thumb(nobs) - 1, max(dimensions, 1))
    return kronecker(_projections(m, sketches.get(m.index), count) for m in part.margins)


def constancy_contrasts(
    layout: Layout, null: NullSpace, part: int, features: Floats | None
) -> Floats:
    """Return every identified contrast that vanishes when the curve is constant.

    `features` narrows the test to some functionals of the curve's coefficients.
    """
    place = layout.slices[part]
    span = np.eye(layout.parts[part].size)
    if features is not None:
        _, values, right = np.linalg.svd(features, full_matrices=False)
        span = right[values > 1e-9 * values[0]]
    hidden = (null.directions * null.scale[:, None])[place]
    flat = layout.parts[part].flat
    blind = span @ np.column_stack([flat / np.linalg.norm(flat), hidden])
    local = null_space(blind.T, rcond=1e-7).T @ span
    contrasts = np.zeros((len(local), layout.size))
    contrasts[:, place] = local
    return contrasts


def joint_pvalue(
    sampling: Sampling, contrasts: Floats, df: float | None, clusters: int = 0
) -> float:
    """Test that all contrasts are zero; NaN if one rests mostly on exact fits.

    Given more `clusters` than contrasts, the statistic is referred to Hotelling's T-squared law.
    """
    if not len(contrasts):
        return math.nan
    if sampling.omitted is not None:
        worst = np.linalg.svd(contrasts @ sampling.omitted)[0].T @ contrasts
        if sampling.support(worst).min() < SUPPORTED:
            return math.nan
    loadings = contrasts @ sampling.loadings
    covariance = loadings * sampling.signs @ loadings.T
    if np.linalg.eigvalsh(covariance)[0] < 0:
        covariance = loadings * np.maximum(sampling.signs, 0) @ loadings.T
    if clusters > len(contrasts):
        df = clusters - len(contrasts)
        covariance = covariance * (clusters - 1) / df
    return wald_pvalue(contrasts @ sampling.coef, covariance, df)
