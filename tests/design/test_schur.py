"""The within transformation and the centring of curves equal their literal formulas."""

import numpy as np
import pytest
from common import close
from panels import panel

from plvc import PLVC
from plvc.design import cross_products, fixed_effects, levels, schur
from plvc.design.basis import DesignLayout, Spline, TermBlock
from plvc.design.blocks import dense_design
from plvc.design.fixed_effects import usual_df
from plvc.design.rows import Rows
from plvc.design.source import InMemory

LAYOUT = DesignLayout(
    parts=(
        TermBlock(column=0),
        TermBlock(column=None, bases=(Spline(0, 0.0, 1.0, (0.5,), 2),), varying=True),
    )
)

SOLVERS = {
    "direct": {},
    "iterative": {"DIRECT_LEVELS": 0, "MAX_FILL": 0},
    "iterative, with the Schur complement": {"DIRECT_LEVELS": 0, "MAX_FILL": 10**6},
}


@pytest.mark.parametrize("sizes", [(30,), (6, 30), (200, 9), (12, 30, 5)])
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("run_values", [20, 10**6])
@pytest.mark.parametrize("gram_share", [1e-8, 2], ids=["cross-products", "QR"])
def test_absorbing_is_projecting_on_dummies(monkeypatch, sizes, solver, run_values, gram_share):
    for name, value in SOLVERS[solver].items():
        monkeypatch.setattr(schur, name, value)
    monkeypatch.setattr(levels, "RUN_VALUES", run_values)
    monkeypatch.setattr(cross_products, "GRAM_SHARE", gram_share)
    nobs = 600
    rng = np.random.default_rng(0)
    rows = Rows(
        y=rng.normal(size=nobs),
        x=(rng.normal(size=nobs),),
        z=(rng.uniform(size=nobs),),
        weights=rng.uniform(0.5, 2, nobs),
        effects=tuple(rng.permutation(nobs) % size for size in sizes),
    )
    columns = np.column_stack([dense_design(LAYOUT, rows), rows.weighted_y])
    indicators = np.hstack(
        [np.eye(size)[codes] for size, codes in zip(sizes, rows.effects, strict=True)]
    )
    indicators *= np.sqrt(rows.weights)[:, None]
    expected = columns - indicators @ np.linalg.lstsq(indicators, columns, rcond=1e-10)[0]

    df = usual_df(sizes)
    within = fixed_effects.absorb(InMemory(rows), LAYOUT, sizes, df)

    close(dense_design(within.layout, rows), expected[:, :-1], 1e-10)
    close(within.r_factor.T @ within.r_factor, expected.T @ expected, 1e-10)
    assert df == np.linalg.matrix_rank(indicators)


def test_a_curve_for_each_category_loses_each_level_that_the_effects_take():
    data = panel().assign(kind=lambda frame: np.where(frame.firm % 2, "odd", "even"))
    res = PLVC.from_formula("y ~ w + vc(1, by=[z, kind], df=4) | firm", data).fit()
    for kind, rows in data.groupby("kind"):
        curve = np.asarray(res.curves["Intercept"](rows[["z", "kind"]]))
        assert curve.std() > 0.01, kind
        assert abs(curve.mean()) < 1e-10, kind
