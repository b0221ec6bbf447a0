"""However the blocks are merged, the triangle has the cross-products of the dense design."""

import numpy as np
import pandas as pd
import pytest

from plvc import PLVC
from plvc.design import blocks
from plvc.design.basis import kronecker
from plvc.design.lstsq import MANY_CONSTANTS, Whitener, factor_rows, independent_columns
from plvc.design.source import only


@pytest.mark.parametrize("count", [0, 60, 3000])  # blocks that are absent, flat and tall
@pytest.mark.parametrize("dummies", ["", "C(g) + "])
@pytest.mark.parametrize("controls", [1, MANY_CONSTANTS + 4])
def test_the_triangle_has_the_designs_cross_products(monkeypatch, controls, dummies, count):
    rng = np.random.default_rng(0)
    names = [f"w{k}" for k in range(controls)]
    data = pd.DataFrame(rng.uniform(size=(3000, controls + 4)), columns=[*names, *"xyzv"])
    data["g"] = rng.integers(14, size=len(data))
    formula = f"y ~ {dummies}{' + '.join(names)} + vc(x, by=z, df=40)"
    res = PLVC.from_formula(formula, data, weights="v").fit()
    layout = res._fit.estimate.layout
    rows = only(res._fit.problem.source).take(slice(0, count))
    dense = np.column_stack([blocks.dense_design(layout, rows), rows.weighted_y])

    monkeypatch.setattr(blocks, "_plan", lambda *_: frozenset(b.index for b in layout.bases))
    upper = factor_rows(layout, rows)
    np.testing.assert_array_equal(upper, np.triu(upper))
    np.testing.assert_allclose(upper.T @ upper, dense.T @ dense, atol=1e-10)


@pytest.mark.parametrize("shape", [(4,), (3, 2), (0, 2)])
def test_the_kronecker_product_is_numpys(shape):
    rng = np.random.default_rng(0)
    first = rng.normal(size=(2, 5))
    second = rng.normal(size=shape)
    np.testing.assert_array_equal(kronecker([first, second]), np.kron(first, second))


@pytest.mark.parametrize("leading", [2, MANY_CONSTANTS + 4])
@pytest.mark.parametrize("dropped", [[], [1], [35]])
def test_whitened_blocks_have_the_rows_of_the_full_product(leading, dropped):
    rng = np.random.default_rng(0)
    root = rng.normal(size=(50, 45))
    root[dropped] = 0.0
    root[36] = 1e4 * root[0] + root[36]  # all but spanned by a leading column
    whiten = Whitener(root)
    for others in ([34, 35, 36], [35, 36, 37]):
        columns = np.array([*range(leading), *others])
        block = rng.normal(size=(7, len(columns)))
        full = block @ root[columns]

        narrow, rotation = whiten(columns, block)

        np.testing.assert_allclose(narrow @ rotation.T, full, atol=1e-9)
        np.testing.assert_allclose(narrow @ narrow.T, full @ full.T, rtol=1e-10)


@pytest.mark.parametrize(("left", "is_kept"), [(0, False), (1e-11, False), (1e-9, True), (1, True)])
def test_a_column_is_kept_if_the_others_leave_more_than_rounding_of_it(left, is_kept):
    axes, _ = np.linalg.qr(np.random.default_rng(0).normal(size=(9, 4)))
    design = axes.copy()
    design[:, 3] = axes[:, 0] + left * axes[:, 3]
    kept = independent_columns(design * [1e8, 1, 1e-8, 3], np.zeros(4, dtype=bool))
    assert kept.tolist() == [True, True, True, is_kept]
