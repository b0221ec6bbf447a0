"""Predictions for a fit's rows or for new ones, with or without intervals."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg
from statsmodels.regression.linear_model import PredictionResults

from plvc._typing import Floats, Ints, Mask
from plvc.covariance.bands import pointwise_critical
from plvc.data.columns import HIDDEN, get_column, has_column, read_weights
from plvc.data.dask import is_dask, to_dask
from plvc.data.newdata import encode_new, partitioned_columns
from plvc.data.outcomes import check_arguments, read_offset
from plvc.data.sample import Sample
from plvc.data.table import DataTable, as_frame
from plvc.design.basis import Bases, DesignLayout, basis_entries, sparse_rows
from plvc.design.blocks import dense_step, evaluate
from plvc.design.rows import Rows
from plvc.design.source import Source, only
from plvc.estimators.base import Estimate
from plvc.exceptions import PLVCError, check_alpha, check_option, counted, listing, warn
from plvc.families import LEAST_SQUARES, Family
from plvc.fitting.fit import Fit, VarianceModel
from plvc.post.grids import Extrapolation, ends_in_own_level, extrapolation
from plvc.post.inference import errors_of, t_df

# A change of typical size 1 that moves a prediction by more than this is no rounding. The effects
# are solved to far more digits, but a regressor that they explain may have come from float32.
MOVED = 1e-5
NEUTRAL = {"offset": 0, "exposure": 1}  # the values that leave a prediction as it is
ROWS_AT_ONCE = 2**16


# The linear predictor w'gamma + x'beta(z), and where it is not identified


def effects_and_offset(estimate: Estimate, rows: Rows) -> Floats:
    """Return the rows' effects and offsets; NaN for a level that was not fitted."""
    total = np.zeros(len(rows)) if rows.offset is None else rows.offset.copy()
    for effect, levels in zip(estimate.panel.effects, rows.effects, strict=True):
        total += np.append(effect, np.nan)[levels]
    return total


def fitted(estimate: Estimate, rows: Rows) -> Floats:
    """Return the linear predictor, with effects and offsets, of rows within the fitted range."""
    return evaluate(estimate.layout, rows, estimate.coef) + effects_and_offset(estimate, rows)


def _sum_at_levels(tables: tuple[Floats, ...], effects: tuple[Ints, ...]) -> Any:
    return sum(table[levels] for table, levels in zip(tables, effects, strict=True))


def _onto_levels(layout: DesignLayout, changes: Floats) -> Floats:
    """Return the m x m projection onto the mixtures of K x m `changes` that bend no curve.

    Only those count beyond the range of z. There a dropped term such as z^2 no longer equals its
    spline, and the rule of extrapolation decides between them.
    """
    bends = np.zeros_like(changes)
    for part, place in zip(layout.parts, layout.slices, strict=True):
        if part.varying:
            level = part.flat @ changes[place] / (part.flat @ part.flat)
            bends[place] = changes[place] - np.outer(part.flat, level)
    if not bends.any():
        return np.eye(changes.shape[1])
    lengths = np.linalg.norm(changes[layout.varying], axis=0)
    bends[:, np.linalg.norm(bends, axis=0) <= MOVED * lengths] = 0.0
    mixtures = linalg.null_space(bends, rcond=MOVED)
    return np.asarray(mixtures @ mixtures.T)


