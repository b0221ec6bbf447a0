"""Read the arguments of a fit that depend on the data: its covariance, and a bandwidth."""

import datetime
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from plvc.contract import Dependence
from plvc.data.columns import as_frame
from plvc.data.partitions import is_dask
from plvc.data.sample import Sample, with_clusters
from plvc.design.source import only
from plvc.estimators.kernel import Kernel
from plvc.exceptions import PLVCError, check_integer, check_keywords, check_option, warn
from plvc.formula.times import time_scale
from plvc.inference.covariance import COV_TYPES, CovSpec
from plvc.smoothing.local import KERNELS, Window
from plvc.smoothing.profile import shared_indexes

KEYWORDS = {
    "cluster": ("groups", "use_correction", "df_correction"),
    "HAC": ("maxlags", "kernel", "weights_func", "use_correction", "df_correction"),
}


def _ways(groups: Any) -> list[Any]:
    """Split `groups` into its one or two clusterings."""
    if isinstance(groups, pd.DataFrame) or (is_dask(groups) and groups.ndim == 2):
        ways = [groups[name] for name in groups.columns]
    elif hasattr(groups, "schema"):  # polars and Arrow: their columns go by position
        ways = [column.array for _, column in as_frame(groups).items()]
    elif isinstance(groups, np.ndarray) and groups.ndim == 2:
        ways = list(groups.T)
    elif isinstance(groups, list | tuple) and len(groups) <= 3:
        ways = list(groups)
    else:
        ways = [groups]
    if groups is None or not 1 <= len(ways) <= 2:
        raise PLVCError(
            "cov_type='cluster' needs one or two sets of labels; got "
            f"{0 if groups is None else len(ways)}. Write cov_kwds={{'groups': 'firm'}}, "
            "or {'groups': ['firm', 'year']}."
        )
    return ways


def _lag_weights(keywords: Mapping[str, Any], nobs: int) -> list[float]:
    """Return the weights of lags 0, 1, ..."""
    lags = keywords.get("maxlags")
    lags = int(4 * (nobs / 100) ** (2 / 9)) if lags is None else lags  # statsmodels' rule
    lags = check_integer("maxlags", lags, 0, nobs - 1)
    kernel = keywords.get("kernel", keywords.get("weights_func", "bartlett"))
    if not callable(kernel):
        slope = check_option("The HAC kernel", kernel, ("bartlett", "uniform")) == "bartlett"
        return [1 - slope * lag / (lags + 1) for lag in range(lags + 1)]
    weights = np.asarray(kernel(lags), dtype=float)
    if (
        weights.ndim != 1
        or len(weights) <= lags
        or not np.isfinite(weights).all()
        or weights[0] <= 0
    ):
        raise PLVCError(
            f"The HAC kernel must give a finite weight for each lag from 0 to {lags}, the first "
            f"of them positive; got {weights}. Correct it, or use kernel='bartlett'."
        )
    return list(weights[: lags + 1].tolist())


def _check_order(sample: Sample) -> None:
    """Warn if the data have dates, and none of them is in order."""
    frame, keep = sample.request.table.frame, only(sample.keep)
    times = {
        index.name: z
        for index, z in zip(sample.encoding.indexes, only(sample.problem.source).z, strict=True)
        if index.time
    }
    levels = map(frame.index.get_level_values, range(frame.index.nlevels))
    for name, values in [*((one.name or "the index", one) for one in levels), *frame.items()]:
        if scale := time_scale(values):
            times[name] = scale.to_days(values[keep])
    steps = {name: np.diff(days[~np.isnan(days)]) for name, days in times.items()}
    steps = {name: own for name, own in steps.items() if own.any()}
    if steps and not any((own >= 0).all() or (own <= 0).all() for own in steps.values()):
        warn(
            f"HAC errors take the rows as they come, but the dates in {next(iter(steps))} are "
            "not in order. Sort the data by date, or for a panel use cov_type='cluster'."
        )


def covariance_name(cov_type: Any) -> str:
    """Return a covariance's name as statsmodels spells it, from any case."""
    spelt = {name.lower(): name for name in COV_TYPES}
    return check_option("cov_type", spelt.get(str(cov_type).lower(), cov_type), COV_TYPES)


def read_covariance(sample: Sample, cov_type: Any, cov_kwds: Any) -> tuple[CovSpec, Sample]:
    """Return the estimator, and the sample with its cluster codes if it has any."""
    kind = covariance_name(cov_type)
    keywords = {} if cov_kwds is None else cov_kwds
    if not isinstance(keywords, Mapping):
        raise PLVCError(
            f"cov_kwds must be a dict; got {type(keywords).__name__}. Write, for "
            "example, cov_kwds={'groups': 'firm'}."
        )
    if kind not in KEYWORDS:
        if keywords:
            raise PLVCError(
                f"cov_type={kind!r} takes no cov_kwds; got {list(keywords)}. Use "
                "cov_type='cluster' with groups, or cov_type='HAC' with maxlags."
            )
        return CovSpec(kind), sample
    check_keywords(f"cov_kwds for {kind!r}", keywords, KEYWORDS[kind])
    corrected = bool(keywords.get("use_correction", kind == "cluster"))
    if kind == "HAC":
        if sample.request.table.lazy:
            raise PLVCError(
                "HAC errors need the rows in one ordered run, which Dask data do not "
                "give. Fit a pandas frame, or use cov_type='cluster' on periods."
            )
        _check_order(sample)
        first, *rest = _lag_weights(keywords, sample.problem.nobs)
        lags = tuple(weight / first for weight in rest)
        return CovSpec(kind, Dependence(lags=lags), corrected, lag_zero=first), sample
    ways, adjust = _ways(keywords.get("groups")), keywords.get("df_correction") is not False
    return CovSpec(kind, Dependence(len(ways)), corrected, adjust), with_clusters(sample, ways)


def _width(value: Any, time: bool) -> float:
    if isinstance(value, np.timedelta64 | datetime.timedelta):
        return float(pd.Timedelta(value) / pd.Timedelta(days=1)) if time else np.nan
    return float(value)


def read_kernel(sample: Sample, bandwidth: Any, kernel: Any, degree: Any) -> Kernel:
    """Check the options of the kernel estimator."""
    kernel, degree = check_option("kernel", kernel, KERNELS), check_integer("degree", degree, 0, 1)
    times = [bool(sample.encoding.indexes[k].time) for k in shared_indexes(sample.problem)]
    if isinstance(bandwidth, str) and bandwidth == "cv":
        return Kernel(Window(kernel, (), degree))
    listed = list(bandwidth) if np.ndim(bandwidth) == 1 else [bandwidth] * len(times)
    with suppress(TypeError, ValueError):
        widths = tuple(_width(*pair) for pair in zip(listed, times, strict=True))
        if all(0 < h < np.inf for h in widths):
            return Kernel(Window(kernel, widths, degree))
    raise PLVCError(
        f"bandwidth must be 'cv', a positive number, or one for each of the {len(times)} "
        f"indexes; got {bandwidth!r}. Give it in the units of the index."
    )
