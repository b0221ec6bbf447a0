"""A private copy of the user's data, in which every value stays with its row."""

import re
import warnings
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from plvc._typing import Ints, Mask
from plvc.data.columns import (
    HIDDEN,
    floats,
    get_column,
    has_column,
    missing_column,
    sorted_categories,
    tidy,
)
from plvc.data.dask import Partitioned, is_dask, token_of
from plvc.design.source import InMemory, Source
from plvc.exceptions import PLVCError, warn
from plvc.families import LEAST_SQUARES, Family
from plvc.formula.encoding import Encoding
from plvc.formula.expressions import Expression, Scope
from plvc.formula.parse import Formula

JOIN_AGAIN = "Give the frame again, as in PLVCResults.load(fname, data=data)."
COPIES_ON_WRITE = int(pd.__version__.partition(".")[0]) >= 3
PROBED_ROWS = 16  # that tell a measurement from a label


def _library(value: Any) -> str:
    return type(value).__module__.partition(".")[0]


def _nullable(arrow_type: Any) -> Any:
    """Map Arrow's integers to pandas' nullable ones. As floats, long identifiers would merge."""
    name = str(arrow_type)
    if name.startswith(("int", "uint")) and name[-1].isdigit():
        return pd.api.types.pandas_dtype(name.replace("uint", "UInt").replace("int", "Int"))
    return None


def _as_in_pandas(column: Any) -> Any:
    """Give a column that came through Arrow the dtype that pandas would have given it."""
    if column.dtype.kind in "iu" and not column.hasnans:
        return column.astype(column.dtype.name.lower())
    return sorted_categories(column)


def as_column(values: Any) -> Any:
    """Copy a list, an array, or a column of any library into a Series."""
    if _library(values) in ("polars", "pyarrow"):
        return _as_in_pandas(values.to_pandas(types_mapper=_nullable)).copy()
    if isinstance(values, np.ma.MaskedArray):
        return tidy(pd.Series(values.tolist(), dtype=object))
    column = pd.Series(values, copy=True)
    if isinstance(values, list | tuple) and column.dtype.kind == "f" and column.abs().max() > 2**53:
        return tidy(pd.Series(values, dtype=object))  # a None made pandas round long integers
    return column


def _from_mapping(data: Mapping[Any, Any]) -> Any:
    """Read a dict of columns, or of one row's values."""
    if all(np.ndim(value) == 0 for value in data.values()):
        return pd.DataFrame([data])
    # Only pandas' own columns bring labels; the others follow them by position.
    unlabelled = {
        name: as_column(values).array
        for name, values in data.items()
        if np.ndim(values) == 1 and _library(values) != "pandas"
    }
    return pd.DataFrame({**data, **unlabelled})


def _from_arrow(data: Any) -> Any:
    """Convert a table of polars or Arrow."""
    if _library(data) == "polars":
        data = data.lazy().collect()
    elif data.schema.pandas_metadata:
        # It came from pandas: its categories are in the user's order, and its index has a dtype.
        has_nulls = any(column.null_count and _nullable(column.type) for column in data.columns)
        return data.to_pandas(types_mapper=_nullable if has_nulls else None)
    frame = data.to_pandas(types_mapper=_nullable, split_blocks=True)  # merging them would copy
    for k, dtype in enumerate(frame.dtypes):
        if dtype.kind != "f":
            frame.isetitem(k, _as_in_pandas(frame.iloc[:, k]))
    return frame


def as_frame(data: Any) -> Any:
    """Return a pandas or Dask frame for any table that plvc accepts."""
    if isinstance(data, pd.DataFrame) or (is_dask(data) and data.ndim == 2):
        return data
    try:
        if isinstance(data, pd.Series):  # one row
            return pd.DataFrame([data.to_dict()], index=[data.name])
        if isinstance(data, Mapping):
            return _from_mapping(data)
        if getattr(getattr(data, "dtype", None), "names", None):  # a record array
            return pd.DataFrame(data)
        if _library(data) in ("polars", "pyarrow"):
            return _from_arrow(data)
        if hasattr(data, "to_pandas"):
            return data.to_pandas()
    except (TypeError, ValueError, AttributeError) as error:
        raise PLVCError(
            f"Cannot make a table of the data: {error}. Give one-dimensional columns "
            "of equal length."
        ) from error
    raise PLVCError(
        "data must be a pandas or Dask DataFrame, a dict of columns, or a polars or "
        f"Arrow table; got {type(data).__name__}. Put the named columns in a DataFrame."
    )