@dataclass(frozen=True)
class Predictor:
    """A fit without its rows, light enough to send to a worker."""

    fit: Fit
    free_shifts: tuple[Floats, ...]  # of the effects; see `design.overlap.free_shifts`

    @classmethod
    def of(cls, fit: Fit) -> "Predictor":
        light = replace(fit.detached(), descriptives=fit.descriptives.for_predictions())
        return cls(fit=light, free_shifts=fit.descriptives.free_shifts)

    def design(self, layout: DesignLayout, rows: Rows, beyond: Extrapolation) -> Any:
        """Return the sparse design of some rows, without weights."""

        @cache  # parts share their bases
        def entries(bases: Bases, is_linear: bool) -> tuple[Ints, Floats]:
            ends = ends_in_own_level(self.fit, bases, rows.z)
            return basis_entries(bases, rows.z, len(rows), None, is_linear, ends)

        columns = []
        values = []
        for position, (part, place) in enumerate(zip(layout.parts, layout.slices, strict=True)):
            functions, basis = entries(part.bases, position in beyond.linear)
            columns.append(place.start + functions)
            values.append(basis if part.column is None else basis * rows.x[part.column])
        design = sparse_rows(np.vstack(columns), np.vstack(values), layout.size)
        if rows.before is None:
            return design
        return design - self.design(layout, rows.before, beyond)

    def _left_open_by_panel(self, rows: Rows, design: Any, outside: Mask) -> Mask:
        """Mark the rows that move under a change that no row of the sample can see."""
        estimate = self.fit.estimate
        moved = np.zeros(len(rows), dtype=bool)
        if changes := estimate.panel.unidentified:
            movement = design @ changes.coef + _sum_at_levels(changes.effects, rows.effects)
            movement[outside] = movement[outside] @ _onto_levels(estimate.layout, changes.coef)
            size = 1 + abs(design) @ (1 / changes.scale)
            moved |= np.abs(movement).max(axis=1) > MOVED * size
        if self.free_shifts:
            moved |= np.abs(_sum_at_levels(self.free_shifts, rows.effects)).max(axis=1) > MOVED
        return moved

    def _left_open(self, design: Any, outside: Mask) -> Mask:
        """Mark the rows that break a dependence among the columns, as between w and 2 w."""
        estimate = self.fit.estimate
        null = estimate.identification.null
        level_changes = null.directions @ _onto_levels(estimate.layout, null.directions)
        beyond_range = replace(null, directions=level_changes)
        return np.where(outside, ~beyond_range.is_estimable(design), ~null.is_estimable(design))

    def linear(self, rows: Rows, beyond: Extrapolation) -> Floats:
        """Return the linear predictor of new rows, and NaN where it is not identified."""
        estimate = self.fit.estimate
        identification = estimate.identification
        is_panel = self.fit.encoding.is_panel
        if not (beyond.outside.any() or identification.null.directions.size or is_panel):
            return fitted(estimate, rows)

        design = self.design(estimate.layout, rows, beyond)
        values = design @ estimate.coef + effects_and_offset(estimate, rows)
        if is_panel:
            unidentified = self._left_open_by_panel(rows, design, beyond.outside) & ~np.isnan(
                values
            )
            _warn_of_open_rows(unidentified & ~beyond.void)
        else:
            unidentified = self._left_open(design, beyond.outside)
        unidentified |= beyond.outside & ~identification.curve_null.is_estimable(design)
        return np.asarray(np.where(unidentified | beyond.void, np.nan, values))


def _warn_of_open_rows(unidentified: Mask) -> None:
    if count := int(unidentified.sum()):
        warn(
            f"The prediction is not identified for {counted(count, 'row')} of the new data, and "
            "is NaN. Such a row changes a regressor that the effects absorb, pairs levels that no "
            "rows connect, or lies where a curve is not identified. Leave those as they were."
        )


# The rows to predict


@dataclass(frozen=True)
class PredictionRequest:
    """The arguments of `PLVCResults.predict`. Data of None are the fit's rows."""

    data: Any
    extrapolate: Any
    which: str
    offset: Any
    exposure: Any

    def family(self, fit: Fit) -> Family:
        """Return the family whose mean is wanted: that of least squares leaves eta as it is."""
        which = check_option("which", self.which, ("mean", "linear"))
        return fit.family if which == "mean" else LEAST_SQUARES


def _extrapolation_of(fit: Fit, rows: Rows, extrapolate: Any) -> Extrapolation:
    """Apply the rules for extrapolation to some rows, and to any previous periods of theirs."""
    now = extrapolation(fit, fit.curves.values(), rows.z, len(rows), extrapolate, is_given=True)
    if rows.before is None:
        return now
    return now.joined(_extrapolation_of(fit, rows.before, extrapolate))


def _labelled(values: Floats, index: Any) -> Any:
    return (pd.Series if values.ndim == 1 else pd.DataFrame)(values, index=index, copy=True)


def by_label(sample: Sample, values: Source[Floats], width: int = 0) -> Any:
    """Label a value for each row in use: a pandas object, or a lazy Dask one."""
    labelled = values.map(_labelled, sample.labels())
    if not values.lazy:
        return only(labelled)
    empty = np.empty((0, width) if width else 0)
    return to_dask(labelled, _labelled(empty, sample.request.table.frame._meta.index))


