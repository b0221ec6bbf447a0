"""Eigenvectors, powers and roots of symmetric matrices."""

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from plvc._typing import Floats

ZERO_EIGENVALUE = 1e-12  # as a share of the largest


def _by_qr(matrices: Floats) -> tuple[Floats, Floats]:
    values = np.empty(matrices.shape[:-1])
    vectors = np.empty(matrices.shape)
    for k in np.ndindex(matrices.shape[:-2]):
        values[k], vectors[k] = linalg.eigh(matrices[k], driver="ev")
    return values, vectors


def eigh(matrices: Floats) -> tuple[Floats, Floats]:
    """Return what np.linalg.eigh does, for a symmetric matrix or a stack of them.

    Its divide-and-conquer method fails on a few ordinary matrices with many all but equal
    eigenvalues, as penalised fits give. The slower QR method then takes over.
    """
    try:
        values, vectors = np.linalg.eigh(matrices)
    except np.linalg.LinAlgError:
        return _by_qr(matrices)
    return np.asarray(values, dtype=float), np.asarray(vectors, dtype=float)


def matrix_power(matrix: Floats, power: float) -> Floats:
    """Return a power of a symmetric matrix's positive part."""
    values, vectors = eigh(matrix)
    is_positive = values > ZERO_EIGENVALUE * np.abs(values).max(initial=0.0)
    vectors = vectors[:, is_positive]
    return np.asarray(vectors * values[is_positive] ** power @ vectors.T)


def square_root(matrix: Floats) -> Floats:
    """Return a square R with R'R = matrix, which is not negative but for each entry's rounding.

    Cholesky's method with pivoting stops at the rank, so the matrix may be singular.
    """
    # With a unit diagonal, small entries keep their digits beside large ones.
    lengths = np.sqrt(np.asarray_chkfinite(matrix).diagonal().clip(0))
    divisors = np.where(lengths > 0, lengths, 1.0)
    root = np.zeros_like(matrix)
    if lengths.any():
        upper, pivots, rank, _ = lapack.dpstrf(matrix / np.outer(divisors, divisors))
        root[:rank, pivots - 1] = np.triu(upper[:rank])
    return np.asarray(root * lengths)


def is_positive_definite(matrices: Floats, least: float) -> bool:
    """Say whether all eigenvalues of a matrix, or of a stack of them, exceed `least`.

    Cholesky's method shows that in a tenth of the time of finding them.
    """
    try:
        lower = np.linalg.cholesky(matrices - least * np.eye(matrices.shape[-1]))
    except np.linalg.LinAlgError:
        return False
    return bool(np.isfinite(lower).all())
