"""A Dask frame's partitions as a source. Dask is imported only when one is given."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, TypeVar
from uuid import uuid4

from plvc.exceptions import PLVCError
from plvc.series.source import Source

T = TypeVar("T")
U = TypeVar("U")

FAN_IN = 8  # partial results that one task combines


def is_dask(value: Any) -> bool:
    """Say whether a value is a Dask collection, without importing Dask."""
    return hasattr(value, "__dask_graph__") and hasattr(value, "to_delayed")


def _dask() -> Any:
    try:
        import dask
        import dask.dataframe
    except ImportError as error:
        raise PLVCError(
            "Fitting Dask data needs the extra plvc[dask]. Install it with "
            "pip install '.[dask]' in plvc's folder."
        ) from error
    return dask


class _Opaque:
    """Hides a function's captured values from Dask, which would search and hash them."""

    def __init__(self, function: Callable[..., Any]):
        self.function = function

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)


def _task(name: str, function: Callable[..., Any]) -> Any:
    call = _dask().delayed(_Opaque(function), pure=False, traverse=False)
    return lambda *arguments: call(*arguments, dask_key_name=f"plvc-{name}-{uuid4().hex}")


def _fold(combine: Callable[[U, U], U], *values: U) -> U:
    return reduce(combine, values)


@dataclass(frozen=True)
class Partitioned(Source[T]):
    """Delayed partitions. Only the outcome of `reduce` reaches the client."""

    parts: tuple[Any, ...]
    lazy = True

    def map(self, function: Callable[..., U], *others: Any) -> "Partitioned[U]":
        peers = [other.parts if isinstance(other, Partitioned) else other for other in others]
        task = _task("map", function)
        return Partitioned(tuple(task(*row) for row in zip(self.parts, *peers, strict=True)))

    def reduce(
        self,
        function: Callable[[T], U],
        combine: Callable[[U, U], U],
        finish: Callable[[U], Any] | None = None,
    ) -> Any:
        level, fold = (self.map(function).parts, _task("combine", partial(_fold, combine)))
        while len(level) > 1:
            level = tuple(fold(*level[k : k + FAN_IN]) for k in range(0, len(level), FAN_IN))
        last = level[0] if finish is None else _task("finish", finish)(level[0])
        return last.compute()

    def exchange(
        self, split: Callable[..., list[Any]], join: Callable[[list[Any]], Any]
    ) -> "Partitioned[Any]":
        hands = len(self.parts)
        dealt = self.map(lambda part: split(part, hands)).parts
        pick, gather = (
            _task("pick", operator.getitem),
            _task("join", lambda *hand: join(list(hand))),
        )
        return Partitioned(tuple(gather(*(pick(deal, k) for deal in dealt)) for k in range(hands)))


def from_dask(frame: Any) -> Partitioned[Any]:
    """Return a frame's partitions, the same ones whichever columns are selected."""
    _dask()
    # Full optimisation merges small Parquet files by how many columns are read.
    simple = frame.simplify() if hasattr(frame, "simplify") else frame
    return Partitioned(tuple(simple.to_delayed(optimize_graph=False)))


def to_dask(source: Any, meta: Any) -> Any:
    """Return a lazy Dask Series or frame of pandas partitions like `meta`."""
    return _dask().dataframe.from_delayed(list(source.parts), meta=meta, verify_meta=False)
