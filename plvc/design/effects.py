"""Absorbed effects: the design and the response, less their projection on the effects' dummies.

By the theorem of Frisch, Waugh and Lovell, least squares on what is left has the coefficients and
residuals of least squares with the dummies. `dummies.py` finds the projection.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from plvc._typing import Floats, Ints
from plvc.design.basis import Absorbed, Layout
from plvc.design.blocks import batches, cell_order, chunk_size
from plvc.design.dummies import dummies_of
from plvc.design.eigen import eigh
from plvc.design.levels import Window, add_by_level, chunks_in_runs, window_on
from plvc.design.lstsq import RANK_TOLERANCE, factorise, triangle
from plvc.design.source import Rows, Source, add, compact, each_chunk, pick

# Subtracting cross-products saves a pass over the rows, which matters from this many.
GRAM_ROWS = 20_000
# It loses digits as the effects explain more. If they leave at least this share of the squares of
# every combination of columns, about eight of the sixteen digits survive.
GRAM_SHARE = 1e-8


@dataclass(frozen=True)
class Within:
    """X = [design, y] after the within transformation, X - D A."""

    layout: Layout  # with A attached, so that any rows built on it are rows of X - D A
    factor: Floats  # the triangle R with R'R = (X - D A)'(X - D A), all that least squares needs
    lengths: Floats  # of the columns of X itself


Chunks = Sequence[Ints | slice]  # the positions of a partition's rows, a unit of work at a time


@dataclass(frozen=True)
class HeadStart:
    """What spares work when the same rows are absorbed again, under other weights or y.

    It changes only the speed.
    """

    chunks: Source[Chunks] | None = None  # from `sorted_chunks`
    guess: Floats | None = None  # from `guess_from`


NO_HEAD_START = HeadStart()


def absorb(
    source: Source[Rows],
    layout: Layout,
    sizes: tuple[int, ...],
    df: int,
    nobs: int,
    head_start: HeadStart = NO_HEAD_START,
) -> Within:
    """Remove effects, with `sizes` levels each and `df` in all, from a design's K columns and y.

    Let X = [design, y], n x (K + 1), and D be the dummies, each row times the root of its weight.
    With A the coefficients of X on D, the within transformation is X - D A.
    """
    # 1. Pass over the rows for X'X and D'X.
    sums = _sums(source, layout, sizes, head_start.chunks)
    lengths = np.sqrt(sums.gram.diagonal())

    # 2. Solve (D'D) A = D'X.
    projection = dummies_of(source, sizes).project(
        list(sums.by_level), squares=lengths**2, guess=head_start.guess
    )

    # 3. Attach A.
    absorbed = Absorbed(tables=projection.coef, df=df, share=df / nobs)
    within = replace(layout, absorbed=absorbed)

    # 4. Find R, from X'X - (D A)'(D A) if that is accurate, and otherwise by another pass.
    factor = None
    if nobs >= GRAM_ROWS:
        within_gram = sums.gram - projection.explained
        factor = _factor_from_gram(within_gram, np.where(lengths > 0, lengths, 1.0), layout)
    if factor is None:
        factor = factorise(source, within)

    # 5. What the effects explain whole must be exactly zero, or it would pass for a regressor.
    return Within(layout=within, factor=without_rounding(factor, lengths), lengths=lengths)


def guess_from(layout: Layout) -> Floats | None:
    """Return the part of a layout's A that is found by iterating: that of the smaller effects."""
    if layout.absorbed is None or len(layout.absorbed.tables) == 1:
        return None
    tables = list(layout.absorbed.tables)
    del tables[int(np.argmax([len(table) for table in tables]))]
    return np.vstack(tables)


def effect_chunks(layout: Layout, sizes: Sequence[int], width: int, rows: Rows) -> Chunks:
    """Cut rows so that each chunk has few levels of the largest effect, at `width` values each."""
    codes = rows.effects[int(np.argmax(sizes))]
    return chunks_in_runs(codes, width, step=chunk_size(layout))


