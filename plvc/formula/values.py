"""What an expression evaluates to: numbers, categories or times."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from plvc._typing import Mask
from plvc.exceptions import PLVCError
from plvc.formula.table import floats, tidy
from plvc.formula.times import TimeScale, time_scale


@dataclass(frozen=True)
class Value:
    """An evaluated factor.

    `data` is n x k for numbers and times. For categories it holds positions in
    `labels`, which are in a meaningful order if `ordered`. A "bool" is a category
    that also counts as a number; "text" is one that nobody declared.
    """

    kind: str
    data: Any
    missing: Mask
    labels: tuple[Any, ...] = ()
    ordered: bool = False
    levels: tuple[Any, ...] | None = None  # as given to C()
    contrast: Any = None
    time: TimeScale | None = None


def _categories(column: Any, kind: str, box: Any = None) -> Value:
    ordered = isinstance(column.dtype, pd.CategoricalDtype)
    if ordered:
        codes, labels = column.cat.codes.to_numpy(), column.cat.categories
    else:
        codes, labels = pd.factorize(column)
    levels = getattr(box, "levels", None)
    return Value(
        kind,
        codes,
        codes < 0,
        tuple(labels.tolist()),
        ordered,
        None if levels is None else tuple(levels),
        getattr(box, "contrast", None),
    )


def classify(code: str, result: Any, count: int) -> Value:
    """Check that an expression gave a value for each row, and find its kind."""
    box = result if hasattr(result, "contrast") and not hasattr(result, "dtype") else None
    if isinstance(result, pd.DataFrame):
        box = None
    data = result if box is None else box.data
    if np.shape(data)[:1] != (count,) or np.ndim(data) > (2 if box is None else 1):
        raise PLVCError(
            f"{code} must give a value for each of the {count} rows, but it gave "
            f"{type(data).__name__} of shape {np.shape(data)}. Use a column of the data."
        )
    if np.ndim(data) == 2:
        matrix = np.asarray(data, dtype=float)
        return Value("numeric", matrix, np.isnan(matrix).any(axis=1))
    column = tidy(data if isinstance(data, pd.Series) else pd.Series(data))
    if column.dtype.kind == "b":
        return _categories(column, "bool", box)
    if box is not None or isinstance(column.dtype, pd.CategoricalDtype):
        return _categories(column, "declared" if box is not None else "category", box)
    if time := time_scale(column):
        days = time.to_days(column)
        return Value("time", days[:, None], np.isnan(days), time=time)
    if column.dtype.kind in "iuf":
        numbers = floats(column)
        return Value("numeric", numbers[:, None], np.isnan(numbers))
    if column.dtype.kind == "c":
        raise PLVCError(f"{code} is complex. Use its real part, np.real({code}).")
    return _categories(column, "text")


def as_numbers(value: Value) -> Any:
    """Return a numeric, time or boolean value as n x k floats."""
    if value.kind != "bool":
        return value.data
    return np.array([*value.labels, np.nan], dtype=float)[value.data][:, None]
