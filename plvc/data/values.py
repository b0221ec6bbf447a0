"""Evaluate a factor's code on a frame, and turn the values into columns of y, x and z.

Neither int64 nor float64 can stand for a column of integers in all code. As int64, x**4 overflows
without a word. As floats, long identifiers merge, 1001 becomes the text "1001.0", and bit masks
fail. So such code runs on both, and the results are compared.
"""

import ast
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from plvc._typing import Floats, Ints, Mask
from plvc.data.columns import (
    floats,
    get_column,
    have_digits,
    is_numeric,
    rows_lacking,
    text_error,
    tidy,
)
from plvc.data.table import as_column
from plvc.design.levels import present_levels
from plvc.design.rows import Rows
from plvc.exceptions import PLVCError, counted
from plvc.formula.encoding import Encoding, Kind, label_key, level_codes, time_scale
from plvc.formula.expressions import (
    FALLBACK,
    Expression,
    Unavailable,
    is_arithmetic,
    is_transform,
    traced,
)
from plvc.formula.transforms import Arguments

EXACT_IN_FLOATS = 2**53
ROUNDING = 1e-9  # relative; an overflow changes the leading digit
_Declared = type(FALLBACK["C"](()))  # what C() returns: the data, with levels and a contrast

# Code to run. It is given the function by which to convert its integer columns.
Code = Callable[[Callable[[Any], Any]], Any]


@dataclass(frozen=True)
class Value:
    """An evaluated factor: n x k numbers or days, or positions in its kind's labels."""

    kind: Kind
    data: Any
    missing: Mask

    def take(self, rows: Ints) -> "Value":
        return Value(kind=self.kind, data=self.data[rows], missing=self.missing[rows])

    @property
    def numbers(self) -> Any:
        """Return a numeric, time or boolean value as n x k floats."""
        if self.kind.name != "bool":
            return self.data
        return np.array([*self.kind.labels, np.nan], dtype=float)[self.data][:, None]

    def row_labels(self) -> Any:
        """Return each row's label of a categorical value, as an array of objects."""
        return pd.Series([*self.kind.labels, None], dtype=object).to_numpy()[self.data]

    def differs(self, other: "Value", atol: float = 0.0) -> Mask:
        """Mark the rows in which two values are not the same, rounding aside."""
        if self.data.shape != other.data.shape:
            return np.ones(len(self.missing), dtype=bool)
        if self.data.ndim == 2:
            with np.errstate(invalid="ignore"):
                close = np.isclose(self.data, other.data, rtol=1e-12, atol=atol, equal_nan=True)
            apart = ~close.all(axis=1)
        else:
            apart = self.row_labels() != other.row_labels()
        either_missing = self.missing | other.missing
        return np.asarray(np.where(either_missing, self.missing != other.missing, apart))


Values = Mapping[str, Value]  # a partition's factors, by their code


def written(expression: Expression) -> str:
    """Return a factor's code as the user wrote it."""
    return expression.code.removeprefix(label_key(""))


def infinite_error(code: str, count: int) -> PLVCError:
    """Return the error for an expression with infinite values."""
    return PLVCError(
        f"{code} is infinite in {counted(count, 'row')}, as a logarithm is at "
        "zero. Drop those rows, set them to NaN, or use a transform such as np.log1p."
    )


def check_operand(expression: Expression, name: Hashable, column: Any) -> None:
    """Refuse a column that some code takes for numbers or dates, if it holds them as text."""
    if column.dtype.kind == "O" and not is_numeric(column):
        labels = column.dropna().unique()
        if have_digits(labels):
            raise text_error(name, labels, f"As text, they do not suit {written(expression)}.")


def _reaches(column: Any, size: int) -> bool:
    return bool(column.count()) and max(int(column.max()), -int(column.min())) >= size


def _is_long(column: Any) -> bool:
    """Say whether a column of integers holds some that a float would round."""
    return _reaches(column, EXACT_IN_FLOATS)


def _as_floats(column: Any) -> Any:
    """Widen numbers or truth values to float64, with NaN for what is missing."""
    return pd.Series(floats(column), index=column.index)


def _in_64_bits(column: Any) -> Any:
    nullable = "UInt64" if column.dtype.kind == "u" and _reaches(column, 2**63) else "Int64"
    return column.astype(nullable if column.hasnans else nullable.lower())


def _in_32_bits(column: Any) -> Any:
    """Narrow the integers that fit. The others keep their digits."""
    if _reaches(column, 2**31):
        return _unlimited(column)
    return column.astype("Int32" if column.hasnans else "int32")


