"""Roots and tests of definiteness, against eigenvalues."""

import numpy as np
import pytest

from plvc.design.symmetric import is_positive_definite, square_root


@pytest.mark.parametrize("rank", [0, 3, 8])
def test_a_root_keeps_the_digits_of_columns_of_any_scale(rank):
    rng = np.random.default_rng(rank)
    scales = 10.0 ** rng.uniform(-30, 30, 8)
    columns = rng.normal(size=(rank, 8))
    columns[:, 2] = 0.0

    root = square_root(columns.T @ columns * np.outer(scales, scales)) / scales

    assert root.shape == (8, 8)
    np.testing.assert_allclose(root.T @ root, columns.T @ columns, atol=1e-12)


@pytest.mark.parametrize("smallest", [np.nan, -1.0, 0.0, 0.9e-6, 1.1e-6, 0.5])
def test_definiteness_is_that_of_the_smallest_eigenvalue(smallest):
    axes, _ = np.linalg.qr(np.random.default_rng(0).normal(size=(5, 5)))
    matrix = axes * [smallest, 1, 2, 3, 4] @ axes.T
    assert is_positive_definite(matrix, least=1e-6) == (smallest > 1e-6)
