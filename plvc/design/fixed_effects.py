"""Fixed effects: the design and the response, less their projection on the effects' dummies.

By the theorem of Frisch, Waugh and Lovell, least squares on what is left has the coefficients and
residuals of least squares with the dummies. `schur.py` finds the projection.

With D the dummies of all effects, only the sums of effects that D a determines are identified. A
constant can always move from one effect to another. More can move if the levels fall into sets
that no row connects, as when no worker moves between two groups of firms.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from plvc._typing import Floats, Ints
from plvc.design.basis import DesignLayout, FixedEffects
from plvc.design.blocks import batches, chunk_size
from plvc.design.cross_products import factor_from_gram
from plvc.design.levels import LevelWindow, add_by_level, chunks_in_runs, window_on
from plvc.design.lstsq import RANK_TOLERANCE, factorise, triangle
from plvc.design.rows import Rows, pick
from plvc.design.schur import dummies_of
from plvc.design.source import InMemory, Source, add, each_chunk

# To test that a row is orthogonal to a space, this many random vectors of the space are enough.
PROBES = 2


@dataclass(frozen=True)
class Demeaned:
    """X = [design, y] after the within transformation, X - D A."""

    layout: DesignLayout  # with A attached, so that any rows built on it are rows of X - D A
    r_factor: Floats  # the triangle R with R'R = (X - D A)'(X - D A), all that least squares needs
    lengths: Floats  # of the columns of X itself


def absorb(source: Source[Rows], layout: DesignLayout, sizes: tuple[int, ...], df: int) -> Demeaned:
    """Remove effects, with `sizes` levels each and `df` in all, from a design's K columns and y.

    Let X = [design, y], n x (K + 1), and D be the dummies, each row times the root of its weight.
    With A the coefficients of X on D, the within transformation is X - D A.
    """
    # 1. Pass over the rows for X'X and D'X.
    gram, level_sums = _sums(source, layout, sizes)
    lengths = np.sqrt(gram.diagonal())

    # 2. Solve (D'D) A = D'X.
    tables, explained = dummies_of(source, sizes).project(list(level_sums), squares=lengths**2)

    # 3. Attach A.
    absorbed = FixedEffects(tables=tables, df=df)
    within = replace(layout, absorbed=absorbed)

    # 4. Find R, from X'X - (D A)'(D A) if that is accurate, and otherwise by another pass.
    # Effects always explain a constant whole.
    r_factor = factor_from_gram(gram - explained, lengths, _constant_combinations(layout))
    if r_factor is None:
        r_factor = factorise(source, within)

    # 5. What the effects explain whole must be exactly zero, or it would pass for a regressor.
    return Demeaned(layout=within, r_factor=without_rounding(r_factor, lengths), lengths=lengths)


def effect_chunks(
    layout: DesignLayout, sizes: Sequence[int], width: int, rows: Rows
) -> Sequence[Ints | slice]:
    """Cut rows so that each chunk has few levels of the largest effect, at `width` values each."""
    codes = rows.effects[int(np.argmax(sizes))]
    return chunks_in_runs(codes, width, step=chunk_size(layout))


def _sums_of_chunk(
    layout: DesignLayout, sizes: Sequence[int], rows: Rows
) -> tuple[Floats, list[Floats], list[LevelWindow]]:
    """Return a chunk's X'X, its D'X in a window on each effect's levels, and those windows."""
    width = layout.size + 1
    windows = [window_on(codes, size) for codes, size in zip(rows.effects, sizes, strict=True)]
    tables: list[Floats] = [np.zeros((window.count, width)) for window in windows]
    gram = np.zeros((width, width))
    for batch in batches(layout, rows):
        values = batch.transposed
        batch.add_cross_products(gram)

        if rows.weights is not None:
            # A block carries one root of the weights, and the dummies carry the other.
            values *= np.sqrt(pick(rows.weights, batch.which))
        columns_by_row = batch.for_each_row(batch.columns_and_y(layout.size))
        for table, window in zip(tables, windows, strict=True):
            add_by_level(table, pick(window.places, batch.which), columns_by_row, values.T)
        del batch, values, columns_by_row  # or they would stand beside the next ones
    return gram, tables, windows


def _sums(
    source: Source[Rows], layout: DesignLayout, sizes: Sequence[int]
) -> tuple[Floats, tuple[Floats, ...]]:
    """Return X'X, and D'X as levels x (K + 1) for each effect, from one pass over the rows."""
    width = layout.size + 1
    threads = not source.lazy

    def of_partition(rows: Rows) -> tuple[Floats, tuple[Floats, ...]]:
        chunks = effect_chunks(layout, sizes, width, rows)
        gram = np.zeros((width, width))
        tables = tuple(np.zeros((size, width)) for size in sizes)
        unclustered = replace(rows, groups=())  # or each chunk would copy the codes
        of_chunk = partial(_sums_of_chunk, layout, sizes)
        for chunk_gram, sums, windows in each_chunk(of_chunk, unclustered, chunks, threads):
            gram += chunk_gram
            for table, window, by_level in zip(tables, windows, sums, strict=True):
                table[window.levels] += by_level
            del sums, by_level  # or they would be held while the next chunk is awaited
        return gram, tables

    gram, tables = source.reduce(of_partition, add)
    return gram, tables


def _constant_combinations(layout: DesignLayout) -> Floats:
    """Return a column c with [design, y] c = 1 for each intercept, constant or varying."""
    combinations = np.zeros((layout.size + 1, len(layout.parts)))
    for k, (part, place) in enumerate(zip(layout.parts, layout.slices, strict=True)):
        is_dummies = bool(part.bases) and not part.varying
        if part.column is None and not is_dummies:
            combinations[place, k] = part.flat
    return combinations[:, combinations.any(axis=0)]


def without_rounding(r_factor: Floats, lengths: Floats) -> Floats:
    """Return the R of a transformed [design, y], with what is mere rounding set to zero.

    Where effects or differences remove a column, or a combination of columns, they leave noise
    of about 1e-16 times its length. Least squares scales columns to unit length, and would take
    that noise for data. So it is judged here, against the `lengths` before the transformation.
    """
    design_lengths = np.where(lengths > 0, lengths, 1.0)[:-1]
    design = r_factor[:, :-1] / design_lengths

    left, singular_values, right = np.linalg.svd(design, full_matrices=False)
    real = singular_values > RANK_TOLERANCE
    design = left[:, real] * singular_values[real] @ right[real]

    # Multiplying back has put new rounding into the columns that vanish whole.
    design[:, np.linalg.norm(design, axis=0) <= RANK_TOLERANCE] = 0.0
    return triangle(np.column_stack([design * design_lengths, r_factor[:, -1]]))


def is_nested(source: Source[Rows], effect: int, level_count: int, way: int) -> bool:
    """Say whether every level of an effect lies within one cluster, in one way of clustering."""

    def extreme_codes(rows: Rows) -> Any:
        """Return each level's greatest cluster code, and the complement of its least."""
        codes = rows.groups[way].astype(np.uint64, copy=False)
        extremes = np.zeros((2, level_count), dtype=np.uint64)
        np.maximum.at(extremes[0], rows.effects[effect], codes)
        np.maximum.at(extremes[1], rows.effects[effect], ~codes)
        return extremes

    def are_equal(extremes: Any) -> bool:
        return bool((extremes[0] <= ~extremes[1]).all())  # true also of a level without rows

    return bool(source.reduce(extreme_codes, np.maximum, are_equal))


