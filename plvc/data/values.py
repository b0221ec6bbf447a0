"""Evaluate a factor's code on a frame: its numbers, categories or times, and its gaps."""

import ast
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from plvc._typing import Ints, Mask
from plvc.data.columns import as_column, floats, get_column, is_numeric, tidy
from plvc.exceptions import PLVCError, counted
from plvc.formula.encoding import Kind
from plvc.formula.expressions import Expression, is_transform, traced
from plvc.formula.parse import label_key
from plvc.formula.scope import FALLBACK, Unavailable
from plvc.formula.times import time_scale


@dataclass(frozen=True)
class Value:
    """An evaluated factor: n x k numbers or days, or positions in its kind's labels."""

    kind: Kind
    data: Any
    missing: Mask

    def take(self, rows: Ints) -> "Value":
        return Value(self.kind, self.data[rows], self.missing[rows])

    @property
    def numbers(self) -> Any:
        """Return a numeric, time or boolean value as n x k floats."""
        if self.kind.name != "bool":
            return self.data
        return np.array([*self.kind.labels, np.nan], dtype=float)[self.data][:, None]

    def differs(self, other: "Value") -> Mask:
        """Mark the rows in which two values are not the same, rounding aside."""
        if self.data.shape != other.data.shape:
            return np.ones(len(self.missing), dtype=bool)
        if self.data.ndim == 2:
            with np.errstate(invalid="ignore"):
                apart = ~np.isclose(self.data, other.data, 1e-12, 0, True).all(axis=1)
        else:
            own, theirs = (pd.Series([*v.kind.labels, None], dtype=object) for v in (self, other))
            apart = own.to_numpy()[self.data] != theirs.to_numpy()[other.data]
        return np.asarray(
            np.where(self.missing | other.missing, self.missing != other.missing, apart)
        )


def infinite_error(code: str, count: int) -> PLVCError:
    """Return the error for an expression with infinite values."""
    return PLVCError(
        f"{code} is infinite in {counted(count, 'row')}, as a logarithm is at "
        "zero. Drop those rows, set them to NaN, or use a transform such as np.log1p."
    )


def _in_order(code: str, result: Any, index: Any) -> Any:
    """Put a labelled result that has the frame's rows, in another order, back in order."""
    if not isinstance(result, pd.Series | pd.DataFrame) or result.index.equals(index):
        return result
    labels = result.index
    if isinstance(labels, pd.RangeIndex) and labels.step > 0:  # labels that nobody chose
        return result
    if (keys := labels.nlevels - index.nlevels) > 0:  # as groupby() puts in front
        labels = labels.droplevel(list(range(keys)))
    if labels.equals(index) or labels.nlevels != index.nlevels or not index.isin(labels).all():
        return result
    if not labels.is_unique:
        raise PLVCError(
            f"{code} gives the rows in another order, and the data's index repeats labels, "
            "so they cannot be aligned. Call reset_index() on the data."
        )
    return result.iloc[labels.get_indexer(index)]


def classify(code: str, result: Any, index: Any) -> Value:
    """Check that an expression gave a value for each row, and find its kind."""
    box = result if type(result).__name__ == "_CategoricalBox" else None
    data = _in_order(code, result if box is None else box.data, index)
    if np.shape(data)[:1] != (len(index),) or np.ndim(data) > (2 if box is None else 1):
        raise PLVCError(
            f"{code} must give a value for each of the {len(index)} rows, but it gave "
            f"{type(data).__name__} of shape {np.shape(data)}. Use a column of the data."
        )
    if np.ndim(data) == 2:
        matrix = np.asarray(data, dtype=float)
        return Value(Kind("numeric", matrix.shape[1]), matrix, np.isnan(matrix).any(axis=1))
    column = tidy(data if isinstance(data, pd.Series) else as_column(data))
    ordered = isinstance(column.dtype, pd.CategoricalDtype)
    if code.startswith(label_key("")):
        codes, labels = pd.factorize(column)
        return Value(Kind("labels", labels=pd.Index(labels)), codes, codes < 0)
    if box is None and (time := time_scale(column)):
        days = time.to_days(column)
        return Value(Kind("time", time=time), days[:, None], np.isnan(days))
    if box is None and is_numeric(column):
        numbers = floats(column)
        return Value(Kind("numeric"), numbers[:, None], np.isnan(numbers))
    if column.dtype.kind == "c":
        raise PLVCError(f"{code} is complex. Use its real part, np.real({code}).")
    name = "declared" if box is not None else "category" if ordered else "text"
    codes, labels = (column.cat.codes, column.cat.categories) if ordered else pd.factorize(column)
    levels = getattr(box, "levels", None)
    kind = Kind(
        "bool" if column.dtype.kind == "b" else name,
        labels=tuple(labels.tolist()),
        ordered=ordered,
        levels=None if levels is None else tuple(levels),
        contrast=getattr(box, "contrast", None),
    )
    return Value(kind, np.asarray(codes), np.asarray(codes) < 0)


def _operand(column: Any, whole: bool) -> Any:
    """Widen a column for arithmetic; `whole` leaves integers as integers."""
    kind = column.dtype.kind
    if kind == "b" and not column.hasnans:
        return column.astype(bool)
    if kind in "iub" and whole:
        name = "boolean" if kind == "b" else "UInt64" if _is_long(column, 2**63) else "Int64"
        return column.astype(name if column.hasnans else name.lower())
    return pd.Series(floats(column), index=column.index) if kind in "iufb" else column