def spread(column: Any, rows: Ints, count: int) -> Any:
    """Put values at some of `count` rows, and leave the others missing."""
    origin = np.full(count, -1)
    origin[rows] = np.arange(len(rows))
    if column.dtype.kind in "iub":
        column = column.convert_dtypes() if (origin < 0).any() else column
    return pd.Series(column.array.take(origin, allow_fill=True))


def with_column(frame: Any, name: Hashable, column: Any) -> Any:
    """Return a frame with one more column, matched by position."""
    frame = frame.copy(deep=False)
    # Each column was copied by itself, to save memory. pandas takes that for a slow habit.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.errors.PerformanceWarning)
        frame[name] = column.array
    return frame


@dataclass(frozen=True)
class DataTable:
    """The rows that `subset` chose, which are at `positions` in the `whole` frame.

    For Dask data `frame` is the whole, `mask` the subset, and `extras` Series beside it.

    A table from a file has only what the model that it was `saved_for` uses. If that is not every
    row, `saved_rows` marks in the user's frame those whose values it has.
    """

    frame: Any
    full_index: Any = None
    positions: Ints | None = None
    whole: Any = None
    mask: Any = None
    extras: dict[Hashable, Any] = field(default_factory=dict)
    saved_for: Encoding | None = None
    saved_rows: Mask | None = None
    also_saved: tuple[Hashable, ...] = ()  # columns that a second formula of the fit reads

    @property
    def lazy(self) -> bool:
        return is_dask(self.frame)

    @property
    def everything(self) -> Any:
        """Return the frame as it was before any subset."""
        return self.frame if self.whole is None else self.whole

    @property
    def original_length(self) -> int:
        """Return the number of rows in the user's frame."""
        return len(self.everything if self.saved_rows is None else self.saved_rows)

    @property
    def places(self) -> Ints:
        """Return the position in the user's frame of each row of `everything`."""
        if self.saved_rows is None or len(self.saved_rows) == len(self.everything):
            return np.arange(len(self.everything))
        return np.flatnonzero(self.saved_rows)

    def in_everything(self, marked: Mask) -> Mask:
        """Carry marks on the subset's rows over to the frame as it was before."""
        if self.whole is None:
            return marked
        in_whole = np.zeros(len(self.whole), dtype=bool)
        in_whole[np.asarray(self.positions)[marked]] = True
        return in_whole

    @cached_property
    def dtypes(self) -> dict[Hashable, Any]:
        """Return the type of each of the frame's columns. pandas would list them at each call."""
        return dict(self.frame.dtypes.items())

    def may_hold(self, kinds: str, names: Iterable[Hashable]) -> bool:
        """Say whether any column has one of NumPy's dtype `kinds`. The index counts as objects."""
        dtypes = (
            self.extras[name].dtype if name in self.extras else self.dtypes.get(name)
            for name in names
        )
        return any(getattr(dtype, "kind", "O") in kinds for dtype in dtypes)

    def missing_column(self, name: Hashable, role: str) -> PLVCError:
        """Return the error for a column that the table lacks."""
        if self.saved_for is None:
            return missing_column(self.frame, name, role)
        return PLVCError(
            f"{role} {name!r} is not in the saved result, which has only the columns of its "
            f"model. {JOIN_AGAIN}"
        )

    def new_scope(self) -> Scope:
        """Return the scope for a formula, with all that the saved model's factors need."""
        return Scope(dict(self.saved_for.scope.values)) if self.saved_for else Scope()

    def saved_factor(self, code: str) -> Expression | None:
        """Return a factor of the saved model, whose lags and means came from all the rows."""
        if self.saved_for is None or code not in self.saved_for.factors:
            return None
        return self.saved_for.factors[code].expression

    def check_all_rows(self, code: str) -> None:
        """Refuse code that reads other rows, if a file has left some out."""
        if self.saved_rows is not None:
            raise PLVCError(
                f"{code} depends on other rows, and a saved result has only those of its model. "
                + JOIN_AGAIN
            )

    def partitions(self, columns: Iterable[Hashable] = ()) -> Source[Any]:
        """Return the data as a source of pandas frames that hold these columns."""
        if not self.lazy:
            return InMemory(self.frame)
        return Partitioned(
            frame=self.frame,
            mask=self.mask,
            columns={name: self.extras.get(name) for name in columns},
        )

    def attach(
        self, label: str, values: Any, used: Mask | None = None, name: Hashable = None
    ) -> tuple["DataTable", Hashable]:
        """Return a table that holds `values` as a column, and that column's name.

        `values` is a name, a Series, or an array for every row or the `used` ones.
        """
        if isinstance(values, str):
            if not has_column(self.frame, values):
                raise self.missing_column(values, label)
            return self, values
        if self.lazy:
            if not is_dask(values) or not hasattr(values, "index") or values.ndim != 1:
                raise PLVCError(
                    f"With Dask data, {label} must be a column's name or a Dask Series; "
                    f"got {type(values).__name__}. Put it in the frame as a column."
                )
            name = HIDDEN + token_of(values)
            return replace(self, extras={**self.extras, name: values}), name
        name = name or HIDDEN + label
        column, covers_whole = self._aligned(label, values, used)
        table = self
        if self.positions is not None:
            if self.whole is not None:
                full = column if covers_whole else spread(column, self.positions, len(self.whole))
                table = replace(self, whole=with_column(self.whole, name, full))
            column = column.iloc[self.positions] if covers_whole else column
        return replace(table, frame=with_column(self.frame, name, column)), name

    def _aligned(self, label: str, values: Any, used: Mask | None) -> tuple[Any, bool]:
        """Order values as the whole frame's rows, if they cover it, or as the subset's.

        The second result says whether they cover the whole frame.
        """
        index = self.frame.index
        full = index if self.full_index is None else self.full_index
        wanted = index if used is None else index[used]
        if np.shape(values)[1:] == (1,):
            values = values.iloc[:, 0] if isinstance(values, pd.DataFrame) else np.ravel(values)
        if np.ndim(values) != 1:
            raise PLVCError(
                f"{label} must be a column's name or one value for each row; got "
                f"shape {np.shape(values)}. Pass a one-dimensional array."
            )
        column = as_column(values)
        labelled = isinstance(values, pd.Series)
        if self.saved_rows is not None and len(column) == self.original_length:
            in_file = column.iloc[self.places]
            if not labelled or in_file.index.equals(full):
                return in_file, True

        def fits(labels: Any) -> bool:
            return bool(column.index.equals(labels) if labelled else len(column) == len(labels))

        if not labelled and fits(full) and fits(index) and not index.equals(full):
            warn(
                f"`subset` reorders the rows, and {label} has no labels to follow it by. It "
                "is taken in the order of the data as given. Pass a Series or a column's name."
            )
        if fits(full):
            return column, True
        if fits(index):
            return column, False
        if used is not None and fits(wanted):
            return spread(column, np.flatnonzero(used), len(index)), False
        if not labelled:
            raise PLVCError(
                f"{label} has length {len(column)}, but the data have {len(full)} rows. "
                "Give one value for each row, or a column's name."
            )
        for labels in (full, index) if column.index.is_unique else ():
            positions = column.index.get_indexer(labels)
            needed = positions[used] if labels is index and used is not None else positions
            if (needed >= 0).all():
                rows = np.flatnonzero(positions >= 0)
                return spread(column.iloc[positions[rows]], rows, len(labels)), labels is full
        raise PLVCError(
            f"{label} is a Series whose index ({len(column)} labels) does not match the "
            f"data's ({len(full)} rows) one to one. Take it from the same frame, or pass "
            "an array of the same length."
        )

    def locate(self, frame: Any, columns: Iterable[Hashable]) -> Ints | None:
        """Find another frame's rows in the whole one, if labels and these columns agree."""
        whole = self.everything
        if whole.index.equals(frame.index):
            positions = np.arange(len(whole))
        elif whole.index.is_unique and whole.index.nlevels == frame.index.nlevels:
            positions = whole.index.get_indexer(frame.index)
        else:
            return None
        if (positions < 0).any():
            return None
        for name in columns:
            fitted = get_column(whole, name).iloc[positions]
            if not fitted.array.equals(get_column(frame, name).array):
                return None
        return np.asarray(positions)


