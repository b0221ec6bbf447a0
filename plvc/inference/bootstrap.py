"""The wild bootstrap of (RSS0 - RSS) / RSS, without refitting.

A draw is y* = fit0 + e * v. For least squares both residual sums are quadratic in
design' (e * v), so the two models are factored once and each draw costs one product.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from plvc._typing import Floats
from plvc.contract import ResidualMaker, regression_influence
from plvc.design.basis import Layout
from plvc.design.blocks import blocks, dense_step, multiply
from plvc.design.lstsq import Solution, Whitener, factorise, least_squares, residual_sum
from plvc.design.source import Rows, Source, concatenate, gather_clusters, only, run_starts, scan
from plvc.exceptions import PLVCError
from plvc.inference.meat import inflation, resid_and_leverage
from plvc.inference.multipliers import Multipliers

TILE = 2**16  # multipliers held at once


@dataclass(frozen=True)
class Comparison:
    """The observed statistic, the models' sizes, and a maker of bootstrap draws."""

    statistic: float
    null_df: float
    alternative_df: float
    draw: Callable[[Multipliers, range], Floats]


def statistic(restricted: Any, free: Any) -> Any:
    """Return (RSS0 - RSS) / RSS: Ahmad, Leelahanon and Li (2005), section 4."""
    return (restricted - free) / free


def _check(null_df: float, alternative_df: float, ssr: float, total: float) -> None:
    """Refuse a null that is not the smaller model, or nothing left to resample."""
    if null_df >= alternative_df - 1e-6:
        verdict = "larger than" if null_df > alternative_df + 1e-6 else "as large as"
        raise PLVCError(
            f"The null must be the smaller model, but it is {verdict} the alternative "
            f"({null_df:.4g} parameters against {alternative_df:.4g}). Pass the smaller "
            "model as `null`, or the larger one as `alternative=`."
        )
    if ssr <= 1e-26 * total:
        raise PLVCError(
            "The alternative fits the response exactly, so (RSS0 - RSS)/RSS is not "
            "defined. Check that the response is not among the regressors."
        )


def _within(joint: Layout, layout: Layout, factor: Floats) -> tuple[Solution, Floats]:
    """Fit one model, in the joint columns; also return its design's R."""
    columns = np.concatenate(
        [np.arange(joint.size)[joint.slices[joint.parts.index(p)]] for p in layout.parts]
        or [np.empty(0, dtype=int)]
    )
    own = least_squares(layout, factor[:, np.append(columns, -1)])
    into = np.eye(joint.size)[:, columns]
    moved = replace(own, layout=joint, coef=into @ own.coef, root=into @ own.root)
    return moved, factor[:, :-1] @ moved.root


def _own_terms(source: Source[Rows], small: Solution, large: Solution) -> Source[Rows]:
    """Return a row for each cluster, whose x are its own terms in RSS0 and RSS."""
    columns = np.column_stack([small.coef, small.root, large.root])

    def summarise(rows: Rows) -> Rows:
        if not len(rows):
            return Rows(rows.y, (rows.y, rows.y), (), None, rows.groups)
        fit, *bases = np.hsplit(multiply(small.layout, rows, columns), [1, 1 + small.root.shape[1]])
        errors = (rows.weighted_y - fit[:, 0]) * np.sqrt(inflation(np.sum(bases[0] ** 2, axis=1)))
        starts = run_starts(rows.groups[0])
        total = np.add.reduceat(errors**2, starts)
        sums = (np.add.reduceat(basis * errors[:, None], starts) for basis in bases)
        terms = tuple(total - np.sum(own**2, axis=1) for own in sums)
        return Rows(total, terms, (), None, (rows.groups[0][starts],))

    step = dense_step(columns.shape[1])
    return gather_clusters(source, (0,)).map(
        lambda rows: concatenate([summarise(one) for one in rows.chunks(step, True)])
    )