def _unlimited(column: Any) -> Any:
    """Return Python's integers, which never overflow."""
    return column.astype(object)


def _entries(result: Any, complete: Mask) -> list[Any]:
    """Return all that a result holds, as Series, without the rows that lack an integer."""
    if isinstance(result, Arguments):
        return [part for data in result.data(len(complete)) for part in _entries(data, complete)]
    if isinstance(result, _Declared):
        return _entries(result.data, complete)
    is_array = hasattr(type(result), "__array__") or isinstance(result, list | tuple)
    if not is_array and not pd.api.types.is_scalar(result):  # a step on the way, as a groupby
        return []
    if isinstance(getattr(result, "dtype", None), pd.CategoricalDtype):
        categorical = pd.Categorical(result)
        return [pd.Series(categorical.categories), *_entries(categorical.codes, complete)]

    values = np.asarray(result)
    if values.shape[:1] == complete.shape and not complete.all():
        values = values[complete]
    return [tidy(pd.Series(values.ravel(), copy=False))]


def _are_equal(first: Any, second: Any) -> bool:
    if len(first) != len(second):
        return False
    if is_numeric(first) and is_numeric(second):
        return np.allclose(floats(first), floats(second), rtol=ROUNDING, atol=0, equal_nan=True)
    same_missing = np.array_equal(first.isna(), second.isna())
    return same_missing and np.array_equal(first.dropna(), second.dropna())


def _agree(first: Any, second: Any, complete: Mask) -> bool:
    """Say whether two results are the same, rounding aside."""
    return all(map(_are_equal, _entries(first, complete), _entries(second, complete)))


def _overflows(code: Code, in_64_bits: Any, columns: list[Any], complete: Mask) -> bool:
    """Say whether a result depends on the width of the integers, as only an overflow does."""
    try:
        return not _agree(in_64_bits, code(_unlimited), complete)
    except Exception:  # NumPy's functions, such as log, do not take Python's integers
        if any(map(_is_long, columns)):  # floats have lost digits, so they are no way out
            return False
    try:
        return not _agree(in_64_bits, code(_in_32_bits), complete)
    except Exception:
        return True


def _run_on_integers(code: Code, columns: list[Any]) -> Any:
    """Return the result in integers, unless they fail or overflow. `columns` are the integer ones.

    The run whose result is returned is the last, for the sake of callers that trace its steps.
    """
    try:
        in_floats = code(_as_floats)
    except Exception:
        return code(_in_64_bits)
    try:
        in_64_bits = code(_in_64_bits)
    except Exception:
        return code(_as_floats)

    complete = np.all([column.notna().to_numpy() for column in columns], axis=0)
    if _agree(in_floats, in_64_bits, complete):
        return in_64_bits
    return code(_as_floats if _overflows(code, in_64_bits, columns, complete) else _in_64_bits)


def _operand(column: Any, integers: Callable[[Any], Any], truths_as_floats: bool) -> Any:
    """Return a column as code sees it: numbers as float64, or as `integers` converts them."""
    kind = column.dtype.kind
    if kind in "iu":
        return integers(column)
    if kind == "f" or (kind == "b" and truths_as_floats and column.hasnans):
        return _as_floats(column)
    if kind == "b":
        return column.astype("boolean" if column.hasnans else bool)
    return column


def run(
    expression: Expression,
    source: str,
    frame: Any,
    names: Mapping[str, Any],
    finish: Callable[[Any], Any] = lambda result: result,
) -> Any:
    """Evaluate Python code on a frame, and return `finish` of its result.

    `source` is the expression's code, or a piece of it. In it `_c0`, `_c1`, ... stand for the
    expression's columns, and `names` gives the other names.
    """
    columns = [get_column(frame, name) for name in expression.columns]
    if source == "_c0":  # a bare column keeps its type
        return finish(columns[0])

    compiled = compile(source, "<formula>", "eval")
    for name in compiled.co_names:
        if isinstance(names.get(name), Unavailable):  # a saved result could not bring it back
            raise PLVCError(names[name].reason)

    def compute(integers: Callable[[Any], Any], truths_as_floats: bool) -> Any:
        operands = {
            f"_c{k}": _operand(column, integers, truths_as_floats)
            for k, column in enumerate(columns)
        }
        return eval(compiled, {**FALLBACK, **names, **operands})

    # Plain arithmetic is right in floats, and need not run twice. In C(), 3 must not become 3.0.
    whole = [column for column in columns if column.dtype.kind in "iu"]
    floats_serve = not whole or (
        is_arithmetic(expression, names)
        and "C(" not in expression.source
        and not any(map(_is_long, whole))
    )
    one_way = _as_floats if floats_serve else None
    if source == "C(_c0)":  # C() of a bare column computes nothing, and so cannot overflow
        one_way = _in_64_bits
    # Truth values stay so though some are missing, unless the code cannot take pandas' NA.
    has_na = any(column.dtype.kind == "b" and column.hasnans for column in columns)

    for truths_as_floats in (False, True) if has_na else (False,):
        code = partial(compute, truths_as_floats=truths_as_floats)
        try:
            with np.errstate(all="ignore"):
                return finish(code(one_way) if one_way else _run_on_integers(code, whole))
        except PLVCError:
            raise
        except Exception as error:
            failure = error

    for label, column in zip(expression.columns, columns, strict=True):
        check_operand(expression, label, column)
    raise PLVCError(
        f"Cannot evaluate {written(expression)}: {type(failure).__name__}: {failure}. Correct the "
        "expression, or compute it as a column first."
    ) from failure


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


