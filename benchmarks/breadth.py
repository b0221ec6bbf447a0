"""Time many jobs, each as a ratio to a peer or to a plain fit in the same run.

    python benchmarks/breadth.py [--only PART ...] [--seed N]

It prints the table of docs/benchmarks.md. The part "million" is wall time on two threads, and the
others are processor time on one. A peer that is not installed is reported and passed over.
"""

import argparse
import os
import pickle
import warnings
from collections.abc import Callable
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from time import process_time
from unittest.mock import patch

import numpy as np
import pandas as pd
import statsmodels.api as sm
from montecarlo import header, row
from speed_peers import BAM, LINEARMODELS, PYFIXEST, STATSMODELS, in_r
from threadpoolctl import threadpool_limits
from timing import MILLION, Case, timed

from plvc import PLVC
from plvc.datasets import simulate_dgp

R_SCRIPT = Path(__file__).with_name("breadth.R")
BUDGET = 1.0  # seconds after which a job is not timed again
TURNS = 7
WALL_TURNS = 3
LAGS = 25
SPLINES = "k=20, bs='cr'"  # mgcv is twice as fast with these as with its default
RESPONSES = {None: "y", "logit": "yes", "poisson": "count"}
R_FAMILIES = {None: "gaussian", "logit": "binomial", "poisson": "poisson"}


@dataclass(frozen=True)
class Reference:
    """What a job is measured against."""

    name: str
    seconds: Callable  # returns None if a peer is missing
    is_peer: bool = True


@dataclass(frozen=True)
class Job:
    name: str
    seconds: Callable
    reference: Reference
    goal: float | None = None  # for the ratio of the times


def cpu(work):
    """Return a function that measures the least processor time of some work, once."""
    return cache(lambda: timed(work, TURNS, BUDGET, process_time)[0])


def wall(work):
    """Return such a function for the time on the clock."""
    return cache(lambda: timed(work, WALL_TURNS)[0])


@contextmanager
def threads(count):
    """Limit the threads of plvc, of R and of BLAS."""
    with patch.dict(os.environ, OMP_NUM_THREADS=str(count)), threadpool_limits(count):
        yield


def mgcv(function, formula, samples, family=None):
    """Return mgcv's `gam` or `bam` on each of some frames. R times itself."""

    def seconds():
        if not BAM.is_installed():
            return None
        data = pd.concat([frame.assign(sample=k) for k, frame in enumerate(samples)])
        (least,) = in_r(R_SCRIPT, data, function, formula, R_FAMILIES[family], BUDGET, TURNS)
        return least

    return Reference(f"mgcv's `{function}`", seconds)


def statsmodels(work):
    return Reference("statsmodels", cpu(work))


class Panel:
    """Firms over ten years, with a response of each family. `dummies` adds 39 controls."""

    def __init__(self, rng, rows, controls=1, curves=3, dummies=False):
        z = rng.uniform(size=rows)
        w = {f"w{j}": rng.normal(size=rows) for j in range(controls)}
        x = {f"x{j}": rng.normal(size=rows) for j in range(2, curves + 1)}
        eta = 0.5 * np.sin(4 * z) + 0.3 * sum(w.values()) / np.sqrt(controls)
        eta += 0.3 * sum(np.cos(j * z) * column for j, column in enumerate(x.values(), 2))

        firm, year = np.divmod(np.arange(rows), 10)
        noise = 0.3 * rng.normal(size=rows)[firm] + (0.5 + z) * rng.normal(size=rows)
        responses = {
            "y": eta + noise,
            "yes": (rng.logistic(size=rows) < eta).astype(float),
            "count": rng.poisson(np.exp(eta)),
        }
        labels = {"firm": firm, "year": year, "state": firm % 50, "level": firm % 5}
        labels["g"] = rng.integers(40, size=rows)
        indexes = {"z": z, "v": rng.uniform(size=rows)}

        self.data = pd.DataFrame(responses | labels | indexes | w | x)
        self.controls = " + ".join([*w, "C(g)"] if dummies else w)
        self.regressors = list(x)
        self.plain = Reference("a plain fit", cpu(self.fit_plain), is_peer=False)

    def model(self, df=None, family=None, data=None):
        curves = f"vc({' + '.join(self.regressors)}, by=z, df={df})"
        formula = f"{RESPONSES[family]} ~ {self.controls} + {curves}"
        return PLVC.from_formula(formula, self.data if data is None else data, family=family)

    def fit(self, df=None, family=None, data=None, **options):
        res = self.model(df, family, data).fit(**options)
        res.bse  # noqa: B018 - the clock runs until there are standard errors
        return res

    def fit_plain(self, family=None, data=None):
        return self.fit(10, family, data, cov_type="HC0")

    def design(self):
        return self.fit_plain().design.to_numpy()

    def bam(self, family=None, smooths=None):
        """Return `bam` on the same model, or on other `smooths`."""
        curves = [f"s(z, {SPLINES})", *(f"s(z, by={x}, {SPLINES})" for x in self.regressors)]
        terms = [self.controls.replace("C(g)", "g"), *(smooths or curves)]
        return mgcv("bam", f"{RESPONSES[family]} ~ {' + '.join(terms)}", [self.data], family)

    def job(self, name, work, goal=None):
        """Return a job that is measured in plain fits."""
        return Job(name, cpu(work), self.plain, goal)