def _is_long(column: Any, size: int = 2**53) -> bool:
    """Say whether a column holds integers that a float would round."""
    if column.dtype.kind not in "iu" or not column.count():
        return False
    return max(int(column.max()), -int(column.min())) >= size


def run(
    expression: Expression,
    source: str,
    frame: Any,
    names: Mapping[str, Any],
    finish: Callable[[Any], Any] = lambda result: result,
) -> Any:
    """Evaluate `source`, the whole expression or a piece of it, on a frame.

    Floats cannot overflow, but labels, bit masks and long identifiers need integers.
    """
    columns = [get_column(frame, name) for name in expression.columns]
    if source == "_c0":
        return finish(columns[0])
    code, failure = compile(source, "<formula>", "eval"), None
    for lost in map(names.get, code.co_names):
        if isinstance(lost, Unavailable):
            raise PLVCError(lost.reason)

    def attempt(whole: bool) -> Any:
        operands = {f"_c{k}": _operand(column, whole) for k, column in enumerate(columns)}
        with np.errstate(all="ignore"):
            return finish(eval(code, {**FALLBACK, **names, **operands}))

    long, found = any(map(_is_long, columns)), []
    first = source.startswith("C(") or any(c.dtype.kind == "b" and c.hasnans for c in columns)
    for whole in (first, not first):
        try:
            found.append(value := attempt(whole))
        except PLVCError:
            raise
        except Exception as error:
            failure = error
            continue
        if whole or not isinstance(value, Value) or not any(c.dtype.kind in "iu" for c in columns):
            break
        if value.kind.name == "numeric" and not (long and (np.abs(value.data) < 2.0**63).all()):
            break
        if value.kind.name in ("bool", "time") and not long:
            break
    if found:
        return found[-1]
    hint = "Correct the expression, or compute it as a column first."
    for name, column in zip(expression.columns, columns, strict=True):
        if column.dtype.kind in "OU" and (shown := column.dropna()).size:
            odd = shown[pd.to_numeric(shown.astype(str), errors="coerce").isna().to_numpy()]
            hint = (
                f"The column {name!r} is not numeric: it holds "
                f"{(odd if odd.size else shown).iloc[0]!r}. Convert it with pd.to_numeric()."
            )
    raise PLVCError(
        f"Cannot evaluate {expression.code}: {type(failure).__name__}: {failure}. {hint}"
    ) from failure


def as_series(value: Any, count: int) -> Any:
    """Return a step's value as a Series, or None unless it has one entry for each row."""
    vector = isinstance(value, pd.Series | np.ndarray | pd.Categorical) and value.shape == (count,)
    return pd.Series(value).reset_index(drop=True) if vector else None


def missing_inputs(expression: Expression, frame: Any) -> Mask:
    """Mark the rows that lack a column whose gaps the expression does not deal with."""
    missing = np.zeros(len(frame), dtype=bool)
    for name in expression.columns:
        if name not in expression.fills:
            missing |= get_column(frame, name).isna().to_numpy()
    return missing


def _evaluate_doubting(expression: Expression, frame: Any, names: Mapping[str, Any]) -> Value:
    """Evaluate code in which a test of a missing value, such as NaN > 0, gives False.

    Such a row is missing too. Where rows see each other, so is any that the answer sways.
    """
    (source, steps), count = traced(expression), len(frame)
    gaps: dict[int, Any] = {}
    doubted = np.zeros(count, dtype=bool)

    def outcome(answer: bool | None) -> Value:
        def step(k: int, value: Any) -> Any:
            if (own := as_series(value, count)) is None:
                gaps.pop(k, None)
                return value
            gaps[k] = own.isna().to_numpy()
            hidden = np.any([~gaps[k] & gaps[j] for j in steps[k].operands if j in gaps], axis=0)
            if own.dtype.kind != "b" or not hidden.any():
                return value
            np.logical_or(doubted, hidden, out=doubted)
            return value if answer is None else (value | hidden) if answer else (value & ~hidden)

        finish = lambda result: classify(expression.code, result, frame.index)  # noqa: E731
        found: Value = run(expression, source, frame, {**names, "_step": step}, finish)
        return found

    value = outcome(None)
    if doubted.any() and expression.reads != "own row":
        doubted = outcome(True).differs(outcome(False))
    return replace(value, missing=value.missing | doubted)


def evaluate(expression: Expression, frame: Any, names: Mapping[str, Any]) -> Value:
    """Evaluate a whole factor."""

    def finish(result: Any) -> Value:
        return classify(expression.code, result, frame.index)

    try:
        if expression.compares:
            value = _evaluate_doubting(expression, frame, names)
        else:
            value = run(expression, expression.source, frame, names, finish)
    except TypeError as error:
        raise PLVCError(
            f"{expression.code} holds values that are neither numbers nor labels "
            f"({error}). Convert the column to numbers or text."
        ) from error
    if expression.source == "_c0":
        return value
    return replace(value, missing=value.missing | missing_inputs(expression, frame))


def missing_before_learning(expression: Expression, frame: Any, names: Mapping[str, Any]) -> Mask:
    """Mark the rows that the innermost transforms cannot use."""
    missing = missing_inputs(expression, frame)
    for _, call in expression.calls:
        if not any(map(is_transform, ast.walk(ast.parse(call)))):
            numbers = run(expression, call, frame, names, lambda found: found.numbers(len(frame)))
            missing |= np.isnan(numbers).any(axis=1)
    return missing