def _factorised(column: Any) -> tuple[Ints, Any]:
    """Return each row's position among a column's distinct labels, and those labels."""
    if len(column) and isinstance(column.dtype, np.dtype) and column.dtype.kind == "i":
        # Units and periods are mostly numbered closely, and then need no hash table.
        numbers = column.to_numpy()
        lowest = int(numbers.min())
        span = int(numbers.max()) - lowest + 1
        if span <= len(numbers):
            present, places = present_levels(np.subtract(numbers, lowest, dtype=np.intp), span)
            return places, (present + lowest).astype(column.dtype)
    codes, labels = pd.factorize(column)
    return codes, labels


def classify(code: str, result: Any, index: Any) -> Value:
    """Check that an expression gave a value for each row, and find its kind."""
    box = result if isinstance(result, _Declared) else None
    data = _in_order(code, result if box is None else box.data, index)
    if np.shape(data)[:1] != (len(index),) or np.ndim(data) > (2 if box is None else 1):
        raise PLVCError(
            f"{code.removeprefix(label_key(''))} must give a value for each of the {len(index)} "
            f"rows, but it gave {type(data).__name__} of shape {np.shape(data)}. Use a column of "
            "the data."
        )
    if np.ndim(data) == 2:
        matrix = np.asarray(data, dtype=float)
        return Value(
            kind=Kind("numeric", width=matrix.shape[1]),
            data=matrix,
            missing=np.isnan(matrix).any(axis=1),
        )
    column = tidy(data if isinstance(data, pd.Series) else as_column(data))
    is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
    if code.startswith(label_key("")):
        codes, labels = _factorised(column)
        return Value(kind=Kind("labels", labels=pd.Index(labels)), data=codes, missing=codes < 0)
    if box is None and (time := time_scale(column)):
        days = time.to_days(column)
        return Value(kind=Kind("time", time=time), data=days[:, None], missing=np.isnan(days))
    if box is None and is_numeric(column):
        numbers = floats(column)
        return Value(kind=Kind("numeric"), data=numbers[:, None], missing=np.isnan(numbers))
    if column.dtype.kind == "c":
        raise PLVCError(f"{code} is complex. Use its real part, np.real({code}).")
    name = "declared" if box is not None else "category" if is_categorical else "text"
    codes, labels = (
        (column.cat.codes, column.cat.categories) if is_categorical else pd.factorize(column)
    )
    levels = getattr(box, "levels", None)
    kind = Kind(
        "bool" if column.dtype.kind == "b" else name,
        labels=tuple(labels.tolist()),
        ordered=is_categorical,
        levels=None if levels is None else tuple(levels),
        contrast=getattr(box, "contrast", None),
    )
    return Value(kind=kind, data=np.asarray(codes), missing=np.asarray(codes) < 0)


def as_series(value: Any, count: int) -> Any:
    """Return a step's value as a Series, or None unless it has one entry for each row."""
    vector = isinstance(value, pd.Series | np.ndarray | pd.Categorical) and value.shape == (count,)
    return pd.Series(value).reset_index(drop=True) if vector else None


def _missing_inputs(expression: Expression, frame: Any) -> Mask:
    """Mark the rows that lack a column, unless the code deals with its missing values."""
    unfilled = [name for name in expression.columns if name not in expression.fills]
    return rows_lacking(frame, unfilled)