def _with_offset_column(
    table: DataTable, label: str, given: Any, fitted_name: Hashable | None
) -> tuple[DataTable, Hashable | None]:
    """Find the new rows' "offset" or "exposure": as given, or in the model's column."""
    if given is None and fitted_name is None:
        return table, None
    if given is None and str(fitted_name).startswith(HIDDEN):
        raise PLVCError(
            f"The model was given its {label} as values, and the new data have none. Pass theirs "
            f"as {label}=, or {label}={NEUTRAL[label]} to predict without it, or name a column in "
            "the model."
        )
    if given is None and not has_column(table.frame, fitted_name):
        raise PLVCError(
            f"The model's {label}, {fitted_name!r}, is not a column of the new data. Add it, or "
            f"pass {label}={NEUTRAL[label]} to predict without it."
        )
    if given is None:
        return table, fitted_name
    if np.isscalar(given) and not isinstance(given, str):
        name = HIDDEN + label
        return replace(table, frame=table.frame.assign(**{name: given})), name
    return table.attach(label, given)


def _table_in_memory(fit: Fit) -> DataTable | None:
    """Return the fit's table if it is in memory: a term that looks at other rows may reuse it."""
    if fit.sample is None or fit.sample.request.table.lazy:
        return None
    return fit.sample.request.table


def _on_new_rows(
    fit: Fit, request: PredictionRequest, compute: Callable[[Rows, Any], Floats], width: int
) -> Any:
    """Compute for each row of some data, where an incomplete one gives NaN."""
    encoding = fit.encoding
    table = DataTable(as_frame(request.data))
    table, offset = _with_offset_column(table, "offset", request.offset, encoding.offset)
    table, exposure = _with_offset_column(table, "exposure", request.exposure, encoding.exposure)
    extrapolate = request.extrapolate
    extrapolation(fit, (), (), 0, extrapolate)  # checks the option, even if there are no rows

    fitted_table = None if table.lazy else _table_in_memory(fit)

    def of_partition(part: Any) -> Any:
        values = np.full((len(part), width) if width else len(part), np.nan)
        if len(part):
            rows, complete = encode_new(encoding, part, fitted_table)
            rows = replace(rows, offset=read_offset(part, offset, exposure, complete))
            values[complete] = compute(rows, extrapolate)
        return _labelled(values, part.index)

    if not table.lazy:
        return of_partition(table.frame)
    columns = partitioned_columns(encoding, table.frame)
    columns += [name for name in (offset, exposure) if name is not None]
    return to_dask(table.partitions(columns).map(of_partition), of_partition(table.frame._meta))


def _fitted_rows(fit: Fit, request: PredictionRequest) -> tuple[Sample, Source[Rows]]:
    """Return the fit's sample and its rows, with any other offset or exposure that is asked for."""
    sample = fit.rows("A prediction without new data")
    if request.offset is None and request.exposure is None:
        return sample, sample.problem.source

    table = sample.request.table
    names = {"offset": fit.encoding.offset, "exposure": fit.encoding.exposure}
    for label, given in (("offset", request.offset), ("exposure", request.exposure)):
        if isinstance(given, str) or np.ndim(given):
            used = None if table.lazy else only(sample.keep)
            table, names[label] = table.attach(label, given, used)
        elif given is not None:
            table, names[label] = _with_offset_column(table, label, given, None)

    def with_offset(rows: Rows, frame: Any, keep: Mask) -> Rows:
        return replace(rows, offset=read_offset(frame, names["offset"], names["exposure"], keep))

    frames = table.partitions(name for name in names.values() if name is not None)
    return sample, sample.problem.source.map(with_offset, frames, sample.keep)


def _check_not_doubled(fit: Fit, request: PredictionRequest) -> None:
    """Refuse an exposure alone if the model has only an offset, and the reverse.

    It may be meant in place of the model's, as its logarithm often is, or on top of it.
    """
    in_model = {"offset": fit.encoding.offset, "exposure": fit.encoding.exposure}
    given = {"offset": request.offset, "exposure": request.exposure}
    for new, old in (("exposure", "offset"), ("offset", "exposure")):
        is_added = given[new] is not None and in_model[new] is None
        if is_added and in_model[old] is not None and given[old] is None:
            raise PLVCError(
                f"The model has an {old}, so {new}= may be meant to replace it or to come on top. "
                f"Pass {old}={NEUTRAL[old]} as well to replace it, or its column or values to "
                "keep it."
            )


