"""A Dask frame's partitions as a source. Dask is imported only when one is given.

Two graphs over one shuffled frame need not order its rows alike. So a source only records
its steps, and each pass builds one graph that reads every column that any step needs.

One task takes a partition through all its steps. So rows do not travel between workers, and a
worker holds no more partitions than it has threads, unless rows are exchanged.
"""

import copy
import operator
import pickle
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, fields, is_dataclass
from functools import cached_property, partial, reduce
from typing import Any, TypeVar
from uuid import uuid4

import cloudpickle
import numpy as np

from plvc.design.source import Source
from plvc.exceptions import PLVCError

T = TypeVar("T")
U = TypeVar("U")

FAN_IN = 4  # partial results that one task combines; each may have a row for every level

# The steps of one task, in order. Under the id of a source are its function and its inputs' ids.
Steps = dict[int, tuple[Callable[..., Any], tuple[int, ...]]]


def is_dask(value: Any) -> bool:
    """Say whether a value is a Dask collection, without importing Dask."""
    return hasattr(value, "__dask_graph__") and hasattr(value, "to_delayed")


def token_of(collection: Any) -> str:
    """Return a name that is the same for Dask collections that are computed in the same way."""
    from dask.base import tokenize

    return str(tokenize(collection))


def _bytes_in(value: Any) -> int:
    """Estimate the memory that a value holds, looking inside records and containers."""
    from dask.sizeof import sizeof

    if is_dataclass(value):
        return sum(_bytes_in(getattr(value, field.name)) for field in fields(value))
    if isinstance(value, dict):
        return _bytes_in(list(value.values()))
    if isinstance(value, list | tuple):
        return sum(map(_bytes_in, value))
    return int(sizeof(value))


@dataclass(frozen=True, eq=False)
class _Sized:
    """A task's result, with its true size, by which Dask decides what to spill or to move."""

    value: Any

    def __sizeof__(self) -> int:
        return _bytes_in(self.value)


def _unwrapped(value: Any) -> Any:
    if not isinstance(value, _Sized):
        return value
    # `Rows` cache values in themselves, and Dask may be pickling them meanwhile: see `_Pickled`.
    return copy.copy(value.value) if is_dataclass(value.value) else value.value


@dataclass(frozen=True, eq=False)
class _Pickled:
    """A function on its way to workers, which pass on these bytes and never the function itself.

    A worker sends this to its peers on one thread while it runs tasks on another. Pickling a
    live function fails if what it refers to changes meanwhile, and Dask then waits for ever.
    """

    header: bytes
    buffers: list[Any]  # the bytes of its arrays, which the function shares

    @cached_property
    def function(self) -> Any:
        return pickle.loads(self.header, buffers=self.buffers)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Pickled, (self.header, self.buffers)


class _CannotSend(PLVCError):
    """A step that cannot be pickled."""


class _Opaque:
    """Hides a function's captured values from Dask, which would search and hash them.

    On a cluster it is unpickled as a `_Pickled`.
    """

    def __init__(self, function: Callable[..., Any]):
        self.function = function

    def __reduce__(self) -> tuple[Any, ...]:
        arrays: list[pickle.PickleBuffer] = []
        try:
            header = cloudpickle.dumps(self.function, protocol=5, buffer_callback=arrays.append)
        except (TypeError, pickle.PicklingError) as error:
            raise _CannotSend(
                f"A function or object in the formula cannot be sent to Dask's workers: {error}. "
                "Compute its term as a column first."
            ) from error
        buffers = [np.frombuffer(array.raw(), dtype=np.uint8) for array in arrays]
        return _Pickled, (header, buffers)


def _apply(shared: _Opaque | _Pickled, *arguments: Any) -> _Sized:
    return _Sized(shared.function(*map(_unwrapped, arguments)))


def _key(name: str) -> str:
    return f"plvc-{name}-{uuid4().hex}"


def _task(name: str, function: Callable[..., Any]) -> Any:
    """Return a maker of tasks that call a function.

    The function may have captured a table of effects. As a node of the graph it goes to each
    worker once, and not with every task.
    """
    from dask import delayed

    shared = delayed(_Opaque(function), name=_key("function"), traverse=False)
    call = delayed(_apply, pure=False)
    return lambda *arguments: call(shared, *arguments, dask_key_name=_key(name))


def _run(steps: Steps, given: list[int], *partitions: Any) -> Any:
    """Take the `given` sources' partitions through some steps, and return the last one's result."""
    values = dict(zip(given, partitions, strict=True))
    last_reader = {argument: step for step, (_, inputs) in steps.items() for argument in inputs}
    for step, (function, inputs) in steps.items():
        values[step] = function(*(values[argument] for argument in inputs))
        for argument in set(inputs):
            if last_reader[argument] == step:
                del values[argument]
    return values[step]


def _tasks_of(source: Any, frames: list[Any], built: dict[int, list[Any]]) -> list[Any]:
    """Return a source's delayed partitions, from `frames`, which are one reading of its frame.

    `built` has those of the sources that this graph holds already, by their id.
    """
    if not isinstance(source, Partitioned):
        return list(source)  # a plain value for each partition
    if not source.inputs:
        return frames
    if id(source) not in built:
        if source.join is None:
            built[id(source)] = _mapped(source, frames, built)
        else:
            built[id(source)] = _exchanged(source.join, _tasks_of(source.inputs[0], frames, built))
    return built[id(source)]


