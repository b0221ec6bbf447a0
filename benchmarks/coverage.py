"""Coverage of nominal 95% intervals, and size of the summary's test at 5%."""

import numpy as np
from montecarlo import arguments, header, percent, replicate, row
from shapes import draw, formula

from plvc import PLVC

FITS = {
    "automatic": lambda model: model.fit(),
    "cv": lambda model: model.fit(criterion="cv"),
    "kernel": lambda model: model.fit_profile(),
}


def noise(data):
    return 0.25 + 0.15 * data["z"] + 0.1 * data["x1"]


def inside(frame, kind, truth):
    return ((frame[f"{kind}_lower"] <= truth) & (truth <= frame[f"{kind}_upper"])).to_numpy()


def curves(method, name, n, seed):
    data = draw(name, n, seed, noise)
    res = FITS[method](PLVC.from_formula(formula(name), data))
    ordered = data.sort_values("z")
    central = ordered.iloc[np.linspace(0.025 * n, 0.975 * n - 1, 60).round().astype(int)]
    frame = res.curves["x1"].summary_frame(central["z"])
    truth, (low, high) = central["b1"].to_numpy(), res.conf_int().loc["w"]
    average = res.curves["x1"].average()
    return (
        inside(frame, "ci", truth).mean(),
        inside(frame, "band", truth).all(),
        low <= 0.5 <= high,
        average["ci_lower"] <= data["b1"].mean() <= average["ci_upper"],
    )


def confounded(method, name, n, seed):
    """Most of w is x times the curve's own shape, plus a function of z."""
    data = draw(name, n, seed, noise)
    extra = 2 * data["x1"] * data["b1"] + np.sin(2 * data["z"]) - 0.75 * data["w"]
    data = data.assign(w=data["w"] + extra, y=data["y"] + 0.5 * extra)
    res = FITS[method](PLVC.from_formula("y ~ w + vc(x1, by=z)", data))
    low, high = res.conf_int().loc["w"]
    return low <= 0.5 <= high


def constant(method, n, seed):
    """x1 has a curve; the intercept and x2's coefficient are constant."""
    data = draw("sine", n, seed, noise)
    data["y"] += data["x2"]
    res = FITS[method](PLVC.from_formula("y ~ w + vc(x1 + x2, by=z)", data))
    return res.summary2().tables[2].loc[["Intercept", "x2"], "P(const)"] <= 0.05


def main():
    options = arguments(__doc__, 2000, tuple(FITS))
    count = options.replications
    for method in options.only:
        header(f"{method}: shape", "n", "pointwise", "uniform", "gamma", "average")
        for name in ("sine", "bump", "logistic", "skewed"):
            for n in (200, 1000):
                row(name, n, *map(percent, replicate(curves, count, method, name, n).T))
        header(f"{method}: n", "gamma, confounded (sine)", "(bump)", "size: Intercept", "size: x2")
        for n in (200, 1000):
            covered = [replicate(confounded, count, method, name, n) for name in ("sine", "bump")]
            row(n, *map(percent, [*covered, *replicate(constant, count, method, n).T]))


if __name__ == "__main__":
    main()
