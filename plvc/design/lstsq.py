"""Least squares by QR: rows reduce to one small triangle, and rank is found there.

For a design X of K columns, a `r_factor` is the (K + 1) x (K + 1) triangle R of [X, y] = Q R. Since
|y - X b| = |R[:, -1] - R[:, :-1] b| for every b, its rows can stand in for the n rows of the data.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from plvc._typing import Floats, Ints, Mask
from plvc.design.basis import DesignLayout
from plvc.design.blocks import blocks, chunk_size
from plvc.design.rows import Rows
from plvc.design.source import Source, scan

RANK_TOLERANCE = 1e-10  # share of a column's length that others must leave unexplained
# Of equally good columns the earlier is kept: later ones are shortened by up to this share.
TIE_BREAK = 1e-4
MAX_UNBLOCKED_WIDTH = 40  # up to this many columns, QR is fastest a column at a time
MANY_CONSTANTS = 16  # columns, from which they are worth factorising apart from the curves'
REMEMBERED = 2**17  # values of rotations that are kept for later blocks


@lru_cache(maxsize=MAX_UNBLOCKED_WIDTH)
def _upper_mask(width: int) -> Mask:
    """Mark a square's upper triangle. For a narrow block, np.triu takes as long as the QR."""
    return ~np.tri(width, k=-1, dtype=bool)


def triangle(matrix: Floats) -> Floats:
    """Return the square R of a QR factorisation. The matrix may be overwritten."""
    height, width = matrix.shape
    r_factor = np.zeros((width, width))
    depth = min(height, width)
    if not depth:
        return r_factor
    if width <= MAX_UNBLOCKED_WIDTH:
        packed = lapack.dgeqrf(matrix, overwrite_a=True)[0]
        np.copyto(r_factor[:depth], packed[:depth], where=_upper_mask(width)[:depth])
    else:
        panel = min(depth, 8 if width < 100 else 32)  # columns that are reflected together
        r_factor[:depth] = np.triu(lapack.dgeqrt(panel, matrix, overwrite_a=True)[0][:depth])
    return r_factor


def back_substitute(upper: Floats, right: Floats) -> Floats:
    """Solve upper @ x = right. The triangle may be empty, which older SciPy refuses."""
    return np.asarray(linalg.solve_triangular(upper, right)) if upper.size else right


def merge(first: Floats, second: Floats) -> Floats:
    """Return the R of two stacked sets of rows."""
    return triangle(np.vstack([first, second]))


def merge_into(upper: Floats, rows: Floats) -> Floats:
    """Return the R of a square triangle stacked on more rows, without working on its zeros."""
    return np.asarray(lapack.dtpqrt(0, min(len(upper), 16), upper, rows)[0])


class _Pile:
    """Rows in some of a design's columns, which are merged whenever they grow tall."""

    def __init__(self, columns: Ints):
        self.columns = columns  # rising
        self.pieces: list[Floats] = [np.zeros((0, len(columns)))]
        self.height = 0

    def add(self, narrow: Floats, columns: Ints) -> None:
        """Add rows that have values in only some of the columns."""
        wide = np.zeros((len(narrow), len(self.columns)))
        wide[:, np.searchsorted(self.columns, columns)] = narrow
        if self.height > 4 * len(self.columns) + 512:  # tall enough to be worth a factorisation
            self.pieces = [self.merged()]
            self.height = 0
        self.pieces.append(wide)
        self.height += len(narrow)

    def merged(self) -> Floats:
        """Return the R of all the rows."""
        return triangle(np.vstack(self.pieces))


def factor_rows(layout: DesignLayout, rows: Rows) -> Floats:
    """Return the R of [design, y] for some rows.

    Each block is factorised while it is narrow. With its curves' columns first, the lower rows of
    its triangle hold only constant terms and y, so those of all blocks are merged at that width.
    """
    is_curve = np.append(layout.varying, False)
    everything = _Pile(np.arange(len(is_curve)))
    constants = _Pile(np.flatnonzero(~is_curve))
    for block in blocks(layout, rows):
        columns = np.append(block.columns, layout.size)
        if len(constants.columns) < MANY_CONSTANTS or len(columns) == len(is_curve):
            everything.add(triangle(block.matrix)[: len(block.matrix)], columns)
            continue
        order = np.argsort(~is_curve[columns], kind="stable")
        upper = triangle(block.matrix.T[order].T)[: len(block.matrix)]
        count = np.count_nonzero(is_curve[columns])
        everything.add(upper[:count], columns[order])
        constants.add(upper[count:, count:], columns[order[count:]])
    if constants.height:
        everything.add(constants.merged(), constants.columns)
    return everything.merged()


