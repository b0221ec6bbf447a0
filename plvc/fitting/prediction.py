"""Predictions and their standard errors, for a fit's own rows or new ones."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from plvc._typing import Floats
from plvc.fitting.contrasts import Reach, design_rows, reach
from plvc.fitting.record import Fit, Live
from plvc.formula.encoding import encode_new, needed_columns
from plvc.formula.partitions import from_dask, is_dask, to_dask
from plvc.formula.table import as_frame
from plvc.series.blocks import evaluate
from plvc.series.residuals import dense_step
from plvc.series.source import Rows, Source, only

Measure = Callable[[Fit, Rows, Reach], Floats]


def means(fit: Fit, rows: Rows, found: Reach) -> Floats:
    """Return w'gamma + x'beta(z), and NaN where that is not identified."""
    surface = fit.surface
    if not (found.outside.any() or surface.null.directions.size):
        return evaluate(surface.layout, rows, surface.coef)
    design = design_rows(surface.layout, rows, found.linear)
    # Beyond the range, a dropped term such as z no longer equals its spline.
    hidden = np.where(found.outside, surface.curve_null.hides(design), surface.null.hides(design))
    return np.where(hidden | found.void, np.nan, design @ surface.coef)


def with_errors(fit: Fit, rows: Rows, found: Reach) -> Floats:
    """Return columns of the mean, the centre of its interval, and its standard error."""
    law, mean = fit.inference.curves, means(fit, rows, found)
    design = design_rows(law.layout, rows, found.linear)
    hidden = np.isnan(mean) | law.null.hides(design)
    others = np.column_stack([design @ law.coef, law.std_err(design)])
    return np.column_stack([mean, np.where(hidden[:, None], np.nan, others)])


def _measured(fit: Fit, rows: Rows, measure: Measure, extrapolate: Any) -> Floats:
    whole = reach(fit, fit.encoding.curves.values(), rows.z, len(rows), extrapolate)
    step = 2**16 if measure is means else dense_step(fit.inference.curves.loadings.shape[1])
    runs = [slice(top, top + step) for top in range(0, max(len(rows), 1), step)]
    return np.concatenate(
        [
            measure(fit, rows.take(run), Reach(whole.outside[run], whole.void[run], whole.linear))
            for run in runs
        ]
    )


def _labelled(values: Floats, index: Any, name: str | None = None) -> Any:
    if values.ndim == 1:
        return pd.Series(values, index=index, name=name)
    return pd.DataFrame(values, index=index)


def by_label(live: Live, values: Source[Floats], name: str | None = None, width: int = 0) -> Any:
    """Label a value for each row in use: a pandas object, or a lazy Dask one."""
    labelled = values.map(
        lambda own, index: _labelled(own.copy(), index, name), live.sample.labels()
    )
    if not values.lazy:
        return only(labelled)
    empty = np.empty((0, width) if width else 0)
    return to_dask(labelled, _labelled(empty, live.sample.request.table.frame._meta.index, name))


def for_sample(fit: Fit, live: Live, measure: Measure) -> Any:
    """Measure the fit's own rows."""
    fit = fit.detached()
    values = live.problem.source.map(lambda rows: _measured(fit, rows, measure, None))
    return by_label(live, values, width=0 if measure is means else 3)


def for_data(fit: Fit, data: Any, measure: Measure, extrapolate: Any) -> Any:
    """Measure new rows; incomplete ones give NaN."""
    frame, shape = as_frame(data), () if measure is means else (3,)
    columns = needed_columns(fit.encoding, frame)
    reach(fit, (), (), 0, extrapolate)

    def measured(part: Any) -> Any:
        values = np.full((len(part), *shape), np.nan)
        if len(part):
            rows, keep = encode_new(fit.encoding, part)
            values[keep] = _measured(fit, rows, measure, extrapolate)
        return _labelled(values, part.index)

    if not is_dask(frame):
        return measured(frame)
    fit = fit.detached()
    parts = from_dask(frame[list(dict.fromkeys(columns))])
    return to_dask(parts.map(measured), measured(frame._meta))