def _mapped(source: Any, frames: list[Any], built: dict[int, list[Any]]) -> list[Any]:
    """Make one task for each partition, of all the steps since the frame or an exchange."""
    steps: Steps = {}
    given: dict[int, list[Any]] = {}

    def visit(node: Any) -> None:
        if id(node) in steps or id(node) in given:
            return
        if not isinstance(node, Partitioned) or node.function is None:
            given[id(node)] = _tasks_of(node, frames, built)
            return
        for earlier in node.inputs:
            visit(earlier)
        steps[id(node)] = (node.function, tuple(map(id, node.inputs)))

    visit(source)
    task = _task("map", partial(_run, steps, list(given)))
    return [task(*peers) for peers in zip(*given.values(), strict=True)]


def _exchanged(join: Callable[[list[Any]], Any], split: list[Any]) -> list[Any]:
    """Make the k-th new partition by joining the k-th pieces of all the `split` ones."""
    pick = _task("pick", operator.getitem)
    picked = [[pick(pieces, k) for k in range(len(split))] for pieces in split]

    # No join starts before all pieces are picked. Otherwise Dask leaves some partitions unpicked,
    # and reads each of them back from disk for every join.
    wait_for = _task("wait", lambda *_: None)
    barrier = wait_for(*(wait_for(*pieces) for pieces in picked))
    gather = _task("join", lambda _, *pieces: join(list(map(pickle.loads, pieces))))
    return [gather(barrier, *pieces) for pieces in zip(*picked, strict=True)]


@dataclass(frozen=True, eq=False)
class Partitioned(Source[T]):
    """The frame's own partitions, a `function` of some `inputs`, or a `join` of one's pieces.

    `columns` maps each name that is read to None, or to a Dask Series beside the frame.
    Only the outcome of `reduce` reaches the client.
    """

    frame: Any
    mask: Any
    columns: dict[Hashable, Any]
    inputs: tuple[Any, ...] = ()
    function: Callable[..., Any] | None = None
    join: Callable[[list[Any]], Any] | None = None
    lazy = True

    def _read(self) -> list[Any]:
        extras = {str(name): series for name, series in self.columns.items() if series is not None}
        frame = self.frame.assign(**extras) if extras else self.frame
        frame = (frame if self.mask is None else frame[self.mask])[list(self.columns)]
        # Full optimisation merges small Parquet files by how many columns are read.
        return list(frame.simplify().to_delayed(optimize_graph=False))

    def _tasks(self) -> list[Any]:
        return _tasks_of(self, self._read(), built={})

    def delayed(self) -> list[Any]:
        """Return the partitions, all from one reading of the frame."""
        from dask import delayed

        unwrap = delayed(_unwrapped, pure=False)
        return [unwrap(task, dask_key_name=_key("result")) for task in self._tasks()]

    def map(self, function: Callable[..., U], *others: Any) -> "Partitioned[U]":
        inputs = (self, *others)
        needed = (source.columns for source in inputs if isinstance(source, Partitioned))
        return Partitioned(
            frame=self.frame,
            mask=self.mask,
            columns=reduce(operator.or_, needed),
            inputs=inputs,
            function=function,
        )

    def reduce(
        self,
        function: Callable[[T], U],
        combine: Callable[[U, U], U],
        finish: Callable[[U], Any] | None = None,
    ) -> Any:
        level = self.map(function)._tasks()
        fold = _task("combine", lambda *values: reduce(combine, values))
        while len(level) > 1:
            level = [fold(*level[k : k + FAN_IN]) for k in range(0, len(level), FAN_IN)]
        last = level[0] if finish is None else _task("finish", finish)(level[0])
        try:
            return last.compute().value
        except TypeError as error:
            # Dask buries a failure to pickle under errors of its own.
            earlier: BaseException | None = error
            while earlier is not None:
                if isinstance(earlier, _CannotSend):
                    raise PLVCError(*earlier.args) from None
                earlier = earlier.__cause__ or earlier.__context__
            raise

    def exchange(
        self, split: Callable[..., Iterable[Any]], join: Callable[[list[Any]], Any]
    ) -> "Partitioned[Any]":
        count = len(self._read())

        # Thousands of small arrays would leave a worker's heap in fragments, which it cannot give
        # back. Dask would then spill without end. So each piece travels as one block of bytes.
        def split_into_bytes(partition: T) -> list[bytes]:
            return [pickle.dumps(piece, protocol=5) for piece in split(partition, count)]

        pieces = self.map(split_into_bytes)
        return Partitioned(
            frame=self.frame,
            mask=self.mask,
            columns=self.columns,
            inputs=(pieces,),
            join=join,
        )


def to_dask(source: Any, meta: Any) -> Any:
    """Return a lazy Dask Series or frame of pandas partitions like `meta`."""
    from dask.dataframe import from_delayed

    return from_delayed(source.delayed(), meta=meta, verify_meta=False)
