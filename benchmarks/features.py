"""Time every feature on small, wide, large and real inputs, to find those out of proportion.

    python benchmarks/features.py [--only INPUT ...] [--jobs TEXT ...]

A cell is the job's processor time on one thread, over that of the automatic least-squares fit on
the same input. The first row has that fit's seconds. breadth.py has the jobs that peers also do.
"""

import argparse
import io
import pickle
import warnings
from functools import partial
from time import process_time

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import statsmodels.api as sm
from breadth import threads
from montecarlo import header, row

from plvc import PLVC
from plvc.sklearn import PLVCRegressor

BUDGET = 0.5  # seconds after which a job is not timed again
TURNS = 3
PERIODS = 20


def drawn(rng, rows, controls, regressors):
    """Return a skewed index, and regressors that are correlated and far from zero."""
    common = rng.normal(size=rows)
    names = [f"w{j}" for j in range(controls)] + [f"x{j}" for j in range(regressors)]
    columns = {name: 3 + common + rng.normal(size=rows) for name in names}
    return pd.DataFrame(columns | {"z": rng.gamma(3, size=rows)})


def real(_):
    """Return regressors of the RAND health experiment, whose index has heaps and ties."""
    names = {"disea": "z", "lpi": "x0", "lncoins": "x1", "idp": "w0", "fmde": "w1", "physlm": "w2"}
    return sm.datasets.randhie.load_pandas().data[list(names)].rename(columns=names)


INPUTS = {
    "small": partial(drawn, rows=600, controls=2, regressors=1),
    "wide": partial(drawn, rows=10_000, controls=40, regressors=4),
    "large": partial(drawn, rows=200_000, controls=2, regressors=2),
    "real": real,
}


def with_responses(rng, regressors):
    """Add a response of each family, an instrument, a second index, and the labels of a panel."""
    rows = len(regressors)
    standard = (regressors - regressors.mean()) / regressors.std()
    eta = 0.3 * (np.sin(2 * standard.z) + np.cos(standard.z) * standard.x0 + standard.w0)
    firm, year = np.divmod(np.arange(rows), PERIODS)
    return regressors.assign(
        y=eta + 0.3 * rng.normal(size=rows)[firm] + rng.normal(size=rows),
        yes=(rng.logistic(size=rows) < eta).astype(int),
        count=rng.poisson(np.exp(eta) * rng.gamma(2, 0.5, size=rows)),
        amount=rng.gamma(2, np.exp(eta)),
        q=standard.x0 + rng.normal(size=rows),
        v=rng.uniform(size=rows),
        weight=rng.uniform(1, 5, size=rows),
        firm=firm,
        year=year,
        state=[f"state {k % 30}" for k in firm],
        stratum=firm % 10,
    )