def sorted_chunks(layout: Layout, sizes: Sequence[int], rows: Rows) -> Chunks:
    """Return the chunks in which `absorb` reads these rows, each sorted as it will be built."""
    indexes_alone = Rows(y=rows.y, x=(), z=rows.z, start=0)  # so positions are the partition's

    def by_cell(chunk: Ints | slice) -> Ints | slice:
        taken = indexes_alone.take(chunk)
        order = cell_order(layout, taken)
        return chunk if order is None else compact(taken.positions[order], len(rows))

    return [by_cell(chunk) for chunk in effect_chunks(layout, sizes, layout.size + 1, rows)]


@dataclass(frozen=True)
class _Sums:
    """What some rows give of X = [design, y]."""

    gram: Floats  # X'X
    by_level: tuple[Floats, ...]  # D'X: levels x (K + 1), for each effect

    def joined(self, other: "_Sums") -> "_Sums":
        return _Sums(gram=self.gram + other.gram, by_level=add(self.by_level, other.by_level))


def _sums_of_chunk(layout: Layout, sizes: Sequence[int], rows: Rows) -> tuple[_Sums, list[Window]]:
    """Return a chunk's sums in a window on each effect's levels, and those windows."""
    width = layout.size + 1
    windows = [window_on(codes, size) for codes, size in zip(rows.effects, sizes, strict=True)]
    tables = [np.zeros((window.count, width)) for window in windows]
    gram = np.zeros((width, width))
    for batch in batches(layout, rows):
        values = batch.transposed
        columns = np.pad(batch.columns, ((0, 0), (0, 1)), constant_values=layout.size)  # and y
        for of_block, run in zip(columns, batch.runs, strict=True):
            gram[of_block[:, None], of_block] += values[:, run] @ values[:, run].T

        if rows.weights is not None:
            # A block carries one root of the weights, and the dummies carry the other.
            values *= np.sqrt(pick(rows.weights, batch.which))
        columns_by_row = batch.for_each_row(columns)
        for table, window in zip(tables, windows, strict=True):
            add_by_level(table, pick(window.places, batch.which), columns_by_row, values.T)
        del batch, values, columns_by_row  # or they would stand beside the next ones
    return _Sums(gram=gram, by_level=tuple(tables)), windows


def _sums(
    source: Source[Rows], layout: Layout, sizes: Sequence[int], chunks: Source[Chunks] | None
) -> _Sums:
    """Return X'X and D'X, for X = [design, y], from one pass over the rows."""
    width = layout.size + 1
    threads = not source.lazy

    def of_partition(rows: Rows, chunks: Chunks) -> _Sums:
        gram = np.zeros((width, width))
        tables = tuple(np.zeros((size, width)) for size in sizes)
        unclustered = replace(rows, groups=())  # or each chunk would copy the codes
        of_chunk = partial(_sums_of_chunk, layout, sizes)
        for sums, windows in each_chunk(of_chunk, unclustered, chunks, threads):
            gram += sums.gram
            for table, window, by_level in zip(tables, windows, sums.by_level, strict=True):
                table[window.levels] += by_level
            del sums, by_level  # or they would be held while the next chunk is awaited
        return _Sums(gram=gram, by_level=tables)

    chunks = chunks or source.map(partial(effect_chunks, layout, sizes, width))
    total: _Sums = source.map(of_partition, chunks).reduce(lambda sums: sums, _Sums.joined)
    return total


def _factor_from_gram(gram: Floats, lengths: Floats, layout: Layout) -> Floats | None:
    """Return R with R'R = gram, or None if too few digits of `gram` are right.

    `gram` is the cross-product of [design, y] after the effects, and `lengths` has the columns'
    lengths before them. In units of those lengths, an eigenvalue of `gram` is what the effects
    leave of the squares of a combination of columns.
    """
    # Effects always explain a constant whole. That is no loss of digits, so set it aside.
    constants = lengths[:, None] * _constant_combinations(layout)
    rotation = np.linalg.qr(constants, "complete")[0]
    complement = rotation[:, constants.shape[1] :]

    unit_gram = gram / np.outer(lengths, lengths)
    shares, vectors = eigh(complement.T @ unit_gram @ complement)
    if shares[0] > GRAM_SHARE:
        unit_root = complement @ vectors * np.sqrt(shares)
        return triangle(unit_root.T * lengths)
    return None


