"""Time and memory with effects and with instruments, beside pyfixest and linearmodels."""

import warnings

import numpy as np
from montecarlo import header, row
from speed import MILLION, gamma, peak, sample, timed

from plvc import PLVC


def panel(n, second, movers=None):
    """With `movers`, a unit leaves its level of the second effect in that share of the rows."""
    rng, data = np.random.default_rng(1), sample(n)
    firm, year = rng.integers(n // 10, size=n), rng.integers(second, size=n)
    if movers:
        year = np.where(rng.uniform(size=n) < movers, year, firm % second)
    return data.assign(firm=firm, year=year, y=data.y + np.sin(firm) + np.cos(year))


def ours(data, df):
    return gamma(PLVC.from_formula(f"y ~ w + vc(x1 + x2, by=z, df={df}) | firm + year", data).fit())


def splines(data, df):
    from patsy import bs

    return np.asarray(bs(data.z, df=df, include_intercept=True))


def pyfixest(data, df):
    import pyfixest as pf

    basis = splines(data, df)
    columns = [*basis.T[1:], *(basis.T * data.x1.to_numpy()), *(basis.T * data.x2.to_numpy())]
    wide = data.assign(**{f"c{k}": column for k, column in enumerate(columns)})
    formula = f"y ~ w + {' + '.join(wide.filter(regex='^c'))} | firm + year"
    res = pf.feols(formula, wide, {"CRV1": "firm"}, copy_data=False, store_data=False, lean=True)
    return res.coef()["w"], res.se()["w"]


def linearmodels(data):
    from linearmodels.iv import IV2SLS

    basis = splines(data, 10)
    exogenous = np.column_stack([data.w, basis, basis * data[["x2"]].to_numpy()])
    res = IV2SLS(data.y, exogenous, *(basis * data[[k]].to_numpy() for k in ("x1", "q"))).fit()
    return res.params.iloc[0], res.std_errors.iloc[0]


def compare(label, data, own, peer):
    (seconds, found), (others, expected) = timed(own), timed(peer, 1)
    np.testing.assert_allclose(found, expected, rtol=1e-4)
    memory = peak(own) / data.memory_usage().sum()
    row(label, f"{seconds:.2f}", f"{others:.1f}", f"{others / seconds:.1f}", f"{memory:.1f}")
    return seconds


def main():
    warnings.simplefilter("ignore")
    header("problem", "plvc, s", "peer, s", "times faster", "memory, over the data's")
    pyfixest(panel(1000, 20), 5)
    for label, n, second, movers, df in (
        ("20 years, df=10, a tenth of the rows", MILLION // 10, 20, None, 10),
        ("20 years, df=10", MILLION, 20, None, 10),
        ("20 years, df=30", MILLION, 20, None, 30),
        ("10,000 levels, df=10", MILLION, 10_000, None, 10),
        ("10,000 levels, 2% movers, a fifth of the rows", MILLION // 5, 10_000 // 5, 0.02, 10),
    ):
        data = panel(n, second, movers)
        compare(label, data, lambda d=data, k=df: ours(d, k), lambda d=data, k=df: pyfixest(d, k))
    data = sample(MILLION).assign(q=lambda d: d.x1 + np.random.default_rng(2).normal(size=len(d)))

    def fit(bar):
        return gamma(PLVC.from_formula(f"y ~ w + vc(x1 + x2, by=z, df=10) {bar}", data).fit())

    seconds = compare("2SLS, df=10", data, lambda: fit("| x1 ~ q"), lambda: linearmodels(data))
    print(f"\n2SLS costs {seconds / timed(lambda: fit(''))[0]:.1f} times least squares.")


if __name__ == "__main__":
    main()
