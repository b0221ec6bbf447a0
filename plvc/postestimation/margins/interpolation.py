"""A mean over the rows, as a spline in the index.

Once a mean and its gradient are splines, they need the rows no more, and can be averaged,
differenced, differentiated and saved as any curve is. Between two knots of the fit the mean is
smooth, so each interval gets the polynomial through its Chebyshev nodes. Under a linear link that
is exact. Otherwise an interval is halved until its highest Chebyshev coefficients are negligible.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev
from scipy import sparse

from plvc._typing import Floats, Mask
from plvc.design.basis import Levels, Margin, Spline, margin_matrix
from plvc.design.source import least_values
from plvc.exceptions import PLVCError, listing
from plvc.fitting.fit import Fit
from plvc.postestimation.grids import margin_of
from plvc.postestimation.margins.delta import Linearised, stacked, takes_skeleton
from plvc.postestimation.margins.moving import Moving, least_past
from plvc.postestimation.margins.variables import is_step

DEGREE = 9  # where the mean is no polynomial; with it, few intervals need halving
HIGH_DEGREE = 15  # where a pass over the rows costs much, and more nodes in it little
NEGLIGIBLE = 1e-7  # a Chebyshev coefficient, beside the values in its interval
SMALL_VALUES = 1e-3  # beside the largest, below which values need no digits of their own
SAME_KNOT = 1e-10  # of the range
HALVINGS = 30  # enough to close in on a kink
MOST_ADDED = 1000  # intervals from halving, and
MOST_PASSES = 5000  # nodes that each need a pass over the rows; both bound the work
FEW_VALUES = 400  # of an index, at each of which the mean can be taken
PROBES = 2001  # between which steps are sought

MeanAt = Callable[[Floats], Linearised]


@dataclass(frozen=True)
class Interpolant:
    """A basis in the index, and a linearised coefficient for each of its functions."""

    margin: Margin
    coefficients: Linearised
    at_values_only: bool = False  # whether it merely joins the values that the index takes


def _bases_in(fit: Fit, k: int, parts: tuple[int, ...]) -> list[Margin]:
    """Return the bases that some parts have in index k, in the estimate and in its law."""
    bases = []
    for layout in (fit.estimate.layout, fit.inference.curves.layout):
        for position in parts:
            bases += [margin for margin in layout.parts[position].margins if margin.index == k]
    return bases


def _edges(low: float, high: float, knots: Floats) -> Floats:
    """Return the ends of the intervals, with knots that differ only by rounding taken as one."""
    tolerance = SAME_KNOT * (high - low)
    inside = np.unique(knots[(knots > low + tolerance) & (knots < high - tolerance)])
    apart = np.diff(inside, prepend=low) > tolerance
    return np.concatenate([[low], inside[apart], [high]])


def _unit_nodes(degree: int) -> Floats:
    return np.asarray((chebyshev.chebpts1(degree + 1) + 1) / 2)


def _nodes(left: Floats, right: Floats, degree: int) -> Floats:
    """Return the Chebyshev nodes of each interval in turn."""
    return np.ravel(left[:, None] + (right - left)[:, None] * _unit_nodes(degree))


def _in_each_interval(matrix: Floats, intervals: int) -> sparse.csr_array:
    return sparse.csr_array(sparse.kron(sparse.identity(intervals), matrix))


def _through_nodes(k: int, edges: Floats, degree: int, at_nodes: Linearised) -> Interpolant:
    """Return the spline through values at `_nodes`. Repeated knots leave its pieces free."""
    unit_interval = Spline(index=0, low=0.0, high=1.0, interior=(), degree=degree)
    to_coefficients = np.linalg.inv(margin_matrix(unit_interval, _unit_nodes(degree)))
    margin = Spline(
        index=k,
        low=float(edges[0]),
        high=float(edges[-1]),
        interior=tuple(np.repeat(edges[1:-1], degree + 1).tolist()),
        degree=degree,
    )
    coefficients = at_nodes.combined(_in_each_interval(to_coefficients, len(edges) - 1))
    return Interpolant(margin=margin, coefficients=coefficients)


def _sizes(fit: Fit, quantities: Linearised, intervals: int) -> Floats:
    """Return the largest value in each interval, and a bound on the largest standard error."""
    values = quantities.offset + quantities.for_estimate @ fit.estimate.coef
    coef_errors = np.linalg.norm(fit.inference.curves.loadings, axis=1)
    sizes = np.stack([np.abs(values), abs(quantities.for_law) @ coef_errors])
    return np.asarray(sizes.reshape(2, intervals, -1).max(axis=2))


def _settled(fit: Fit, at_nodes: Linearised, degree: int, floor: Floats) -> Mask:
    """Mark the intervals whose two highest Chebyshev coefficients are negligible."""
    intervals = len(at_nodes.offset) // (degree + 1)
    to_chebyshev = np.linalg.inv(chebyshev.chebvander(2 * _unit_nodes(degree) - 1, degree))
    highest = at_nodes.combined(_in_each_interval(to_chebyshev[-2:], intervals))
    sizes = np.maximum(_sizes(fit, at_nodes, intervals), floor)
    return np.asarray((_sizes(fit, highest, intervals) <= NEGLIGIBLE * sizes).all(axis=0))


def _halving(fit: Fit, k: int, edges: Floats, degree: int, mean_at: MeanAt) -> Interpolant | None:
    """Interpolate, halving intervals until all are settled. Return None if some never are."""
    left = edges[:-1]
    right = edges[1:]
    at_nodes = mean_at(_nodes(left, right, degree))
    largest = _sizes(fit, at_nodes, intervals=1)
    floor = SMALL_VALUES * np.array([[largest.max()], [largest[1, 0]]])

    lefts = []
    blocks = []
    added = 0
    for _ in range(HALVINGS):
        settled = _settled(fit, at_nodes, degree, floor)
        lefts.append(left[settled])
        blocks.append(at_nodes.take(np.flatnonzero(np.repeat(settled, degree + 1))))
        if settled.all():
            all_lefts = np.concatenate(lefts)
            in_order = np.argsort(np.repeat(all_lefts, degree + 1), kind="stable")
            all_edges = np.append(np.sort(all_lefts), edges[-1])
            return _through_nodes(k, all_edges, degree, stacked(blocks).take(in_order))

        middle = (left[~settled] + right[~settled]) / 2
        left = np.concatenate([left[~settled], middle])
        right = np.concatenate([middle, right[~settled]])
        added += len(left)
        if added > MOST_ADDED:
            break
        at_nodes = mean_at(_nodes(left, right, degree))
    return None


def few_values(fit: Fit, k: int, most: int) -> Floats | None:
    """Return the distinct values of an index, unless there are more than `most`."""
    if len(np.unique(fit.descriptives.sketches[k])) > most:
        return None
    source = fit.rows("A margin").problem.observed
    values: Floats = least_values(source, lambda rows: rows.z[k], most + 1)
    return values if len(values) <= most else None


def _joining(k: int, values: Floats, mean_at: MeanAt) -> Interpolant:
    """Take the mean at each value of the index, and join these by lines."""
    margin = Spline(
        index=k,
        low=float(values[0]),
        high=float(values[-1]),
        interior=tuple(values[1:-1].tolist()),
        degree=1,
    )
    return Interpolant(margin=margin, coefficients=mean_at(values), at_values_only=True)


def _steps(fit: Fit, moving: Moving, code: str, low: float, high: float) -> Floats:
    """Return each least z at which a categorical factor has a new level."""

    def levels_at(z: Floats) -> Floats:
        return np.asarray(moving.points(fit.encoding, z).factor(code).row_labels())

    probes = np.union1d(np.linspace(low, high, PROBES), fit.descriptives.sketches[moving.index])
    levels = levels_at(probes)
    before = np.flatnonzero(levels[1:] != levels[:-1])

    def is_past(z: Floats) -> Mask:
        return np.asarray(levels_at(z.ravel()).reshape(z.shape) != levels[before][:, None])

    return least_past(is_past, probes[before], probes[before + 1])


def _too_rough(fit: Fit, moving: Moving) -> PLVCError:
    name = fit.encoding.indexes[moving.index].name
    terms = listing([*moving.followers, *moving.mixed])
    if not terms:
        return PLVCError(
            f"The mean prediction changes too abruptly with {name} to be traced. Lower df, or use "
            "average_marginal_effects()."
        )
    return PLVCError(
        f"With {terms}, the mean prediction is too rough in {name} to be traced. Compute such a "
        "term as a column, which then stays as it is, or use average_marginal_effects()."
    )


def _smooth(
    fit: Fit, moving: Moving, parts: tuple[int, ...], mean_at: MeanAt
) -> Interpolant | None:
    """Interpolate between the fit's knots and the steps of other terms, if that is possible."""
    k = moving.index
    whole = margin_of(fit, k)
    assert not isinstance(whole, Levels)
    bases = _bases_in(fit, k, parts)
    knots = np.array([knot for basis in bases for knot in basis.cuts])
    degree = max((basis.width - 1 for basis in bases), default=0)

    step_codes = [code for code in moving.followers if is_step(fit.encoding, code)]
    steps = [_steps(fit, moving, code, whole.low, whole.high) for code in step_codes]
    step_edges = np.unique(np.concatenate([[], *steps]))
    if len(_edges(whole.low, whole.high, step_edges)) < len(step_edges) + 2:
        return None  # a level holds at a single value, as that of z == 0 does
    for step in step_edges:  # a step must stay just where it is
        knots = knots[np.abs(knots - step) > SAME_KNOT * (whole.high - whole.low)]
    edges = _edges(whole.low, whole.high, np.concatenate([knots, step_edges]))

    columns = fit.encoding.for_prediction.columns
    regressors = {code for column in columns for code, _ in column}
    is_only_index = moving.column is None and fit.encoding.indexes[k].code not in regressors
    if fit.family.is_linear and is_only_index:
        return _through_nodes(k, edges, degree, mean_at(_nodes(edges[:-1], edges[1:], degree)))
    are_nodes_cheap = takes_skeleton(fit) and not moving.mixed
    degree = max(degree, HIGH_DEGREE if are_nodes_cheap else DEGREE)
    if moving.mixed and len(edges) * degree > MOST_PASSES:
        return None
    return _halving(fit, k, edges, degree, mean_at)


def interpolate(fit: Fit, moving: Moving, parts: tuple[int, ...], mean_at: MeanAt) -> Interpolant:
    """Return a mean as a function of an index. `mean_at` gives it at any values of that."""
    k = moving.index
    margin = margin_of(fit, k)
    if isinstance(margin, Levels):
        return Interpolant(margin=margin, coefficients=mean_at(np.arange(margin.size, dtype=float)))

    # Beside C(year), there is no prediction between two years.
    others = (*moving.followers, *moving.mixed)
    has_dummies = any(
        fit.encoding.factors[code].levels is not None and not is_step(fit.encoding, code)
        for code in others
    )
    values = few_values(fit, k, FEW_VALUES) if others else None
    interpolant = None if has_dummies else _smooth(fit, moving, parts, mean_at)
    if interpolant is None and values is not None:
        interpolant = _joining(k, values, mean_at)
    if interpolant is None:
        raise _too_rough(fit, moving)
    return interpolant