def factorise(source: Source[Rows], layout: DesignLayout) -> Floats:
    """Return the R of [design, y] for the whole sample."""
    return scan(source, lambda rows: factor_rows(layout, rows), merge, chunk_size(layout))


@dataclass(frozen=True)
class Solution:
    """A linear fit, with coef = root @ root.T @ design.T @ y.

    `root` is K x (the number of `kept` columns), with rows of zeros for the dropped ones.
    `gram` is the cross-product of design @ root: the identity without a penalty,
    and then None. `edf` is each column's share of the trace of the hat matrix.
    """

    layout: DesignLayout
    coef: Floats
    root: Floats
    kept: Mask
    edf: Floats
    ssr: float
    gram: Floats | None = None


def _thin_qr(tall: Floats) -> tuple[Floats, Floats]:
    """Return Q and R. On a narrow block, SciPy's checks would take as long as the work."""
    packed, scales, _, _ = lapack.dgeqrf(tall)
    width = tall.shape[1]
    upper = packed[:width] * _upper_mask(width)
    return lapack.dorgqr(packed, scales, overwrite_a=True)[0], upper


class Whitener:
    """Multiplies narrow blocks by `root`, and keeps them narrow.

    A block has a few of the K columns, but block @ root[columns] has all of root's. With
    root[columns].T = Q U, that product is (block U') Q'. The narrow block U' has the same row
    lengths and inner products, and Q restores the rest.
    """

    def __init__(self, root: Floats | None):
        self.root = root
        self.known: dict[bytes, tuple[Floats, Floats]] = {}
        self.leading: dict[int, tuple[Floats, Floats]] = {}  # Q and U of the first so many columns

    def __call__(self, columns: Ints, block: Floats) -> tuple[Floats, Floats | None]:
        """Return A and a rotation, or None, with block @ root[columns] = A @ rotation.T."""
        if self.root is None:
            return block.copy(), None
        if len(columns) >= self.root.shape[1]:
            return (self.root[columns].T @ block.T).T, None
        key = columns.tobytes()
        if key in self.known:
            rotation, upper = self.known[key]
        else:
            rotation, upper = self._factors(self.root, columns)
            if (len(self.known) + 1) * rotation.size <= REMEMBERED:
                self.known[key] = (rotation, upper)
        return (upper @ block.T).T, rotation

    def _factors(self, root: Floats, columns: Ints) -> tuple[Floats, Floats]:
        """Return Q and U. The constant terms lead in every block, so their part is found once."""
        count = int(np.cumprod(columns == np.arange(len(columns))).sum())
        if not MANY_CONSTANTS <= count < len(columns):
            return _thin_qr(root[columns].T)
        if count not in self.leading:
            self.leading[count] = _thin_qr(root[:count].T)
        leading_rotation, leading_upper = self.leading[count]

        # A step of Gram and Schmidt's, for all the other columns together.
        others = root[columns[count:]].T
        along = leading_rotation.T @ others
        rotation, upper = _thin_qr(others - leading_rotation @ along)
        below = np.zeros((len(upper), count))
        whole_upper = np.block([[leading_upper, along], [below, upper]])
        return np.hstack([leading_rotation, rotation]), whole_upper


def unit_columns(matrix: Floats) -> Floats:
    """Scale each column to a length of one, unless it is zero."""
    lengths = np.linalg.norm(matrix, axis=0)
    return np.asarray(matrix / np.where(lengths > 0, lengths, 1.0))


def unexplained(curves: Floats, constants: Floats) -> tuple[Ints, Floats]:
    """Return the positions of independent columns of `curves`, and `constants` less their fit."""
    if not curves.shape[1]:
        return np.empty(0, dtype=np.intp), constants
    taper = np.linspace(1, 1 - TIE_BREAK, curves.shape[1])
    basis, upper, order = linalg.qr(unit_columns(curves) * taper, mode="economic", pivoting=True)
    rank = int((np.abs(np.diag(upper)) > RANK_TOLERANCE).sum())
    basis = basis[:, :rank]
    return order[:rank], constants - basis @ (basis.T @ constants)


def _has_full_rank(design: Floats) -> bool:
    """Say whether the others leave clearly more than RANK_TOLERANCE of every column.

    For columns of unit length, what they leave of column j is 1 / |row j of R^-1|.
    """
    if not design.size:
        return False
    inverse, singular_at = lapack.dtrtri(triangle(unit_columns(design)))
    largest = np.abs(inverse).max()
    return bool(not singular_at and largest < 1 / (2 * RANK_TOLERANCE * np.sqrt(len(inverse))))