@dataclass(frozen=True)
class SampleRequest:
    """A formula, its data, and the columns that hold weights, cluster labels and offsets."""

    formula: Formula
    table: DataTable
    missing: str = "drop"
    weights: Hashable | None = None
    groups: tuple[Hashable, ...] = ()
    family: Family = LEAST_SQUARES
    offset: Hashable | None = None
    exposure: Hashable | None = None

    @property
    def offsets(self) -> tuple[Hashable, ...]:
        """Return those of the offset's and the exposure's columns that there are."""
        return tuple(name for name in (self.offset, self.exposure) if name is not None)


def _as_mask(frame: Any, subset: Any) -> Mask | None:
    """Read truth values, or a 0/1 flag for every row; None means that these are labels."""
    if isinstance(subset, slice | tuple | pd.Index) and np.asarray(subset).dtype != bool:
        return None
    if np.ndim(subset) != 1:
        return None
    column = tidy(as_column(subset))
    flag = column.dtype.kind in "iuf" and len(column) == len(frame) > 2
    if column.dtype.kind != "b" and not (flag and column.dropna().isin([0, 1]).all()):
        return None
    values = column if isinstance(subset, pd.Series) else column.array
    return np.asarray(floats(DataTable(frame)._aligned("subset", values, None)[0]) == 1)


