"""Records to and from plain state: dicts, lists, tuples, numbers, text and bytes.

Anything else becomes a dict whose "@" entry is a tag. The tags and field names
are the saved format. To change one, raise FORMAT and convert older state in
`unpack`; a new field with a default needs neither.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from plvc.exceptions import PLVCError
from plvc.fitting import contrasts, overview, record
from plvc.formula import (
    encoding,
    expressions,
    options,
    parse,
    sample,
    scope,
    table,
    times,
    transforms,
)
from plvc.inference import covariance, variance
from plvc.kernel import bandwidth, local
from plvc.series import basis, estimate, lstsq, penalised, problem, sandwich, selection, source
from plvc.storage import frames

FORMAT = 1

RECORDS: dict[str, type] = {
    "attempt": bandwidth.Attempt,
    "coefficient": encoding.Coefficient,
    "combination": contrasts.Combination,
    "covariance": covariance.CovSpec,
    "dependence": sandwich.Dependence,
    "effect": variance.Effect,
    "efficiency": record.Efficiency,
    "encoding": encoding.Encoding,
    "estimate": estimate.Estimate,
    "expression": expressions.Expression,
    "factor": encoding.Factor,
    "fit": record.Fit,
    "fitted": penalised.Fitted,
    "formula": parse.Formula,
    "in memory": source.InMemory,
    "index": encoding.Index,
    "inference": record.Inference,
    "kernel choice": record.KernelChoice,
    "knob": selection.Knob,
    "layout": basis.Layout,
    "learned": transforms.Learned,
    "levels": basis.Levels,
    "null space": lstsq.NullSpace,
    "options": options.Options,
    "overview": overview.Overview,
    "part": basis.Part,
    "power": basis.Power,
    "problem": problem.Problem,
    "request": sample.Request,
    "rows": source.Rows,
    "sample": sample.Sample,
    "sampling": covariance.Sampling,
    "scope": scope.Scope,
    "selection": selection.Selection,
    "series choice": record.SeriesChoice,
    "smoothness": problem.Smoothness,
    "solution": lstsq.Solution,
    "spline": basis.Spline,
    "stored": scope.Stored,
    "surface": record.Surface,
    "table": table.Table,
    "term": problem.Term,
    "time scale": times.TimeScale,
    "trial": selection.Trial,
    "varying": parse.Varying,
    "window": local.Window,
}
_TAGS = {kind: tag for tag, kind in RECORDS.items()}
_PLAIN = (type(None), bool, int, float, str, bytes)

_READERS: dict[str, Callable[..., Any]] = {
    "dict": lambda items: dict(items),
    "array": lambda dtype, shape, data: np.frombuffer(data, dtype).reshape(shape).copy(),
    "frame": lambda state: frames.to_frame(state),
    "labels": lambda state: frames.to_index(state),
    "label": lambda state: frames.to_values(state).iloc[0],
    "interval": pd.Interval,
    "object": lambda value: value.open("label") if value.payload else None,
}


def _describe(value: Any) -> tuple[str, dict[str, Any]]:
    """Return the tag and fields of anything but a plain value, list or tuple."""
    if isinstance(value, scope.Scope):
        return "scope", {"values": {k: scope.store(k, v) for k, v in value.values.items()}}
    if type(value) in _TAGS:
        saved = (f.name for f in dataclasses.fields(value) if f.metadata.get("saved", True))
        return _TAGS[type(value)], {name: getattr(value, name) for name in saved}
    if isinstance(value, dict):
        return "dict", {"items": list(value.items())}
    if isinstance(value, np.ndarray) and value.dtype.kind != "O":
        return "array", {"dtype": value.dtype.str, "shape": value.shape, "data": value.tobytes()}
    if isinstance(value, pd.DataFrame):
        return "frame", {"state": frames.from_frame(value)}
    if isinstance(value, pd.Index):
        return "labels", {"state": frames.from_index(value)}
    if isinstance(value, pd.Timestamp | pd.Timedelta | pd.Period):
        return "label", {"state": frames.from_values(pd.Series([value]))}
    if isinstance(value, pd.Interval):
        return "interval", {"left": value.left, "right": value.right, "closed": value.closed}
    return "object", {"value": scope.store("label", value)}


def _to_plain(value: Any, memo: dict[int, tuple[Any, Any]]) -> Any:
    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        return value.item()
    if type(value) in _PLAIN:
        return value
    # Shared objects stay shared, so that pickle writes them once.
    if id(value) not in memo:
        if isinstance(value, list | tuple):
            items = [_to_plain(item, memo) for item in value]
            plain: Any = items if isinstance(value, list) else tuple(items)
        else:
            tag, fields = _describe(value)
            plain = {"@": tag, **{name: _to_plain(one, memo) for name, one in fields.items()}}
        memo[id(value)] = value, plain
    return memo[id(value)][1]


def _from_plain(plain: Any, memo: dict[int, Any]) -> Any:
    if type(plain) in _PLAIN:
        return plain
    if id(plain) not in memo:
        if isinstance(plain, dict):
            fields = {name: _from_plain(one, memo) for name, one in plain.items() if name != "@"}
            memo[id(plain)] = (RECORDS.get(plain["@"]) or _READERS[plain["@"]])(**fields)
        else:
            memo[id(plain)] = type(plain)(_from_plain(item, memo) for item in plain)
    return memo[id(plain)]


def pack(**contents: Any) -> dict[str, Any]:
    """Return records as plain state with a format version."""
    return {"format_version": FORMAT, "contents": _to_plain(contents, {})}


def unpack(state: dict[str, Any]) -> dict[str, Any]:
    """Return the records in a state that this or an earlier release packed."""
    if (version := state.get("format_version")) != FORMAT:
        raise PLVCError(
            f"This object was saved in format {version}, and this plvc reads formats up "
            f"to {FORMAT}. Upgrade plvc to open it."
        )
    return dict(_from_plain(state["contents"], {}))