class Jobs:
    """The jobs on one frame. Each has a name, what makes its argument, and the timed work."""

    def __init__(self, data):
        self.data = data
        self.controls = list(data.filter(regex=r"^w\d"))
        self.regressors = list(data.filter(regex=r"^x\d"))

    def terms(self, options="by=z"):
        return f"{' + '.join(self.controls)} + vc({' + '.join(self.regressors)}, {options})"

    def model(self, y="y", options="by=z", bars="", data=None, **keywords):
        formula = f"{y} ~ {self.terms(options)}{bars}"
        return PLVC.from_formula(formula, self.data if data is None else data, **keywords)

    def fit(self, **keywords):
        return self.model(**keywords).fit()

    def from_arrays(self):
        data = self.data
        varying = sm.add_constant(data[self.regressors].to_numpy())
        return PLVC(data.y.to_numpy(), data[self.controls].to_numpy(), varying, data.z.to_numpy())

    def fits(self):
        """Yield a name, and a function that goes from the data to results."""
        model, fit = self.model, self.fit
        yield "automatic fit", fit
        yield "from arrays", lambda: self.from_arrays().fit()
        yield "from polars", partial(fit, data=pl.DataFrame(self.data.to_dict("list")))
        yield "df=10", partial(fit, options="by=z, df=10")
        yield "cyclic", partial(fit, options="by=v, period=1")
        yield "second index", partial(fit, bars=" + vc(1, by=v)")
        yield "weights", partial(fit, weights="weight")
        for criterion in ("cv", "bic"):
            yield criterion, lambda criterion=criterion: model().fit(criterion=criterion)
        yield "kernel", lambda: model().fit_profile()
        yield "clusters", lambda: model().fit(cluster="state")
        yield "two-way clusters", lambda: model().fit(cluster=["firm", "year"])
        survey = {"groups": "state", "strata": "stratum"}
        yield "survey", lambda: model(weights="weight").fit("survey", survey)
        yield "HAC", lambda: model().fit("HAC")
        panel = {"groups": "firm", "time": "year"}
        yield "panel HAC", lambda: model().fit("hac-panel", panel)
        yield "Driscoll-Kraay", lambda: model().fit("hac-groupsum", {"time": "year"})
        yield "fixed effects", partial(fit, bars=" | firm + year")
        yield "differences", partial(fit, bars=" | diff(firm, time=year)")
        yield "instruments", partial(fit, bars=" | x0 ~ q")
        responses = {"logit": "yes", "probit": "yes", "poisson": "count", "negbin": "count"}
        for family, y in (responses | {"gamma": "amount", "tweedie": "count"}).items():
            yield family, partial(fit, y=y, family=family)
        for family in ("logit", "poisson"):
            effects = partial(fit, y=responses[family], family=family, bars=" | firm + year")
            yield f"{family}, fixed effects", effects

    def after_any_fit(self):
        """Yield a name, and a function of results."""
        data = self.data
        yield "summary", lambda res: str(res.summary())
        yield "coefficients", lambda res: res.coefficients().summary().as_latex()
        yield "bands", lambda res: [curve.summary_frame() for curve in res.curves.values()]
        yield "plot", lambda res: rendered(res.plot())
        yield "plot_diagnostics", lambda res: rendered(res.plot_diagnostics())
        yield "predict", lambda res: res.predict(data)
        yield "get_prediction", lambda res: res.get_prediction(data).summary_frame()
        yield "margins", lambda res: res.margins().summary_frame()
        yield "marginal_effect", lambda res: res.marginal_effect("x0").summary_frame()
        yield "average_marginal_effects", lambda res: res.average_marginal_effects().bse
        yield "test_constancy", lambda res: res.test_constancy(progress=False)
        yield "test_curve", lambda res: res.test_curve("x0", 0, progress=False)
        yield "save and load", lambda res: pickle.loads(pickle.dumps(res))

    def __iter__(self):
        for name, fit in self.fits():
            yield name, (lambda fit=fit: fit), (lambda fit: fit().bse)
        kinds = {
            "": self.fit,
            "logit: ": partial(self.fit, y="yes", family="logit"),
            "effects: ": partial(self.fit, bars=" | firm + year"),
        }
        for kind, fit in kinds.items():
            for name, job in self.after_any_fit():
                if kind + name != "effects: get_prediction":  # which is refused
                    yield kind + name, fit, job

        linear = f"y ~ {' + '.join([*self.controls, *self.regressors])} + z"
        yield "spec_test", self.fit, lambda res: res.spec_test(linear, progress=False)
        rss = {"statistic": "rss", "progress": False}
        yield "the paper's test", self.fit, lambda res: res.test_constancy(**rss)
        yield "efficient", self.fit, lambda res: res.efficient().bse
        yield "HAC: summary", lambda: self.model().fit("HAC"), lambda res: str(res.summary())
        instrumented = partial(self.fit, bars=" | x0 ~ q")
        yield "instruments: summary", instrumented, lambda res: str(res.summary())
        yield "instruments: GMM", instrumented, lambda res: res.efficient().bse
        regressor = partial(PLVCRegressor, self.terms())
        frame, y = self.data.drop(columns="y"), self.data["y"]
        yield "scikit-learn", regressor, lambda each: each.fit(frame, y).predict(frame)


def rendered(figure):
    figure.savefig(io.BytesIO(), format="png")
    plt.close(figure)


def seconds(prepare, job):
    """Return the least time of a job. Its argument is made anew, since results keep their work."""
    times = []
    while len(times) < TURNS and sum(times) < BUDGET:
        argument = prepare()
        start = process_time()
        job(argument)
        times.append(process_time() - start)
    return min(times)


def report(inputs, wanted=("",)):
    rng = np.random.default_rng(0)
    columns = [Jobs(with_responses(rng, INPUTS[name](rng))) for name in inputs]
    header("job", *inputs)
    units = None
    for jobs in zip(*columns, strict=True):
        name = jobs[0][0]
        if units is None:
            units = np.array([seconds(*job[1:]) for job in jobs])
            row(f"{name}, seconds", *(f"{unit:.3f}" for unit in units))
        elif any(text in name for text in wanted):
            row(name, *(f"{ratio:.1f}" for ratio in [seconds(*job[1:]) for job in jobs] / units))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=INPUTS, default=list(INPUTS))
    parser.add_argument("--jobs", nargs="+", default=[""], help="parts of their names")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    with threads(1):
        report(options.only, options.jobs)
