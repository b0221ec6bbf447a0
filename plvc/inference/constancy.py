"""The summary's Wald test that a curve is constant."""

import math
from collections.abc import Mapping

import numpy as np
from scipy.linalg import null_space

from plvc._typing import Floats
from plvc.inference.bands import wald_pvalue
from plvc.inference.covariance import Sampling
from plvc.series.basis import Levels, Margin, Part, basis_matrix, kronecker
from plvc.series.problem import constant_coef, per_margin, rule_of_thumb


def _projections(margin: Margin, sketch: Floats | None, count: int) -> Floats:
    """Return a margin's mean against the first cosines of the index's rank."""
    if isinstance(margin, Levels) or sketch is None:
        return np.eye(margin.size)
    values = basis_matrix([margin], [sketch] * (margin.index + 1), len(sketch)).toarray()
    rank = (np.arange(len(sketch)) + 0.5) / len(sketch)
    count = min(count, margin.size, len(np.unique(sketch)))
    return np.asarray(np.cos(np.pi * np.outer(np.arange(count), rank)) @ values)


def broad_features(part: Part, sketches: Mapping[int, Floats], nobs: int) -> Floats:
    """Return functionals of a curve that the data's choice of df cannot favour."""
    dimensions = sum(not isinstance(margin, Levels) for margin in part.margins)
    count = per_margin(rule_of_thumb(nobs) - 1, max(dimensions, 1))
    return kronecker(_projections(m, sketches.get(m.index), count) for m in part.margins)


def constancy_pvalue(
    sampling: Sampling, part: int, features: Floats | None, df: float | None
) -> float:
    """Test every identified contrast that vanishes when the curve is constant.

    `features` narrows the test to some functionals of the curve's coefficients.
    """
    layout = sampling.layout
    place = layout.slices[part]
    span = np.eye(layout.parts[part].size)
    if features is not None:
        _, values, right = np.linalg.svd(features, full_matrices=False)
        span = right[values > 1e-9 * values[0]]
    hidden = (sampling.null.directions * sampling.null.scale[:, None])[place]
    flat = constant_coef(layout.parts[part])
    blind = span @ np.column_stack([flat / np.linalg.norm(flat), hidden])
    local = null_space(blind.T, rcond=1e-7).T @ span
    if not len(local):
        return math.nan
    contrasts = np.zeros((len(local), layout.size))
    contrasts[:, place] = local
    loadings = contrasts @ sampling.loadings
    covariance = loadings * sampling.signs @ loadings.T
    if np.linalg.eigvalsh(covariance)[0] < 0:
        covariance = loadings * np.maximum(sampling.signs, 0) @ loadings.T
    return wald_pvalue(contrasts @ sampling.coef, covariance, df)
