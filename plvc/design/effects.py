"""Absorbed effects: the design less its projection on dummies that are never built.

With D the dummies, the projection's coefficients solve (D'D) A = D'X, and D'X is a table of group
sums. The largest effect is diagonal and goes first. The others follow by a Schur complement where
they are small, and by preconditioned conjugate gradients where they are not.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from plvc._typing import Floats
from plvc.design.basis import Absorbed, Layout
from plvc.design.blocks import blocks, chunk_size
from plvc.design.lstsq import RANK_TOLERANCE, factorise, triangle
from plvc.design.source import Rows, Source, add, each
from plvc.exceptions import PLVCError

DIRECT_LEVELS = 600  # up to this many, the Schur complement is inverted
TOLERANCE = 1e-13  # of conjugate gradients, relative to a column's length
MAX_ITERATIONS = 20_000
GRAM_ROWS = 20_000  # from this many, Gram matrices are subtracted if enough digits survive
GRAM_SHARE = 1e-8  # the least share of any combination's squares that must be left for that


def _conjugate_gradients(
    apply: Callable[[Floats], Floats], diagonal: Floats, right: Floats, squares: Floats
) -> Floats:
    """Solve a singular but consistent system for each column, with Jacobi's preconditioner."""
    inverse = np.divide(1, diagonal, out=np.zeros(len(diagonal)), where=diagonal > 0)[:, None]
    solution, resid, active = np.zeros_like(right), right.copy(), np.arange(right.shape[1])
    direction = inverse * resid
    size = np.einsum("ij,ij->j", resid, direction)
    for _ in range(MAX_ITERATIONS):
        if not (going := size > TOLERANCE**2 * squares[active]).all():
            active, size = active[going], size[going]
            resid, direction = (np.ascontiguousarray(one[:, going]) for one in (resid, direction))
        if not len(active):
            return solution
        image = apply(direction)
        step = size / np.einsum("ij,ij->j", direction, image)
        solution[:, active] += step * direction
        resid -= step * image
        before, size = size, np.einsum("ij,ij->j", resid, scaled := inverse * resid)
        direction = scaled + size / before * direction
    raise PLVCError(
        f"The effects did not converge in {MAX_ITERATIONS:,} iterations: their levels are too "
        "weakly connected, as when few workers move between firms. Drop an effect, or keep "
        "the largest well-connected set of rows."
    )


def _slices(count: int) -> list[slice]:
    """Cut a table's rows into runs whose temporary copies are small."""
    return [slice(top, top + 2**14) for top in range(0, count, 2**14)]


