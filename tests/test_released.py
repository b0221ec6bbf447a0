"""Fits of fixed smoothness give the numbers of the first release.

reference/released.json holds `numbers()` as commit 82b6750 computed them. Never remake it.
"""

import json
from pathlib import Path

import numpy as np
import pytest
from common import LINEAR, firms

from plvc import PLVC

FITS = {
    "spline": "lnY ~ lnw + vc(lnL + lnK, by=z, df=6)",
    "coded": "lnY ~ lnw + center(v) + C(g, Sum) + vc(lnL, by=np.log(z), knots=[0.5], degree=2)",
    "power": "lnY ~ lnw + lnL + vc(0 + lnK, by=[z, g], df=4, basis='power')",
    "kernel": "lnY ~ lnw + vc(lnL + lnK, by=z)",
}
COVARIANCES = {
    **{name: (name, None) for name in ("HC0", "HC1", "HC2", "HC3", "nonrobust")},
    "one way": ("cluster", {"groups": "firm"}),
    "two ways": ("cluster", {"groups": ["firm", "year"]}),
    "HAC": ("HAC", {"maxlags": 3, "use_correction": True}),
}


def numbers(fit, covariance):
    data, (cov_type, cov_kwds) = firms(400), COVARIANCES[covariance]
    model = PLVC.from_formula(FITS[fit], data, weights="wt")
    if fit == "kernel":
        res = model.fit_profile(0.5, cov_type=cov_type, cov_kwds=cov_kwds)
    else:
        res = model.fit(cov_type, cov_kwds)
    curve, known = list(res.curves.values())[-1], res.efficient(data["z"])
    found = [res.params, res.bse, [res.aic], res.leverage[:2], known.params[:1], known.bse[:1]]
    found += [curve.average(), res.get_prediction(data[:1]).summary_frame().iloc[0]]
    found.append(curve.summary_frame().iloc[::40, :4].to_numpy().ravel()[:8])
    if covariance != "two ways":
        for test in (res.spec_test(LINEAR, n_boot=3, seed=0), res.test_constancy(n_boot=3, seed=1)):
            found.append([test.statistic, *test.draws])
    return np.concatenate(found)


@pytest.mark.parametrize("covariance", COVARIANCES)
@pytest.mark.parametrize("fit", FITS)
def test_the_numbers_are_those_released(fit, covariance):
    released = json.loads((Path(__file__).parent / "reference" / "released.json").read_text())
    np.testing.assert_allclose(
        numbers(fit, covariance), released[f"{fit}, {covariance}"], 1e-9, 1e-11
    )
