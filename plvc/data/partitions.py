"""A Dask frame's partitions as a source. Dask is imported only when one is given.

Two graphs over one shuffled frame need not order its rows alike. So a source only records
its steps, and each pass builds one graph that reads every column that any step needs.

One task takes a partition through all its steps. So rows do not travel between workers, and a
worker holds no more partitions than it has threads, unless rows are exchanged.
"""

import copy
import operator
import pickle
from collections.abc import Callable, Hashable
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
class _Weighed:
    """A task's result, with its true size, by which Dask decides what to spill or to move."""

    value: Any

    def __sizeof__(self) -> int:
        return _bytes_in(self.value)


def _unwrapped(value: Any) -> Any:
    if not isinstance(value, _Weighed):
        return value
    # `Rows` cache values in themselves, and Dask may be pickling them meanwhile: see `_Pickled`.
    # Lists of rows, on their way through an exchange, are only joined.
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


def _apply(shared: _Opaque | _Pickled, *arguments: Any) -> _Weighed:
    return _Weighed(shared.function(*map(_unwrapped, arguments)))


def _key(name: str) -> str:
    return f"plvc-{name}-{uuid4().hex}"


def _task(name: str, function: Callable[..., Any]) -> Any:
    """Return a maker of tasks that call a function.

    The function may have captured a table of effects. As a node of the graph it goes to each
    worker once, and not with every task.
    """
    dask = _dask()
    shared = dask.delayed(_Opaque(function), name=_key("function"), traverse=False)
    call = dask.delayed(_apply, pure=False)
    return lambda *arguments: call(shared, *arguments, dask_key_name=_key(name))


def _fold(combine: Callable[[U, U], U], *values: U) -> U:
    return reduce(combine, values)


@dataclass(frozen=True)
class _Call:
    """One step of a task. Values are known by the id of the source that they belong to."""

    function: Callable[..., Any]
    arguments: tuple[int, ...]
    result: int


def _run(calls: list[_Call], given: list[int], *partitions: Any) -> Any:
    """Take the `given` sources' partitions through some steps, and return the last one's result."""
    values = dict(zip(given, partitions, strict=True))
    last_reader = {argument: call for call in calls for argument in call.arguments}
    for call in calls:
        values[call.result] = call.function(*(values[argument] for argument in call.arguments))
        for argument in set(call.arguments):
            if last_reader[argument] is call:
                del values[argument]
    return values[calls[-1].result]


class _Graph:
    """Builds the delayed partitions of sources, all from one reading of their frame."""

    def __init__(self, frame_partitions: list[Any]):
        self.frame_partitions = frame_partitions
        self.built: dict[int, list[Any]] = {}

    def partitions(self, source: Any) -> list[Any]:
        if not isinstance(source, Partitioned):
            return list(source)  # a plain value for each partition
        if not source.inputs:
            return self.frame_partitions
        if id(source) not in self.built:
            build = self._mapped if source.join is None else self._exchanged
            self.built[id(source)] = build(source)
        return self.built[id(source)]

    def _mapped(self, source: "Partitioned[Any]") -> list[Any]:
        """Make one task for each partition, of all the steps since the frame or an exchange."""
        calls: dict[int, _Call] = {}
        given: dict[int, list[Any]] = {}

        def visit(node: Any) -> None:
            if id(node) in calls or id(node) in given:
                return
            if not isinstance(node, Partitioned) or node.function is None or node.join is not None:
                given[id(node)] = self.partitions(node)
                return
            for earlier in node.inputs:
                visit(earlier)
            arguments = tuple(map(id, node.inputs))
            calls[id(node)] = _Call(function=node.function, arguments=arguments, result=id(node))

        visit(source)
        task = _task("map", partial(_run, list(calls.values()), list(given)))
        return [task(*peers) for peers in zip(*given.values(), strict=True)]

    def _exchanged(self, source: "Partitioned[Any]") -> list[Any]:
        """Each old partition is dealt into pieces, or hands. Join all k-th hands into the k-th."""
        join = source.join
        assert join is not None
        pick = _task("pick", operator.getitem)
        gather = _task("join", lambda *hands: join(list(hands)))
        dealt = self.partitions(source.inputs[0])
        return [gather(*(pick(hands, k) for hands in dealt)) for k in range(len(dealt))]


@dataclass(frozen=True, eq=False)
class Partitioned(Source[T]):
    """The frame's own partitions, a `function` of some `inputs`, or a `join` of one input's hands.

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
        _dask()
        extras = {str(name): series for name, series in self.columns.items() if series is not None}
        frame = self.frame.assign(**extras) if extras else self.frame
        frame = (frame if self.mask is None else frame[self.mask])[list(self.columns)]
        # Full optimisation merges small Parquet files by how many columns are read.
        return list(frame.simplify().to_delayed(optimize_graph=False))

    def _tasks(self) -> list[Any]:
        return _Graph(self._read()).partitions(self)

    def delayed(self) -> list[Any]:
        """Return the partitions, all from one reading of the frame."""
        unwrap = _dask().delayed(_unwrapped, pure=False)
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
        fold = _task("combine", partial(_fold, combine))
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
        self, split: Callable[..., list[Any]], join: Callable[[list[Any]], Any]
    ) -> "Partitioned[Any]":
        count = len(self._read())
        dealt = self.map(split, [count] * count)
        return Partitioned(
            frame=self.frame,
            mask=self.mask,
            columns=self.columns,
            inputs=(dealt,),
            join=join,
        )


def to_dask(source: Any, meta: Any) -> Any:
    """Return a lazy Dask Series or frame of pandas partitions like `meta`."""
    return _dask().dataframe.from_delayed(source.delayed(), meta=meta, verify_meta=False)
