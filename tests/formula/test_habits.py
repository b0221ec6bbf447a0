"""A formula means what it seems to mean, or plvc says so."""

import pytest
import statsmodels.formula.api as smf
from awkward import (
    CURVES,
    FORMULA,
    assert_quiet,
    assert_right_or_told,
    assert_told,
    fit,
    model,
    ols,
)
from common import close
from numpy.testing import assert_allclose


@pytest.mark.parametrize("term", ["I(exper^2)", "exper^2"])
def test_caret_is_not_exclusive_or(workers, term):
    """A caret on an integer column gives the square, or a message about the operator."""
    expected = ols("I(exper**2)", workers).fittedvalues
    assert_right_or_told(lambda: fit(term, workers).fittedvalues, expected, r"\^|\*\*")


def test_random_intercept_is_not_bitwise_or(workers):
    """(1|firm) draws a message, while | between two conditions still works."""
    assert_quiet(lambda: fit("I((exper > 5) | (w > 2))", workers))
    assert_told(lambda: fit("w + (1|firm)", workers), r"random|mixed|\||C\(firm\)")


def test_bare_square_is_not_dropped(workers):
    """exper**2 gives the square or a message, while (a + b)**2 still crosses terms."""
    expected = ols("exper + I(exper**2)", workers).fittedvalues
    assert_quiet(lambda: fit("(w + exper)**2", workers))
    assert_right_or_told(
        lambda: fit("exper + exper**2", workers).fittedvalues, expected, r"I\(|\*\*"
    )


def test_difference_on_the_left_is_not_dropped(workers):
    """y - w on the left is the difference, or draws a message."""
    expected = ols("exper", workers.assign(y=workers["y"] - workers["w"])).params["exper"]
    assert_right_or_told(
        lambda: model(f"y - w ~ exper + {CURVES}", workers).fit().params,
        expected,
        r"I\(|left|response",
    )


def test_outer_minus_one_is_not_ignored(workers):
    """An outer - 1 removes the intercept, or a message says that vc() brings its own."""
    expected = smf.ols("y ~ 0 + w + x + x:bs(z, df=4)", workers).fit().params["w"]
    assert_quiet(lambda: model("y ~ w + vc(0 + x, by=z, df=5) - 1", workers).fit())
    assert_right_or_told(
        lambda: model(f"{FORMULA} - 1", workers).fit().params, expected, "intercept|constant"
    )


def test_terms_can_be_named_as_they_were_typed(workers):
    """curve() and test_constancy() take a term with the spaces that the formula had."""
    res = model("y ~ w + vc(I(x**2), by=z, df=5)", workers).fit()
    plain = model("y ~ w + vc(square, by=z, df=5)", workers.assign(square=workers["x"] ** 2)).fit()
    options = {"n_boot": 19, "seed": 0, "progress": False}
    assert_allclose(res.curve("I(x**2)")([0.3, 0.6]), plain.curve("square")([0.3, 0.6]))
    assert_allclose(
        res.test_constancy("I(x**2)", **options).statistic,
        plain.test_constancy("square", **options).statistic,
    )


def test_names_with_a_dot_or_a_space_point_to_q(workers):
    """A column that Python cannot name works, or the message shows Q()."""
    expected = ols("w", workers).params["w"]
    for name in ["log.wage", "plant size"]:
        renamed = workers.rename(columns={"w": name})
        assert_right_or_told(lambda n=name, d=renamed: fit(n, d).params, expected, r"Q\(")


@pytest.mark.parametrize(
    ("term", "same", "advice"),
    [
        ("factor(region)", "C(region)", r"\bC\("),
        ("poly(w, 2)", "w + I(w**2)", r"\bI\(|\*\*|\bbs\(|\bvc\("),
    ],
    ids=["factor", "poly"],
)
def test_functions_from_r_point_to_their_equivalents(workers, term, same, advice):
    """R's function works, or the message shows what to write in its place."""
    assert_right_or_told(
        lambda: fit(term, workers).fittedvalues, ols(same, workers).fittedvalues, advice
    )


def test_offset_points_to_the_response(workers):
    """offset() works, or the message says to subtract it from the response."""
    expected = ols("exper", workers.assign(y=workers["y"] - workers["w"])).params["exper"]
    assert_right_or_told(
        lambda: fit("exper + offset(w)", workers).params, expected, r"\bI\(|subtract|response"
    )


def test_smooth_from_mgcv_points_to_vc(workers):
    """s(z) draws a message that shows vc()."""
    assert_told(lambda: model("y ~ w + s(z)", workers), r"\bvc\(")


def test_dot_for_all_other_columns(workers):
    """A dot works as in R, or the message says to list the columns."""
    small = workers[["y", "w", "x"]]
    assert_right_or_told(
        lambda: model("y ~ .", small).fit().fittedvalues,
        smf.ols("y ~ w + x", small).fit().fittedvalues,
        r"\bdot\b|\blist|columns|variables|regressors",
    )


@pytest.mark.parametrize(
    ("term", "advice"),
    [
        ("I(w^2)", "exclusive or"),
        ("w*w", r"I\(w \* w\)"),
        ("w/wt", r"I\(w / wt\)"),
        ("w - wt", r"I\(w - wt\)"),
        ("exper & firm", "interaction"),
        ("I((w > 1) + (wt > 1))", "their or"),
        ("i.region", r"C\(region\)"),
        ("L.w", "shift"),
        ("c.w#c.wt", "a:b"),
        ("as.factor(region)", r"C\(g\)"),
        ("ifelse(w > 1, 1, 0)", "np.where"),
        ("vc(1, by=w + wt, df=3)", "two indexes"),
    ],
)
def test_other_habits_get_advice(workers, term, advice):
    assert_told(lambda: model(f"y ~ {term} + {CURVES}", workers), advice)


@pytest.mark.parametrize(
    "term", ["I(exper & 4)", "I((w > 2) ^ (wt > 2))", "region/w", "w*wt - w:wt", "I(w**2)"]
)
def test_what_is_meant_stays_quiet(workers, term):
    assert_quiet(lambda: fit(term, workers))


def test_hypotheses_take_terms_as_they_were_typed(workers):
    res = fit("I(w**2) + C(region, Treatment('b'))", workers)
    close(res.t_test("I(w**2) = 0").pvalue, res.pvalues["I(w ** 2)"])
    close(res.curve('2*C(region,Treatment("b"))[T.c]')(0.5), 2 * res.params.iloc[1])