def _excess(own: Source[Rows], multipliers: Multipliers, draws: range) -> Floats:
    """Return what the clusters' own terms gain in each draw from v^2 not being 1.

    The sample's statistic has no such noise. Left in, it makes a test with a few
    dozen clusters reject too seldom.
    """

    def total(rows: Rows) -> Floats:
        values = multipliers.draw(multipliers.units(rows), draws)
        return np.asarray(np.array(rows.x) @ (values**2 - 1))

    return scan(own, total, step=max(4 * TILE // len(draws), 1))


def compare_projections(source: Source[Rows], null: Layout, alternative: Layout) -> Comparison:
    """Factor two models of the same rows. The null need not be nested."""
    joint = Layout(tuple(dict.fromkeys(null.parts + alternative.parts)))
    factor = factorise(source, joint)
    small, _ = _within(joint, null, factor)
    large, basis = _within(joint, alternative, factor)
    sizes = small.root.shape[1], large.root.shape[1]
    _check(*sizes, large.ssr, residual_sum(factor, np.zeros(joint.size)))
    # The part of the null's fit that the alternative cannot reproduce.
    outside = small.coef - large.root @ (basis.T @ (factor[:, :-1] @ small.coef))
    gap = float(np.sum((factor[:, :-1] @ outside) ** 2))

    own_terms, whiten = cache(lambda: _own_terms(source, small, large)), Whitener(small.root)

    def draw(multipliers: Multipliers, draws: range) -> Floats:
        height = max(TILE // len(draws), 4 * multipliers.window)

        def total(rows: Rows) -> tuple[Floats, Floats]:
            products, squares = np.zeros((joint.size, len(draws))), np.zeros(len(draws))
            units = multipliers.units(rows)
            for block in blocks(joint, rows, in_order=multipliers.window > 1):
                white = whiten(block.columns, block.design)[0]
                leverage = np.einsum("ij,ij->i", white, white)
                errors = block.resid(small.coef) * np.sqrt(inflation(leverage))
                scores, own = block.design.T * errors, units[block.which]
                local = np.zeros((len(scores), len(draws)))
                for top in range(0, len(errors), height):
                    tile = slice(top, top + height)
                    values = multipliers.draw(own[tile], draws)
                    local += scores[:, tile] @ values
                    squares += errors[tile] ** 2 @ np.square(values, out=values)
                products[block.columns] += local
            return products, squares

        products, squares = scan(source, total, step=2**13 if joint.size < 100 else 2**16)
        restricted = squares - np.sum((small.root.T @ products) ** 2, axis=0)
        free = squares - np.sum((large.root.T @ products) ** 2, axis=0)
        free += gap + 2 * outside @ products
        if multipliers.clustered and multipliers.law != "rademacher":
            excess = _excess(own_terms(), multipliers, draws)
            restricted, free = restricted - excess[0], free - excess[1]
        return np.asarray(statistic(restricted, np.maximum(free, 1e-12 * large.ssr)))

    return Comparison(statistic(small.ssr, large.ssr), *sizes, draw)


def projection(source: Source[Rows], layout: Layout) -> ResidualMaker:
    """Return least squares on a layout, to compare with a fit that is no projection."""
    rows, solution = only(source), least_squares(layout, factorise(source, layout))

    def apply(values: Floats) -> Floats:
        products = np.zeros((layout.size, values.shape[1]))
        for block in blocks(layout, rows):
            products[block.columns] += block.design.T @ values[block.which]
        return values - multiply(layout, rows, solution.root @ (solution.root.T @ products))

    influence = regression_influence(solution, len(rows))
    return ResidualMaker(apply, resid_and_leverage(influence, rows)[1])


def compare_fits(rows: Rows, null: ResidualMaker, alternative: ResidualMaker) -> Comparison:
    """Compare any two linear fits, by applying both to each batch of draws."""

    def sums(values: Floats) -> list[Floats]:
        return [np.sum(fit.apply(values) ** 2, axis=0) for fit in (null, alternative)]

    y = rows.weighted_y[:, None]
    sizes = float(null.leverage.sum()), float(alternative.leverage.sum())
    (restricted,), (free,) = sums(y)
    _check(*sizes, free, float(np.sum(y**2)))
    resid = null.apply(y)
    errors = resid * np.sqrt(inflation(null.leverage))[:, None]

    def draw(multipliers: Multipliers, draws: range) -> Floats:
        step, found = max(2**21 // len(rows), 4), []
        for top in range(0, len(draws), step):
            values = multipliers.draw(multipliers.units(rows), draws[top : top + step])
            found.append(statistic(*sums(y - resid + errors * values)))
        return np.concatenate(found)

    return Comparison(float(statistic(restricted, free)), *sizes, draw)
