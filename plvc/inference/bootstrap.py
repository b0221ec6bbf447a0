"""The wild bootstrap of (RSS0 - RSS) / RSS, without refitting.

A draw is y* = fit0 + e * v. Both residual sums are quadratic in design' (e * v),
so the two models are factored once and each draw costs one product.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from plvc._typing import Floats
from plvc.exceptions import PLVCError
from plvc.inference.multipliers import Multipliers
from plvc.series.basis import Layout
from plvc.series.blocks import blocks
from plvc.series.lstsq import Solution, factorise, least_squares, residual_sum
from plvc.series.residuals import inflation, whiten
from plvc.series.source import Rows, Source, scan

TILE = 2**16  # multipliers held at once


@dataclass(frozen=True)
class Comparison:
    """The observed statistic, the models' sizes, and a maker of bootstrap draws."""

    statistic: float
    null_df: float
    alternative_df: float
    draw: Callable[[Multipliers, range], Floats]


def check_sizes(null_df: float, alternative_df: float) -> None:
    """Refuse a null that is not the smaller model."""
    if null_df >= alternative_df - 1e-6:
        verdict = "larger than" if null_df > alternative_df + 1e-6 else "as large as"
        raise PLVCError(
            f"The null must be the smaller model, but it is {verdict} the alternative "
            f"({null_df:.4g} parameters against {alternative_df:.4g}). Pass the smaller "
            "model as `null`, or the larger one as `alternative=`."
        )


def check_residuals(ssr: float, total: float) -> None:
    """Refuse an alternative that leaves nothing to resample."""
    if ssr <= 1e-26 * total:
        raise PLVCError(
            "The alternative fits the response exactly, so (RSS0 - RSS)/RSS is not "
            "defined. Check that the response is not among the regressors."
        )


def _within(joint: Layout, layout: Layout, factor: Floats) -> tuple[Solution, Floats]:
    """Fit one model, in the joint columns; also return its design's R."""
    columns = np.concatenate(
        [
            np.arange(joint.size)[joint.slices[joint.parts.index(p)]]
            for p in layout.parts
        ]
        or [np.empty(0, dtype=int)]
    )
    own = least_squares(layout, factor[:, np.append(columns, -1)])
    into = np.eye(joint.size)[:, columns]
    moved = replace(own, layout=joint, coef=into @ own.coef, root=into @ own.root)
    return moved, factor[:, :-1] @ moved.root


def compare(source: Source[Rows], null: Layout, alternative: Layout) -> Comparison:
    """Factor two models of the same rows. The null need not be nested."""
    joint = Layout(tuple(dict.fromkeys(null.parts + alternative.parts)))
    factor = factorise(source, joint)
    small, _ = _within(joint, null, factor)
    large, basis = _within(joint, alternative, factor)
    sizes = small.root.shape[1], large.root.shape[1]
    check_sizes(*sizes)
    check_residuals(large.ssr, residual_sum(factor, np.zeros(joint.size)))
    # The part of the null's fit that the alternative cannot reproduce.
    outside = small.coef - large.root @ (basis.T @ (factor[:, :-1] @ small.coef))
    gap = float(np.sum((factor[:, :-1] @ outside) ** 2))

    def draw(multipliers: Multipliers, draws: range) -> Floats:
        height = max(TILE // len(draws), 4 * multipliers.window)

        def total(rows: Rows) -> tuple[Floats, Floats]:
            products, squares = np.zeros((joint.size, len(draws))), np.zeros(len(draws))
            units = multipliers.units(rows)
            for block in blocks(joint, rows, in_order=multipliers.window > 1):
                white = whiten(block, small)
                errors = white.resid * np.sqrt(inflation(white.leverage))
                scores, own = block.design.T * errors, units[block.which]
                local = np.zeros((len(scores), len(draws)))
                for top in range(0, len(errors), height):
                    tile = slice(top, top + height)
                    values = multipliers.draw(own[tile], draws)
                    local += scores[:, tile] @ values
                    squares += errors[tile] ** 2 @ np.square(values, out=values)
                products[block.columns] += local
            return products, squares

        products, squares = scan(
            source, total, step=2**13 if joint.size < 100 else 2**16
        )
        restricted = squares - np.sum((small.root.T @ products) ** 2, axis=0)
        free = squares - np.sum((large.root.T @ products) ** 2, axis=0)
        free += gap + 2 * outside @ products
        return np.asarray((restricted - free) / free)

    return Comparison((small.ssr - large.ssr) / large.ssr, *sizes, draw)
