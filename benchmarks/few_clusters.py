"""How often the summary's P(const) is printed, and rejects a true null at 5%, on few clusters."""

import numpy as np
import pandas as pd
from montecarlo import arguments, header, percent, replicate, row

from plvc import PLVC

FITS = {
    "df=3": lambda data, options: PLVC.from_formula("y ~ w + vc(x, by=z, df=3)", data).fit(
        **options
    ),
    "df=6": lambda data, options: PLVC.from_formula("y ~ w + vc(x, by=z, df=6)", data).fit(
        **options
    ),
    "automatic": lambda data, options: PLVC.from_formula("y ~ w + vc(x, by=z)", data).fit(
        **options
    ),
    "kernel": lambda data, options: PLVC.from_formula("y ~ w + vc(x, by=z)", data).fit_profile(
        0.2, **options
    ),
}


def pvalue(fit, design, clusters, seed):
    """In the hard design clusters differ in size, z and x, and each has a slope of its own."""
    rng, hard, n = np.random.default_rng([seed, clusters]), design == "hard", 400
    shares = np.linspace(1, 1 + 4 * hard, clusters)
    firm = rng.choice(clusters, n, p=shares / shares.sum())
    own = rng.normal(size=(4, clusters))[:, firm]
    z = rng.uniform(size=n) + 0.3 * hard * own[0]
    x, w = 1 + rng.normal(size=n) + hard * own[1], rng.normal(size=n)
    y = w + x + np.sin(2 * z) + rng.normal(size=n) + 0.7 * own[2] + 0.3 * hard * own[3] * x
    data = pd.DataFrame({"y": y, "w": w, "x": x, "z": z})
    res = FITS[fit](data, {"cov_type": "cluster", "cov_kwds": {"groups": firm}})
    return res.summary2().tables[2].loc["x", "P(const)"]


def main():
    count, sizes = arguments(__doc__, 500).replications, (5, 10, 20)
    header("fit", "design", *(f"{size} clusters: size (printed)" for size in sizes))
    for fit in FITS:
        for design in ("even", "hard"):
            found = [replicate(pvalue, count, fit, design, size) for size in sizes]
            shown = [one[~np.isnan(one)] for one in found]
            sizes_found = [percent(one <= 0.05) if len(one) else "-" for one in shown]
            row(
                fit,
                design,
                *(
                    f"{s} ({100 * len(one) // count})"
                    for s, one in zip(sizes_found, shown, strict=True)
                ),
            )


if __name__ == "__main__":
    main()
