"""Error, coverage and size with instruments, at n = 1,000 and with heteroskedastic errors."""

import numpy as np
import pandas as pd
from montecarlo import arguments, header, percent, replicate, row
from panels import GRID, covers

from plvc import PLVC

SHAPES = {
    "line": lambda z: 1 + z,
    "concave": lambda z: np.sqrt(z + 0.05),
    "wave": lambda z: np.sin(2 * np.pi * z),
    "bump": lambda z: np.exp(-40 * (z - 0.4) ** 2),
}
SIZES = (2, 3, 4, 5, 6, 8, 10)


def market(slope, seed, strength=1.0, n=1000):
    rng = np.random.default_rng(seed)
    z, (w, q, r, v, e) = rng.uniform(size=n), rng.normal(size=(5, n))
    x = 1 + strength * (0.8 * q + 0.5 * r) + 0.3 * w + v
    error = (0.7 * v + 0.7 * e) * np.sqrt(0.3 + 0.7 * z + 0.3 * q**2)
    y = 0.5 * w + z + x * slope(z) + error
    return pd.DataFrame({"y": y, "w": w, "x": x, "z": z, "q": q, "r": r})


def accuracy(shape, seed):
    slope = SHAPES[shape]
    data = market(slope, seed)
    fits = [
        PLVC.from_formula(f"y ~ w + vc(x, by=z{options}) | x ~ q + r", data).fit()
        for options in ("", *(f", df={df}, degree={min(df - 1, 3)}" for df in SIZES))
    ]
    errors = [np.mean((res.curves["x"](GRID) - slope(GRID)) ** 2) for res in fits]
    return *covers(fits[0], slope, 0.5), *errors


def size(seed):
    res = PLVC.from_formula("y ~ w + vc(x, by=z) | x ~ q + r", market(np.ones_like, seed)).fit()
    options = {"n_boot": 199, "seed": seed}
    tests = res.test_constancy(**options), res.spec_test("y ~ w + x + z", **options)
    weak = market(np.ones_like, seed, strength=0.05)
    found = PLVC.from_formula("y ~ w + vc(1, by=z, df=4) | x ~ q + r", weak).fit()
    return (
        res.iv_diagnostics().pvalue["Hansen J"] <= 0.05,
        *(test.pvalue <= 0.05 for test in tests),
        res.summary2().tables[2].loc["x", "P(const)"] <= 0.05,
        any(low <= 1 <= high for low, high in found.anderson_rubin("x")),
    )


def main():
    count = arguments(__doc__, 300).replications
    ratios = "error over the best cubic df's", "over the best of any degree"
    header("shape", "pointwise", "uniform", "γ", *ratios)
    for shape in SHAPES:
        found = replicate(accuracy, count, shape)
        errors = np.sqrt(found[:, 3:].mean(axis=0))
        best = errors[1 + SIZES.index(4) :].min(), errors[1:].min()
        row(shape, *map(percent, found.T[:3]), *(f"{errors[0] / one:.2f}" for one in best))
    header("Hansen J", "test_constancy", "spec_test", "P(const)", "weak: Anderson-Rubin covers")
    row(*map(percent, replicate(size, 4 * count).T))


if __name__ == "__main__":
    main()
