"""efficient() against GLS with the true variances."""

import numpy as np
from montecarlo import arguments, header, percent, replicate, row
from shapes import draw

from plvc import PLVC

DEVIATIONS = {
    "z": lambda data: 0.1 + 0.5 * data["z"] ** 2,
    "w and z": lambda data: 0.08 * np.exp(0.45 * data["w"] + 0.7 * data["z"]),
    "w z, not additive in logs": lambda data: 0.1 + 0.06 * (data["w"] * data["z"]) ** 1.5,
    "x, up or down by z": lambda data: 0.4 * np.exp(0.9 * (data["x1"] - 2) * (data["z"] - 1)),
    "constant": lambda data: 0.5 + 0 * data["z"],
}


def estimates(driver, errors, n, seed):
    data = draw("sine", n, seed, lambda data: 0.0)
    rng, deviation = np.random.default_rng([seed, n, 1]), DEVIATIONS[driver](data)
    shocks = rng.normal(size=n) if errors == "normal" else rng.standard_t(5, n) * 0.6**0.5
    data["y"] += deviation * shocks
    first = PLVC.from_formula("y ~ w + vc(x1, by=z, df=8)", data).fit()
    feasible, oracle = first.efficient(), first.efficient(deviation**2)
    low, high = feasible.conf_int().loc["w"]
    return [(res.params["w"] - 0.5) ** 2 for res in (first, feasible, oracle)] + [
        low <= 0.5 <= high
    ]


def main():
    count = arguments(__doc__, 2000).replications
    header("variance depends on", "errors", "n", "MSE: unweighted", "MSE: efficient()", "coverage")
    for driver in DEVIATIONS:
        for errors in ("normal", "t(5)"):
            for n in (200, 1000):
                *squares, covered = replicate(estimates, count, driver, errors, n).T
                plain, feasible, oracle = np.mean(squares, axis=1)
                row(
                    driver,
                    errors,
                    n,
                    f"{plain / oracle:.2f}",
                    f"{feasible / oracle:.3f}",
                    percent(covered),
                )


if __name__ == "__main__":
    main()
