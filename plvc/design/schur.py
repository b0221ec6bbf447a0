"""Regression on the dummies of absorbed effects, without building the dummies.

With D the dummies and X some columns, each row times the root of its weight, the coefficients A
solve (D'D) A = D'X. Both D'D and D'X are tables of sums by level. Split D = [D1, D2], where D1
belongs to the effect with the most levels and D2 to the others. A row has one level of an effect,
so M = D1'D1 is diagonal, and A1 can be eliminated. With B = M^(-1/2) D1'D2 and T = M^(-1/2) D1'X,

    (D2'D2 - B'B) A2 = D2'X - B'T,                                          (1)
    A1 = M^(-1/2) (T - B A2).                                               (2)

The matrix in (1) is the Schur complement S. It is singular, since a constant can move from one
effect to another, but every solution gives the same fitted values D A.

Shapes, for L1 and L2 levels and C columns: B is L1 x L2, T and A1 are L1 x C, and A2 is L2 x C.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from plvc._typing import Floats, Ints
from plvc.design.rows import Rows
from plvc.design.source import Source, add, each
from plvc.design.symmetric import eigh
from plvc.exceptions import PLVCError

# A direction is taken for singular if the largest effect leaves less than this share of its
# squares. Rounding leaves about 1e-16 times the number of levels.
SINGULAR_SHARE = 1e-11
# Conjugate gradients stop when the preconditioned residual is this share of the column's length,
# well below the share at which a column counts as explained (lstsq.RANK_TOLERANCE).
TOLERANCE = 1e-13
MAX_ITERATIONS = 20_000

# These set only the speed and the memory.
DIRECT_LEVELS = 600  # up to this many levels in D2, S is inverted
MAX_FILL = 4  # beyond that, S is formed only if B'B has at most this many times B's entries
BATCH_COLUMNS = 12  # columns that iterate together, on one thread
DENSE_SHARE = 0.25  # of B's cells: with more filled, dense products are faster
RUN_LEVELS = 2**12  # rows of B that are copied at a time
RUN_VALUES = 2**21  # in a dense product of some rows of B: 16 megabytes


@dataclass(frozen=True)
class Dummies:
    """D'D, in the blocks that (1) and (2) use. With one effect, the last two are None."""

    sizes: tuple[int, ...]  # the number of levels of each effect
    largest: int  # the position of the effect whose dummies are D1
    root_weight: Floats  # the diagonal of M^(1/2)
    between: Any  # B, sparse
    others: Any  # D2'D2, sparse

    def project(
        self, level_sums: list[Floats], squares: Floats
    ) -> tuple[tuple[Floats, ...], Floats]:
        """Regress columns X on the dummies. Return A, as a table for each effect, and (D A)'(D A).

        `level_sums` is D'X, as a table of levels x C for each effect, and is overwritten to save
        memory. `squares` is the diagonal of X'X, which sets the scale of the tolerance.
        """
        coef = list(level_sums)
        other_effects = [k for k in range(len(self.sizes)) if k != self.largest]

        # 1. Form T. The largest effect alone explains T'T. This table becomes A1 in place.
        largest_table = level_sums[self.largest]
        largest_table /= self.root_weight[:, None]
        explained = largest_table.T @ largest_table

        if other_effects:
            # 2. Solve (1). The other effects explain a further A2' S A2.
            right_side = np.vstack([level_sums[k] for k in other_effects])
            right_side -= self.between.T @ largest_table
            other_coef = self._solve_schur(right_side, squares)
            explained += other_coef.T @ right_side

            edges = np.cumsum([self.sizes[k] for k in other_effects])[:-1]
            for k, table in zip(other_effects, np.split(other_coef, edges), strict=True):
                coef[k] = table

            # 3. Substitute A2 into (2).
            for run, piece in self._pieces():
                largest_table[run] -= piece @ other_coef
        largest_table /= self.root_weight[:, None]

        return tuple(coef), (explained + explained.T) / 2

    def orthonormal_coef(self, count: int) -> Floats:
        """Return a V that makes (D2 - D1 M^(-1/2) B) V an orthonormal basis, L2 x its rank.

        It spans what all other dummies leave of the last `count` in D2.
        """
        earlier = slice(0, self.others.shape[0] - count)
        squares = self.others.diagonal()[-count:]

        # 1. Take from each of those dummies its regression on the earlier ones, by (1).
        coef = np.eye(self.others.shape[0], count, k=-earlier.stop)
        if earlier.stop:
            before = replace(
                self, between=self.between[:, earlier], others=self.others[earlier, earlier]
            )
            coef[earlier] = -before._solve_schur(self._times_schur(coef)[earlier], squares)

        # 2. Make what is left orthonormal.
        return np.asarray(coef @ _inverse_root(coef.T @ self._times_schur(coef), squares))

    def _times_schur(self, vectors: Floats) -> Floats:
        """Return S @ vectors, without a dense table that has a row for each level in D1."""
        product: Floats = self.others @ vectors
        height = max(RUN_VALUES // vectors.shape[1], 1)
        for top in range(0, self.between.shape[0], height):
            piece = self.between[top : top + height]
            product -= piece.T @ (piece @ vectors)
        return product

    def _solve_schur(self, right_side: Floats, squares: Floats) -> Floats:
        """Return a solution A2 of S A2 = right_side."""
        if self.others.shape[0] > DIRECT_LEVELS:
            return self._solve_iteratively(right_side, squares)
        inverse_root = _inverse_root(self._schur_complement().toarray(), self.others.diagonal())
        return np.asarray(inverse_root @ (inverse_root.T @ right_side))

    def _schur_complement(self) -> Any:
        """Return S = D2'D2 - B'B, sparse."""
        return sparse.csr_array(self.others - sum(piece.T @ piece for _, piece in self._pieces()))

    def _pieces(self) -> Iterator[tuple[slice, Any]]:
        """Yield runs of B's rows, whose copies are small. Those of a full panel are dense."""
        height, width = self.between.shape
        is_full = self.between.nnz > DENSE_SHARE * height * width
        for top in range(0, height, RUN_LEVELS):
            run = slice(top, top + RUN_LEVELS)
            yield run, self.between[run].toarray() if is_full else self.between[run]

    def _solve_iteratively(self, right_side: Floats, squares: Floats) -> Floats:
        """Run conjugate gradients, which need only S's diagonal and its products with vectors."""
        between = self.between

        # A row of B with m entries puts at most m^2 into B'B.
        entries_by_row = np.diff(between.indptr)
        if np.sum(entries_by_row**2.0) < MAX_FILL * between.nnz:
            schur = self._schur_complement()
            diagonal = schur.diagonal()

            def multiply(vectors: Floats) -> Any:
                return schur @ vectors
        else:
            column_squares = np.bincount(between.indices, between.data**2, between.shape[1])
            diagonal = self.others.diagonal() - column_squares

            def multiply(vectors: Floats) -> Any:
                return self.others @ vectors - between.T @ (between @ vectors)

        # A level that the largest effect explains whole, as firms do their sector, is left out.
        diagonal = np.where(diagonal > SINGULAR_SHARE * self.others.diagonal(), diagonal, 0.0)

        def solve_batch(columns: Ints) -> Floats:
            return _conjugate_gradients(
                multiply, diagonal, right_side[:, columns], squares[columns]
            )

        column_count = right_side.shape[1]
        batches = np.array_split(np.arange(column_count), max(column_count // BATCH_COLUMNS, 2))
        return np.hstack(list(each(solve_batch, batches, threads=True)))


def _inverse_root(gram: Floats, squares: Floats) -> Floats:
    """Return W with W' gram W = I, so that W W' is a generalised inverse.

    `gram` is the cross-product of what is left of some dummies, which had these `squares`.
    """
    # With each dummy scaled to unit length, an eigenvalue is a share of squares.
    scale = squares[:, None] ** -0.5
    shares, vectors = eigh(scale * gram * scale.T)
    regular = shares > SINGULAR_SHARE
    return np.asarray(scale * vectors[:, regular] / np.sqrt(shares[regular]))


def _column_products(first: Floats, second: Floats) -> Floats:
    """Return the inner product of each column of `first` with the same column of `second`."""
    return np.asarray(np.einsum("ij,ij->j", first, second))


def _conjugate_gradients(
    multiply: Callable[[Floats], Floats], diagonal: Floats, right_side: Floats, squares: Floats
) -> Floats:
    """Solve S a = b for each column b of `right_side`, where S may be singular but spans b.

    `multiply` applies S. The preconditioner P is Jacobi's: the inverse of S's `diagonal`, and zero
    where that is zero. From a = 0, r = b and d = P r, each iteration takes

        step = r'P r / d'S d,    a += step d,    r -= step S d,
        d = P r + (r'P r / the previous r'P r) d.

    A column is done once r'P r is at most TOLERANCE^2 times its entry in `squares`.
    """
    reciprocal = np.divide(1, diagonal, out=np.zeros(len(diagonal)), where=diagonal > 0)
    preconditioner = reciprocal[:, None]

    solution = np.zeros_like(right_side)
    active = np.arange(right_side.shape[1])  # the columns that are not done
    resid = right_side.copy()
    direction = preconditioner * resid
    error = _column_products(resid, direction)  # r'P r

    for _ in range(MAX_ITERATIONS):
        unfinished = error > TOLERANCE**2 * squares[active]
        if not unfinished.all():
            active = active[unfinished]
            error = error[unfinished]
            resid = np.ascontiguousarray(resid[:, unfinished])
            direction = np.ascontiguousarray(direction[:, unfinished])
        if not len(active):
            return solution

        image = multiply(direction)
        step = error / _column_products(direction, image)
        solution[:, active] += step * direction
        resid -= step * image

        previous_error = error
        preconditioned = preconditioner * resid
        error = _column_products(resid, preconditioned)
        direction = preconditioned + error / previous_error * direction

    raise PLVCError(
        f"The effects did not converge in {MAX_ITERATIONS:,} iterations: their levels are too "
        "weakly connected, as when few workers move between firms. Drop an effect, or keep "
        "the largest well-connected set of rows."
    )


def dummies_of(source: Source[Rows], sizes: tuple[int, ...], largest: int | None = None) -> Dummies:
    """Tabulate D'D in one pass over the rows, for effects with these numbers of levels.

    `largest` puts another effect in the place of the one with the most levels.
    """
    if largest is None:
        largest = int(np.argmax(sizes))
    other_effects = [k for k in range(len(sizes)) if k != largest]

    def tabulate(rows: Rows) -> tuple[Any, Any, Any]:
        """Return a partition's share of the diagonal of M, of D1'D2 and of D2'D2."""
        weights = np.broadcast_to(1.0, len(rows)) if rows.weights is None else rows.weights

        def weight_by_level(k: int) -> Floats:
            # Without weights, or without rows, these would be integers.
            return np.bincount(rows.effects[k], rows.weights, sizes[k]).astype(float)

        def cross_table(j: int, k: int) -> Any:
            if j == k:
                return sparse.diags(weight_by_level(j))
            cells = (rows.effects[j], rows.effects[k])
            return sparse.csr_array((weights, cells), shape=(sizes[j], sizes[k]))

        level_weight = weight_by_level(largest)
        if not other_effects:
            return level_weight, 0, 0
        tables = [[cross_table(j, k) for k in other_effects] for j in other_effects]
        between = sparse.hstack([cross_table(largest, k) for k in other_effects], "csr")
        return level_weight, between, sparse.bmat(tables, "csr")

    level_weight, between, others = source.reduce(tabulate, add)
    root_weight = np.sqrt(level_weight)
    if not other_effects:
        between = None
    else:
        between = sparse.csr_array(between)
        between.data /= np.repeat(root_weight, np.diff(between.indptr))  # row by row, to give B
    return Dummies(
        sizes=sizes,
        largest=largest,
        root_weight=root_weight,
        between=between,
        others=sparse.csr_array(others) if other_effects else None,
    )
