"""The results of a fit."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from plvc._typing import Floats
from plvc.curve import Curve, read_curve
from plvc.exceptions import PLVCError, UnavailableError, checked
from plvc.fitting import prediction, refit
from plvc.fitting.overview import Overview, removed
from plvc.fitting.record import Fit, KernelChoice, Live
from plvc.formula.partitions import is_dask
from plvc.formula.scope import caller_names
from plvc.measures import MeasuredResults
from plvc.prediction import Prediction
from plvc.report import contents, notes
from plvc.report.summary import Summary, Summary2
from plvc.series.blocks import dense_design, evaluate
from plvc.series.residuals import leverages
from plvc.series.source import InMemory, Source, by_row, only
from plvc.spectest import SpecTest
from plvc.spectests import run, sides
from plvc.spectests.constancy import constancy_sides
from plvc.storage import files
from plvc.storage.state import pack, unpack

if TYPE_CHECKING:
    from plvc.model import PLVC


class PLVCResults(MeasuredResults):
    """A fitted partially linear varying coefficient model.

    Made by `PLVC.fit` and `PLVC.fit_profile`. `params` and its tests concern the
    constant coefficients; `curves` holds the varying ones. Measures of fit are of
    the whole model. Only `remove_data` changes a result.

    Attributes
    ----------
    model : PLVC
    """

    def __init__(self, model: "PLVC", fit: Fit, live: Live | None):
        self._fit, self._live = fit, live
        self.model = model._for(fit, live.sample if live else None)

    def _rows(self, what: str) -> Live:
        if self._live is None:
            raise removed(what)
        return self._live

    # Values by row

    @cached_property
    def _fitted(self) -> Source[Floats]:
        layout, coef = self._fit.surface.layout, self._fit.surface.coef
        return by_row(
            self._rows("fittedvalues").problem.source, lambda rows: evaluate(layout, rows, coef)
        )

    @property
    def fittedvalues(self) -> Any:
        r""":math:`w'\hat\gamma + x'\hat\beta(z)` in the rows used; lazy for Dask data."""
        return prediction.by_label(self._rows("fittedvalues"), self._fitted)

    @property
    def resid(self) -> Any:
        """The response less `fittedvalues`, unweighted; lazy for Dask data."""
        live = self._rows("resid")
        return prediction.by_label(
            live, live.problem.source.map(lambda rows, fit: rows.y - fit, self._fitted)
        )

    @property
    def leverage(self) -> Any:
        r"""The hat values :math:`\partial \hat y_i / \partial y_i`."""
        live = self._rows("leverage")
        if live.estimate is None:
            return prediction.by_label(live, InMemory(live.profile.leverage))
        solution = live.estimate.fit.solution
        return prediction.by_label(
            live, by_row(live.problem.source, lambda rows: leverages(solution, rows))
        )

    @property
    def variance(self) -> Any:
        r"""The variance :math:`\hat\sigma_i^2` by which `efficient` weighted each row."""
        if self._fit.efficiency is None:
            raise UnavailableError(
                "Only an efficient fit models the variance. Use res.efficient().variance."
            )
        live = self._rows("variance")
        assert live.variance is not None
        return prediction.by_label(live, live.variance)

    def _series_names(self, what: str) -> pd.Index:
        fit = self._fit
        if isinstance(fit.choice, KernelChoice):
            raise UnavailableError(
                f"A kernel fit has no {what}. Use curves, or the series fit from fit()."
            )
        parts = fit.surface.layout.parts
        splines = [
            f"{name}:B{j}" for name, k in fit.encoding.curves.items() for j in range(parts[k].size)
        ]
        return pd.Index([*fit.encoding.constants, *splines])

    @property
    def design(self) -> pd.DataFrame:
        """The series design [W, P] without dropped columns, unweighted, built on request."""
        names, live = self._series_names("design"), self._rows("design")
        layout, kept = self._fit.surface.layout, self._fit.surface.kept
        values = live.problem.source.map(
            lambda rows: dense_design(layout, replace(rows, weights=None))[:, kept]
        )
        frame = prediction.by_label(live, values, width=int(kept.sum()))
        frame.columns = names[kept]
        return frame

    @property
    def series_params(self) -> pd.Series:
        """The coefficients of the columns of `design`."""
        surface = self._fit.surface
        return pd.Series(surface.coef, index=self._series_names("series_params"))[surface.kept]

    # Curves and predictions

    @property
    def curves(self) -> dict[str, Curve]:
        """The coefficient functions by name, in formula order."""
        return {name: read_curve(self._fit, name) for name in self._fit.encoding.curves}

    def curve(self, expr: str) -> Curve:
        r"""Return the function :math:`a'\hat\gamma + b'\hat\beta(z)`.

        Parameters
        ----------
        expr : str
            A coefficient's name, or a linear combination such as ``"lnL - 2*lnK"``.
        """
        return read_curve(self._fit, expr)

    @property
    def selection(self) -> pd.DataFrame | None:
        """The candidates tried, with their criterion and why any was barred, or None."""
        return contents.selection_table(self._fit)

    @property
    def bandwidth(self) -> Any:
        """A kernel fit's bandwidth: a number, or an array with one for each index."""
        choice = self._fit.choice
        if not isinstance(choice, KernelChoice):
            raise UnavailableError(
                "Only a kernel fit, from fit_profile(), has a bandwidth. See each curve's df."
            )
        widths = choice.window.bandwidth
        return widths[0] if len(widths) == 1 else np.array(widths)

    def _measure(self, data: Any, measure: prediction.Measure, extrapolate: Any) -> Any:
        if data is None:
            return prediction.for_sample(
                self._fit, self._rows("A prediction without new data"), measure
            )
        return prediction.for_data(self._fit, data, measure, extrapolate)

    @checked
    def predict(self, data: Any = None, *, extrapolate: str | None = None, exog: Any = None) -> Any:
        r"""Return :math:`w'\hat\gamma + x'\hat\beta(z)`, with the fitted knots and codings.

        Parameters
        ----------
        data : DataFrame or any table that `from_formula` takes, optional
            By default, the rows of the fit. statsmodels' keyword `exog` also names it.
        extrapolate : {"raise", "nan", "constant", "linear"}, optional
            Overrides the rule given in ``vc()``.

        Returns
        -------
        pandas.Series
            NaN where a row is incomplete or not identified. Lazy for Dask data.
        """
        return self._measure(exog if data is None else data, prediction.means, extrapolate)

    @checked
    def get_prediction(
        self,
        data: Any = None,
        *,
        extrapolate: str | None = None,
        weights: Any = None,
        exog: Any = None,
    ) -> Prediction:
        r"""Predict with standard errors :math:`\sqrt{d' V d}`, for design rows d.

        Parameters
        ----------
        data, extrapolate
            As in `predict`.
        weights : array_like, optional
            The rows' precision weights, for intervals around new observations. By
            default they are 1; an efficient fit uses its mean variance.

        Returns
        -------
        statsmodels PredictionResults
        """
        fit, data = self._fit, exog if data is None else data
        table = self._measure(data, prediction.with_errors, extrapolate)
        if is_dask(table):
            raise PLVCError(
                "get_prediction() holds every row in memory, so it does not take Dask "
                "data. Pass a pandas frame, or use predict(), which is lazy."
            )
        if weights is None and data is None:
            weights = only(self._rows("get_prediction()").problem.source).weights
        noise: Any = self.scale * (fit.efficiency.mean if fit.efficiency else 1.0)
        if weights is not None:
            if np.shape(weights) not in ((), (len(table),)):
                raise PLVCError(
                    f"weights must hold {len(table)} values; got shape {np.shape(weights)}. "
                    "Give one for each row."
                )
            noise = self.scale / np.asarray(weights, dtype=float)
        return Prediction(table, noise, fit.t_df)

    # New results

    def _names(self, what: str) -> dict[str, Any]:
        """Return the Python names for a further formula: the fit's, then the caller's."""
        sample = self._rows(what).sample
        return {**sample.names, **caller_names(0, 3), **sample.encoding.scope.opened()}

    def get_robustcov_results(
        self, cov_type: str = "HC1", use_t: bool | None = None, **cov_kwds: Any
    ) -> "PLVCResults":
        """Return the same estimates with another covariance.

        Smoothness is not chosen again; to let it allow for clusters, pass them to `fit`.

        Parameters
        ----------
        cov_type, use_t
            As in `PLVC.fit`.
        **cov_kwds
            Its keywords, such as ``groups="firm"``.
        """
        live = self._rows("get_robustcov_results()")
        keywords = cov_kwds["cov_kwds"] if cov_kwds.keys() == {"cov_kwds"} else cov_kwds
        return PLVCResults(
            self.model, *refit.with_covariance(self._fit, live, cov_type, keywords, use_t)
        )

    @checked
    def efficient(
        self,
        variance: Any = None,
        *,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
    ) -> "PLVCResults":
        r"""Fit again by feasible GLS, minimising :math:`\sum_i u_i^2 / \hat\sigma_i^2`.

        :math:`\ln\sigma^2` is an additive penalised spline, fitted to
        :math:`\hat u^2 / (1 - h)` with Gamma loss. It shrinks to a constant when the
        errors are homoskedastic. A chosen df or bandwidth is kept.

        Parameters
        ----------
        variance : str or array_like, optional
            A right-hand side naming what the variance depends on, or known variances.
            By default it depends on w, x and z.
        cov_type, cov_kwds : optional
            Cluster and HAC settings carry over; otherwise the default is "HC3".
            "nonrobust" gives the efficiency bound :math:`\hat J_0^{-1} / n`.

        Returns
        -------
        PLVCResults
        """
        names = self._names("efficient()") if isinstance(variance, str) else {}
        live = self._rows("efficient()")
        return PLVCResults(
            self.model, *refit.efficient(self._fit, live, variance, cov_type, cov_kwds, names)
        )

    # Specification tests

    @checked
    def spec_test(
        self,
        null: Any = None,
        *,
        alternative: Any = None,
        n_boot: int = 999,
        multiplier: str = "mammen",
        seed: Any = None,
        progress: bool = True,
    ) -> SpecTest:
        r"""Test a smaller model against a larger one, by the wild bootstrap.

        The statistic is :math:`(RSS_0 - RSS) / RSS`. Draws are
        :math:`y^* = \hat y_0 + v\, \hat u_0 / \sqrt{1 - h_0}`, with one multiplier v for
        each row or cluster; after a HAC fit, neighbours' v are correlated. Both models
        use this fit's weights and the rows that they share.

        Parameters
        ----------
        null, alternative : str or results
            Give one; this fit is the other. A formula, or fitted results of plvc or of
            statsmodels' OLS. The null need not be nested.
        n_boot : int
            The number of draws.
        multiplier : {"mammen", "rademacher", "webb"}
        seed : int or numpy.random.Generator, optional
        progress : bool
            Show a progress bar if the run takes over two seconds.

        Returns
        -------
        SpecTest
        """
        fit, live = self._fit, self._rows("spec_test()")
        if (null is None) == (alternative is None):
            raise PLVCError(
                "spec_test() needs one other model; this fit is the second. Give a "
                "smaller one as `null`, or a larger one as `alternative=`."
            )
        plan = run.plan(fit.inference.spec.dependence, n_boot, multiplier, seed, progress)
        other = alternative if null is None else null
        if isinstance(other, str):
            own, rival = sides.with_formula(fit, live, other, self._names("spec_test()"))
        else:
            run.check_dependence(fit.inference.spec, other)
            if isinstance(other, PLVCResults):
                other = other._fit, other._rows("spec_test()")
            own, rival = sides.with_results(fit, live, other)
        return run.test(own, rival, plan) if null is None else run.test(rival, own, plan)

    @checked
    def test_constancy(
        self,
        terms: Any = None,
        *,
        n_boot: int = 999,
        multiplier: str = "mammen",
        seed: Any = None,
        progress: bool = True,
    ) -> SpecTest:
        r"""Test :math:`\beta_j(z) = \beta_j` for some terms, as `spec_test` does.

        Parameters
        ----------
        terms : str or list of str, optional
            A varying term is held constant under the null. A constant term is freed
            under the alternative, inside the first ``vc()``. By default, every
            varying slope.
        n_boot, multiplier, seed, progress
            As in `spec_test`.

        Returns
        -------
        SpecTest
        """
        plan = run.plan(self._fit.inference.spec.dependence, n_boot, multiplier, seed, progress)
        return run.test(*constancy_sides(self._fit, self._rows("test_constancy()"), terms), plan)

    # Tables and plots

    @checked
    def summary(
        self,
        yname: str | None = None,
        xname: Any = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Summary:
        """Summarise the fit, the constant coefficients and the curves.

        Parameters
        ----------
        yname, xname, title : optional
            Other names for the response, the constant terms and the table.
        alpha : float
            One minus the intervals' coverage.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or call `as_text`, `as_html` or `as_latex` (which needs booktabs).
        """
        return Summary(self._report(self.curves, yname, xname, title, alpha)[0])

    @checked
    def summary2(
        self,
        yname: str | None = None,
        xname: Any = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Summary2:
        """Return `summary` in statsmodels' second form, whose `tables` are DataFrames."""
        return Summary2(*self._report(self.curves, yname, xname, title, alpha))

    @checked
    def plot(self, *, alpha: float = 0.05) -> Any:
        """Draw every curve, as `Curve.plot` does, and return the figure."""
        from plvc.report import plots

        if not self._fit.terms:
            raise PLVCError("This model has no vc() term, and so no curve to plot. See summary().")
        return plots.curves([curve._drawing(alpha) for curve in self.curves.values()])

    def plot_selection(self) -> Any:
        """Draw the criterion and SSR against df or bandwidth, and return the figure."""
        from plvc.report import diagnostics

        if (table := self.selection) is None:
            raise PLVCError(
                "This fit compared no candidates. Offer some with df=range(4, 15), pass "
                "criterion= to fit(), or use fit_profile(bandwidth='cv')."
            )
        axis = "bandwidth" if isinstance(self._fit.choice, KernelChoice) else "df"
        return diagnostics.selection(
            contents.searches(self._fit, table), axis, notes.criterion_name(table.columns[-4])
        )

    def plot_variance(self) -> Any:
        """Draw each variable's effect on an efficient fit's variance; return the figure.

        Known or constant variances are drawn as a histogram.
        """
        from plvc.report import diagnostics

        efficiency = self._fit.efficiency
        if efficiency is None:
            raise PLVCError(
                "Only an efficient fit models the variance. Call res.efficient().plot_variance()."
            )
        if efficiency.effects:
            return diagnostics.variance(efficiency)
        return diagnostics.variance_histogram(np.asarray(self.variance))

    def __repr__(self) -> str:
        return f"<PLVCResults {self.model.formula}; {self._fit.nobs} rows, {self.cov_type}>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    # Saving

    def remove_data(self) -> None:
        """Drop everything that has a value for each row, in place.

        The result still summarises, predicts new rows and draws curves.
        """
        self._fit, self._live = self._fit.without_data(), None
        self.model = self.model._for(self._fit, None)
        self.__dict__.pop("_fitted", None)

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Write the result to a path or a binary file, in a versioned format.

        Parameters
        ----------
        fname : str, path or file
        remove_data : bool
            Leave the data out of the file. This result keeps them.
        """
        own = PLVCResults(self.model, self._fit.without_data(), None) if remove_data else self
        files.write(own, fname)

    @classmethod
    def load(cls, fname: Any) -> "PLVCResults":
        """Read what `save` wrote. The file is a pickle: open none from a stranger.

        Parameters
        ----------
        fname : str, path or file
        """
        return files.read(PLVCResults, fname)

    def __deepcopy__(self, memo: Any) -> "PLVCResults":
        return PLVCResults(self.model, self._fit, self._live)  # these never change

    def __getstate__(self) -> dict[str, Any]:
        fit, live = self._fit, self._live
        if live is None or live.problem.source.lazy:
            return {"model": self.model, **pack(fit=fit.without_data(), rows=None)}
        return {
            "model": self.model,
            **pack(fit=fit, rows=(live.variance, live.estimate, live.window)),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        found = unpack(state)
        self.model, self._fit, self._live = state["model"], found["fit"], None
        if found["rows"] is not None:
            self._live = Live(self.model._held("This result"), *found["rows"])
            self._fit = replace(
                self._fit, overview=Overview(self._live.problem, self._fit.overview.known)
            )