def _for_each_row(
    fit: Fit,
    request: PredictionRequest,
    compute: Callable[[Predictor, Rows, Extrapolation], Floats],
    width: int = 0,
    step: int = ROWS_AT_ONCE,
) -> Any:
    """Compute a labelled value, or `width` of them, for each row that is asked for."""
    check_arguments(fit.family, request.offset, request.exposure)
    _check_not_doubled(fit, request)
    predictor = Predictor.of(fit)

    def in_chunks(rows: Rows, extrapolate: Any = None) -> Floats:
        beyond = _extrapolation_of(predictor.fit, rows, extrapolate)
        pieces = []
        for top in range(0, max(len(rows), 1), step):
            chunk = slice(top, top + step)
            in_chunk = replace(beyond, outside=beyond.outside[chunk], void=beyond.void[chunk])
            pieces.append(compute(predictor, rows.take(chunk), in_chunk))
        return np.concatenate(pieces)

    if request.data is not None:
        return _on_new_rows(fit, request, in_chunks, width)
    sample, source = _fitted_rows(fit, request)
    return by_label(sample, source.map(in_chunks), width)


def predict(fit: Fit, request: PredictionRequest) -> Any:
    """Predict the mean, or the linear predictor."""
    family = request.family(fit)

    def of_new_rows(predictor: Predictor, rows: Rows, beyond: Extrapolation) -> Floats:
        return family.mean(predictor.linear(rows, beyond))

    def of_fitted_rows(predictor: Predictor, rows: Rows, beyond: Extrapolation) -> Floats:
        return family.mean(fitted(predictor.fit.estimate, rows))  # which are all identified

    return _for_each_row(fit, request, of_fitted_rows if request.data is None else of_new_rows)


# The variance of an observation's error, which widens the interval around its mean


def _given_weights(fit: Fit, frame: Any, count: int, weights: Any) -> Floats:
    """Read the weights that were passed, for the rows of a frame or else the fit's."""
    if np.ndim(weights) == 0 and not isinstance(weights, str):
        weights = np.full(count, weights)
    if frame is None:
        return read_weights(only(fit.rows("get_prediction()").column("weights", weights)))
    table, name = DataTable(frame).attach("weights", weights)
    return read_weights(get_column(table.frame, name))


def _model_weights(fit: Fit, frame: Any) -> Floats | None:
    """Return the rows' weights in the model's own column, if it has one and so have they."""
    if not fit.weighted or fit.sample is None:
        return None
    if frame is None:
        return only(fit.sample.problem.source).weights
    name = fit.sample.request.weights
    return read_weights(get_column(frame, name)) if has_column(frame, name) else None


def _modelled(fit: Fit, model: VarianceModel, frame: Any, weights: Floats) -> Floats:
    """Evaluate the variance model of `efficient`. An incomplete row gets NaN."""
    if frame is None and model.encoding is None:
        return model.at(only(fit.problem.source), weights)

    if frame is None:
        sample = fit.rows("get_prediction()")
        frame = sample.request.table.frame[only(sample.keep)]
    variances = np.full(len(frame), np.nan)
    if model.encoding is not None:
        needed = [name for f in model.encoding.factors.values() for name in f.expression.columns]
        if absent := [str(name) for name in needed if not has_column(frame, name)]:
            warn(
                f"The variance depends on {listing(absent)}, which these rows lack, so intervals "
                "for new observations are NaN. Add what is missing to the data."
            )
            return variances

    if len(frame):
        rows, complete = encode_new(model.encoding or fit.encoding, frame, _table_in_memory(fit))
        variances[complete] = model.at(rows, weights[complete])
    return variances


def _error_variance(fit: Fit, frame: pd.DataFrame | None, count: int, weights: Any) -> Any:
    """Return the error variance of `count` rows: those of a frame, or else the fit's.

    Rows whose weights are neither passed nor found count as having the mean weight.
    """
    given = None if weights is None else _given_weights(fit, frame, count, weights)
    efficiency = fit.efficiency
    model = efficiency.model if efficiency else None

    if efficiency and model is None:  # the variances were known, and weights are their inverses
        if given is None and frame is None:
            given = only(fit.problem.source).weights
        if given is None:
            return fit.mean_square_error
    elif given is None:
        given = _model_weights(fit, frame)
    elif model and not fit.weighted and len(np.unique(given)) > 1:
        raise PLVCError(
            "After efficient(), each row's variance comes from its model of the variance, and "
            "this fit has no weights of its own. Leave out weights."
        )

    with np.errstate(divide="ignore"):
        if model is not None:
            typical = np.full(count, model.mean_weight)
            return _modelled(fit, model, frame, typical if given is None else given)
        if given is None:
            return fit.mean_square_error
        return fit.estimate.ssr / fit.df_resid / given