def monte_carlo(rng):
    samples = [simulate_dgp(1, 100, seed=rng) for _ in range(200)]

    def loop():
        return [PLVC.from_formula("y ~ w + vc(0 + x, by=z)", each).fit().bse for each in samples]

    gam = mgcv("gam", f"y ~ w + s(z, by=x, {SPLINES})", samples)
    yield Job("200 automatic fits", cpu(loop), gam, goal=1)


def small(rng):
    panel = Panel(rng, 3000)
    design, y, yes = panel.design(), panel.data["y"].to_numpy(), panel.data["yes"].to_numpy()

    ols = statsmodels(lambda: sm.OLS(y, design).fit(cov_type="HC0").bse)
    yield Job("df=10", panel.plain.seconds, ols, goal=1)
    logit = statsmodels(lambda: sm.Logit(yes, design).fit(disp=0, cov_type="HC0").bse)
    yield Job("df=10, logit", cpu(partial(panel.fit_plain, "logit")), logit, goal=1.3)
    yield panel.job("logit by BIC", partial(panel.fit, family="logit", criterion="bic"), goal=50)

    ours, theirs = panel.fit_plain(), sm.OLS(y, design).fit(cov_type="HC0")
    predictions = cpu(lambda: ours.get_prediction(panel.data).summary_frame())
    peer = statsmodels(lambda: theirs.get_prediction(design).summary_frame())
    yield Job("`get_prediction()`", predictions, peer)
    # Results keep what their summary found, so this starts from the data.
    peer = statsmodels(lambda: str(sm.OLS(y, design).fit(cov_type="HC0").summary()))
    yield Job("df=10 and `summary()`", cpu(lambda: str(panel.fit_plain().summary())), peer)

    for family in (None, "poisson"):
        case = Case(3000, years=20, family=family)
        data = case.data()
        peer = Reference(PYFIXEST.name, partial(_peer_seconds, PYFIXEST, case, data))
        yield Job(str(case), cpu(partial(case.answer, data)), peer)


def automatic(rng):
    panel = Panel(rng, 4000)
    for family in RESPONSES:
        name = f"automatic, {family or 'least squares'}"
        yield Job(name, cpu(partial(panel.fit, family=family)), panel.bam(family), goal=1.3)

    def fit(formula):
        return cpu(lambda: PLVC.from_formula(formula, panel.data).fit().bse)

    by_level = panel.bam(smooths=["level", f"s(z, by=level, {SPLINES})"])
    ours = fit("y ~ w0 + vc(1, by=[z, C(level)])")
    yield Job("automatic, curves for 5 levels", ours, by_level, goal=1.3)
    surface = panel.bam(smooths=["te(z, v, k=8)", "te(z, v, by=x2, k=8)"])
    yield Job("automatic, surfaces", fit("y ~ w0 + vc(x2, by=[z, v])"), surface, goal=1.3)


def real(_):
    """Time the automatic fit on statsmodels' data. `bam` is told how many splines that needed."""
    visits = sm.datasets.randhie.load_pandas().data
    affairs = sm.datasets.fair.load_pandas().data.eval("affair = (affairs > 0) * 1")
    sunspots = sm.datasets.sunspots.load_pandas().data
    co2 = sm.datasets.co2.load_pandas().data.reset_index(drop=True).reset_index(names="week")
    models = {
        "doctor visits, Poisson": (visits, "poisson", "mdvis ~ idp + lpi", ["lncoins"], "disea"),
        "affairs, logit": (affairs, "logit", "affair ~ educ", ["rate_marriage"], "yrs_married"),
        "yearly sunspots": (sunspots, None, "SUNACTIVITY ~ 1", [], "YEAR"),
        "weekly CO₂": (co2.dropna(), None, "co2 ~ 1", [], "week"),
    }
    for name, (data, family, constant, regressors, z) in models.items():
        formula = f"{constant} + vc({' + '.join(['1', *regressors])}, by={z})"

        def fit(formula=formula, data=data, family=family):
            return PLVC.from_formula(formula, data, family=family).fit()

        res = fit()
        splines = (len(res.series_params) - len(res.params)) // len(res.curves)
        options = f"k={min(splines, data[z].nunique())}, bs='cr'"
        smooths = [f"s({z}, by={x}, {options})" for x in ["NA", *regressors]]
        bam = mgcv("bam", " + ".join([constant, *smooths]), [data], family)
        yield Job(f"{name}: {len(data):,} rows, {splines} splines", cpu(fit), bam)


