"""Kernel curves and their covariance, tabulated as splines.

In this form they predict, plot and save exactly as series curves do.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.linalg import block_diag

from plvc._typing import Floats, Ints
from plvc.inference.covariance import (
    LEVERAGE_POWER,
    CovSpec,
    Meat,
    Sampling,
    assemble,
    cluster_factor,
    combine_clusters,
)
from plvc.kernel.local import DEVIATION, LocalFits, Smoother
from plvc.kernel.profile import EXACT_ROWS, Profile
from plvc.series.basis import Layout, Spline
from plvc.series.lstsq import NullSpace
from plvc.series.residuals import FULL_LEVERAGE, dense_step, inflation, run_starts
from plvc.series.sandwich import lagged_products

# Nodes in one kernel deviation, and at most along an index, by the number of indexes.
CURVE_NODES = {1: (24, 6000), 2: (6, 128), 3: (3, 24), 4: (2, 10)}
COVARIANCE_DENSITY = 2.0
COVARIANCE_SIZE = 1200  # tabulated values, over all curves


def _axis(z: Floats, step: float, most: int, least: int) -> Floats:
    """Space nodes by `step` near the data, and thinly across long gaps."""
    low, span = z.min(), np.ptp(z)
    while True:
        cells = max(int(np.ceil(span / step)), least - 1)
        ticks: Floats = np.arange(cells + 1.0) if cells < most else np.empty(0)
        if not len(ticks):
            held = np.unique(np.round((z - low) / span * cells))
            ticks = np.unique(np.clip(held[:, None] + np.arange(-2, 3), 0, cells))
            gaps = np.flatnonzero(np.diff(ticks) > 1)
            bridges = np.linspace(ticks[gaps], ticks[gaps + 1], 6).round()
            ticks = np.union1d(ticks, bridges)
        if len(ticks) <= max(most, least):
            return np.asarray(np.append(low + span * ticks[:-1] / cells, z.max()))
        step *= 1.25


def _through_rows(axis: Floats, z: Floats) -> Floats:
    """Add the sample's own z, so that fitted values need no interpolation."""
    gap = np.diff(axis).min()
    own = np.unique(z)
    own = own[np.append(True, np.diff(own) > 1e-7 * gap)]
    own[-1] = z.max()
    after = np.searchsorted(own, axis).clip(1, len(own) - 1)
    clear = np.minimum(np.abs(own[after] - axis), np.abs(axis - own[after - 1])) > gap / 4
    return np.union1d(own, axis[clear])


@dataclass(frozen=True)
class _Grid:
    axes: list[Floats]
    fits: LocalFits
    degree: int

    def margins(self, indexes: Sequence[int]) -> tuple[Spline, ...]:
        return tuple(
            Spline(k, float(axis[0]), float(axis[-1]), tuple(inner.tolist()), self.degree)
            for k, axis in zip(indexes, self.axes, strict=True)
            for inner in [axis[2:-2] if self.degree == 3 else axis[1:-1]]
        )

    def interpolate(self, values: Floats) -> Floats:
        """Turn values at the nodes, along the first axis, into spline coefficients."""
        table = values.reshape(*map(len, self.axes), -1)
        for k, axis in enumerate(self.axes if self.degree == 3 else ()):
            table = np.moveaxis(make_interp_spline(axis, table, k=3, axis=k).c, 0, k)
        return table.reshape(values.shape)


def _grid(smoother: Smoother, density: float, most: int, rows: bool = False) -> _Grid:
    window = smoother.window
    axes = [
        _axis(z, h * DEVIATION[window.kernel] / density, most, min(most, 8))
        for z, h in zip(smoother.z.T, window.bandwidth, strict=True)
    ]
    if rows and len(axes) == 1 and len(smoother.z) <= EXACT_ROWS:
        axes = [_through_rows(axes[0], smoother.z[:, 0])]
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
    fits = smoother.prepare(points)
    # A cubic would overshoot at the kinks and jumps of the other cases.
    smooth = len(axes) > 1 or (window.kernel == "gaussian" and (fits.stretch == 1).all())
    return _Grid(axes, fits, 3 if smooth else 1)


def _assemble(
    profile: Profile, template: Layout, indexes: Sequence[int], grid: _Grid, values: Floats
) -> tuple[Layout, Floats]:
    """Map [gamma, beta by regressor and node], in columns, to a layout's coefficients."""
    arrays, count = profile.arrays, len(profile.gamma)
    curves = [k for k, part in enumerate(template.parts) if part.varying]
    layout = template.with_margins(dict.fromkeys(curves, grid.margins(indexes)))
    beta = values[count:].reshape(arrays.x.shape[1], len(grid.fits.points), -1)
    original = np.tensordot(arrays.to_original, beta, axes=1)
    coef = np.zeros((layout.size, values.shape[1]))
    coef[np.flatnonzero(arrays.kept_constants)] = values[:count]
    for k, table in zip(np.compress(arrays.kept_curves, curves), original, strict=True):
        coef[layout.slices[k]] = grid.interpolate(table)
    return layout, coef


def nothing_hidden(layout: Layout) -> NullSpace:
    """Return an empty null space."""
    return NullSpace(np.zeros((layout.size, 0)), np.ones(1))


def tabulate(profile: Profile, template: Layout, indexes: Sequence[int]) -> tuple[Layout, Floats]:
    """Return a layout and coefficients that reproduce gamma and the curves."""
    arrays = profile.arrays
    grid = _grid(profile.smoother, *CURVE_NODES[len(indexes)], rows=True)
    rest = (arrays.y - arrays.w @ profile.gamma)[:, None]
    beta = profile.smoother.coefficients(grid.fits, rest)[:, :, 0]
    values = np.append(profile.gamma, beta.T)[:, None]
    layout, coef = _assemble(profile, template, indexes, grid, values)
    return layout, coef[:, 0]


