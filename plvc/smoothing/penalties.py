"""The automatic fit's bases and roughness penalties."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.linalg import block_diag

from plvc._typing import Floats, Ints, Mask
from plvc.design.basis import Layout, Levels, Part, Spline, kronecker
from plvc.design.problem import Margins, Problem, Term, spline_through
from plvc.smoothing.reml import Penalty
from plvc.tuning import (
    ANCHORS,
    LEVEL_MEAN,
    LEVEL_SD,
    LOCAL_NODES,
    LOCAL_RANGE,
    LOCAL_SD,
    per_margin,
)


@dataclass(frozen=True)
class Roughness:
    """A curve's penalty, with each row's order and the size of its margin.

    The `telling` rows leave free the polynomials that the data must identify.
    """

    penalty: Penalty
    orders: Ints
    sizes: Ints
    telling: Mask

    def weights_for(self, df: float) -> Floats:
        """Return the weights at which each order alone would leave about `df`."""
        # First differences also shrink broad features, so they get more room.
        frequency = np.pi * df / self.sizes * np.where(self.orders == 1, 4, 1)
        norms = np.array([math.comb(2 * order, order) for order in self.orders])
        return np.asarray(norms / frequency ** (2 * self.orders))


def automatic_margins(problem: Problem, base: Layout, terms: Sequence[Term]) -> dict[int, Margins]:
    """Give each term a basis richer than it needs, as far as the sample allows."""
    wanted = 30 * max(1.0, problem.nobs / 5000) ** 0.1
    room = min(0.7 * problem.nobs, base.size + 400)
    for size in range(round(wanted), 1, -1):
        margins = {}
        for term in terms:
            df = (
                size
                if len(problem.continuous(term)) == 1
                else per_margin(0.7 * size, len(problem.continuous(term)))
            )
            margins.update(dict.fromkeys(term.parts, _rich_margins(problem, term, df)))
        columns = base.with_margins(margins).size
        if columns <= room or (size <= 6 and columns < 0.9 * problem.nobs):
            break
    return margins


def _rich_margins(problem: Problem, term: Term, df: int) -> Margins:
    margins = list(problem.margins(term, df, term.smoothness.degree[0]))
    for position, margin in enumerate(margins):
        if not isinstance(margin, Spline) or term.smoothness.knots != "quantile":
            continue
        sample = problem.distributions[margin.index]
        count = min(df, sample.distinct) - margin.width
        if count > ANCHORS:
            # Close quantiles are noisy, and mass points would swallow knots.
            ends = 1 / (count + 1)
            anchors = np.unique(sample.quantiles(np.linspace(ends, 1 - ends, ANCHORS)))
            if len(anchors) < 3:
                anchors = np.union1d(anchors, [sample.low, sample.high])
            places = np.linspace(0, len(anchors) - 1, count)
            knots = np.interp(places, np.arange(len(anchors)), anchors)
            margins[position] = spline_through(margin.index, sample, knots, margin.degree)
    return tuple(margins)


def differences(spline: Spline, order: int) -> Floats:
    """Return unit rows that vanish on the polynomials of degree below `order`."""
    rows: Floats = np.eye(spline.size)
    for step in range(1, order):
        spans = spline.knots[spline.width : -step] - spline.knots[step : spline.size]
        rows = np.diff(rows, axis=0) * (spans.min() / spans)[:, None]
    rows = np.diff(rows, axis=0)
    return np.asarray(rows / np.linalg.norm(rows, axis=1, keepdims=True))


def _resolved_order(spline: Spline) -> int:
    """Count the powers of z that stay distinct among the knots, despite far outliers."""
    bulk = np.ptp(spline.cuts) / (spline.high - spline.low) if len(spline.cuts) > 1 else 1.0
    return 1 + int(bulk > 1e-7) + int(bulk**2 > 1e-7)


@lru_cache(maxsize=32)
def _template(splines: tuple[Spline, ...]) -> Roughness:
    pieces, orders, sizes, telling = [], [], [], []
    for axis, spline in enumerate(splines):
        highest = min(3 if len(splines) == 1 else 2, spline.width, spline.size - 1)
        for order in range(1, highest + 1):
            factors: list[Floats] = [np.eye(other.size) for other in splines]
            factors[axis] = differences(spline, order)
            pieces.append(kronecker(factors))
            orders.append(order)
            sizes.append(spline.size)
            telling.append(order == min(max(highest, 2), _resolved_order(spline)))
    heights = [len(piece) for piece in pieces]
    shape = np.repeat(np.eye(len(pieces)), heights, axis=0)
    precision = np.eye(len(pieces)) / LEVEL_SD**2
    centre = np.array([LEVEL_MEAN[order] for order in orders])
    if len(splines) == 1 and splines[0].size >= 1.5 * LOCAL_NODES:
        nodes = np.linspace(0, 1, LOCAL_NODES)
        place = np.concatenate([np.linspace(0, 1, height) for height in heights])
        tents = [np.interp(place, nodes, unit) for unit in np.eye(LOCAL_NODES)]
        local = LOCAL_SD**2 * np.exp(-np.abs(nodes[:, None] - nodes) / LOCAL_RANGE)
        shape = np.column_stack([shape, *tents])
        precision = block_diag(precision, np.linalg.inv(local))
        centre = np.append(centre, np.zeros(LOCAL_NODES))
    rows = np.vstack(pieces)
    penalty = Penalty(np.arange(rows.shape[1]), rows, shape, precision, centre)
    return Roughness(penalty, *(np.repeat(one, heights) for one in (orders, sizes, telling)))


def _curve_columns(part: Part, place: slice) -> Ints:
    """Return a part's columns, in one row for each level of its categorical indexes."""
    grid = np.arange(place.start, place.stop).reshape([m.size for m in part.margins])
    coded = [k for k, margin in enumerate(part.margins) if isinstance(margin, Levels)]
    grid = np.moveaxis(grid, coded, range(len(coded)))
    return grid.reshape(math.prod(grid.shape[: len(coded)]), -1)


def roughness(layout: Layout, parts: Sequence[int], factor: Floats) -> list[Roughness]:
    """Build a penalty for each curve, scaled to what the data know of its regressor."""
    curves = [
        (k, columns) for k in parts for columns in _curve_columns(layout.parts[k], layout.slices[k])
    ]
    regressors = np.column_stack([factor[:, columns].sum(axis=1) for _, columns in curves])
    lengths = np.linalg.norm(regressors, axis=0)
    lengths[lengths == 0] = 1.0
    # What the other varying regressors leave unexplained, unless that is nothing.
    _, values, right = np.linalg.svd(regressors / lengths, full_matrices=False)
    own = 1 / np.linalg.norm(right / np.maximum(values, 1e-14)[:, None], axis=0)
    lengths *= np.where(own > 1e-7, own, 1.0)
    built = []
    for (k, columns), length in zip(curves, lengths, strict=True):
        splines = tuple(m for m in layout.parts[k].margins if isinstance(m, Spline))
        template = _template(splines)
        rows = template.penalty.rows * length / math.sqrt(len(columns))
        penalty = replace(template.penalty, columns=columns, rows=rows)
        built.append(replace(template, penalty=penalty))
    return built
