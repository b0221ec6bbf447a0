"""The design as small dense blocks, so that the n x K matrix never exists.

Rows in the same knot interval touch the same few columns. They are grouped by
interval and built a few thousand at a time, which keeps each block in cache.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from plvc._typing import Floats, Ints
from plvc.design.basis import Layout, Levels, Margin, basis_entries, count_below, tensor
from plvc.design.source import CHUNK, Rows, pick

BLOCK_VALUES = 2**18  # two megabytes; smaller blocks leave threads queueing for the lock
BLOCK_COST = 4e5  # the interpreter's time for one block, in nanoseconds


@dataclass(frozen=True)
class Block:
    """Rows `which` of [design[:, columns], y], times the roots of the weights."""

    which: Ints | slice
    columns: Ints
    matrix: Floats

    @property
    def design(self) -> Floats:
        return self.matrix[:, :-1]

    def resid(self, coef: Floats) -> Floats:
        return np.asarray(self.matrix @ np.append(-coef[self.columns], 1.0))


def _width(layout: Layout, split: frozenset[int]) -> int:
    return 1 + sum(
        math.prod(m.width if m.index in split else m.size for m in part.margins)
        for part in layout.parts
    )


@lru_cache(maxsize=32)
def _cuts(margins: tuple[Margin, ...]) -> dict[int, Floats]:
    cuts: dict[int, Floats] = {}
    for margin in margins:
        cuts[margin.index] = np.union1d(cuts.get(margin.index, []), margin.cuts)
    return cuts


def chunk_size(layout: Layout) -> int:
    """Rows in a unit of work: enough to fill a block in every interval."""
    cells = math.prod(len(cuts) + 1 for cuts in _cuts(layout.margins).values())
    return min(max(2 * CHUNK, 9000 * cells), 4 * CHUNK)


def dense_step(columns: int) -> int:
    """Rows in a chunk whose full-width scores take about 16 MB."""
    return max(2**21 // max(columns, 1), 256)


def _plan(layout: Layout, count: int) -> frozenset[int]:
    """Choose the indexes to group by; with few rows, a wide block is faster."""
    cuts = _cuts(layout.margins)

    def cost(split: frozenset[int]) -> float:
        cells = min(math.prod(len(cuts[k]) + 1 for k in split), count)
        width = _width(layout, split)
        stacked = min(cells * width, count) if split else 0
        per_row = width * (6 + 0.15 * width)
        return cells * BLOCK_COST + count * per_row + 0.1 * stacked * layout.size**2

    split: frozenset[int] = frozenset()
    while (best := min([split, *(split | {k} for k in cuts)], key=cost)) != split:
        split = best
    return split


def _cells(layout: Layout, rows: Rows, split: frozenset[int]) -> list[Ints]:
    coded = {m.index for m in layout.margins if isinstance(m, Levels)}
    cuts = _cuts(layout.margins)
    kind = np.min_scalar_type(math.prod(len(cuts[k]) + 1 for k in split))
    key = np.zeros(len(rows), dtype=kind)
    for k in sorted(split):
        key *= len(cuts[k]) + 1
        cell = rows.z[k] if k in coded else count_below(cuts[k], rows.z[k])
        key += cell.astype(kind, copy=False)
    order = np.argsort(key, kind="stable")
    key = pick(key, order)
    return np.split(order, np.flatnonzero(key[1:] != key[:-1]) + 1)


def _evaluate(margin: Margin, z: Floats, narrow: bool) -> tuple[Ints, Floats]:
    if narrow or margin.width == margin.size:
        start = int(margin.locate(z[:1])[0])
        return np.arange(start, start + margin.width), margin.local(z, start)
    first = margin.locate(z)
    wide = np.zeros((margin.size, len(z)))
    places = first * len(z) + np.arange(len(z))
    for offset, values in enumerate(margin.local(z, first)):
        wide.ravel()[places + offset * len(z)] = values
    return np.arange(margin.size), wide


def _build(
    layout: Layout, rows: Rows, which: Ints | slice, split: frozenset[int], width: int
) -> Block:
    """Build rows of [W, P, Y]: Ahmad, Leelahanon and Li (2005), equations (6) and (7)."""
    y = pick(rows.y, which)
    z = {k: pick(rows.z[k], which) for k in {m.index for m in layout.margins}}
    bases = {m: _evaluate(m, z[m.index], m.index in split) for m in layout.margins}
    transposed = np.empty((width, len(y)))
    columns = np.empty(width - 1, dtype=np.intp)
    top = 0
    for part, place in zip(layout.parts, layout.slices, strict=True):
        x = 1.0 if part.column is None else pick(rows.x[part.column], which)
        if not part.margins:
            transposed[top], columns[top] = x, place.start
            top += 1
            continue
        own, values = bases[part.margins[0]]
        for margin in part.margins[1:]:
            own = (own[:, None] * margin.size + bases[margin][0]).ravel()
            values = tensor(values, bases[margin][1])
        np.multiply(values, x, out=transposed[top : top + len(own)])
        columns[top : top + len(own)] = place.start + own
        top += len(own)
    transposed[-1] = y
    if rows.before is not None:
        transposed[:-1] -= _build(layout.plain, rows.before, which, split, width).design.T
    for table, codes in zip(
        layout.absorbed.tables if layout.absorbed else (), rows.effects, strict=False
    ):
        transposed -= table.take(codes[which], axis=0).T
    if rows.weights is not None:
        transposed *= np.sqrt(pick(rows.weights, which))
    return Block(which, columns, transposed.T)


def blocks(layout: Layout, rows: Rows, in_order: bool = False) -> Iterator[Block]:
    """Yield blocks that cover each row once; `in_order` gives full-width runs."""
    if not len(rows):
        return
    dense = in_order or layout.absorbed is not None or rows.before is not None
    split = frozenset() if dense else _plan(layout, len(rows))
    width = _width(layout, split)
    height = max(BLOCK_VALUES // width, 4 * width, 1024)
    if not split:
        for top in range(0, len(rows), height):
            yield _build(layout, rows, slice(top, top + height), split, width)
        return
    for cell in _cells(layout, rows, split):
        even = -(-len(cell) // -(-len(cell) // height))
        for top in range(0, len(cell), even):
            yield _build(layout, rows, cell[top : top + even], split, width)


def dense_design(layout: Layout, rows: Rows) -> Floats:
    """Build the whole design, times the roots of the weights."""
    design = np.empty((len(rows), layout.size))
    for block in blocks(layout, rows, in_order=True):
        design[block.which] = block.design
    return design


def multiply(layout: Layout, rows: Rows, coef: Floats) -> Floats:
    """Return design @ coef, times the roots of the weights."""
    product = np.empty((len(rows), *coef.shape[1:]))
    for block in blocks(layout, rows):
        product[block.which] = block.design @ coef[block.columns]
    return product


def evaluate(layout: Layout, rows: Rows, coef: Floats) -> Floats:
    """Return design @ coef by looking coefficients up, which suits any number of knots."""
    total = np.zeros(len(rows))
    for top in range(0, len(rows), 2**14):
        some = rows.take(slice(top, top + 2**14))
        bases: dict[tuple[Margin, ...], tuple[Ints, Floats]] = {}
        for part, place in zip(layout.parts, layout.slices, strict=True):
            if part.margins not in bases:
                bases[part.margins] = basis_entries(part.margins, some.z, len(some))
            columns, values = bases[part.margins]
            own = np.einsum("ij,ij->j", coef[place].take(columns), values)
            total[top : top + len(some)] += (
                own if part.column is None else own * some.x[part.column]
            )
    return total if rows.before is None else total - evaluate(layout, rows.before, coef)
