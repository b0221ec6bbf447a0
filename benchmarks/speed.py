"""Time and memory, from formula and frame to standard errors, beside the peers.

The standard problem has one constant regressor, three curves and HC0 errors.
"""

import argparse
import importlib.util
import shutil
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from montecarlo import header, row

from plvc import PLVC, PLVCWarning

MILLION = 10**6


def sample(n, seed=0):
    rng = np.random.default_rng(seed)
    z, (w, x1, x2) = rng.uniform(0, 2, n), rng.normal(size=(3, n))
    mean = 0.5 * w + np.sqrt(1 + z) + np.sin(3 * z) * x1 + np.exp(-z) * x2
    y = mean + (0.3 + 0.3 * z) * rng.normal(size=n)
    return pd.DataFrame({"y": y, "w": w, "x1": x1, "x2": x2, "z": z})


def timed(function, repeats=7):
    """Return the shortest time of some runs, and the outcome. Slow work runs less often."""
    times = []
    while len(times) < repeats and sum(times) < 8:
        start = time.perf_counter()
        outcome = function()
        times.append(time.perf_counter() - start)
    return min(times), outcome


def peak(function):
    """Return the most bytes that NumPy and Python hold during a call."""
    tracemalloc.start()
    function()
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return most


def fit(data, df=10, extra="", by="z", **options):
    size = "" if df is None else f", df={df}"
    return PLVC.from_formula(f"y ~ w{extra} + vc(x1 + x2, by={by}{size})", data).fit(**options)


def gamma(res):
    return res.params["w"], res.bse["w"]


def spline_formula(df):
    spline = f"bs(z, df={df}, include_intercept=True)"
    return f"y ~ 0 + w + {spline} + {spline}:x1 + {spline}:x2"


def statsmodels(data, df):
    return timed(lambda: gamma(smf.ols(spline_formula(df), data).fit(cov_type="HC0")))


def pyfixest(data, df):
    import pyfixest as pf

    def run():
        res = pf.feols(spline_formula(df), data, vcov="hetero", ssc=pf.ssc(k_adj=False))
        return res.coef()["w"], res.se()["w"]

    return timed(run, 3)


def pygam(data, df):
    from pygam import LinearGAM, l, s

    terms = l(0) + s(3, n_splines=df) + s(3, by=1, n_splines=df) + s(3, by=2, n_splines=df)
    columns = ["w", "x1", "x2", "z"]
    return timed(lambda: LinearGAM(terms).fit(data[columns].to_numpy(), data["y"]), 1)[0], None


def mgcv(data, function):
    with tempfile.TemporaryDirectory() as folder:
        data.to_numpy().T.tofile(path := Path(folder) / "sample")
        command = ["Rscript", Path(__file__).with_name("mgcv_speed.R"), path, function]
        return float(subprocess.check_output(command)), None


def installed(peer):
    if peer is not mgcv:
        return importlib.util.find_spec(peer.__name__) is not None
    command = ["Rscript", "-e", "library(mgcv)"]
    return shutil.which("Rscript") and not subprocess.run(command, capture_output=True).returncode


def peers():
    header("rows", "df", "peer", "plvc, s", "peer, s", "times faster", "answers differ by")
    for n, df, peer, setting in [
        (MILLION, 10, statsmodels, 10),
        (MILLION, 10, pyfixest, 10),
        (MILLION, 10, pygam, 10),
        (MILLION, 30, pyfixest, 30),
        (MILLION, None, mgcv, "bam"),
        (1000, 10, statsmodels, 10),
        (1000, None, mgcv, "gam"),
    ]:
        labels = f"{n:,}", df or "automatic", peer.__name__ + f" {setting}" * (peer is mgcv)
        if not installed(peer):
            row(*labels, "", "NOT INSTALLED", "", "")
            continue
        data = sample(n)
        own, answer = timed(lambda data=data, df=df: gamma(fit(data, df)))
        theirs, other = peer(data, setting)
        gap = "another model"
        if other is not None:
            np.testing.assert_allclose(answer, other, rtol=1e-8)
            gap = f"{np.abs(np.divide(answer, other) - 1).max():.0e}"
        row(*labels, f"{own:.3g}", f"{theirs:.3g}", f"{theirs / own:.1f}", gap)


def jobs():
    data, rng = sample(MILLION), np.random.default_rng(1)
    data = data.assign(
        firm=rng.integers(100_000, size=MILLION),
        region=rng.integers(201, size=MILLION),
        v=rng.uniform(size=MILLION),
    )
    large, first, columns = sample(10 * MILLION), fit(data), 5 * 8 * MILLION
    work = {
        "df=10": lambda: fit(data),
        "df=30": lambda: fit(data, 30),
        "df=100": lambda: fit(data, 100),
        "automatic": lambda: fit(data, None),
        "CV over df 4..14": lambda: fit(data, "range(4, 15)"),
        "efficient()": first.efficient,
        "HC3": lambda: fit(data, cov_type="HC3"),
        "100,000 clusters": lambda: fit(data, cov_type="cluster", cov_kwds={"groups": "firm"}),
        "200 dummies": lambda: fit(data, extra=" + C(region)"),
        "tensor product, 6 x 6": lambda: fit(data, 6, by="[z, v]"),
        "predict()": lambda: first.predict(data),
        "summary()": lambda: fit(data).summary(),
        "10,000,000 rows, df=10": lambda: fit(large),
    }
    header("job on 1,000,000 rows", "seconds", "single fits", "peak MB", "times 5 columns")
    single = timed(work["df=10"])[0]
    for name, job in work.items():
        seconds, most = single if name == "df=10" else timed(job, 5)[0], peak(job)
        cells = f"{seconds:.2f}", f"{seconds / single:.1f}", f"{most / 1e6:.0f}"
        row(name, *cells, f"{most / columns:.1f}")


def bootstrap():
    data, null, draws = sample(10_000), "y ~ w + x1 + x2 + z", 999
    res, small = fit(data), smf.ols(null, data).fit()
    designs = small.model.exog, res.design.to_numpy()
    rng = np.random.default_rng(0)

    def refit(count=20):
        for _ in range(count):
            y = small.fittedvalues + small.resid * rng.choice([-1, 1], len(data))
            for design in designs:
                sm.OLS(y.to_numpy(), design).fit().ssr  # noqa: B018

    def test(n_boot=draws):
        return res.spec_test(null, n_boot=n_boot, seed=0, progress=False)

    own, theirs = timed(test)[0], timed(refit, 3)[0] * draws / 20
    header("999 draws, 10,000 rows", "plvc, s", "statsmodels, s", "times faster", "MB: 999, 9,999")
    memory = ", ".join(f"{peak(lambda b=b: test(b)) / 1e6:.0f}" for b in (draws, 9999))
    row("spec_test()", f"{own:.3f}", f"{theirs:.1f}", f"{theirs / own:.0f}", memory)


def imports():
    header("import", "seconds")
    for module in ("plvc", "statsmodels.formula.api"):
        command = [sys.executable, "-c", f"import {module}"]
        row(module, f"{timed(lambda c=command: subprocess.check_call(c), 3)[0]:.2f}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (peers, jobs, bootstrap, imports)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    warnings.simplefilter("ignore", PLVCWarning)
    for name in parser.parse_args().only:
        parts[name]()
