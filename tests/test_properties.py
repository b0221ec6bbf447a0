import warnings

import numpy as np
from common import KINDS, close, firms, fit, same, splines
from hypothesis import given, settings
from hypothesis import strategies as st

from plvc import PLVC, PLVCError, PLVCWarning

seeds, kinds = st.integers(0, 10**6), st.sampled_from(KINDS)
scales = st.builds(
    lambda power, sign: sign * 10.0**power, st.floats(-6, 6), st.sampled_from([1, -1])
)


@given(kinds, seeds)
def test_row_order_does_not_matter(kind, seed):
    data = firms(200, seed)
    same(fit(kind, data.sample(frac=1, random_state=seed)), fit(kind, data), 1e-7)


@given(kinds, seeds, scales, scales, scales)
def test_units_do_not_matter(kind, seed, y, w, x):
    data = firms(200, seed)
    plain = fit(kind, data)
    res = fit(kind, data.assign(lnY=y * data["lnY"], lnw=w * data["lnw"], lnL=x * data["lnL"]))
    close(res.params * w / y, plain.params, 1e-7)
    close(res.pvalues, plain.pvalues, 1e-5)
    frame, expected = (one.curves["lnL"].summary_frame() for one in (res, plain))
    close(frame["coef"] * x / y, expected["coef"], 1e-7)
    close(frame["std_err"] * abs(x / y), expected["std_err"], 1e-7)


@given(kinds, seeds, st.floats(-1000, 1000), st.floats(-6, 6))
def test_shifting_and_stretching_z_does_not_matter(kind, seed, shift, power):
    data = firms(200, seed)
    same(fit(kind, data.assign(z=(data["z"] + shift) * 10**power)), fit(kind, data), 1e-7)


@given(seeds, st.integers(0, 4), st.integers(1, 6))
def test_a_curve_in_the_spline_space_is_recovered(seed, degree, pieces):
    data, df = firms(200, seed), degree + pieces
    truth = splines(data["z"], df, degree=degree) @ np.random.default_rng(seed).normal(size=df)
    if not degree:  # patsy leaves the last step open on the right
        truth[data["z"].argmax()] = truth[data["z"].argsort().iloc[-2]]
    data["lnY"] = 0.5 * data["lnw"] + truth * data["lnL"]
    res = PLVC.from_formula("lnY ~ lnw + vc(lnL, by=z, df=df, degree=degree)", data).fit()
    close(res.curves["lnL"](data["z"]), truth)
    close(res.params, [0.5])


factors = st.sampled_from(
    ["lnL", "lnK", "g", "C(g)", "np.log(z)", "center(v)", "I(v > .5)", "0", "1"]
)
terms = st.recursive(
    factors,
    lambda inner: st.builds("({} {} {})".format, inner, st.sampled_from("+:*-/"), inner),
    max_leaves=3,
)
options = st.lists(
    st.sampled_from(
        [
            "df=5",
            "df=1",
            "df=[3, 6]",
            "degree=1",
            "degree=[0, 2]",
            "knots='uniform'",
            "knots=[.5]",
            "basis='power'",
        ]
    ),
    max_size=2,
)
indexes = st.sampled_from(["z", "v", "g", "np.sqrt(z)", "[z, g]", "'z'"])
calls = st.builds(lambda t, by, o: f"vc({', '.join([t, f'by={by}', *o])})", terms, indexes, options)
formulas = st.builds(
    lambda t, c: " + ".join([f"lnY ~ {t}", *c]), terms, st.lists(calls, max_size=2)
)
DATA = firms(200)


def fits_or_refuses(formula):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PLVCWarning)
        try:
            res = PLVC.from_formula(formula, DATA).fit()
        except PLVCError:
            return
        close(res.predict(DATA), res.fittedvalues, 1e-6)
        assert "Observations" in str(res.summary())


@settings(max_examples=120)
@given(formulas)
def test_generated_formulas_fit_or_are_refused(formula):
    fits_or_refuses(formula)


@settings(max_examples=400)
@given(
    formulas, st.floats(0, 1), st.integers(0, 4), st.text("()[],=~+:*'\"\\# .1zv\n\té", max_size=2)
)
def test_mangled_formulas_fit_or_are_refused(formula, share, cut, insert):
    place = int(share * len(formula))
    fits_or_refuses(formula[:place] + insert + formula[place + cut :])
