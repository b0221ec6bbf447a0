"""The design as small dense blocks, so that a large sample's n x K matrix never exists.

Rows in the same knot interval touch the same few columns. They are grouped by
interval and built a few thousand at a time, which keeps them in cache.

`split` is the set of indexes by whose intervals the rows are grouped, and a cell is one interval of
each of them. The choice of `split` changes the speed, and no result beyond rounding.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import pairwise

import numpy as np

from plvc._typing import Floats, Ints
from plvc.design.basis import (
    Bases,
    Basis,
    DesignLayout,
    basis_entries,
    count_below,
    tensor,
)
from plvc.design.reuse import store_for
from plvc.design.rows import Rows, even_slices, pick, run_starts
from plvc.design.source import CHUNK

BLOCK_VALUES = 2**18  # two megabytes; smaller blocks leave threads queueing for the lock
BLOCK_COST = 7e4  # the interpreter's time for one block, in nanoseconds
CELL_ROWS = 9000  # about the rows that fill a block
REUSED_VALUES = 2**22  # 32 megabytes of a design may be held between passes
LOOK_UP_ROWS = 2**14  # rows whose coefficients are looked up at a time

# Rows that are built together, and edges among them. From one edge to the next they share a cell.
Cells = tuple[Ints | slice, Ints]


@dataclass(frozen=True)
class Block:
    """Rows `which` of [design[:, columns], y], times the roots of the weights."""

    which: Ints | slice
    columns: Ints
    matrix: Floats

    @property
    def design(self) -> Floats:
        return self.matrix[:, :-1]

    def resid(self, coef: Floats, y_coef: float = 1.0) -> Floats:
        """Return y_coef y - design @ coef, given the coefficients of all the layout's columns."""
        return np.asarray(y_coef * self.matrix[:, -1] - self.design @ coef[self.columns])


@dataclass(frozen=True)
class Batch:
    """Blocks that were built side by side, of m rows in all and c columns each.

    Work that is the same in every block is best done once for the batch: threads queue for the
    interpreter between small steps.
    """

    which: Ints | slice
    edges: Ints  # rows from one edge to the next are a block
    columns: Ints  # blocks x c
    transposed: Floats  # (c + 1) x m, so that each column is contiguous; y is last

    @property
    def runs(self) -> list[slice]:
        """Return the place of each block's rows among the m."""
        return [slice(start, stop) for start, stop in pairwise(self.edges.tolist())]

    def positions(self, run: slice) -> Ints | slice:
        """Return which of the rows that were asked for are in one of the `runs`."""
        if isinstance(self.which, slice):
            return slice(self.which.start + run.start, self.which.start + run.stop)
        return self.which[run]

    def columns_and_y(self, y_column: int) -> Ints:
        """Return each block's columns of [design, y]: blocks x (c + 1)."""
        return np.column_stack([self.columns, np.full(len(self.columns), y_column)])

    def add_cross_products(self, gram: Floats) -> None:
        """Add those of these rows to the (K + 1) x (K + 1) cross-products of [design, y]."""
        for columns, run in zip(self.columns_and_y(len(gram) - 1), self.runs, strict=True):
            values = self.transposed[:, run]
            gram[columns[:, None], columns] += values @ values.T

    def for_each_row(self, columns: Ints) -> Ints:
        """Repeat some columns, blocks x c, for each row of their block: c x m."""
        return np.repeat(columns.T, np.diff(self.edges), axis=1)


def _width(layout: DesignLayout, split: frozenset[int]) -> int:
    """Count the columns of a block, with y."""
    width = 1
    for part in layout.parts:
        width += math.prod(
            basis.width if basis.index in split else basis.size for basis in part.bases
        )
    return width


@lru_cache(maxsize=32)
def _cuts(bases: Bases) -> dict[int, Floats]:
    """Map each index to the values at which any of its bases moves on to other columns."""
    cuts: dict[int, Floats] = {}
    for basis in bases:
        cuts[basis.index] = np.union1d(cuts.get(basis.index, []), basis.cuts)
    return cuts


def chunk_size(layout: DesignLayout) -> int:
    """Rows in a unit of work: enough to fill a block in every interval."""
    cells = math.prod(len(cuts) + 1 for cuts in _cuts(layout.bases).values())
    return min(max(2 * CHUNK, CELL_ROWS * cells), 4 * CHUNK)


