"""The error variance as an additive function of the regressors.

u^2 / (1 - h) is regressed on penalised splines with a log link and Gamma loss.
Every effect can shrink to zero, so constant variance costs little.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from plvc._typing import Floats, Ints
from plvc.design.basis import Layout, Levels, Part, Spline
from plvc.design.blocks import blocks
from plvc.design.lstsq import Solution, solve
from plvc.design.quantiles import describe
from plvc.design.source import CHUNK, Rows, Source, add, each, scan
from plvc.smoothing.penalties import differences
from plvc.smoothing.reml import Penalty, choose_weights, penalty_rows
from plvc.tuning import LARGEST_RATIO, VARIANCE_BOUND, VARIANCE_KNOTS, VARIANCE_PRIOR

MAX_STEPS = 15


@dataclass(frozen=True)
class Effect:
    """One variable's term in the log variance, at its knots or levels."""

    index: int
    places: Floats
    values: Floats


@dataclass(frozen=True)
class VarianceFit:
    """The variance of each row, and the effects that make it up."""

    variance: Source[Floats]
    effects: tuple[Effect, ...]
    edf: float


def _margin(source: Source[Rows], k: int, levels: int, many: bool) -> Spline | Levels | None:
    if levels:
        return Levels(k, levels) if levels > 1 else None
    sample = describe(source.map(lambda rows: rows.z[k]))
    knots = np.unique(sample.quantiles(np.array(VARIANCE_KNOTS[:: 5 if many else 1])))
    if len(knots) < 2:
        return None
    if sample.distinct == 2:
        knots = np.array([sample.low, sample.high])
    return Spline(k, float(knots[0]), float(knots[-1]), tuple(knots[1:-1].tolist()), 1)


def _penalties(layout: Layout) -> list[Penalty]:
    """Penalise each effect's trend and curvature; all dummies share one weight."""
    groups: list[tuple[Ints, Floats, Floats]] = []
    dummies = []
    for part, place in zip(layout.parts[1:], layout.slices[1:], strict=True):
        margin, columns = part.margins[0], np.arange(place.start, place.stop)
        if isinstance(margin, Spline) and margin.size > 2:
            trend = np.eye(margin.size)[-1] - np.eye(margin.size)[0]
            rows = np.vstack([trend / 4, differences(margin, 2) * 4])
            shape = np.eye(2)[np.minimum(np.arange(len(rows)), 1)]
            groups.append((columns, rows, shape))
        elif isinstance(margin, Spline):
            dummies.append(columns)
        else:
            groups.append((columns, np.eye(margin.size), np.ones((margin.size, 1))))
    if dummies:
        rows = block_diag(*[[[-1.0, 1.0]]] * len(dummies))
        groups.append((np.concatenate(dummies), rows, np.ones((len(dummies), 1))))
    # The more variables, the more evidence each must show.
    mean, deviation = VARIANCE_PRIOR[0] + math.log(len(groups)), VARIANCE_PRIOR[1]
    return [
        Penalty(columns, rows, shape, np.eye(size) / deviation**2, np.full(size, mean))
        for columns, rows, shape in groups
        for size in [shape.shape[1]]
    ]


@dataclass(frozen=True)
class _Located:
    """Squared errors, with each row's column and its share of the next, by effect."""

    squares: Floats
    columns: list[Ints]
    shares: list[Floats]

    def predict(self, coef: Floats) -> Floats:
        slopes = np.diff(coef, append=0.0)
        total = np.full(len(self.squares), coef[0])
        for column, share in zip(self.columns, self.shares, strict=True):
            total += coef.take(column) + slopes.take(column) * share
        return total

    def working(self, coef: Floats) -> tuple[Floats, float]:
        """Return design' r and r'r for the working residuals r."""
        ratio = self.squares * np.exp(-self.predict(coef))
        resid = np.nan_to_num(np.minimum(ratio, LARGEST_RATIO) - 1, copy=False)
        products = np.zeros(len(coef))
        products[0] = resid.sum()
        for column, share in zip(self.columns, self.shares, strict=True):
            onward = np.bincount(column, resid * share, len(coef))
            products += np.bincount(column, resid, len(coef)) - onward + np.roll(onward, 1)
        return products, float(resid @ resid)


def _clipped(layout: Layout, rows: Rows) -> Rows:
    z = list(rows.z)
    for margin in layout.margins:
        if isinstance(margin, Spline):
            z[margin.index] = np.clip(z[margin.index], margin.low, margin.high)
    return replace(rows, z=tuple(z), weights=None)


