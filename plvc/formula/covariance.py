"""Read `cov_type` and `cov_kwds`, which may name columns of the data."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from plvc.exceptions import PLVCError, check_integer, check_keywords, check_option
from plvc.formula.partitions import is_dask
from plvc.formula.sample import Sample, with_clusters
from plvc.inference.covariance import COV_TYPES, CovSpec
from plvc.series.sandwich import Dependence
from plvc.series.source import only

KEYWORDS = {
    "cluster": ("groups", "use_correction", "df_correction"),
    "HAC": ("maxlags", "kernel", "weights_func", "use_correction", "df_correction"),
}


def _ways(groups: Any) -> list[Any]:
    """Split `groups` into its one or two clusterings."""
    if isinstance(groups, pd.DataFrame) or (is_dask(groups) and groups.ndim == 2):
        ways = [groups[name] for name in groups.columns]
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


def _lag_weights(keywords: Mapping[str, Any], nobs: int) -> tuple[float, ...]:
    lags = keywords.get("maxlags")
    lags = int(4 * (nobs / 100) ** (2 / 9)) if lags is None else lags
    lags = check_integer("maxlags", lags, 0, nobs - 1)
    kernel = keywords.get("kernel", keywords.get("weights_func", "bartlett"))
    if callable(kernel):
        return tuple(np.asarray(kernel(lags), dtype=float)[1:].tolist())
    slope = check_option("The HAC kernel", kernel, ("bartlett", "uniform")) == "bartlett"
    return tuple(1 - slope * lag / (lags + 1) for lag in range(1, lags + 1))


def read_covariance(sample: Sample, cov_type: Any, cov_kwds: Any) -> tuple[CovSpec, Sample]:
    """Return the estimator, and the sample with its cluster codes if it has any."""
    spelt = {name.lower(): name for name in COV_TYPES}
    kind = check_option("cov_type", spelt.get(str(cov_type).lower(), cov_type), COV_TYPES)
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
    table = sample.request.table
    if kind == "HAC":
        if table.lazy:
            raise PLVCError(
                "HAC errors need the rows in one ordered run, which Dask data do not "
                "give. Fit a pandas frame, or use cov_type='cluster' on periods."
            )
        lags = _lag_weights(keywords, sample.problem.nobs)
        return CovSpec(kind, Dependence(lags=lags), corrected), sample
    names = []
    for k, way in enumerate(_ways(keywords.get("groups"))):
        used = None if table.lazy else only(sample.keep)
        table, name = table.attach("groups", way, used, slot=f"groups{k}")
        names.append(name)
    adjust = keywords.get("df_correction") is not False
    spec = CovSpec(kind, Dependence(ways=len(names)), corrected, adjust)
    return spec, with_clusters(sample, table, tuple(names))
