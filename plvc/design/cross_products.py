"""The R of [design, y] from its cross-products, where enough digits survive.

Cross-products take a quarter of the work of a QR factorisation, but lose twice the digits. So they
serve where a pass is repeated or costly, and give way to `lstsq.factorise` if columns are nearly
collinear.
"""

import numpy as np

from plvc._typing import Floats
from plvc.design.basis import DesignLayout
from plvc.design.blocks import batches, chunk_size
from plvc.design.lstsq import triangle
from plvc.design.rows import Rows
from plvc.design.source import Source, scan
from plvc.design.symmetric import is_positive_definite

# If every combination of columns keeps this share of its squares, at least about eight of the
# sixteen digits survive.
GRAM_SHARE = 1e-8


def factor_from_gram(gram: Floats, lengths: Floats, vanishing: Floats) -> Floats | None:
    """Return R with R'R = gram, or None if too few digits of `gram` are right.

    Its rounding is relative to the columns' `lengths`. The combinations in the columns of
    `vanishing` are known to be zero. That is no loss of digits, so they are set aside.
    """
    lengths = np.where(lengths > 0, lengths, 1.0)
    unit_gram = gram / np.outer(lengths, lengths)
    if vanishing.size:
        rotation = np.linalg.qr(lengths[:, None] * vanishing, "complete")[0]
        complement = rotation[:, vanishing.shape[1] :]
        unit_gram = complement.T @ unit_gram @ complement
    if not is_positive_definite(unit_gram, least=GRAM_SHARE):
        return None
    upper = np.linalg.cholesky(unit_gram).T
    return np.asarray((triangle(upper @ complement.T) if vanishing.size else upper) * lengths)


def _shifts_between_curves(layout: DesignLayout) -> Floats:
    """Return columns c with [design, y] c = 0: a constant can move between a regressor's curves."""
    first_levels: dict[int | None, Floats] = {}
    shifts = [np.zeros((layout.size + 1, 0))]
    regressors = [part.column for part in layout.parts if part.varying]
    for part, place in zip(layout.parts, layout.slices, strict=True):
        if part.varying and regressors.count(part.column) > 1:
            level = np.zeros((layout.size + 1, 1))
            level[place, 0] = part.flat
            if part.column in first_levels:
                shifts.append(level - first_levels[part.column])
            first_levels.setdefault(part.column, level)
    return np.hstack(shifts)


def factorise_by_gram(source: Source[Rows], layout: DesignLayout) -> Floats | None:
    """Return the R of [design, y] for the whole sample, or None if it would not be accurate."""

    def of_chunk(rows: Rows) -> Floats:
        gram = np.zeros((layout.size + 1, layout.size + 1))
        with np.errstate(over="ignore", invalid="ignore"):
            for batch in batches(layout, rows):
                batch.add_cross_products(gram)
        return gram

    gram = scan(source, of_chunk, step=chunk_size(layout))
    if not np.isfinite(gram).all():
        return None
    return factor_from_gram(gram, np.sqrt(gram.diagonal()), _shifts_between_curves(layout))