def wide(rng):
    panel = Panel(rng, 20_000, controls=30, curves=6, dummies=True)
    for family in (None, "logit"):
        name = f"automatic, {family or 'least squares'}"
        yield Job(name, cpu(partial(panel.fit, family=family)), panel.bam(family), goal=1)

    effects = panel.fit_plain("logit").average_marginal_effects
    yield panel.job("a logit's average marginal effects", effects, goal=5)
    yield panel.job('`criterion="cv"`', partial(panel.fit, criterion="cv"), goal=40)
    yield panel.job("`fit_profile()`", panel.model().fit_profile, goal=45)


def large(rng):
    panel = Panel(rng, 300_000)
    data, design = panel.data, panel.design()

    options = {"cov_type": "HAC", "cov_kwds": {"maxlags": LAGS}}
    hac = panel.job(f"HAC with {LAGS} lags", partial(panel.fit, 10, **options), goal=4)
    yield hac
    peer = statsmodels(lambda: sm.OLS(data["y"].to_numpy(), design).fit(**options).bse)
    yield replace(hac, reference=peer, goal=None)

    def clustered(groups, df=None):
        return panel.fit(df, cov_type="cluster", cov_kwds={"groups": groups})

    yield panel.job("automatic, 50 clusters, summary", lambda: clustered("state").summary(), 12)

    res = panel.fit()
    test = {"n_boot": 999, "seed": 0, "progress": False}
    yield panel.job("`test_constancy()`, 999 draws", partial(res.test_constancy, **test), goal=12)
    two_way = partial(clustered(["firm", "year"], df=10).test_constancy, **test)
    yield panel.job("`test_constancy()`, two-way clusters", two_way, goal=25)
    yield panel.job("`get_prediction()`", lambda: res.get_prediction(data).summary_frame())

    texts = data.assign(name="firm " + data["firm"].astype(str))
    by_name = panel.fit(10, data=texts, cov_type="cluster", cov_kwds={"groups": "name"})
    yield panel.job("saving, with clusters named in text", partial(pickle.dumps, by_name))

    unused = data.join(pd.DataFrame(rng.random((len(data), 300))).add_prefix("unused"))
    yield panel.job("300 unused columns", partial(panel.fit_plain, data=unused), goal=2)


def _peer_seconds(peer, case, data):
    if not peer.is_installed():
        return None
    seconds, answer = peer.measure(case, data)
    peer.check(case, case.answer(data), answer)
    return seconds


def million(_):
    firms = Case(MILLION, years=20)
    peers_by_case = {
        Case(MILLION): [STATSMODELS, PYFIXEST],
        Case(MILLION, df=None): [BAM],
        Case(MILLION, instrumented=True): [LINEARMODELS],
        Case(MILLION, family="poisson"): [PYFIXEST],
        firms: [PYFIXEST],
    }
    for case, peers in peers_by_case.items():
        data = case.data()
        seconds = wall(partial(case.answer, data))
        for peer in peers:
            reference = Reference(peer.name, partial(_peer_seconds, peer, case, data))
            yield Job(str(case), seconds, reference, goal=1 / 7 if case == firms else None)

    data = firms.data()
    default = wall(lambda: firms.fit(data, cov_type=None).conf_int())
    named = Reference('`"cluster"`', wall(partial(firms.answer, data)), is_peer=False)
    yield Job(f"{firms}, default errors", default, named)
    chosen, fixed = (partial(replace(firms, df=df).answer, data) for df in (None, 30))
    at_30 = Reference("df=30", wall(fixed), is_peer=False)
    yield Job(str(replace(firms, df=None)), wall(chosen), at_30, goal=3)


# Each part has its rows, as the table names them, and its threads.
PARTS = {
    "monte_carlo": (monte_carlo, "100", 1),
    "small": (small, "3,000", 1),
    "automatic": (automatic, "4,000", 1),
    "real": (real, "real", 1),
    "wide": (wide, "20,000, wide", 1),
    "large": (large, "300,000", 1),
    "million": (million, "1,000,000", 2),
}


def verdict(job, ratio):
    """Say whether a job misses its goal, and whether its peer beats it."""
    remarks = []
    if job.goal and ratio > job.goal:
        remarks.append("missed")
    if job.reference.is_peer and ratio > 1:
        remarks.append("**the peer is faster**")
    return "; ".join(remarks)


def report(names, seed=0):
    header("rows", "job", "beside", "times as long", "goal", "")
    for name in names:
        jobs, rows, count = PARTS[name]
        with threads(count):
            for job in jobs(np.random.default_rng(seed)):
                labels = rows, job.name, job.reference.name
                goal = f"{job.goal:.2g}" if job.goal else ""
                theirs = job.reference.seconds()
                if theirs is None:
                    row(*labels, "NOT INSTALLED", goal, "")
                    continue
                ratio = job.seconds() / theirs
                row(*labels, f"{ratio:.{3 if ratio < 0.1 else 2}f}", goal, verdict(job, ratio))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--seed", type=int, default=0, help='of all parts but "million"')
    options = parser.parse_args()
    warnings.simplefilter("ignore")  # of singletons and separation, from plvc and its peers alike
    report(options.only, options.seed)