def usual_df(sizes: tuple[int, ...]) -> int:
    """Count the effects as fixest does: all levels, less one for each effect after the first."""
    return sum(sizes) - (len(sizes) - 1) if sizes else 0


def _connected_sets(source: Source[Rows], sizes: tuple[int, ...], first: int, second: int) -> int:
    """Count the sets of two effects' levels that no row connects with each other."""
    count = sizes[first] + sizes[second]

    def links(rows: Rows) -> Any:
        pairs = (rows.effects[first], rows.effects[second] + sizes[first])
        return sparse.csr_array((np.ones(len(rows)), pairs), shape=(count, count))

    graph = sparse.csr_matrix(source.reduce(links, add))
    return int(connected_components(graph, directed=False)[0])


def _rank(source: Source[Rows], sizes: tuple[int, ...]) -> int:
    """Return the rank of D for two effects, and for more an upper bound.

    An effect has a redundant level for each set that it forms with one earlier effect.
    """
    redundant = [0] * len(sizes)
    for first, second in combinations(range(len(sizes)), 2):
        redundant[second] = max(redundant[second], _connected_sets(source, sizes, first, second))
    return sum(sizes) - sum(redundant)


def absorbed_df(source: Source[Rows], sizes: tuple[int, ...], nobs: int) -> int:
    """Return the degrees of freedom that effects with these numbers of levels spend.

    That is fixest's count, so that standard errors agree with it. But where effects overlap so
    much that this count would take half of the rows that they really leave, it is their rank.
    """
    usual = usual_df(sizes)
    most_redundant = sum(sizes) - max(sizes, default=0)
    if most_redundant < nobs - usual:
        return usual  # without the pass that the rank takes
    rank = _rank(source, sizes)
    return rank if nobs - usual < (nobs - rank) / 2 else usual


