import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from awkward import assert_close
from panels import bases, panel, public, written_out

from plvc import PLVC, PLVCError, PLVCWarning
from plvc.design import cross_products, schur

MODEL = "y ~ w + vc(x, by=z, df=5)"
GRID = np.linspace(0.1, 0.9, 5)
PUBLIC = {
    "Snmesp": ("y ~ i + vc(n + k, by=w, df=5)", "firm", "year"),
    "EmplUK": ("emp ~ output + vc(capital, by=wage, df=4)", "firm", "year"),
    "Produc": ("lgsp ~ unemp + vc(lemp, by=lpc, df=6)", "state", "year"),
}

pytestmark = pytest.mark.filterwarnings("ignore:The inplace keyword")  # within pyfixest


def agrees_with_pyfixest(model, absorbed, data, vcov, weights=None):
    pyfixest = pytest.importorskip("pyfixest")
    options = {"cov_type": "HC1"}
    if vcov:
        options = {"cov_type": "cluster", "cov_kwds": {"groups": vcov.split("+")}}
    res = PLVC.from_formula(f"{model} | {absorbed}", data, weights=weights).fit(**options)
    wide, names = written_out(res, data)
    theirs = pyfixest.feols(
        f"_y ~ {' + '.join(names)} | {absorbed}",
        wide,
        vcov={"CRV1": vcov} if vcov else "hetero",
        weights=weights,
        fixef_rm="singleton",
        demeaner=pyfixest.MapDemeaner(fixef_tol=1e-12),
    )
    assert res.nobs == theirs._N
    assert_close(res.params, theirs.coef().iloc[:1], rtol=1e-6)
    assert_close(res.bse, theirs.se().iloc[:1], rtol=1e-6)
    assert_close(res.rsquared_within, theirs._r2_within, rtol=1e-6)
    return res, theirs


@pytest.mark.parametrize("name", PUBLIC)
@pytest.mark.parametrize("two_way", [False, True])
@pytest.mark.parametrize("clustered", [False, True])
def test_public_panels_agree_with_pyfixest(name, two_way, clustered):
    model, unit, time = PUBLIC[name]
    absorbed = f"{unit} + {time}" if two_way else unit
    agrees_with_pyfixest(model, absorbed, public(name), unit if clustered else None)


@pytest.mark.parametrize(
    ("absorbed", "vcov", "weights"),
    [
        ("firm + year + shift", "firm", None),
        ("firm + year", "sector", "weight"),
        ("firm + year", "shift", None),
        ("firm + sector^year", "firm", "weight"),
        ("firm + year", "firm+shift", None),
        ("firm", None, "weight"),
    ],
)
def test_unbalanced_weighted_and_crossed_designs_agree_with_pyfixest(absorbed, vcov, weights):
    data = panel(kept=0.6)
    res, theirs = agrees_with_pyfixest(MODEL, absorbed, data, vcov, weights)
    rows = bases(res, "x", GRID)
    frame = res.curves["x"].summary_frame(GRID)
    assert_close(frame["coef"], rows @ theirs.coef().iloc[-5:], rtol=1e-6)
    assert_close(frame["std_err"] ** 2, np.diag(rows @ theirs._vcov[-5:, -5:] @ rows.T), 1e-6)


def test_effects_equal_dummies():
    data = panel()
    res = PLVC.from_formula(f"{MODEL} | firm + year", data).fit("nonrobust")
    explicit = PLVC.from_formula(f"{MODEL} + C(firm) + C(year)", data).fit("nonrobust")
    assert_close(res.bse["w"], explicit.bse["w"])
    assert_close(res.resid, explicit.resid, atol=1e-9)
    assert_close(res.predict(data), explicit.fittedvalues, atol=1e-9)
    assert_close([res.df_resid, res.rsquared], [explicit.df_resid, explicit.rsquared])
    assert_close(res.curves["Intercept"](data.z).mean(), 0, atol=1e-10)
    years = res.fixed_effects["year"]
    assert_close(years[2003] - years[2000], explicit.params["C(year)[T.2003]"])


