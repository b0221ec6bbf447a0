"""Cross-products give the fit of a QR factorisation, or give way to it."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from common import close

from plvc import PLVC
from plvc.design import cross_products
from plvc.design.blocks import dense_design
from plvc.design.source import only


def counts(origin=0.0):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.uniform(size=(500, 4)), columns=[*"wxzv"])
    data["y"] = rng.poisson(np.exp(data.w + np.sin(3 * data.z) * data.x))
    return data.assign(w=data.w + origin)


@pytest.fixture
def tries(monkeypatch):
    """Record whether cross-products served, at each step of a family that tries them."""
    served = []

    def factorise_by_gram(*arguments):
        r_factor = cross_products.factorise_by_gram(*arguments)
        served.append(r_factor is not None)
        return r_factor

    monkeypatch.setattr("plvc.estimators.glm.likelihood.factorise_by_gram", factorise_by_gram)
    return served


@pytest.mark.parametrize("more", ["", " + vc(x, by=v, df=4)"], ids=["regular", "levels lost"])
def test_the_triangle_has_the_designs_cross_products_and_rank(more):
    res = PLVC.from_formula(f"y ~ w + vc(x, by=z, df=5){more}", counts(), weights="v").fit()
    rows = only(res._fit.problem.source)
    dense = np.column_stack([dense_design(res._fit.estimate.layout, rows), rows.weighted_y])

    upper = cross_products.factorise_by_gram(res._fit.problem.source, res._fit.estimate.layout)

    np.testing.assert_array_equal(upper, np.triu(upper))
    np.testing.assert_allclose(upper.T @ upper, dense.T @ dense, atol=1e-10)
    assert np.linalg.matrix_rank(upper, tol=1e-11) == np.linalg.matrix_rank(dense)


@pytest.mark.parametrize(("origin", "is_accurate"), [(0, True), (1e3, True), (1e6, False)])
def test_a_control_far_from_zero_keeps_its_estimate_and_error(tries, origin, is_accurate):
    formula = "y ~ w + vc(x, by=z, df=5)"
    design = PLVC.from_formula(formula, counts()).fit().design
    peer = sm.GLM(counts().y, design, sm.families.Poisson()).fit(cov_type="HC0", tol=1e-13)

    res = PLVC.from_formula(formula, counts(origin), family="poisson").fit("HC0")

    assert set(tries) == {is_accurate}
    assert (len(tries) > 1) == is_accurate  # a failure is not tried again
    close([res.params["w"], res.bse["w"]], [peer.params["w"], peer.bse["w"]], 1e-7)


@pytest.mark.parametrize("family", ["poisson", "negbin"])
def test_the_automatic_fit_is_that_by_qr(monkeypatch, tries, family):
    model = PLVC.from_formula("y ~ w + vc(x, by=z) + vc(1, by=v)", counts(), family=family)
    res = model.fit()
    assert set(tries) == {True}

    monkeypatch.setattr(cross_products, "GRAM_SHARE", 2.0)
    expected = model.fit()

    close([res.params, res.bse], [expected.params, expected.bse])
    close(res.curves["x"].summary_frame(), expected.curves["x"].summary_frame(), 1e-7)