def _constant_combinations(layout: Layout) -> Floats:
    """Return a column c with [design, y] c = 1 for each intercept, constant or varying."""
    combinations = np.zeros((layout.size + 1, len(layout.parts)))
    for k, (part, place) in enumerate(zip(layout.parts, layout.slices, strict=True)):
        is_dummies = bool(part.margins) and not part.varying
        if part.column is None and not is_dummies:
            combinations[place, k] = part.flat
    return combinations[:, combinations.any(axis=0)]


def without_rounding(factor: Floats, lengths: Floats) -> Floats:
    """Return the R of a transformed [design, y], with what is mere rounding set to zero.

    Where effects or differences remove a column, or a combination of columns, they leave noise
    of about 1e-16 times its length. Least squares scales columns to unit length, and would take
    that noise for data. So it is judged here, against the `lengths` before the transformation.
    """
    design_lengths = np.where(lengths > 0, lengths, 1.0)[:-1]
    design = factor[:, :-1] / design_lengths

    left, singular_values, right = np.linalg.svd(design, full_matrices=False)
    real = singular_values > RANK_TOLERANCE
    design = left[:, real] * singular_values[real] @ right[real]

    # Multiplying back has put new rounding into the columns that vanish whole.
    design[:, np.linalg.norm(design, axis=0) <= RANK_TOLERANCE] = 0.0
    return triangle(np.column_stack([design * design_lengths, factor[:, -1]]))


@dataclass(frozen=True)
class _Nesting:
    """What some rows show of one effect and one way of clustering."""

    cluster_of_level: Any  # a cluster's code plus one, or zero for a level that is not in the rows
    is_nested: bool

    @classmethod
    def of_rows(cls, levels: Ints, level_count: int, clusters: Ints) -> "_Nesting":
        labels = clusters.astype(np.uint64, copy=False) + np.uint64(1)
        cluster_of_level = np.zeros(level_count, dtype=np.uint64)
        cluster_of_level[levels] = labels  # of a level's several clusters, only one is kept
        is_nested = bool((cluster_of_level[levels] == labels).all())
        return cls(cluster_of_level=cluster_of_level, is_nested=is_nested)

    def joined(self, other: "_Nesting") -> "_Nesting":
        """Return what both sets of rows show: a level in both must have the same cluster."""
        in_both = (self.cluster_of_level > 0) & (other.cluster_of_level > 0)
        conflicts = in_both & (self.cluster_of_level != other.cluster_of_level)
        return _Nesting(
            cluster_of_level=np.maximum(self.cluster_of_level, other.cluster_of_level),
            is_nested=self.is_nested and other.is_nested and not conflicts.any(),
        )


def nested(source: Source[Rows], sizes: Sequence[int]) -> list[bool]:
    """Mark the effects whose every level lies within one cluster, in some way of clustering."""

    def examine(rows: Rows) -> list[_Nesting]:
        return [
            _Nesting.of_rows(levels, size, clusters)
            for levels, size in zip(rows.effects, sizes, strict=True)
            for clusters in rows.groups
        ]

    def join(first: list[_Nesting], second: list[_Nesting]) -> list[_Nesting]:
        return [earlier.joined(later) for earlier, later in zip(first, second, strict=True)]

    def verdicts(nestings: list[_Nesting]) -> list[bool]:
        return [nesting.is_nested for nesting in nestings]

    by_effect_and_way = np.reshape(source.reduce(examine, join, verdicts), (len(sizes), -1))
    return [bool(by_way.any()) for by_way in by_effect_and_way]
