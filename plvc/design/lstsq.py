"""Least squares by QR: rows reduce to one small triangle, and rank is found there."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from plvc._typing import Floats, Ints, Mask
from plvc.design.basis import Layout
from plvc.design.blocks import blocks, chunk_size
from plvc.design.source import Rows, Source, scan

RANK_TOLERANCE = 1e-10  # share of a column's length that others must leave unexplained
REMEMBERED = 2**17  # values of rotations that are kept for later blocks


def triangle(matrix: Floats) -> Floats:
    """Return the square R of a QR factorisation. The matrix may be overwritten."""
    height, width = matrix.shape
    factor = np.zeros((width, width))
    if depth := min(height, width):
        panel = min(depth, 4 if width < 24 else 8 if width < 100 else 32)
        packed = lapack.dgeqrt(panel, matrix, overwrite_a=True)[0]
        factor[:depth] = np.triu(packed[:depth])
    return factor


def merge(first: Floats, second: Floats) -> Floats:
    """Return the R of two stacked sets of rows."""
    return triangle(np.vstack([first, second]))


def factor_rows(layout: Layout, rows: Rows) -> Floats:
    """Return the R of [design, y] for some rows."""
    size = layout.size + 1
    stack: list[Floats] = [np.zeros((0, size))]
    height = 0
    for block in blocks(layout, rows):
        small = triangle(block.matrix)[: len(block.matrix)]
        spread = np.zeros((len(small), size))
        spread[:, np.append(block.columns, size - 1)] = small
        stack.append(spread)
        height += len(small)
        if height > 4 * size + 512:
            stack, height = [triangle(np.vstack(stack))], 0
    return triangle(np.vstack(stack))


def factorise(source: Source[Rows], layout: Layout) -> Floats:
    """Return the R of [design, y] for the whole sample."""
    return scan(source, lambda rows: factor_rows(layout, rows), merge, chunk_size(layout))


@dataclass(frozen=True)
class NullSpace:
    """Directions of the coefficients about which the data say nothing.

    `directions * scale[:, None]` has orthonormal columns.
    """

    directions: Floats
    scale: Floats

    @classmethod
    def empty(cls, layout: Layout) -> "NullSpace":
        return cls(np.zeros((layout.size, 0)), np.ones(1))

    def hides(self, contrasts: Floats) -> Mask:
        """Mark the contrasts, dense or sparse rows, that are not identified."""
        if not self.directions.shape[1]:
            return np.zeros(contrasts.shape[0], dtype=bool)
        exposed = np.abs(contrasts @ self.directions).max(axis=1)
        return np.asarray(exposed > 1e-7 * (abs(contrasts) @ (1 / self.scale)))


@dataclass(frozen=True)
class Solution:
    """A linear fit, with coef = root @ root.T @ design.T @ y.

    `gram` is the cross-product of design @ root: the identity without a penalty,
    and then None. Where coef is another linear map of design.T @ y, `smoother`
    holds it. `edf` is each column's share of the trace of the hat matrix.
    """

    layout: Layout
    coef: Floats
    root: Floats
    kept: Mask
    edf: Floats
    ssr: float
    gram: Floats | None = None
    smoother: Floats | None = None


class Whitener:
    """Multiplies narrow blocks by `root`, and keeps them narrow."""

    def __init__(self, root: Floats | None):
        self.root = root
        self.known: dict[bytes, tuple[Floats, Floats]] = {}

    def __call__(self, columns: Ints, block: Floats) -> tuple[Floats, Floats | None]:
        """Return A and a rotation, or None, with block @ root[columns] = A @ rotation.T."""
        if self.root is None:
            return block.copy(), None
        if len(columns) >= self.root.shape[1]:
            return (self.root[columns].T @ block.T).T, None
        if (found := self.known.get(key := columns.tobytes())) is None:
            found = linalg.qr(self.root[columns].T, mode="economic", check_finite=False)
            if (len(self.known) + 1) * found[0].size <= REMEMBERED:
                self.known[key] = found
        return (found[1] @ block.T).T, found[0]


def _unit_columns(matrix: Floats) -> tuple[Floats, Floats]:
    lengths = np.linalg.norm(matrix, axis=0)
    return matrix / np.where(lengths > 0, lengths, 1.0), lengths


def unexplained(curves: Floats, constants: Floats) -> tuple[Ints, Floats]:
    """Return independent columns of `curves`, and what they leave of `constants`."""
    if not curves.shape[1]:
        return np.empty(0, dtype=np.intp), constants
    # The slight taper breaks ties in favour of earlier columns.
    taper = np.linspace(1, 1 - 1e-4, curves.shape[1])
    basis, upper, order = linalg.qr(
        _unit_columns(curves)[0] * taper, mode="economic", pivoting=True
    )
    rank = int((np.abs(np.diag(upper)) > RANK_TOLERANCE).sum())
    basis = basis[:, :rank]
    return order[:rank], constants - basis @ (basis.T @ constants)


def independent_columns(design: Floats, varying: Mask) -> Mask:
    """Mark a largest independent set: curves first, then constants in order."""
    curves, constants = np.flatnonzero(varying), np.flatnonzero(~varying)
    chosen, rest = unexplained(design[:, curves], _unit_columns(design[:, constants])[0])
    kept = np.zeros(len(varying), dtype=bool)
    kept[curves[chosen]] = True
    alive = np.linalg.norm(rest, axis=0) > RANK_TOLERANCE
    constants, rest = constants[alive], triangle(rest[:, alive])
    while (small := np.abs(np.diag(rest)) <= RANK_TOLERANCE).any():
        first = int(small.argmax())
        kept[constants[:first]] = True
        constants = constants[first + 1 :]
        trailing = rest[first:, first:]
        if not len(constants):
            break
        rest = linalg.qr_delete(np.eye(len(trailing)), trailing, 0, which="col")[1][:-1]
    kept[constants] = True
    return kept


def null_space(layout: Layout, design: Floats, kept: Mask, dropped: Mask) -> NullSpace:
    """Express some dropped columns by the kept ones."""
    unit, lengths = _unit_columns(design)
    scale = np.ones(layout.size)
    for place in layout.slices:
        scale[place] = lengths[place].max() or 1.0
    directions = -np.eye(layout.size)[:, dropped]
    if directions.size:
        basis, upper = np.linalg.qr(unit[:, kept])
        shares = linalg.solve_triangular(upper, basis.T @ design[:, dropped])
        directions[kept] = shares / lengths[kept, None]
        directions = np.linalg.qr(scale[:, None] * directions)[0] / scale[:, None]
    return NullSpace(directions, scale)


def null_spaces(layout: Layout, design: Floats, kept: Mask) -> tuple[NullSpace, NullSpace]:
    """Return what predictions cannot identify, and what curves cannot."""
    # A dropped constant term is absorbed by the curves; it does not hide them.
    null = null_space(layout, design, kept, ~kept)
    return null, null_space(layout, design, kept, ~kept & layout.varying)


def with_rows(factor: Floats, extra: Floats | None) -> Floats:
    """Append rows of a penalty or constraint, whose response is zero."""
    if extra is None or not len(extra):
        return factor
    return np.vstack([factor, np.column_stack([extra, np.zeros(len(extra))])])


def bread_root(upper: Floats) -> Floats:
    """Return B with B B' the inverse cross-product of the design whose R this is.

    Its block for W is (n Phi-hat)^-1 of Ahmad, Leelahanon and Li (2005), Theorem 2.1.
    """
    return np.asarray(lapack.dtrtri(upper)[0])


def solve(layout: Layout, factor: Floats, kept: Mask, extra: Floats | None = None) -> Solution:
    """Minimise |y - design coef|^2 + |extra coef|^2 over the kept columns.

    With no extra rows this is gamma-hat and alpha-hat of Ahmad, Leelahanon and Li (2005),
    equations (11) and (12), which equal least squares on [W, P].
    """
    upper = triangle(with_rows(factor, extra)[:, np.append(kept, True)])
    root = np.zeros((layout.size, len(upper) - 1))
    coef = np.zeros(layout.size)
    if kept.any():
        root[kept] = bread_root(upper[:-1, :-1])
        coef[kept] = lapack.dtrtrs(upper[:-1, :-1], upper[:-1, -1])[0]
    if extra is None or not len(extra):
        return Solution(layout, coef, root, kept, kept * 1.0, float(upper[-1, -1] ** 2))
    whitened = factor[:, :-1] @ root
    edf = (root * (factor[:, :-1].T @ whitened)).sum(axis=1)
    ssr = residual_sum(factor, coef)
    return Solution(layout, coef, root, kept, edf, ssr, whitened.T @ whitened)


def residual_sum(factor: Floats, coef: Floats) -> float:
    """Return the sum of squared residuals at any coefficients."""
    return float(np.sum((factor @ np.append(-coef, 1.0)) ** 2))


def least_squares(layout: Layout, factor: Floats) -> Solution:
    """Solve without a penalty, dropping redundant columns."""
    return solve(layout, factor, independent_columns(factor[:, :-1], layout.varying))


def projector(factor: Floats, columns: Ints) -> Floats:
    """Return the matrix that turns coefficients into those of their fit on some columns."""
    design, chosen = factor[:, :-1], columns[unexplained(factor[:, columns], factor[:, :0])[0]]
    basis, upper = np.linalg.qr(design[:, chosen])
    found = np.zeros((design.shape[1],) * 2)
    found[chosen] = linalg.solve_triangular(upper, basis.T @ design)
    return found
