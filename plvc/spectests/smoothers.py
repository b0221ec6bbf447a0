"""The bootstrap test when a side is a kernel fit, which is linear but no projection."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from plvc._typing import Floats
from plvc.inference.bootstrap import Comparison, check_residuals, check_sizes
from plvc.inference.multipliers import Multipliers
from plvc.kernel.bandwidth import reference_bandwidth
from plvc.kernel.local import Window
from plvc.kernel.profile import fit_profile, prepare_arrays
from plvc.series.basis import Layout
from plvc.series.blocks import blocks, multiply
from plvc.series.lstsq import factorise, least_squares
from plvc.series.residuals import inflation, leverages
from plvc.series.source import only
from plvc.spectests.bases import series_layouts
from plvc.spectests.sides import Side


@dataclass(frozen=True)
class _Linear:
    """A fit as a map from responses to residuals, both times the weights' roots."""

    annihilate: Callable[[Floats], Floats]
    leverage: Floats


def is_kernel(side: Side) -> bool:
    """Say whether a side is to be fitted by the kernel estimator."""
    return side.kernel is not None and bool(side.problem.terms)


def _projection(side: Side, layout: Layout) -> _Linear:
    rows = only(side.problem.source)
    solution = least_squares(layout, factorise(side.problem.source, layout))

    def annihilate(values: Floats) -> Floats:
        products = np.zeros((layout.size, values.shape[1]))
        for block in blocks(layout, rows):
            products[block.columns] += block.design.T @ values[block.which]
        return values - multiply(layout, rows, solution.root @ (solution.root.T @ products))

    return _Linear(annihilate, leverages(solution, rows))


def _window(side: Side, z: Floats, narrow: bool) -> Window:
    """Replace a cross-validated bandwidth, which has seen y, by one that has not.

    Where the null has curves too, their bias must stay small, so it may only narrow.
    """
    assert side.kernel is not None
    window = side.kernel.window
    reference = reference_bandwidth(z, window.kernel)
    if len(window.bandwidth) != len(reference):
        return replace(window, bandwidth=tuple(reference.tolist()))
    if not side.kernel.attempts:
        return window
    widths = np.minimum(reference, window.bandwidth) if narrow else reference
    return replace(window, bandwidth=tuple(widths.tolist()))


def _smoothing(side: Side, narrow: bool) -> _Linear:
    arrays = prepare_arrays(side.problem)
    profile = fit_profile(arrays, _window(side, arrays.z, narrow))
    return _Linear(profile.annihilate, profile.leverage)


def compare_smoothers(null: Side, alternative: Side) -> Comparison:
    """Compare two sides by applying both fits to each batch of draws."""
    sides, rows = (null, alternative), only(null.problem.source)
    series = [side.problem.terms and not is_kernel(side) for side in sides]
    layouts = series_layouts(*sides) if any(series) else [s.problem.template for s in sides]
    small, large = (
        _smoothing(side, bool(null.problem.terms)) if is_kernel(side) else _projection(side, layout)
        for side, layout in zip(sides, layouts, strict=True)
    )
    sizes = float(small.leverage.sum()), float(large.leverage.sum())
    check_sizes(*sizes)

    def sums(values: Floats) -> list[Floats]:
        return [np.sum(fit.annihilate(values) ** 2, axis=0) for fit in (small, large)]

    y = rows.weighted_y[:, None]
    (restricted,), (free,) = sums(y)
    check_residuals(free, float(np.sum(y**2)))
    resid = small.annihilate(y)
    errors = resid * np.sqrt(inflation(small.leverage))[:, None]

    def draw(multipliers: Multipliers, draws: range) -> Floats:
        step, found = max(2**21 // len(rows), 4), []
        for top in range(0, len(draws), step):
            values = multipliers.draw(multipliers.units(rows), draws[top : top + step])
            null_sums, free_sums = sums(y - resid + errors * values)
            found.append(null_sums / free_sums - 1)
        return np.concatenate(found)

    return Comparison(float(restricted / free - 1), *sizes, draw)
