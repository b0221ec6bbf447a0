"""The part of the results that measures the fit of the whole model, and tabulates it."""

import math
from collections.abc import Mapping
from typing import Any

import pandas as pd

from plvc.constants import ConstantResults
from plvc.curve import Curve
from plvc.exceptions import PLVCError
from plvc.report import contents, notes
from plvc.report.markup import Document
from plvc.report.summary import grid_of


class MeasuredResults(ConstantResults):
    """Results with measures of fit that count the curves as well as gamma."""

    @property
    def nobs(self) -> float:
        """The number of rows used."""
        return float(self._fit.nobs)

    @property
    def k_constant(self) -> int:
        """1 if the model spans a constant, and otherwise 0."""
        return int(self._fit.overview.has_constant)

    @property
    def df_model(self) -> float:
        """The trace of the hat matrix, less `k_constant`."""
        return self.nobs - self.df_resid - self.k_constant

    @property
    def ssr(self) -> float:
        r"""The weighted sum of squared residuals, :math:`\sum_i w_i \hat u_i^2`."""
        return self._fit.surface.ssr

    @property
    def scale(self) -> float:
        """The error variance at weight one, ``ssr / df_resid``."""
        return self.ssr / self.df_resid

    @property
    def rsquared(self) -> float:
        r"""The centred :math:`1 - SSR / \sum_i w_i (y_i - \bar y)^2`."""
        total = self._fit.overview.tss
        return 1 - self.ssr / total if total else math.nan

    @property
    def rsquared_adj(self) -> float:
        """``1 - (1 - rsquared) (nobs - 1) / df_resid``."""
        return 1 - (1 - self.rsquared) * (self.nobs - 1) / self.df_resid

    @property
    def llf(self) -> float:
        r"""The log-likelihood :math:`-\frac n2 \ln(2\pi e\, SSR/n) + \frac12 \sum \ln w_i`."""
        if not self.ssr:
            return math.inf
        spread = self.nobs * math.log(2 * math.pi * math.e * self.ssr / self.nobs)
        return (self._fit.overview.log_weights - spread) / 2

    @property
    def aic(self) -> float:
        """``-2 llf + 2 k``, with k the trace of the hat matrix."""
        return -2 * self.llf + 2 * (self.nobs - self.df_resid)

    @property
    def bic(self) -> float:
        """``-2 llf + k ln(nobs)``, with k the trace of the hat matrix."""
        return -2 * self.llf + math.log(self.nobs) * (self.nobs - self.df_resid)

    def _constant_table(self, names: Any, alpha: float) -> pd.DataFrame:
        letter, ends = "t" if self.use_t else "z", self.conf_int(alpha)
        table = pd.DataFrame(
            {
                "coef": self.params,
                "std err": self.bse,
                letter: self.tvalues,
                f"P>|{letter}|": self.pvalues,
                f"[{alpha / 2:g}": ends[0],
                f"{1 - alpha / 2:g}]": ends[1],
            }
        )
        if names is not None and len(names) != len(table):
            raise PLVCError(
                f"xname must hold {len(table)} names; got {len(names)}. "
                "Give one for each of params."
            )
        return table if names is None else table.set_axis(list(names))

    def _curve_table(self, curves: Mapping[str, Curve]) -> pd.DataFrame:
        rows = [
            [c._by(), c.df, *c.average().iloc[:2], *c._range(), contents.constancy(self._fit, k)]
            for c, k in zip(curves.values(), self._fit.encoding.curves.values(), strict=True)
        ]
        columns = ["by", "df", "average", "std err", "min", "max", "P(const)"]
        return pd.DataFrame(rows, index=pd.Index(curves, name="curve"), columns=columns)

    def _report(
        self, curves: Mapping[str, Curve], yname: Any, xname: Any, title: Any, alpha: float
    ) -> tuple[Document, list[pd.DataFrame]]:
        fit = self._fit
        statistics = {
            "R-squared": self.rsquared,
            "Adj. R-squared": self.rsquared_adj,
            "Root MSE": math.sqrt(self.scale),
            "Log-Likelihood": self.llf,
            "AIC": self.aic,
            "BIC": self.bic,
        }
        tables = self._constant_table(xname, alpha), self._curve_table(curves)
        frames = [table for table in tables if len(table)]
        header = contents.header(fit, yname or fit.encoding.response_name, statistics)
        grids = [header, *map(grid_of, frames)]
        return Document(title or "PLVC Regression Results", grids, notes.notes(fit)), frames