def dense_step(columns: int) -> int:
    """Rows in a chunk whose full-width scores take about 16 MB."""
    return max(2**21 // max(columns, 1), 256)


def _plan(layout: DesignLayout, count: int) -> frozenset[int]:
    """Choose the indexes to group by; with few rows, a wide block is faster."""
    cuts = _cuts(layout.bases)

    def cost(split: frozenset[int]) -> float:
        """Guess the nanoseconds to build and factorise the blocks, and merge the results."""
        cells = min(math.prod(len(cuts[k]) + 1 for k in split), count)
        width = _width(layout, split)
        per_row = width * (6 + 0.15 * width)
        triangle_rows = min(cells * width, count) if split else 0
        return cells * BLOCK_COST + count * per_row + 0.1 * triangle_rows * layout.size**2

    # Add the index that saves most, until none saves anything.
    split: frozenset[int] = frozenset()
    while True:
        candidates = [split, *(split | {k} for k in cuts)]
        best = min(candidates, key=cost)
        if best == split:
            return split
        split = best


def _cell_numbers(layout: DesignLayout, rows: Rows, split: frozenset[int]) -> Ints:
    """Number each row's cell, in the smallest type that will do, since short keys sort fastest."""
    categorical = {basis.index for basis in layout.bases if basis.is_categorical}
    cuts = _cuts(layout.bases)
    key_type = np.min_scalar_type(math.prod(len(cuts[k]) + 1 for k in split))
    key = np.zeros(len(rows), dtype=key_type)
    for k in sorted(split):
        interval = rows.z[k] if k in categorical else count_below(cuts[k], rows.z[k])
        key *= len(cuts[k]) + 1
        key += interval.astype(key_type, copy=False)
    return key


def cell_order(layout: DesignLayout, rows: Rows) -> Ints | None:
    """Return the order in which rows are built fastest. None if their order makes no difference."""
    split = _plan(layout, min(len(rows), chunk_size(layout)))
    if not split or _can_keep(layout, rows, split):
        return None
    return np.argsort(_cell_numbers(layout, rows, split), kind="stable")


def _by_cell(key: Ints, chosen: Ints | None, height: int) -> Iterator[Cells]:
    """Sort the `chosen` rows, or all, by cell. Cut them into even batches of at most `height`."""
    order = chosen
    if not (key[:-1] <= key[1:]).all():
        order = (
            np.argsort(key, kind="stable") if chosen is None else chosen[np.argsort(key[chosen])]
        )
    for run in even_slices(len(key if order is None else order), height):
        which = run if order is None else order[run]  # a slice is no copy
        cells = pick(key, which)
        if len(cells):
            yield which, np.append(run_starts(cells), len(cells))


def _in_order(count: int, height: int) -> Iterator[Cells]:
    """Cut the rows into runs of at most `height`, each taken for one cell."""
    for top in range(0, count, height):
        yield slice(top, top + height), np.array([0, min(height, count - top)])


def _evaluate(basis: Basis, z: Floats, edges: Ints, is_split: bool) -> tuple[Ints, Floats]:
    """Return the functions of a basis that each cell needs, and their values.

    The shapes are cells x functions, and functions x rows.
    """
    cell_count = len(edges) - 1
    if is_split or not len(basis.cuts):
        first = basis.locate(z[edges[:-1]])
        return basis.functions(first), basis.in_runs(z, first, edges)

    first = basis.locate(z)
    all_values = np.zeros((basis.size, len(z)))
    all_values[basis.functions(first).T, np.arange(len(z))] = basis.local(z, first)
    return np.tile(np.arange(basis.size), (cell_count, 1)), all_values


def _build(
    layout: DesignLayout, rows: Rows, cells: Cells, split: frozenset[int], width: int
) -> Batch:
    """Build rows of [W, P, 0]: Ahmad, Leelahanon and Li (2005), equations (6) and (7)."""
    which, edges = cells
    cell_count = len(edges) - 1

    # 1. Evaluate each basis once, however many parts share it.
    z = {k: pick(rows.z[k], which) for k in {basis.index for basis in layout.bases}}
    bases = {
        basis: _evaluate(basis, z[basis.index], edges, is_split=basis.index in split)
        for basis in layout.bases
    }

    # 2. Multiply each part's regressor by its basis.
    transposed = np.empty((width, edges[-1]))
    columns = np.empty((cell_count, width - 1), dtype=np.intp)
    filled = 0
    for part, place in zip(layout.parts, layout.slices, strict=True):
        x = 1.0 if part.column is None else pick(rows.x[part.column], which)
        if not part.bases:
            transposed[filled] = x
            columns[:, filled] = place.start
            filled += 1
            continue
        functions, values = bases[part.bases[0]]
        for basis in part.bases[1:]:
            next_functions, next_values = bases[basis]
            pairs = functions[:, :, None] * basis.size + next_functions[:, None, :]
            functions = pairs.reshape(cell_count, -1)
            values = tensor(values, next_values)
        target = slice(filled, filled + len(values))
        np.multiply(values, x, out=transposed[target])
        columns[:, target] = place.start + functions
        filled += len(values)
    transposed[-1] = 0.0

    # 3. Take differences. A quasi-difference has a weight on the previous row.
    if rows.before is not None:
        previous = _build(layout, rows.before, cells, split, width).transposed
        if rows.before.weights is not None:
            previous *= np.sqrt(pick(rows.before.weights, which))
        transposed -= previous
    return Batch(which=which, edges=edges, columns=columns, transposed=transposed)


def _new_batches(layout: DesignLayout, rows: Rows, split: frozenset[int]) -> Iterator[Batch]:
    """Yield batches of the design as it is written, with no y, effects or weights."""

    def built(cells_of: Callable[[int], Iterator[Cells]], split: frozenset[int]) -> Iterator[Batch]:
        width = _width(layout, split)
        height = max(BLOCK_VALUES // width, 4 * width, 1024)
        return (_build(layout, rows, cells, split, width) for cells in cells_of(height))

    if not split:
        yield from built(partial(_in_order, len(rows)), split)
        return
    key = _cell_numbers(layout, rows, split)
    if rows.before is None:
        yield from built(partial(_by_cell, key, None), split)
        return
    # A difference is narrow if both of its periods are in one cell. The others are one wide cell.
    stays = key == _cell_numbers(layout, rows.before, split)
    yield from built(partial(_by_cell, key, np.flatnonzero(stays)), split)
    yield from built(partial(_by_cell, np.zeros_like(key), np.flatnonzero(~stays)), frozenset())


def _can_keep(layout: DesignLayout, rows: Rows, split: frozenset[int]) -> bool:
    return store_for(rows) is not None and len(rows) * _width(layout, split) <= REUSED_VALUES


def _design_batches(layout: DesignLayout, rows: Rows, is_dense: bool) -> Iterable[Batch]:
    """Return `_new_batches`, or the same ones as they were kept, which are read-only."""
    if not len(rows):
        return ()
    store = store_for(rows)
    key = (layout.parts, is_dense)
    if not store or key not in store:
        split = frozenset() if is_dense else _plan(layout, len(rows))
        if store is None or not _can_keep(layout, rows, split):
            return _new_batches(layout, rows, split)
        store.clear()
        store[key] = list(_new_batches(layout, rows, split))
        for batch in store[key]:
            batch.transposed.flags.writeable = False
    kept: list[Batch] = store[key]
    return kept


def batches(layout: DesignLayout, rows: Rows, in_order: bool = False) -> Iterator[Batch]:
    """Yield batches that cover each row once; `in_order` gives full-width runs.

    They are the caller's to overwrite.
    """
    for batch in _design_batches(layout, rows, is_dense=in_order or layout.absorbed is not None):
        which = batch.which
        transposed = np.require(batch.transposed, requirements="W")  # a copy, if it is kept
        transposed[-1] = pick(rows.y, which)
        # Rows that carry no levels are left as they are.
        for table, codes in zip(layout.tables, rows.effects, strict=False):
            transposed -= table.take(codes[which], axis=0).T
        if rows.weights is not None:
            transposed *= np.sqrt(pick(rows.weights, which))
        yield Batch(which=which, edges=batch.edges, columns=batch.columns, transposed=transposed)
        del batch, transposed  # or they would stand beside the next ones


def blocks(layout: DesignLayout, rows: Rows, in_order: bool = False) -> Iterator[Block]:
    """Yield the blocks of those batches."""
    for batch in batches(layout, rows, in_order):
        for columns, run in zip(batch.columns, batch.runs, strict=True):
            yield Block(
                which=batch.positions(run), columns=columns, matrix=batch.transposed[:, run].T
            )


def dense_design(layout: DesignLayout, rows: Rows) -> Floats:
    """Build the whole design, times the roots of the weights."""
    design = np.empty((len(rows), layout.size))
    for block in blocks(layout, rows, in_order=True):
        design[block.which] = block.design
    return design


def multiply(layout: DesignLayout, rows: Rows, coef: Floats) -> Floats:
    """Return design @ coef, times the roots of the weights."""
    product = np.empty((len(rows), *coef.shape[1:]))
    is_as_written = layout.absorbed is None and rows.weights is None
    for batch in _design_batches(layout, rows, False) if is_as_written else batches(layout, rows):
        runs = zip(batch.runs, coef[batch.columns], strict=True)
        pieces = [batch.transposed[:-1, run].T @ of_block for run, of_block in runs]
        product[batch.which] = np.concatenate(pieces)
    return product


def evaluate(layout: DesignLayout, rows: Rows, coef: Floats) -> Floats:
    """Return design @ coef by looking coefficients up, which suits any number of knots.

    Unlike `multiply`, this neither weights the rows nor absorbs effects.
    """
    total = np.zeros(len(rows))
    for top in range(0, len(rows), LOOK_UP_ROWS):
        run = slice(top, top + LOOK_UP_ROWS)
        chunk = rows.take(run)
        bases: dict[Bases, tuple[Ints, Floats]] = {}
        for part, place in zip(layout.parts, layout.slices, strict=True):
            if part.bases not in bases:
                bases[part.bases] = basis_entries(part.bases, chunk.z, len(chunk))
            columns, values = bases[part.bases]
            curve = np.einsum("ij,ij->j", coef[place].take(columns), values)
            total[run] += curve if part.column is None else curve * chunk.x[part.column]
    if rows.before is not None:
        return total - evaluate(layout, rows.before, coef)
    return total