def independent_columns(design: Floats, varying: Mask) -> Mask:
    """Mark a largest independent set: curves first, then constants in order."""
    if _has_full_rank(design):  # as is usual; pivoting takes four times as long
        return np.ones(len(varying), dtype=bool)
    curves = np.flatnonzero(varying)
    constants = np.flatnonzero(~varying)
    kept = np.zeros(len(varying), dtype=bool)

    # 1. Keep a basis of the curves' columns, and drop the constants that it explains.
    chosen, resid = unexplained(design[:, curves], unit_columns(design[:, constants]))
    kept[curves[chosen]] = True
    survives = np.linalg.norm(resid, axis=0) > RANK_TOLERANCE
    undecided = constants[survives]

    # 2. The diagonal of R is what earlier columns leave of each. It can be trusted only up to its
    # first zero, so drop that column, and update the triangle of those after it.
    upper = triangle(resid[:, survives])
    while (redundant := np.abs(np.diag(upper)) <= RANK_TOLERANCE).any():
        first = int(redundant.argmax())
        kept[undecided[:first]] = True
        undecided = undecided[first + 1 :]
        if not len(undecided):
            break
        trailing = upper[first:, first:]
        upper = linalg.qr_delete(np.eye(len(trailing)), trailing, 0, which="col")[1][:-1]
    kept[undecided] = True
    return kept


def with_rows(r_factor: Floats, extra: Floats | None) -> Floats:
    """Append a penalty's root, or constraints, as observations whose response is zero."""
    if extra is None or not len(extra):
        return r_factor
    return np.vstack([r_factor, np.column_stack([extra, np.zeros(len(extra))])])


def bread_root(upper: Floats) -> Floats:
    """Return B with B B' the inverse cross-product of the design whose R this is.

    Its block for W is (n Phi-hat)^-1 of Ahmad, Leelahanon and Li (2005), Theorem 2.1.
    """
    return np.asarray(lapack.dtrtri(upper)[0])


def solve(
    layout: DesignLayout, r_factor: Floats, kept: Mask, extra: Floats | None = None
) -> Solution:
    """Minimise |y - design coef|^2 + |extra coef|^2 over the kept columns.

    With no extra rows this is gamma-hat and alpha-hat of Ahmad, Leelahanon and Li (2005),
    equations (11) and (12), which equal least squares on [W, P].
    """
    upper = triangle(with_rows(r_factor, extra)[:, np.append(kept, True)])
    root = np.zeros((layout.size, len(upper) - 1))
    coef = np.zeros(layout.size)
    if kept.any():
        root[kept] = bread_root(upper[:-1, :-1])
        coef[kept] = lapack.dtrtrs(upper[:-1, :-1], upper[:-1, -1])[0]
    if extra is None or not len(extra):
        return Solution(
            layout=layout,
            coef=coef,
            root=root,
            kept=kept,
            edf=kept.astype(float),
            ssr=float(upper[-1, -1] ** 2),
        )

    design = r_factor[:, :-1]
    whitened = design @ root
    edf = (root * (design.T @ whitened)).sum(axis=1)  # the diagonal of root root' X'X
    return Solution(
        layout=layout,
        coef=coef,
        root=root,
        kept=kept,
        edf=edf,
        ssr=residual_sum(r_factor, coef),
        gram=whitened.T @ whitened,
    )


def residual_sum(r_factor: Floats, coef: Floats) -> float:
    """Return the sum of squared residuals at any coefficients."""
    return float(np.sum((r_factor @ np.append(-coef, 1.0)) ** 2))


def least_squares(layout: DesignLayout, r_factor: Floats) -> Solution:
    """Solve without a penalty, dropping redundant columns."""
    return solve(layout, r_factor, independent_columns(r_factor[:, :-1], layout.varying))


def projector(r_factor: Floats, columns: Ints) -> Floats:
    """Return the K x K matrix P for which X P b is the fit of X b on some columns of X."""
    design = r_factor[:, :-1]
    independent, _ = unexplained(design[:, columns], constants=design[:, :0])
    chosen = columns[independent]
    basis, upper = np.linalg.qr(design[:, chosen])
    projection = np.zeros((design.shape[1], design.shape[1]))
    projection[chosen] = back_substitute(upper, basis.T @ design)
    return projection