def _cluster_meat(scores: Callable[[Ints], Floats], codes: Ints, size: int) -> tuple[Floats, int]:
    order = np.argsort(codes, kind="stable")
    meat, last, open_sum = np.zeros((size, size)), None, np.zeros(size)
    for rows in _runs(order, size):
        sums = np.vstack([open_sum, np.add.reduceat(scores(rows), run_starts(codes[rows]))])
        if codes[rows[0]] == last:
            sums[1] += sums[0]
            sums[0] = 0
        meat += sums[:-1].T @ sums[:-1]
        last, open_sum = codes[rows[-1]], sums[-1]
    return meat + np.outer(open_sum, open_sum), len(run_starts(codes[order]))


def _runs(order: Ints, size: int) -> Iterator[Ints]:
    step = dense_step(4 * size)
    return (order[top : top + step] for top in range(0, len(order), step))


def _meat(
    profile: Profile,
    influence: Callable[[Ints], Floats],
    size: int,
    groups: Sequence[Ints],
    spec: CovSpec,
    leave_out: bool,
) -> Meat:
    nobs, lags = len(profile.resid), spec.dependence.lags
    df_resid = nobs - float(profile.own_weight.sum()) - len(profile.gamma)
    power = 2 if leave_out else LEVERAGE_POWER.get(spec.kind, 0)
    resid = profile.resid * inflation(profile.leverage) ** (power / 2)
    if spec.kind == "nonrobust":
        resid = np.full(nobs, np.sqrt(spec.scale or profile.resid @ profile.resid / df_resid))

    def scores(rows: Ints) -> Floats:
        return influence(rows) * resid[rows, None]

    def one_way(ways: tuple[int, ...]) -> tuple[Floats, int]:
        labels = np.column_stack([groups[way] for way in ways])
        codes = (
            labels[:, 0] if len(ways) == 1 else np.unique(labels, axis=0, return_inverse=True)[1]
        )
        return _cluster_meat(scores, codes.ravel(), size)

    if spec.kind == "cluster":
        return combine_clusters(one_way, spec.dependence.ways, cluster_factor(spec, nobs, df_resid))
    meat, before = np.zeros((size, size)), np.zeros((0, size))
    for rows in _runs(np.arange(nobs), size):
        some = scores(rows)
        meat += lagged_products(some, before, lags) if lags else some.T @ some
        before = np.vstack([before, some])[-len(lags) :] if lags else before
    if spec.use_correction or (spec.kind == "HC1" and not leave_out):
        meat *= nobs / df_resid
    exact = np.flatnonzero(profile.leverage >= FULL_LEVERAGE).tolist() if power else []
    return Meat(meat, exact_rows=tuple(exact))


def constant_sampling(
    profile: Profile, template: Layout, groups: Sequence[Ints], spec: CovSpec, leave_out: bool
) -> tuple[Sampling, Meat]:
    """Return gamma with the sandwich on the partialled W."""
    basis, inverse = profile.factors
    meat = _meat(profile, lambda rows: basis[rows], len(inverse), groups, spec, leave_out)
    place = np.eye(template.size)[:, np.flatnonzero(profile.arrays.kept_constants)]
    null = nothing_hidden(template)
    return assemble(template, place @ profile.gamma, place @ inverse, meat.matrix, null), meat


def curve_sampling(
    profile: Profile,
    template: Layout,
    indexes: Sequence[int],
    groups: Sequence[Ints],
    spec: CovSpec,
    debias: bool,
) -> Sampling:
    """Return the joint law of gamma and the curves.

    With `debias` the curves are local quadratics at the same bandwidth, which
    removes the leading bias, and the residuals are those of leave-one-out fits.
    """
    arrays, smoother = profile.arrays, profile.smoother
    if debias:
        smoother = replace(smoother, window=replace(smoother.window, degree=2))
    width = arrays.x.shape[1]
    most = max(int((COVARIANCE_SIZE / width) ** (1 / len(indexes))), 4)
    rough = smoother.window.kernel != "gaussian" and len(indexes) == 1
    grid = _grid(smoother, COVARIANCE_DENSITY * (1 + rough), most)
    grid = replace(grid, degree=3) if (grid.fits.stretch == 1).all() else grid
    local = smoother.coefficients(grid.fits, np.column_stack([arrays.w, arrays.y]))
    local = local.transpose(1, 0, 2).reshape(-1, local.shape[2])
    basis, inverse = profile.factors
    # Each node is measured in its own standard deviations, to keep the eigenvalues accurate.
    unit = np.sqrt(np.abs(np.einsum("pjj->jp", grid.fits.solver[:, :, 0]))).ravel()

    def influence(rows: Ints) -> Floats:
        own = smoother.influence(grid.fits, rows).reshape(len(rows), -1)
        return np.hstack([basis[rows], own / profile.roots[rows, None] / unit])

    meat = _meat(profile, influence, len(inverse) + len(unit), groups, spec, debias)
    root = block_diag(inverse, np.diag(unit)) if len(inverse) else np.diag(unit)
    root[len(inverse) :, : len(inverse)] = -local[:, :-1] @ inverse
    values = np.append(profile.gamma, local @ np.append(-profile.gamma, 1.0))
    layout, both = _assemble(profile, template, indexes, grid, np.column_stack([values, root]))
    return assemble(layout, both[:, 0], both[:, 1:], meat.matrix, nothing_hidden(layout), 1e-9)