@dataclass(frozen=True)
class Dummies:
    """The cross-products of some effects' dummies: the `first` effect's, and the others'."""

    sizes: tuple[int, ...]
    first: int
    root_mass: Floats  # the root of the weight in each level of the first
    between: Any  # each such level's weight in the others' levels, over that root
    others: Any

    def _rest(self, right: Floats, squares: Floats) -> Floats:
        """Solve the system of the Schur complement, others - between' between."""
        count, between = self.others.shape[0], self.between
        if count <= DIRECT_LEVELS or np.sum(np.diff(between.indptr) ** 2.0) < 4 * between.nnz:
            pieces = (between[own] for own in _slices(between.shape[0]))
            schur = sparse.csr_array(self.others - sum(one.T @ one for one in pieces))
            diagonal, apply = schur.diagonal(), schur.__matmul__
        else:
            diagonal = self.others.diagonal() - np.bincount(between.indices, between.data**2, count)

            def apply(vectors: Floats) -> Any:
                return self.others @ vectors - between.T @ (between @ vectors)

        if count <= DIRECT_LEVELS:
            scale = self.others.diagonal()[:, None] ** -0.5
            values, vectors = np.linalg.eigh(scale * schur.toarray() * scale.T)
            root = scale * vectors[:, values > 1e-11] / np.sqrt(values[values > 1e-11])
            return np.asarray(root @ (root.T @ right))
        diagonal = diagonal * (diagonal > 1e-11 * self.others.diagonal())
        batches = np.array_split(np.arange(right.shape[1]), max(right.shape[1] // 12, 2))

        def solve(own: Any) -> Floats:
            return _conjugate_gradients(apply, diagonal, right[:, own], squares[own])

        return np.hstack(list(each(solve, batches, True)))

    def solve(self, sums: list[Floats], squares: Floats) -> tuple[tuple[Floats, ...], Floats]:
        """Return each effect's coefficients for columns with these group sums and sums of squares.

        Also return the cross-product of the columns' projections. `sums` is overwritten.
        """
        tables, main = list(sums), sums[self.first]
        others = [k for k in range(len(sums)) if k != self.first]
        main /= self.root_mass[:, None]
        explained = main.T @ main
        if others:
            right = np.vstack([sums[k] for k in others]) - self.between.T @ main
            rest = self._rest(right, squares)
            explained += rest.T @ right
            edges = np.cumsum([self.sizes[k] for k in others])[:-1]
            for k, table in zip(others, np.split(rest, edges), strict=True):
                tables[k] = table
            for own in _slices(len(main)):
                main[own] -= self.between[own] @ rest
        main /= self.root_mass[:, None]
        return tuple(tables), (explained + explained.T) / 2


def dummies_of(source: Source[Rows], sizes: tuple[int, ...]) -> Dummies:
    """Tabulate the effects against each other."""
    first = int(np.argmax(sizes))
    others = [k for k in range(len(sizes)) if k != first]

    def tabulate(rows: Rows) -> tuple[Any, ...]:
        weights = np.ones(len(rows)) if rows.weights is None else rows.weights

        def cross(j: int, k: int) -> Any:
            if j == k:
                return sparse.diags(np.bincount(rows.effects[j], weights, sizes[j]) * 1.0)
            return sparse.csr_array(
                (weights, (rows.effects[j], rows.effects[k])), (sizes[j], sizes[k])
            )

        mass = np.bincount(rows.effects[first], weights, sizes[first]) * 1.0
        if not others:
            return mass, 0, 0
        inner = sparse.bmat([[cross(j, k) for k in others] for j in others], "csr")
        return mass, sparse.hstack([cross(first, k) for k in others], "csr"), inner

    mass, between, inner = source.reduce(tabulate, add)
    if not others:
        return Dummies(sizes, first, np.sqrt(mass), None, None)
    between = sparse.csr_array(between)
    between.data /= np.repeat(np.sqrt(mass), np.diff(between.indptr))
    return Dummies(sizes, first, np.sqrt(mass), between, sparse.csr_array(inner))


def _group_sums(layout: Layout, sizes: Sequence[int], rows: Rows) -> tuple[Floats, ...]:
    """Return D'[design, y] for each effect."""
    tables = tuple(np.zeros((size, layout.size + 1)) for size in sizes)
    for chunk in rows.chunks(chunk_size(layout)):
        for block in blocks(layout, chunk):
            values = block.matrix
            if chunk.weights is not None:
                values = values * np.sqrt(chunk.weights[block.which])[:, None]
            columns = np.append(block.columns, layout.size)
            for table, codes in zip(tables, chunk.effects, strict=True):
                own = codes[block.which].astype(np.intp)
                if len(table) <= len(own):
                    for column, value in zip(columns, values.T, strict=True):
                        table[:, column] += np.bincount(own, value, len(table))
                else:
                    places = own[:, None] * table.shape[1] + columns
                    np.add.at(table.reshape(-1), places.ravel(), values.ravel())
    return tables


def _level_of_intercepts(layout: Layout) -> Floats:
    """Return, as columns, the coefficients with which an intercept's curve is constant."""
    flats = np.zeros((layout.size + 1, len(layout.parts)))
    for k, (part, place) in enumerate(zip(layout.parts, layout.slices, strict=True)):
        if part.column is None and (part.varying or not part.margins):
            flats[place, k] = part.flat
    return flats[:, flats.any(axis=0)]


def without_rounding(factor: Floats, lengths: Floats) -> Floats:
    """Set to zero what is left of columns of these lengths by rounding alone."""
    lengths = np.where(lengths > 0, lengths, 1.0)
    design = factor[:, :-1] / lengths[:-1]
    left, values, right = np.linalg.svd(design, full_matrices=False)
    real = values > RANK_TOLERANCE
    design = left[:, real] * values[real] @ right[real]
    design[:, np.linalg.norm(design, axis=0) <= RANK_TOLERANCE] = 0.0
    return triangle(np.column_stack([design * lengths[:-1], factor[:, -1]]))


def absorb(
    source: Source[Rows], layout: Layout, sizes: tuple[int, ...], nobs: int
) -> tuple[Layout, Floats]:
    """Return the layout with the effects' coefficients, and the R of what they leave of it."""

    def sums() -> Any:
        return source.reduce(lambda rows: _group_sums(layout, sizes, rows), add)

    jobs: list[Callable[[], Any]] = [lambda: factorise(source, layout), sums]
    whole, totals = each(lambda job: job(), jobs, not source.lazy)
    lengths = np.linalg.norm(whole, axis=0)
    tables, explained = dummies_of(source, sizes).solve(list(totals), lengths**2)
    lengths[lengths == 0] = 1.0
    spent = sum(sizes) - len(sizes) + 1
    within = replace(layout, absorbed=Absorbed(tables, spent, spent / nobs))

    free = np.linalg.qr(lengths[:, None] * _level_of_intercepts(layout), "complete")
    basis = free[0][:, free[1].shape[1] :]
    values, vectors = np.linalg.eigh(
        basis.T @ ((whole.T @ whole - explained) / np.outer(lengths, lengths)) @ basis
    )
    if nobs >= GRAM_ROWS and values[0] > GRAM_SHARE:
        factor = triangle((basis @ vectors * np.sqrt(values)).T * lengths)
    else:
        factor = factorise(source, within)
    return within, without_rounding(factor, lengths)


def nested(source: Source[Rows], sizes: Sequence[int]) -> list[bool]:
    """Mark the effects whose every level lies within one cluster, of some way."""

    def ranges(rows: Rows) -> list[tuple[Any, bool]]:
        found = []
        for codes, size in zip(rows.effects, sizes, strict=True):
            for groups in rows.groups:
                table = np.zeros(size, dtype=np.uint64)
                table[codes] = own = groups.astype(np.uint64, copy=False) + np.uint64(1)
                found.append((table, bool((table[codes] == own).all())))
        return found

    def merge(first: Any, second: Any) -> list[tuple[Any, bool]]:
        return [
            (np.maximum(a, b), good and also and not ((a != b) & (a > 0) & (b > 0)).any())
            for (a, good), (b, also) in zip(first, second, strict=True)
        ]

    marks = source.reduce(ranges, merge, lambda found: [good for _, good in found])
    return [bool(own.any()) for own in np.reshape(marks, (len(sizes), -1))]