def _subset_positions(frame: Any, subset: Any) -> Ints:
    try:
        subset = subset(frame) if callable(subset) else subset
        if (mask := _as_mask(frame, subset)) is not None:
            return np.flatnonzero(mask)
        positions = pd.Series(np.arange(len(frame)), index=frame.index)
        return np.array(positions.loc[subset], ndmin=1)
    except Exception as error:
        raise PLVCError(
            f"subset must be a boolean mask or labels of the data's index ({error}). "
            "Write, for example, subset=data['year'] > 1985."
        ) from error


def _lazy_mask(part: Any) -> Any:
    column = tidy(part)
    if column.dtype.kind not in "iufb" or not column.dropna().isin([0, 1]).all():
        raise PLVCError(
            "With Dask data, subset must be a boolean mask or a 0/1 flag. Write, for "
            "example, subset=data['year'] > 1985."
        )
    return pd.Series(floats(column) == 1, index=part.index, name=part.name)


def _can_be_shared(frame: Any, is_used: Callable[[Hashable], bool]) -> Mask:
    """Mark the columns that no fit of a model reads, and that pandas itself will protect.

    They hold fractions that do not repeat, unlike the labels of clusters.
    """
    shared = np.zeros(frame.shape[1], dtype=bool)
    if COPIES_ON_WRITE:
        for k, (name, dtype) in enumerate(frame.dtypes.items()):
            shared[k] = isinstance(dtype, np.dtype) and dtype.kind == "f" and not is_used(name)
        some_rows = frame.iloc[:PROBED_ROWS].iloc[:, shared].to_numpy(float)
        ordered = np.sort(some_rows, axis=0)
        has_fractions = (np.floor(some_rows) < some_rows).any(axis=0)
        shared[shared] = has_fractions & (ordered[1:] != ordered[:-1]).all(axis=0)
    return shared


def _copied(frame: Any, is_used: Callable[[Hashable], bool]) -> Any:
    """Copy what a model may read: copy-on-write cannot see a change to an array under the frame."""
    index = frame.index.copy(deep=True)
    if frame.size < 2**18:
        copy = frame.copy()
    elif (shared := _can_be_shared(frame, is_used)).mean() > 1 / 2:
        copy = frame.copy(deep=False)
        for k in np.flatnonzero(~shared).tolist():
            copy.isetitem(k, frame.iloc[:, k].copy())
    else:  # column by column, it takes no second copy to merge them
        columns = {k: column.array.copy() for k, (_, column) in enumerate(frame.items())}
        copy = pd.DataFrame(columns, index, copy=False)
        copy.columns = frame.columns
        copy.attrs = frame.attrs  # tables take their labels from these
    copy.index = index
    return copy


def read_table(data: Any, subset: Any = None, code: str | None = None) -> DataTable:
    """Copy the data, so that later changes to them cannot reach a result.

    `code` is any text that has the names of all the columns that the model reads.
    """

    def is_used(name: Hashable) -> bool:
        # Q() can compute any name.
        return code is None or str(name) in code or bool(re.search(r"\bQ\s*\(", code))

    frame = as_frame(data)
    if is_dask(frame):
        if subset is not None and not (is_dask(subset) and subset.ndim == 1):
            raise PLVCError(
                "With Dask data, subset must be a boolean Dask Series; got "
                f"{type(subset).__name__}. Write subset=data['year'] > 1985."
            )
        if subset is not None and subset.dtype != bool:
            subset = subset.map_partitions(_lazy_mask, meta=(subset.name, bool))
        return DataTable(frame.copy(), mask=subset)
    frame = _copied(frame, is_used)
    if subset is None:
        return DataTable(frame)
    positions = _subset_positions(frame, subset)
    return DataTable(
        frame=frame.take(positions),
        full_index=frame.index,
        positions=positions,
        whole=frame,
    )
