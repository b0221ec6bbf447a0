"""Data in partitions, and passes over their rows.

Every estimator reads its data through a `Source`, most often by `scan` or `by_row`. So the same
code runs on one array in memory and on the partitions of a Dask frame.
"""

import os
import threading
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache, reduce
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from plvc._typing import Floats, Ints
from plvc.design.rows import Rows, concatenate, mix, run_starts

T = TypeVar("T")
U = TypeVar("U")
T_co = TypeVar("T_co", covariant=True)

CHUNK = 2**17  # rows in a unit of work
MAX_THREADS = 4  # more only queue for the interpreter lock


class Source(ABC, Generic[T_co]):
    """An ordered collection of partitions; `lazy` ones live outside this process."""

    lazy: ClassVar[bool] = False

    @abstractmethod
    def map(self, function: Callable[..., U], *others: Any) -> "Source[U]":
        """Transform each partition, beside its peers in sources or lists."""

    @abstractmethod
    def reduce(
        self,
        function: Callable[[T_co], U],
        combine: Callable[[U, U], U],
        finish: Callable[[U], Any] | None = None,
    ) -> Any:
        """Summarise each partition, combine in order, and `finish` in place."""

    @abstractmethod
    def exchange(
        self, split: Callable[..., Iterable[Any]], join: Callable[[list[Any]], Any]
    ) -> "Source[Any]":
        """Split each partition into k pieces, and join the j-th pieces of all partitions."""


@dataclass(frozen=True)
class InMemory(Source[T]):
    """A source with one partition, transformed at once."""

    value: T

    def map(self, function: Callable[..., U], *others: Any) -> "InMemory[U]":
        peers = [other.value if isinstance(other, InMemory) else other[0] for other in others]
        return InMemory(function(self.value, *peers))

    def reduce(
        self,
        function: Callable[[T], U],
        combine: Callable[[U, U], U],
        finish: Callable[[U], Any] | None = None,
    ) -> Any:
        total = function(self.value)
        return total if finish is None else finish(total)

    def exchange(
        self, split: Callable[..., Iterable[Any]], join: Callable[[list[Any]], Any]
    ) -> "InMemory[Any]":
        return InMemory(join(list(split(self.value, 1))))


def only(source: Source[T]) -> T:
    """Return the single partition of a source that is in memory."""
    assert isinstance(source, InMemory)
    value: T = source.value
    return value


def add(first: Any, second: Any) -> Any:
    """Add numbers, arrays or lists; tuples add field by field."""
    if isinstance(first, tuple):
        return tuple(add(a, b) for a, b in zip(first, second, strict=True))
    return first + second


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


_lock = threading.RLock()  # the collector may close an abandoned `each` while this is held
_holders: list[Any] = []


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread: blocks are too small to share between cores."""
    # Holds may nest or overlap. The first sets the limit, and the last to end lifts it.
    with _lock:
        _holders.append(None if _holders else _controller().limit(limits=1))
    try:
        yield
    finally:
        with _lock:
            if (limit := _holders.pop()) is not None:
                limit.restore_original_limits()


def _cores() -> int:
    """Count the threads to use: the cores at hand, within MAX_THREADS and OMP_NUM_THREADS."""
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    asked = os.environ.get("OMP_NUM_THREADS", "")
    if asked.isdigit():
        cores = min(cores, max(int(asked), 1))
    return min(cores, MAX_THREADS)


def _on_threads(function: Callable[[T], U], items: Sequence[T], cores: int) -> Iterator[U]:
    """Keep just ahead of the reader. `Executor.map` would let any number of results pile up."""
    with ThreadPoolExecutor(cores) as pool:
        started: deque[Future[U]] = deque()
        for item in items:
            started.append(pool.submit(function, item))
            if len(started) > cores:
                yield started.popleft().result()
        while started:
            yield started.popleft().result()


def each(function: Callable[[T], U], items: Sequence[T], threads: bool) -> Iterator[U]:
    """Apply a function to items, on several cores if allowed, keeping their order."""
    with serial_blas():
        if threads and len(items) > 1 and (cores := _cores()) > 1:
            yield from _on_threads(function, items, cores)
        else:
            yield from map(function, items)


def each_chunk(
    function: Callable[[Rows], U], rows: Rows, chunks: Sequence[Ints | slice], threads: bool
) -> Iterator[U]:
    """Apply a function to the rows at each chunk's positions. They are copied only then."""
    return each(lambda chunk: function(rows.take(chunk)), chunks, threads)


def scan(
    source: Source[Rows],
    function: Callable[[Rows], U],
    combine: Callable[[U, U], U] = add,
    step: int = CHUNK,
    whole_groups: bool = False,
) -> U:
    """Summarise all rows, a chunk at a time. Chunks may be empty."""
    threads = not source.lazy

    def summarise(rows: Rows) -> U:
        return reduce(combine, each(function, rows.chunks(step, whole_groups), threads))

    total: U = source.reduce(summarise, combine)
    return total


def by_row(
    source: Source[Rows], function: Callable[[Rows], Floats], step: int = CHUNK
) -> Source[Floats]:
    """Compute a value for each row, a chunk at a time."""
    threads = not source.lazy
    return source.map(lambda rows: np.concatenate(list(each(function, rows.chunks(step), threads))))


def least_values(source: Source[Rows], column: Callable[[Rows], Any], count: int) -> Any:
    """Return a column's least `count` distinct values, or all if it has fewer."""

    def of_chunk(rows: Rows) -> Any:
        values = np.sort(column(rows))
        return values[run_starts(values)[:count]]

    return scan(source, of_chunk, lambda first, second: np.union1d(first, second)[:count])


def _shuffled(source: Source[Rows], ways: tuple[int, ...]) -> Source[Rows]:
    """Bring into one partition the rows that share their labels in `ways`.

    In the result, `groups` has a single code for each combination of those labels.
    """

    def split(rows: Rows, count: int) -> Iterable[Rows]:
        codes = rows.groups[ways[0]]
        for way in ways[1:]:
            codes = mix(codes.copy()) + rows.groups[way]
        if len(rows.groups) > 1:
            rows = replace(rows, groups=(codes,))
        if count == 1:
            return [rows]
        destination = codes % np.uint64(count)
        return (rows.take(np.flatnonzero(destination == k)) for k in range(count))

    def join(pieces: list[Rows]) -> Rows:
        return pieces[0] if len(pieces) == 1 else concatenate(pieces)

    return source.exchange(split, join)


def group_by(source: Source[Rows], ways: tuple[int, ...]) -> Source[Rows]:
    """Bring together, and sort, the rows that share their labels in `ways`."""
    return _shuffled(source, ways).map(lambda rows: rows.take(np.argsort(rows.groups[0])))


def scan_clusters(
    source: Source[Rows], ways: tuple[int, ...], function: Callable[[Rows], U], step: int
) -> U:
    """Add up summaries of chunks of whole, sorted clusters, with no sorted copy of all rows."""
    threads = not source.lazy

    def summarise(rows: Rows) -> U:
        codes = rows.groups[0]
        order = rows.cluster_order
        # Cut every `step` rows, and move each cut back to the start of its cluster.
        edges = np.unique(np.searchsorted(codes, codes[order[step::step]], sorter=order))
        chunks = np.split(order, edges[edges > 0])
        return reduce(add, each_chunk(function, rows, chunks, threads))

    total: U = _shuffled(source, ways).reduce(summarise, add)
    return total