def _locate(layout: Layout, rows: Rows, mean: float) -> _Located:
    columns, shares = [], []
    clipped = _clipped(layout, rows)
    for part, place in zip(layout.parts[1:], layout.slices[1:], strict=True):
        margin = part.margins[0]
        z = clipped.z[margin.index]
        first = margin.locate(z)
        share: Floats = np.zeros(1)
        if isinstance(margin, Spline):
            breaks = margin.knots[1:-1]
            share = (z - breaks.take(first)) / np.diff(breaks).take(first)
        columns.append(first + place.start)
        shares.append(share)
    return _Located(rows.y / mean, columns, shares)


def _gram(layout: Layout, rows: Rows) -> Floats:
    gram = np.zeros((layout.size, layout.size))
    for block in blocks(layout, _clipped(layout, rows)):
        gram[np.ix_(block.columns, block.columns)] += block.design.T @ block.design
    return gram


def _scoring(layout: Layout, gram: Floats, nobs: int, working: Callable[[Floats], Any]) -> Solution:
    """Alternate Fisher scoring with REML. The Gamma log link has unit weights."""
    kept = np.ones(layout.size, dtype=bool)
    for part, place in zip(layout.parts[1:], layout.slices[1:], strict=True):
        kept[place.start] = isinstance(part.margins[0], Levels)
    penalties = _penalties(layout)
    reduced = [penalty.within(kept) for penalty in penalties]
    rows = penalty_rows(penalties, layout.size)
    shape = block_diag(*(penalty.shape for penalty in penalties))
    values, vectors = np.linalg.eigh(gram)
    real = values > 1e-11 * values[-1]
    roots, axes = np.sqrt(values[real]), vectors[:, real].T
    factor = np.zeros((len(roots) + 1, layout.size + 1))
    factor[:-1, :-1] = roots[:, None] * axes

    coef: Floats = np.zeros(layout.size)
    rho = np.zeros(shape.shape[1])
    for _ in range(MAX_STEPS):
        products, total = working(coef)
        explained = axes @ products / roots
        factor[:-1, -1] = factor[:-1, :-1] @ coef + explained
        factor[-1, -1] = math.sqrt(max(total - explained @ explained, 1e-6 * nobs))
        rho = choose_weights(factor[:, np.append(kept, True)], nobs, reduced, rho)
        solution = solve(layout, factor, kept, np.exp(shape @ rho / 2)[:, None] * rows)
        step, coef = solution.coef - coef, solution.coef
        if step @ gram @ step < 0.03**2 * nobs:
            break
    return solution


def fit_variance(source: Source[Rows], levels: Sequence[int]) -> VarianceFit:
    """Regress squared errors, the rows' y, on all their z columns.

    `levels` counts the levels of each column, and is 0 for a numeric one.
    """
    total, count, nobs = scan(
        source, lambda rows: (np.nansum(rows.y), np.sum(~np.isnan(rows.y)), len(rows))
    )
    mean = float(total / max(count, 1)) or 1.0
    margins = [_margin(source, k, n, len(levels) > 30) for k, n in enumerate(levels)]
    layout = Layout((Part(None), *(Part(None, (m,), True) for m in margins if m)))
    if layout.size == 1:
        return VarianceFit(source.map(lambda rows: np.full(len(rows), mean)), (), 0.0)

    threads = not source.lazy
    located = source.map(
        lambda rows: list(
            each(lambda one: _locate(layout, one, mean), rows.chunks(CHUNK // 2), threads)
        )
    )

    def summed(function: Callable[[_Located], Any]) -> Any:
        return located.reduce(lambda chunks: reduce(add, each(function, chunks, threads)), add)

    gram = scan(source, lambda rows: _gram(layout, rows))
    solution = _scoring(layout, gram, nobs, lambda coef: summed(lambda one: one.working(coef)))

    def relative(chunk: _Located) -> Floats:
        return np.exp(chunk.predict(solution.coef)).clip(1 / VARIANCE_BOUND, VARIANCE_BOUND)

    # Capping the ratios biased the level downwards; restore it.
    level = float(summed(lambda one: np.nansum(one.squares / relative(one))) / max(count, 1))
    variance = located.map(
        lambda chunks: mean * (level or 1.0) * np.concatenate(list(each(relative, chunks, threads)))
    )
    effects = []
    for part, place in zip(layout.parts[1:], layout.slices[1:], strict=True):
        margin, values = part.margins[0], solution.coef[place]
        places = margin.knots[1:-1] if isinstance(margin, Spline) else np.arange(margin.size) * 1.0
        effects.append(Effect(margin.index, places, values - gram[0, place] @ values / nobs))
    return VarianceFit(variance, tuple(effects), float(solution.edf.sum() - 1))
