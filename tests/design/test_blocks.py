"""Narrow blocks against the design written out, and against blocks that are built anew."""

import numpy as np
import pytest
import statsmodels.api as sm
from common import close, splines
from panels import panel

from plvc import PLVC
from plvc.design import blocks as building
from plvc.design.basis import DesignLayout
from plvc.design.blocks import blocks, dense_design
from plvc.design.rows import Rows
from plvc.design.source import only


@pytest.mark.parametrize("step", [0.0, 0.02, 1.0], ids=["none", "some", "most"])
@pytest.mark.parametrize("weights", [None, "weight"])
def test_differences_that_cross_a_knot_join_those_that_do_not(step, weights, monkeypatch):
    monkeypatch.setattr("plvc.design.blocks._plan", lambda layout, count: frozenset({0}))
    data = panel(firms=200, periods=5)
    start = np.random.default_rng(1).uniform(size=200)
    data["z"] = start[data["firm"]] + step * data["z"]
    formula = "y ~ w + vc(0 + x, by=z, df=30, knots='uniform') | diff(firm, time=year)"
    res = PLVC.from_formula(formula, data, weights=weights).fit("HC0")

    basis = splines(data["z"], 30, knots=np.linspace(data["z"].min(), data["z"].max(), 28)[1:-1])
    levels = np.column_stack([data["y"], data["w"], basis * data[["x"]].to_numpy()])
    later = np.flatnonzero(data["year"] > 2000)
    changes = levels[later] - levels[later - 1]
    rows = only(res._fit.problem.source)
    peer = sm.WLS(changes[:, 0], changes[:, 1:], rows.weights if weights else 1.0)
    peer = peer.fit(cov_type="HC0")
    close([*res.params, *res.bse], [peer.params[0], peer.bse[0]])
    close(res.resid, peer.resid)

    widths = {len(block.columns) for block in blocks(res._fit.estimate.layout, rows)}
    assert widths == ({5, 31} if step else {5})


def test_a_quasi_difference_takes_a_share_of_the_previous_row():
    x, previous, shares, weights = np.random.default_rng(0).uniform(size=(4, 6))
    before = Rows(y=x, x=(previous,), z=(), weights=shares**2)
    rows = Rows(y=x, x=(x,), z=(), weights=weights, before=before)
    design = dense_design(DesignLayout.of_constants(1), rows)
    close(design[:, 0], (x - shares * previous) * np.sqrt(weights))


@pytest.mark.parametrize("bars", ["", " | firm + year", " | diff(firm, time=year)"])
def test_a_design_that_is_reused_gives_the_same_fit_from_fewer_builds(monkeypatch, bars):
    builds = []
    build = building._new_batches
    monkeypatch.setattr(building, "_new_batches", lambda *given: builds.append(1) or build(*given))
    model = PLVC.from_formula(f"y ~ w + vc(x, by=z){bars}", panel(), weights="weight")
    res = model.fit("HC1")
    with_reuse = len(builds)

    monkeypatch.setattr(building, "REUSED_VALUES", 0)
    expected = model.fit("HC1")

    assert with_reuse < len(builds) - with_reuse
    close([res.params, res.bse], [expected.params, expected.bse], 1e-12)
    close(res.curves["x"].summary_frame(), expected.curves["x"].summary_frame(), 1e-10)
