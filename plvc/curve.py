"""A coefficient function, or a linear combination of coefficients."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from plvc._typing import Floats
from plvc.design.basis import Layout
from plvc.exceptions import PLVCError, check_alpha, check_integer, checked, listing, suggest
from plvc.fitting import grids
from plvc.fitting.contrasts import (
    Combination,
    average_row,
    curve_rows,
    errors_of,
    extrapolation,
    law_of,
    point_values,
)
from plvc.fitting.fit import Fit
from plvc.formula.coding import linear_combination
from plvc.inference.bands import pointwise_critical, uniform_critical
from plvc.limits import MAX_DEGREE
from plvc.report.markup import Document, Grid, number
from plvc.storage.state import pack, unpack
from plvc.tuning import SUPPORTED

if TYPE_CHECKING:
    from plvc.report.plots import Drawing

_COLUMNS = ["coef", "std_err", "ci_lower", "ci_upper", "band_lower", "band_upper"]


class Curve:
    r"""The function :math:`a'\gamma + b'\beta(z)`, with its sampling error.

    Made by `PLVCResults.curves` and `PLVCResults.curve`. With a fixed `df`, intervals
    are those of the fit and its `cov_type`. Where the data chose the smoothness the
    standard errors allow for that choice and for smoothing bias.

    Attributes
    ----------
    name : str
    """

    def __init__(self, fit: Fit, name: str, combination: Combination):
        self._fit, self.name, self._combination = fit, name, combination

    @property
    def _indexes(self) -> tuple[int, ...]:
        coefficients = self._fit.encoding.coefficients
        own = (k for part in self._combination.curves for k in coefficients[part].indexes)
        return tuple(dict.fromkeys(own)) or self._fit.terms[0].indexes

    @property
    def df(self) -> float:
        """The number of basis functions, or for a smoothed curve its effective number.

        A combination has the largest df among its members.
        """
        estimate, shrunk = self._fit.estimate, self._fit.description.shrunk
        sizes = [
            estimate.edf[k] if k in shrunk else estimate.layout.parts[k].size
            for k in self._combination.curves
        ]
        return max(sizes, default=1)

    def _rows(self, points: grids.Points, extrapolate: Any) -> tuple[Any, Callable[[Layout], Any]]:
        """Return the points that have a value, and a maker of their contrasts."""
        usable = points.complete
        found = extrapolation(
            self._fit, self._combination.curves, points.z(), len(points), extrapolate
        )
        usable &= ~found.void
        z, count = points.z(usable), int(usable.sum())
        return usable, lambda layout: curve_rows(layout, self._combination, z, count, found.linear)

    def _values(self, points: grids.Points, extrapolate: Any = None) -> Floats:
        usable, rows = self._rows(points, extrapolate)
        values = np.full(len(points), np.nan)
        values[usable] = point_values(self._fit, self._combination, rows)
        return values

    def __call__(self, *z: Any, extrapolate: str | None = None) -> Any:
        """Evaluate the curve.

        Parameters
        ----------
        *z : scalar, array_like, dict or DataFrame
            Values of the index. For several indexes give one argument for each, one
            row for each point, or named columns.
        extrapolate : {"raise", "nan", "constant", "linear"}, optional
            Overrides the rule given in ``vc()``.

        Returns
        -------
        float or numpy.ndarray
            NaN where the curve is not identified.
        """
        indexes, shape = self._indexes, None
        at: Any = z[0] if len(z) == 1 else z
        if len(z) == len(indexes) > 1:
            arrays = np.broadcast_arrays(*(np.asarray(one, dtype=object) for one in z))
            at, shape = (np.column_stack([one.ravel() for one in arrays]), arrays[0].shape)
        elif len(z) != 1:
            raise PLVCError(
                f"This curve takes {len(indexes)} index; got {len(z)} arguments. "
                "Pass one array for each index."
            )
        elif len(indexes) == 1 and not isinstance(at, dict | pd.DataFrame):
            shape = np.shape(at)
        values = self._values(grids.given_points(self._fit, indexes, at), extrapolate)
        return values if shape is None else values.reshape(shape)[()]

    def _intervals(self, rows: Callable[[Layout], Any], alpha: float) -> Floats:
        """Return the six columns of `summary_frame` for some contrasts."""
        fit, law = self._fit, law_of(self._fit, self._combination)
        coef = point_values(fit, self._combination, rows)
        errors = errors_of(fit, law, rows(law.layout), coef - self._combination.offset)
        centre, std_err = errors.centre + self._combination.offset, errors.std_err
        narrow = pointwise_critical(alpha, fit.t_df) * std_err
        loadings = errors.loadings[~np.isnan(std_err)][:, errors.signs > 0]
        wide = uniform_critical(loadings, alpha, fit.band_df) * std_err
        return np.column_stack(
            [coef, std_err, centre - narrow, centre + narrow, centre - wide, centre + wide]
        )

    def _frame(self, points: grids.Points, alpha: float, extrapolate: Any = None) -> pd.DataFrame:
        usable, rows = self._rows(points, extrapolate)
        table = np.full((len(points), len(_COLUMNS)), np.nan)
        table[usable] = self._intervals(rows, check_alpha(alpha))
        return pd.DataFrame(table, index=points.labels(self._fit), columns=_COLUMNS)

    @checked
    def summary_frame(
        self, at: Any = None, alpha: float = 0.05, *, extrapolate: str | None = None
    ) -> pd.DataFrame:
        r"""Tabulate the curve with pointwise intervals and a uniform band.

        Both are :math:`\hat\beta(z) \pm c\, se(z)`. For the band, c is the
        :math:`1 - \alpha` quantile of :math:`\max_z |t(z)|` over the rows asked for,
        simulated with a fixed seed.

        Parameters
        ----------
        at : array_like, dict or DataFrame, optional
            Values of the index; by default an even grid over its fitted range.
        alpha : float
            One minus the coverage.
        extrapolate : {"raise", "nan", "constant", "linear"}, optional
            Overrides the rule given in ``vc()``.

        Returns
        -------
        pandas.DataFrame
            `coef`, `std_err`, `ci_lower`, `ci_upper`, `band_lower` and `band_upper`.
        """
        if at is None:
            points = grids.crossed(grids.default_axes(self._fit, self._indexes))
        else:
            points = grids.given_points(self._fit, self._indexes, at)
        return self._frame(points, alpha, extrapolate)

    @checked
    def derivative(self, order: int = 1, *, by: str | None = None) -> "Curve":
        r"""Return the curve :math:`d^r\beta(z) / dz^r`; for dates, per day.

        Parameters
        ----------
        order : int
            The order r.
        by : str, optional
            The index to differentiate by, if the curve has several continuous ones.
        """
        order, fit = check_integer("order", order, 0, MAX_DEGREE), self._fit
        indexes = {
            fit.encoding.indexes[k].name: k for k in self._indexes if k in fit.descriptives.sketches
        }
        if by is None and len(indexes) == 1:
            (by,) = indexes
        if by not in indexes:
            raise PLVCError(
                f"A derivative needs one continuous index, named with by=; got {by!r}. "
                + suggest(by, indexes)
            )
        if not order:
            return self
        old, k = self._combination, indexes[by]
        orders = {**old.orders, k: old.orders.get(k, 0) + order}
        if fit.description.interpolated and sum(orders.values()) > 1:
            raise PLVCError(
                "A kernel curve has only a first derivative that is worth reading; got "
                f"order {sum(orders.values())}. Use a series fit, from fit()."
            )
        power = f"^{order}" if order > 1 else ""
        new = replace(old, constants=old.constants * 0, offset=0.0, orders=orders)
        return Curve(fit, f"d{power}({self.name})/d{by}{power}", new)

    @checked
    def average(self, alpha: float = 0.05) -> pd.Series:
        r"""Return :math:`n^{-1} \sum_i \hat\beta(z_i)`, taking the sample's z as given.

        Parameters
        ----------
        alpha : float
            One minus the interval's coverage.

        Returns
        -------
        pandas.Series
            `coef`, `std_err`, `ci_lower` and `ci_upper`.
        """
        table = self._intervals(
            lambda layout: average_row(self._fit, layout, self._combination), check_alpha(alpha)
        )
        return pd.Series(table[0, :4], index=_COLUMNS[:4], name=self.name)

    def _supported_average(self) -> tuple[float, float]:
        """Return the average, and its standard error unless that rests mostly on exact fits."""
        law, (coef, std_err) = law_of(self._fit, self._combination), self.average().iloc[:2]
        support = law.support(average_row(self._fit, law.layout, self._combination))[0]
        return coef, std_err if support >= SUPPORTED else np.nan

    def _range(self) -> tuple[float, float]:
        """Return the smallest and largest value at the sample's z."""
        indexes, descriptives = self._indexes, self._fit.descriptives
        points = grids.Points({k: descriptives.points[:, k] for k in indexes})
        if len(indexes) == 1:
            ends = grids.default_axes(self._fit, indexes)[indexes[0]]
            extra = ends[[0, -1]] if indexes[0] in descriptives.sketches else ends
            points = grids.Points({indexes[0]: np.append(points.columns[indexes[0]], extra)})
        values = pd.Series(self._values(points))
        return values.min(), values.max()

    def _drawing(self, alpha: float) -> "Drawing":
        from plvc.report.plots import Drawing

        fit, indexes = self._fit, self._indexes
        sketches, (axes, note) = (fit.descriptives.sketches, grids.plotting_axes(fit, indexes))
        kinds = "".join("c" if k in sketches else "l" for k in indexes)
        sample = [
            fit.encoding.indexes[k].to_labels(
                np.append(sketches[k], axes[k][[0, -1]])
                if kinds == "c"
                else fit.descriptives.points[:, k]
            )
            for k in indexes
        ]
        points = grids.crossed(axes)
        if kinds.count("c") > 1:
            frame = pd.DataFrame({"coef": self._values(points)}, index=points.labels(fit))
        else:
            frame = self._frame(points, alpha)
        return Drawing(self.name, frame, kinds, sample, alpha, note)

    @checked
    def plot(self, ax: Any = None, *, alpha: float = 0.05) -> Any:
        """Draw the estimate, both bands, and a rug of the sample's z.

        Two continuous indexes give a contour plot, with the sample as dots.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
        alpha : float
            One minus the bands' coverage.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from plvc.report import plots

        return plots.curves([self._drawing(alpha)], ax)

    def _by(self) -> str:
        return listing(self._fit.encoding.indexes[k].name for k in self._indexes)

    def __repr__(self) -> str:
        return f"<Curve {self.name} by {self._by()}, df={self.df:.3g}>"

    def _repr_html_(self) -> str:
        sketches = self._fit.descriptives.sketches
        shares = [0.05, 0.25, 0.5, 0.75, 0.95] if len(self._indexes) == 1 else [0.25, 0.75]
        axes = {
            k: np.unique(np.quantile(sketches[k], shares)) if k in sketches else values[:12]
            for k, values in grids.default_axes(self._fit, self._indexes).items()
        }
        frame = self._frame(grids.crossed(axes), 0.05)[_COLUMNS[:4]]
        keys = frame.index.to_frame().astype(object).to_numpy()
        rows = [
            [
                ", ".join(f"{k:.4g}" if isinstance(k, float) else str(k) for k in key),
                *map(number, values),
            ]
            for key, values in zip(keys, frame.to_numpy(), strict=True)
        ]
        grid = Grid([self._by(), *frame.columns], rows, "lrrrr")
        note = "Pointwise 95% intervals. summary_frame() and plot() give the whole curve."
        return Document(f"{self.name} (df = {self.df:.3g})", [grid], [note]).html()

    def __getstate__(self) -> dict[str, Any]:
        return pack(fit=self._fit.without_data(), name=self.name, combination=self._combination)

    def __setstate__(self, state: dict[str, Any]) -> None:
        found = unpack(state)
        self._fit, self.name, self._combination = found["fit"], found["name"], found["combination"]


def read_curve(fit: Fit, expression: Any) -> Curve:
    """Return the curve of a name, or of a linear combination of names."""
    if not fit.terms:
        raise PLVCError("This model has no vc() term, and so no curves. Use params or t_test().")
    constants, curves = fit.encoding.constants, fit.encoding.curves
    # A curve takes over the name of a constant term that it absorbed.
    own = [name for name in constants if name not in curves]
    weights, offset = linear_combination(expression, [*own, *curves])
    by_name = dict(zip(own, weights, strict=False))
    if lost := [name for name in fit.dropped if by_name.get(name)]:
        raise PLVCError(
            f"{lost[0]} was dropped, because other terms span it, so it has no "
            "coefficient of its own. Leave it out of the combination."
        )
    shares = {k: float(w) for k, w in zip(curves.values(), weights[len(own) :], strict=True) if w}
    combination = Combination(np.array([by_name.get(n, 0.0) for n in constants]), shares, offset)
    return Curve(fit, expression.strip(), combination)
