"""Wald tests, and the summary's test that a curve is constant."""

import math
from collections.abc import Iterable, Iterator, Mapping

import numpy as np
from scipy.linalg import null_space

from plvc._typing import Floats
from plvc.covariance.sandwich import Covariance
from plvc.design.basis import Basis, DesignLayout, TermBlock, basis_values, kronecker
from plvc.design.estimability import HIDDEN_SHARE, NullSpace
from plvc.design.symmetric import eigh
from plvc.tuning import SUPPORTED

NEARLY_FINEST = 1.25  # a resolution within this factor of the finest would only repeat it
SINGULAR = 1e-13  # a correlation matrix whose eigenvalues have this ratio has no inverse


def resolutions(parts: Iterable[TermBlock], finest: int | None = None) -> Iterator[int | None]:
    """Yield 1, 2, 4, ... shapes in each numeric index, and last the `finest`: None means all."""
    sizes = [basis.size - 1 for part in parts for basis in part.bases if not basis.is_categorical]
    limit = min(max(sizes, default=0), finest or math.inf)
    count = 1
    while NEARLY_FINEST * count < limit:
        yield count
        count *= 2
    yield finest


def shapes(part: TermBlock, sketches: Mapping[int, Floats], count: int | None) -> Floats:
    """Return, in columns, a part's coefficients of its shapes at one of the `resolutions`."""
    if count is None or not part.varying:
        return np.eye(part.size)
    return kronecker(
        np.eye(basis.size) if basis.is_categorical else basis.shapes(sketches[basis.index], count)
        for basis in part.bases
    )


def broad_features(part: TermBlock, sketches: Mapping[int, Floats], count: int) -> Floats:
    """Return, in rows, a curve's products with its `shapes`, which a choice of df cannot favour."""

    def gram(basis: Basis) -> Floats:
        if basis.is_categorical:
            return np.eye(basis.size)
        values = basis_values(basis, sketches[basis.index])
        return np.asarray(values.T @ values)

    return np.asarray(shapes(part, sketches, count).T @ kronecker(map(gram, part.bases)))


def constancy_contrasts(
    layout: DesignLayout, null: NullSpace, part: int, features: Floats | None, levels: Floats
) -> Floats:
    """Return, in rows, every identified contrast that vanishes when the curve is constant.

    `levels` has, in rows, the coefficients of the curves that count as constant. `features` narrows
    the test to some functionals of the curve's coefficients.
    """
    place = layout.slices[part]

    # 1. Find an orthonormal basis of the functionals on offer.
    offered = np.eye(layout.parts[part].size)
    if features is not None:
        _, lengths, directions = np.linalg.svd(features, full_matrices=False)
        offered = directions[lengths > 1e-9 * lengths[0]]

    # 2. Keep their combinations that ignore both the levels and what is not identified.
    unit_levels = levels.T / np.linalg.norm(levels, axis=1)
    unidentified = (null.directions * null.scale[:, None])[place]
    to_ignore = np.column_stack([unit_levels, unidentified])
    combinations = null_space((offered @ to_ignore).T, rcond=HIDDEN_SHARE).T

    contrasts = np.zeros((len(combinations), layout.size))
    contrasts[:, place] = combinations @ offered
    return contrasts


def coarse_contrasts(contrasts: Floats, variance: Floats, departures: Floats) -> Floats:
    """Return the combinations of some contrasts that best detect some `departures`, K x m.

    They are the scores of those departures, given the coefficients' classical `variance`. So a
    coarse shape is tested as if the finer ones were absent, just as the bootstrap tests it.
    """
    deviations = np.sqrt(np.sum(contrasts @ variance * contrasts, axis=1))
    contrasts = contrasts / np.where(deviations > 0, deviations, 1.0)[:, None]
    values, vectors = eigh(contrasts @ variance @ contrasts.T)
    is_real = values > SINGULAR * values[-1]
    whitened = (vectors[:, is_real] / np.sqrt(values[is_real])).T @ contrasts
    axes, lengths, _ = np.linalg.svd(whitened @ departures, full_matrices=False)
    largest = np.linalg.norm(whitened, 2) * np.linalg.norm(departures, 2)
    return np.asarray(axes[:, lengths > HIDDEN_SHARE * largest].T @ whitened)


def wald_statistic(covariance: Covariance, contrasts: Floats) -> float:
    """Return the Wald statistic that all contrasts are zero.

    It is NaN if one rests mostly on exact fits, or if their covariance is singular, as with fewer
    clusters than contrasts.
    """
    if covariance.omitted is not None:
        # Rotate the contrasts, so that the first lack the most variance.
        rotation, _, _ = np.linalg.svd(contrasts @ covariance.omitted)
        if covariance.support(rotation.T @ contrasts).min() < SUPPORTED:
            return math.nan

    cov_root = contrasts @ covariance.cov_root
    matrix = cov_root * covariance.signs @ cov_root.T
    if np.linalg.eigvalsh(matrix)[0] < 0:  # as a uniform HAC kernel can make it
        matrix = cov_root * np.maximum(covariance.signs, 0) @ cov_root.T

    errors = np.sqrt(np.diag(matrix))
    if not errors.all():
        return math.nan
    values, vectors = eigh(matrix / np.outer(errors, errors))
    if values[0] <= SINGULAR * values[-1]:
        return math.nan
    return float(np.sum((vectors.T @ (contrasts @ covariance.coef / errors)) ** 2 / values))