@pytest.mark.parametrize("model", [MODEL, "y ~ w + vc(x, by=z)"])
@pytest.mark.parametrize(("gram_share", "direct"), [(2, 600), (2, 0), (1e-8, 0)])
@pytest.mark.parametrize("size", [0.0, 1e6])
def test_every_solver_gives_one_answer_whatever_the_effects(
    monkeypatch, model, gram_share, direct, size
):
    data, formula = panel(kept=0.8), f"{model} | firm + year + shift"
    exact = PLVC.from_formula(formula, data).fit()
    monkeypatch.setattr(cross_products, "GRAM_SHARE", gram_share)
    monkeypatch.setattr(schur, "DIRECT_LEVELS", direct)
    moved = data.assign(y=data.y + size * (np.sin(data.firm) + np.cos(data.year)))
    res = PLVC.from_formula(formula, moved).fit()
    assert_close([res.params, res.bse], [exact.params, exact.bse], rtol=1e-6)
    assert_close(
        res.curves["x"].summary_frame(GRID), exact.curves["x"].summary_frame(GRID), rtol=1e-6
    )


def test_an_iteration_that_does_not_converge_is_an_error(monkeypatch):
    monkeypatch.setattr(schur, "DIRECT_LEVELS", 0)
    monkeypatch.setattr(schur, "MAX_ITERATIONS", 1)
    with pytest.raises(PLVCError, match="did not converge"):
        PLVC.from_formula(f"{MODEL} | firm + year + shift", panel(kept=0.6)).fit()


@pytest.mark.parametrize("df", [", df=4", ""])
def test_what_the_effects_explain_is_dropped_or_loses_its_level(df):
    data = panel().assign(size=lambda d: np.sin(d.firm), age=lambda d: np.cos(d.firm))
    with pytest.warns(PLVCWarning, match="age"):
        res = PLVC.from_formula(f"y ~ w + age + vc(x + size, by=z{df}) | firm", data).fit()
    text = " ".join(str(res.summary()).split())
    assert list(res.params.index) == ["w"]
    assert "up to a constant, and centred: Intercept, size" in text
    assert_close(res.curves["size"](data.z).mean(), 0, atol=1e-8)


def test_singletons_are_dropped_again_and_again():
    data = panel()
    chain = data.iloc[:3].assign(firm=[900, 901, 901], year=[1990, 1990, 2000], z=[5.0, 6.0, 7.0])
    both = pd.concat([data, chain], ignore_index=True)
    res = PLVC.from_formula(f"{MODEL} | firm + year", both).fit()
    clean = PLVC.from_formula(f"{MODEL} | firm + year", data).fit()
    assert_close(res.bse, clean.bse)
    assert "3 singleton observations" in " ".join(str(res.summary()).split())


@pytest.mark.parametrize("kind", ["cluster-jk", "cluster-crv3"])
@pytest.mark.parametrize("absorbed", ["", " | firm", " | firm + year"])
def test_the_jackknife_is_the_spread_of_fits_without_each_cluster(kind, absorbed):
    data = panel(kept=0.9)
    model = PLVC.from_formula(MODEL + absorbed, data)
    res = model.fit(kind, {"groups": "sector"})
    wide, names = written_out(res, data)
    wide = wide.loc[res.resid.index]
    indicators = [pd.get_dummies(wide[k]) for k in absorbed.replace("|", "+").split(" + ")[1:]]
    design = np.hstack([wide[names], *indicators] if absorbed else [res.design]).astype(float)
    left_out = np.array(
        [
            np.linalg.lstsq(design[rows], wide.y[rows], rcond=1e-10)[0][0]
            for rows in (wide.sector != k for k in wide.sector.unique())
        ]
    )
    centre = left_out.mean() if kind == "cluster-jk" else res.params["w"]
    variance = np.sum((left_out - centre) ** 2) * (1 - 1 / len(left_out))
    assert_close(res.bse["w"] ** 2, variance, rtol=1e-6)


@pytest.mark.parametrize("absorbed", ["", " | firm"])
@pytest.mark.parametrize("kind", ["hac-panel", "hac-groupsum"])
def test_panel_hac_agrees_with_statsmodels_in_any_row_order(kind, absorbed):
    data = panel(periods=12)
    ours = {"time": "year", "maxlags": 2} | ({"groups": "firm"} if kind == "hac-panel" else {})
    res = PLVC.from_formula(MODEL + absorbed, data.sample(frac=1, random_state=0)).fit(kind, ours)
    wide, names = written_out(res, data)
    rest = pd.get_dummies(data.firm) if absorbed else np.ones((len(data), 1))
    theirs = (
        {"groups": data.firm.to_numpy()}
        if kind == "hac-panel"
        else {"time": data.year.to_numpy() - 2000}
    )
    ols = sm.OLS(data.y.to_numpy(), np.hstack([wide[names], rest]).astype(float))
    assert_close(res.bse["w"], ols.fit("pinv", kind, theirs | {"maxlags": 2}).bse[0], 1e-7)
