"""How a frame becomes arrays: all that a fit remembers in order to predict."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from plvc._typing import Floats, Ints, Mask
from plvc.exceptions import PLVCError, listing
from plvc.formula.expressions import Expression, evaluate
from plvc.formula.scope import Scope
from plvc.formula.table import get_column, has_column, missing_column
from plvc.formula.times import TimeScale
from plvc.formula.transforms import Learned, infinite_error, with_transforms
from plvc.formula.values import Value, as_numbers
from plvc.series.source import Rows

# A factor, and which of its columns or levels to take, or a contrast over its levels.
Piece = tuple[str, int | tuple[float, ...]]
Column = tuple[Piece, ...]


@dataclass(frozen=True)
class Factor:
    """An expression, with its learned transforms and its levels or time scale."""

    expression: Expression
    learned: tuple[Learned, ...]
    levels: tuple[Any, ...] | None
    time: TimeScale | None


@dataclass(frozen=True)
class Index:
    """A column of z: a vc() index, or the codes of a large set of dummies."""

    name: str
    code: str
    levels: tuple[Any, ...] | None
    time: TimeScale | None

    def to_numbers(self, values: Any) -> Floats:
        """Convert a user's values of this index to the scale of the fit."""
        if self.levels is not None:
            codes, labels = pd.factorize(pd.Series(list(values), dtype=object))
            found = level_codes(self.name, self.levels, list(labels), codes)
            return np.where(codes < 0, np.nan, found)
        try:
            if self.time:
                return self.time.to_days(values)
            return np.asarray(pd.Series(values).to_numpy(dtype=float, na_value=np.nan))
        except (TypeError, ValueError) as error:
            raise PLVCError(
                f"{self.name} holds {'times' if self.time else 'numbers'}; got values "
                f"such as {next(iter(values))!r}. Give values of that kind."
            ) from error

    def to_labels(self, numbers: Floats) -> Any:
        """Convert values on the scale of the fit to a pandas Index."""
        if self.levels is not None:
            labels = [None if np.isnan(k) else self.levels[int(k)] for k in numbers]
            return pd.Index(labels, name=self.name, tupleize_cols=False)
        return pd.Index(self.time.from_days(numbers) if self.time else numbers, name=self.name)


@dataclass(frozen=True)
class Coefficient:
    """The names behind one part of the layout; a set of dummies has several."""

    names: tuple[str, ...]
    term: str
    indexes: tuple[int, ...] = ()  # those that it varies with
    extrapolate: str = "raise"


@dataclass(frozen=True)
class Encoding:
    """The recipe for y, x and z, and the names of what is estimated."""

    formula: str
    response: str | None
    response_name: str
    factors: dict[str, Factor]
    columns: tuple[Column, ...]
    indexes: tuple[Index, ...]
    coefficients: tuple[Coefficient, ...]
    scope: Scope

    @property
    def curves(self) -> dict[str, int]:
        """Map each curve's name to its part."""
        return {c.names[0]: k for k, c in enumerate(self.coefficients) if c.indexes}

    @property
    def constants(self) -> list[str]:
        """List the constant columns, which come first in every layout."""
        return [name for c in self.coefficients if not c.indexes for name in c.names]

    @property
    def predictors(self) -> list[str]:
        """List the factors that a prediction needs."""
        codes = [code for column in self.columns for code, _ in column]
        return list(dict.fromkeys([*codes, *(index.code for index in self.indexes)]))


def level_codes(name: str, levels: Sequence[Any], labels: Sequence[Any], codes: Ints) -> Ints:
    """Turn positions in `labels` into positions in the fitted `levels`."""
    position = {level: k for k, level in enumerate(levels)}
    found = np.array([*(position.get(label, -1) for label in labels), 0])[codes]
    if (found < 0).any():
        raise PLVCError(
            f"{name} has the level {labels[codes[found.argmin()]]!r}, which the fit did "
            f"not see. Use one of {listing(map(repr, levels))}, or refit with that level."
        )
    return np.asarray(found)


def encode(
    encoding: Encoding, values: Mapping[str, Value], keep: Mask, response: bool = True
) -> Rows:
    """Build the columns of the kept rows."""
    count = int(np.count_nonzero(keep))
    rows: Any = slice(None) if count == len(keep) else keep
    if not count:
        empty = np.empty(0)
        return Rows(empty, (empty,) * len(encoding.columns), (empty,) * len(encoding.indexes))
    coded: dict[str, Ints] = {}

    def numbers(code: str, column: int = 0) -> Floats:
        return np.ascontiguousarray(as_numbers(values[code])[:, column][rows])

    def codes(code: str, levels: Sequence[Any]) -> Ints:
        value = values[code]
        if value.data.ndim == 1:
            return level_codes(code, levels, value.labels, value.data[rows])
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
        return np.array(choice)[coded[code]]

    x = []
    for column in encoding.columns:
        product = piece(*column[0])
        for other in column[1:]:
            product = product * piece(*other)
        x.append(product)
    z = [
        numbers(index.code) if index.levels is None else codes(index.code, index.levels) * 1.0
        for index in encoding.indexes
    ]
    y = numbers(encoding.response) if response and encoding.response else np.zeros(count)
    return Rows(y, tuple(x), tuple(z))


def _new_value(factor: Factor, frame: Any, names: Mapping[str, Any]) -> Value:
    expression = factor.expression
    everything = np.ones(len(frame), dtype=bool)
    bound = with_transforms(expression, factor.learned, names, everything)
    value = evaluate(expression, frame, bound)
    if factor.levels is not None or value.missing.all():
        return value
    if factor.time and expression.source == "_c0":
        index = Index(expression.code, expression.code, None, factor.time)
        days = index.to_numbers(get_column(frame, expression.columns[0]))
        return Value("time", days[:, None], np.isnan(days))
    if value.kind not in (("time",) if factor.time else ("numeric", "bool")):
        shown = f" such as {value.labels[0]!r}" if value.labels else ""
        raise PLVCError(
            f"{expression.code} held {'times' if factor.time else 'numbers'} in the fit, "
            f"but the new data hold {value.kind} values{shown}. Convert the column."
        )
    if infinite := int(np.isinf(as_numbers(value)).any(axis=1).sum()):
        raise infinite_error(expression.code, infinite)
    return value


def needed_columns(encoding: Encoding, frame: Any) -> list[Any]:
    """List the columns that a prediction reads, checking that the frame has them."""
    factors = [encoding.factors[code] for code in encoding.predictors]
    columns = [name for factor in factors for name in factor.expression.columns]
    for name in columns:
        if not has_column(frame, name):
            raise missing_column(frame, name, "To predict, the model needs its variables, but")
    return columns


def encode_new(encoding: Encoding, frame: Any) -> tuple[Rows, Mask]:
    """Encode the complete rows of new data, and mark which those are."""
    needed_columns(encoding, frame)
    names = encoding.scope.opened()
    values = {c: _new_value(encoding.factors[c], frame, names) for c in encoding.predictors}
    keep = np.ones(len(frame), dtype=bool)
    for value in values.values():
        keep &= ~value.missing
    return encode(encoding, values, keep, response=False), keep