def random_probes(count: int, seed: int = 0) -> Floats:
    """Return count x PROBES normal draws, the same at every call."""
    return np.random.default_rng(seed).standard_normal((count, PROBES))


def regress_on_dummies(
    source: Source[Rows], sizes: tuple[int, ...], columns_of: Callable[[Rows], Floats]
) -> tuple[Floats, ...]:
    """Return the weighted regression of some n x c columns on D: levels x c for each effect."""

    def moments(rows: Rows) -> tuple[tuple[Floats, ...], Floats]:
        columns = columns_of(rows)
        weighted = columns.T * (1.0 if rows.weights is None else rows.weights)
        by_level = tuple(
            np.column_stack([np.bincount(levels, each, size) for each in weighted]).astype(float)
            for levels, size in zip(rows.effects, sizes, strict=True)
        )
        return by_level, np.sum(weighted.T * columns, axis=0)

    level_sums, squares = source.reduce(moments, add)
    tables, _ = dummies_of(source, sizes).project(list(level_sums), squares)
    return tables


def _sum_of_effects(tables: tuple[Floats, ...], rows: Rows) -> Floats:
    return np.asarray(
        sum(table[levels] for table, levels in zip(tables, rows.effects, strict=True))
    )


def demeaned(rows: Rows, sizes: tuple[int, ...], columns: Floats) -> Floats:
    """Return what the effects leave of some columns. Both are times the roots of the weights."""
    roots = 1.0 if rows.weights is None else np.sqrt(rows.weights)[:, None]
    tables = regress_on_dummies(InMemory(rows), sizes, lambda _: columns / roots)
    return np.asarray(columns - roots * _sum_of_effects(tables, rows))


def free_shifts(source: Source[Rows], sizes: tuple[int, ...]) -> tuple[Floats, ...]:
    """Return random changes a to the effects, levels x PROBES for each, with D a = 0.

    The sum of effects at a new combination of levels is identified if no such change moves it.
    They are random effects, less the coefficients of the regression of their sum on D.
    """
    drawn = tuple(random_probes(size, seed) for seed, size in enumerate(sizes))
    fitted = regress_on_dummies(source, sizes, partial(_sum_of_effects, drawn))
    return tuple(table - fit for table, fit in zip(drawn, fitted, strict=True))
