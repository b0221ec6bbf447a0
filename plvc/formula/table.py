"""The user's data: any kind of frame, its columns, and values that go beside it."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from plvc._typing import Ints, Mask
from plvc.exceptions import PLVCError, suggest
from plvc.formula.partitions import from_dask, is_dask
from plvc.series.source import InMemory, Source

HIDDEN = "__plvc_"  # prefix of the columns that plvc adds to its own copy
_COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3
_INFERRED = {
    "floating": "float64",
    "mixed-integer-float": "float64",
    "decimal": "float64",
    "empty": "float64",
    "integer": "Int64",
    "boolean": "boolean",
}


def as_frame(data: Any) -> Any:
    """Return a pandas or Dask frame for any table that plvc accepts."""
    if isinstance(data, pd.DataFrame) or (is_dask(data) and data.ndim == 2):
        return data
    try:
        if isinstance(data, pd.Series):
            return pd.DataFrame([data.to_dict()], index=[data.name])
        if isinstance(data, Mapping):
            single = all(np.ndim(value) == 0 for value in data.values())
            return pd.DataFrame([data] if single else dict(data))
        if getattr(getattr(data, "dtype", None), "names", None):
            return pd.DataFrame(data)
        if type(data).__module__.startswith("polars"):
            return _from_polars(data.lazy().collect())
        if hasattr(data, "to_pandas"):
            return data.to_pandas()
    except (TypeError, ValueError) as error:
        raise PLVCError(
            f"Cannot make a table of the data: {error}. Give one-dimensional columns "
            "of equal length."
        ) from error
    raise PLVCError(
        "data must be a pandas or Dask DataFrame, a dict of columns, or a polars or "
        f"Arrow table; got {type(data).__name__}. Put the named columns in a DataFrame."
    )


def _from_polars(table: Any) -> Any:
    try:
        return table.to_pandas()
    except ImportError:  # polars converts through pyarrow, which it does not require
        return pd.DataFrame(table.to_dict(as_series=False))


def tidy(column: Any) -> Any:
    """Give a Series of Python objects or Arrow values its natural dtype."""
    if isinstance(column.dtype, pd.SparseDtype):
        column = column.sparse.to_dense()
    if isinstance(column.dtype, pd.ArrowDtype) and column.dtype.kind not in "iufb":
        values = column.array.__arrow_array__().to_pandas()
        column = values.set_axis(column.index).rename(column.name)
    if column.dtype != object:
        return column
    kind = pd.api.types.infer_dtype(column.dropna())
    if kind in _INFERRED:
        return column.where(column.notna(), None).astype(_INFERRED[kind])
    if kind in ("date", "datetime", "datetime64"):
        zoned = any(getattr(value, "tzinfo", None) for value in column.dropna().iloc[:1])
        return pd.to_datetime(column, utc=zoned)
    return column.infer_objects()


def floats(column: Any) -> Any:
    """Return a numeric Series as a float64 array, with NaN for what is missing."""
    if isinstance(column.dtype, np.dtype):
        return column.to_numpy(dtype=float)
    return column.to_numpy(dtype=float, na_value=np.nan)


def has_column(frame: Any, name: Hashable) -> bool:
    """Say whether a name is a column or, in pandas, a level of the index."""
    return name in frame.columns or (not is_dask(frame) and name in frame.index.names)


def get_column(frame: Any, name: Hashable) -> Any:
    """Read a column, or a level of the index, from a pandas frame."""
    if name not in frame.columns:
        return tidy(pd.Series(frame.index.get_level_values(name), index=frame.index))
    if (column := frame[name]).ndim > 1:
        raise PLVCError(f"The data have several columns named {name!r}. Rename all but one.")
    return tidy(column)


def missing_column(frame: Any, name: Hashable, role: str) -> PLVCError:
    """Return the error for a column that the frame lacks."""
    columns = [c for c in frame.columns if not str(c).startswith(HIDDEN)]
    return PLVCError(f"{role} {name!r} is not a column of the data. {suggest(name, columns)}")


@dataclass(frozen=True)
class Table:
    """A private copy of the data. A subset keeps its `positions` in `full_index`."""

    frame: Any
    full_index: Any = None
    positions: Ints | None = None

    @property
    def lazy(self) -> bool:
        return is_dask(self.frame)

    def partitions(self, columns: Iterable[Hashable]) -> Source[Any]:
        """Return the data as a source of pandas frames that hold these columns."""
        if self.lazy:
            return from_dask(self.frame[list(dict.fromkeys(columns))])
        return InMemory(self.frame)

    def attach(
        self, label: str, values: Any, used: Mask | None = None, slot: str = ""
    ) -> tuple["Table", Hashable]:
        """Return a table that holds `values` as a column, and that column's name.

        `values` is a name, a Series, or an array for every row or the `used` ones.
        """
        if isinstance(values, str):
            if not has_column(self.frame, values):
                raise missing_column(self.frame, values, label)
            return self, values
        name = HIDDEN + (slot or label)
        if self.lazy:
            if not is_dask(values):
                raise PLVCError(
                    f"With Dask data, {label} must be a column's name or a Dask Series; "
                    f"got {type(values).__name__}. Put it in the frame as a column."
                )
            return replace(self, frame=self.frame.assign(**{name: values})), name
        frame = self.frame.copy(deep=False)
        frame[name] = self._aligned(label, values, used).array
        return replace(self, frame=frame), name

    def _aligned(self, label: str, values: Any, used: Mask | None) -> Any:
        index = self.frame.index
        full = index if self.full_index is None else self.full_index
        wanted = index if used is None else index[used]
        if isinstance(values, pd.Series):
            column = values.copy()
            if not any(column.index.equals(own) for own in (full, index, wanted)):
                if not (column.index.is_unique and wanted.isin(column.index).all()):
                    raise PLVCError(
                        f"{label} is a Series whose index ({len(column)} labels) does not "
                        f"match the data's ({len(full)} rows) one to one. Take it from "
                        "the same frame, or pass an array of the same length."
                    )
                return column.reindex(index)
        else:
            if isinstance(values, np.ndarray | pd.DataFrame) and values.shape[1:] == (1,):
                values = np.asarray(values)[:, 0]
            if np.ndim(values) != 1:
                raise PLVCError(
                    f"{label} must be a column's name or one value for each row; got "
                    f"shape {np.shape(values)}. Pass a one-dimensional array."
                )
            plain = values.to_numpy() if type(values).__module__.startswith("polars") else values
            column = pd.Series(plain, copy=True)
        if len(column) == len(full):
            return column if self.positions is None else column.iloc[self.positions]
        if len(column) == len(index):
            return column
        if used is not None and len(column) == len(wanted):
            return column.iloc[np.maximum(np.cumsum(used) - 1, 0)].where(used)
        raise PLVCError(
            f"{label} has length {len(column)}, but the data have {len(full)} rows. "
            "Give one value for each row, or a column's name."
        )


def _subset_positions(frame: Any, subset: Any) -> Ints:
    positions = pd.Series(np.arange(len(frame)), index=frame.index)
    try:
        if callable(subset):
            subset = subset(frame)
        if isinstance(subset, pd.Series) and subset.dtype.kind == "b":
            subset = subset.fillna(False).astype(bool)
        return np.atleast_1d(np.asarray(positions.loc[subset]))
    except Exception as error:
        raise PLVCError(
            f"subset must be a boolean mask or labels of the data's index ({error}). "
            "Write, for example, subset=data['year'] > 1985."
        ) from error


def read_table(data: Any, subset: Any = None) -> Table:
    """Copy the data, so that later changes to them cannot reach a result."""
    frame = as_frame(data)
    if is_dask(frame):
        if subset is not None and not is_dask(subset):
            raise PLVCError(
                "With Dask data, subset must be a boolean Dask Series; got "
                f"{type(subset).__name__}. Write subset=data['year'] > 1985."
            )
        return Table(frame.copy() if subset is None else frame[subset])
    if subset is None:
        return Table(frame.copy(deep=not _COPY_ON_WRITE))
    positions = _subset_positions(frame, subset)
    return Table(frame.take(positions), frame.index, positions)