def _evaluate_comparisons(expression: Expression, frame: Any, names: Mapping[str, Any]) -> Value:
    """Evaluate code in which a test of a missing value, such as NaN > 0, gives False.

    Such a row is missing too. If the code reads other rows, so is each row whose value depends on
    whether that test is forced to True or to False.
    """
    source, steps = traced(expression)
    count = len(frame)
    missing: dict[int, Any] = {}  # by step, from its latest run
    undecided: dict[int, Mask] = {}  # likewise: the rows in which it tested a missing value

    def outcome(forced: bool | None) -> Value:
        def step(k: int, value: Any) -> Any:
            undecided.pop(k, None)
            if (series := as_series(value, count)) is None:
                missing.pop(k, None)
                return value
            missing[k] = series.isna().to_numpy()
            operands = [missing[j] for j in steps[k].operands if j in missing]
            hidden = np.any([lacking & ~missing[k] for lacking in operands], axis=0)
            if series.dtype.kind != "b" or not hidden.any():
                return value
            undecided[k] = hidden
            if forced is None:
                return value
            return (value | hidden) if forced else (value & ~hidden)

        return _value_of(expression, source, frame, {**names, "_step": step})

    value = outcome(forced=None)
    unknown = np.any([np.zeros(count, dtype=bool), *undecided.values()], axis=0)
    if unknown.any() and expression.reads != "own row":
        unknown = outcome(forced=True).differs(outcome(forced=False))
    return replace(value, missing=value.missing | unknown)


def _value_of(expression: Expression, source: str, frame: Any, names: Mapping[str, Any]) -> Value:
    finish = partial(classify, expression.code, index=frame.index)
    value: Value = run(expression, source, frame, names, finish)
    return value


def evaluate(expression: Expression, frame: Any, names: Mapping[str, Any]) -> Value:
    """Evaluate a whole factor."""
    try:
        if expression.compares:
            value = _evaluate_comparisons(expression, frame, names)
        else:
            value = _value_of(expression, expression.source, frame, names)
    except TypeError as error:
        raise PLVCError(
            f"{expression.code} holds values that are neither numbers nor labels "
            f"({error}). Convert the column to numbers or text."
        ) from error
    if expression.source == "_c0":
        return value
    return replace(value, missing=value.missing | _missing_inputs(expression, frame))


def missing_before_learning(expression: Expression, frame: Any, names: Mapping[str, Any]) -> Mask:
    """Mark the rows that the innermost transforms cannot use."""
    missing = _missing_inputs(expression, frame)
    for _, call in expression.calls:
        if not any(map(is_transform, ast.walk(ast.parse(call)))):
            numbers = run(expression, call, frame, names, lambda given: given.numbers(len(frame)))
            missing |= np.isnan(numbers).any(axis=1)
    return missing


def encode(
    encoding: Encoding, values: Mapping[str, Value], keep: Mask, response: bool = True
) -> Rows:
    """Build the columns of the kept rows."""
    count = int(np.count_nonzero(keep))
    rows: Any = slice(None) if count == len(keep) else keep
    if not count:
        empty = np.empty(0)
        return Rows(y=empty, x=(empty,) * len(encoding.columns), z=(empty,) * len(encoding.indexes))
    coded: dict[str, Ints] = {}

    def numbers(code: str, column: int = 0) -> Floats:
        return np.ascontiguousarray(values[code].numbers[:, column][rows])

    def codes(code: str, levels: Sequence[Any]) -> Ints:
        value = values[code]
        if value.data.ndim == 1:
            return level_codes(code, levels, value.kind.labels, value.data[rows])
        # New data may hold as plain numbers what was fitted as categories.
        labels, positions = np.unique(numbers(code), return_inverse=True)
        return level_codes(code, levels, labels.tolist(), positions)

    def piece(code: str, choice: int | tuple[float, ...]) -> Floats:
        if (levels := encoding.factors[code].levels) is None:
            assert isinstance(choice, int)
            return numbers(code, choice)
        if code not in coded:
            coded[code] = codes(code, levels)
        if isinstance(choice, int):
            return np.asarray(coded[code] == choice, dtype=float)
        return np.asarray(np.take(choice, coded[code]))

    x = []
    for column in encoding.columns:
        product = piece(*column[0])
        for other in column[1:]:
            product = product * piece(*other)
        x.append(product)
    z: list[Floats] = []
    for index in encoding.indexes:
        if index.levels is not None:
            z.append(codes(index.code, index.levels) * 1.0)
        else:
            z.append(index.cycle.phase(numbers(index.code)) if index.cycle else numbers(index.code))

    y: Floats = np.zeros(count)
    if response and encoding.response:
        # Of a response's two labels, the second counts as 1.
        has_levels = encoding.factors[encoding.response].levels is not None
        y = piece(encoding.response, 1 if has_levels else 0)
    return Rows(y=y, x=tuple(x), z=tuple(z))