# Standard errors and intervals


def _with_errors(fit: Fit, predictor: Predictor, rows: Rows, beyond: Extrapolation) -> Floats:
    """Return columns of the linear predictor, the centre of its interval, its error and its df.

    The last is NaN for the normal distribution. It may need the rows, which the predictor's fit
    lacks.
    """
    covariance = predictor.fit.inference.curves
    linear = predictor.linear(rows, beyond)
    contrasts = predictor.design(covariance.layout, rows, beyond)
    offset = 0.0 if rows.offset is None else rows.offset
    errors = errors_of(predictor.fit, covariance, contrasts, linear - offset)
    df = t_df(fit, contrasts)
    df = np.full(len(linear), np.nan) if df is None else df
    return np.column_stack([linear, errors.centre + offset, errors.std_err, df])


class Prediction(PredictionResults):  # type: ignore[misc]
    """statsmodels' `PredictionResults`."""

    def __init__(
        self, table: pd.DataFrame, var_resid: Any, df: Floats | None, df_resid: float = np.nan
    ):
        mean, self._centre, std_err = table.to_numpy().T
        self._df_resid = df_resid
        dist = "norm" if df is None else "t"
        super().__init__(mean, std_err**2, var_resid, df=df, dist=dist, row_labels=table.index)

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Floats:
        """Return intervals for the mean or, with `obs`, for a new observation."""
        std_err = self.se_obs if obs else self.se_mean
        df = self.df
        if obs and df is not None:
            # The mean's variance may rest on few rows, but the error's rests on them all.
            with np.errstate(invalid="ignore"):
                share = np.nan_to_num(self.se_mean**2 / std_err**2)
            df = 1 / (share / df + (1 - share) / self._df_resid)
        half = pointwise_critical(check_alpha(alpha), df) * std_err
        return np.column_stack([self._centre - half, self._centre + half])


class MeanPrediction(Prediction):
    """The mean of a binary or count response, whose interval is transformed from the link's."""

    def __init__(self, table: pd.DataFrame, family: Family, df: Floats | None):
        self._linear = Prediction(table, np.nan, df)
        self._family = family
        eta = self._linear.predicted_mean
        mean = family.mean(eta)
        std_err = family.slope(eta) * self._linear.se_mean
        super().__init__(
            pd.DataFrame(np.column_stack([mean, mean, std_err]), table.index), np.nan, df
        )

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Floats:
        """Return intervals for the mean."""
        if obs:
            raise PLVCError(
                "Quasi-likelihood gives the mean of a new response, but not its distribution. "
                "Leave out obs=True."
            )
        return self._family.mean(self._linear.conf_int(alpha=alpha))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the mean, its standard error and its interval, as statsmodels' GLM does."""
        lower, upper = self.conf_int(alpha=alpha).T
        columns = {
            "mean": self.predicted_mean,
            "mean_se": self.se_mean,
            "mean_ci_lower": lower,
            "mean_ci_upper": upper,
        }
        return pd.DataFrame(columns, index=self.row_labels)


def with_intervals(fit: Fit, request: PredictionRequest, weights: Any) -> Prediction:
    """Predict with standard errors for the mean, and after least squares for a new observation."""
    if fit.encoding.effects:
        raise PLVCError(
            "A prediction's standard error would need those of the absorbed effects, which are "
            "not estimated. Use predict(), or the intervals of curve() and coefficients()."
        )
    frame = None if request.data is None else as_frame(request.data)
    step = dense_step(fit.inference.curves.cov_root.shape[1])
    table = _for_each_row(fit, replace(request, data=frame), partial(_with_errors, fit), 4, step)
    if is_dask(table):
        raise PLVCError(
            "get_prediction() holds every row in memory, so it does not take Dask "
            "data. Pass a pandas frame, or use predict(), which is lazy."
        )

    df = table.iloc[:, -1].to_numpy() if fit.use_t else None
    table = table.iloc[:, :-1]
    if not fit.family.is_linear:
        if weights is not None:
            raise PLVCError("With a family, a mean's interval takes no weights. Leave them out.")
        return MeanPrediction(table, request.family(fit), df)

    return Prediction(table, _error_variance(fit, frame, len(table), weights), df, fit.df_inference)
