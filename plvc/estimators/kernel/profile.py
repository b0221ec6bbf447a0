"""Profile least squares at one bandwidth: gamma, the curves, and the influence of each row.

In y = W gamma + x' beta(z) + u, let S be the smoother of local.py. For any gamma, the curves'
fit is S (y - W gamma). Putting that into the model leaves the linear regression

    (I - S) y = (I - S) W gamma + u.

Everything after the estimators reads curves as splines. So the curves are fitted at the nodes of
a grid, and held as the splines through those values. An axis of the grid is its sorted nodes along
one index, which always include both ends of the sample's range.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.linalg import block_diag

from plvc._typing import Floats, Ints, Mask
from plvc.covariance.influence import EstimatingFunctions, HatMatrix, Influence, Scores
from plvc.covariance.meat import gram_of
from plvc.design.basis import DesignLayout, Spline
from plvc.design.blocks import dense_step
from plvc.design.estimability import NullSpace
from plvc.design.rows import Rows
from plvc.design.source import Source
from plvc.design.symmetric import eigh
from plvc.estimators.kernel.local import (
    KernelWindow,
    LocalFits,
    LocalRegression,
    binned_nodes,
    exact_nodes,
)
from plvc.tuning import COVARIANCE_NODES, CURVE_NODES, EXACT_ROWS

THIN_SHARE = 1e-9  # a row with more than rounding's share in a widened node counts as widened
# Neighbouring nodes have all but the same scores, so the small eigenvalues of their meat are noise.
NODE_TOLERANCE = 1e-9

MOST_ROWS_ON_AXIS = EXACT_ROWS  # up to this many, each value of a single index is a node too
FEWEST_NODES = 8  # however wide the window: twice what a cubic needs
NODES_BESIDE_DATA = 2  # kept on each side of a value of z, as a cubic there rests on them
NODES_ACROSS_GAP = 6  # counting both ends: no row lies there, so a rough curve will do
COARSENING = 1.25  # of the spacing, at each try, until the nodes are few enough
# In units of the axis's spacing: nodes any closer would make the interpolation ill-conditioned.
SAME_VALUE = 1e-7  # values of z this close count as one
CROWDED = 0.25  # a node this close to a value of z gives way to it


@dataclass(frozen=True)
class ModelColumns:
    """A model's columns, unweighted, with the redundant ones removed.

    `x` is the kept varying regressors times `to_original`, which makes x'x / n the identity. So if
    beta is the coefficient of `x`, that of the regressors as written is `to_original` @ beta.
    """

    template: DesignLayout  # the parts of the model, with no bases for the curves
    indexes: tuple[int, ...]  # the positions of z's columns among the rows' z
    y: Floats
    w: Floats  # n x the kept constant terms
    x: Floats  # n x the kept varying regressors
    z: Floats  # n x indexes
    weights: Floats
    kept_constants: Mask  # of the model's constant columns
    kept_curves: Mask  # of its curves
    to_original: Floats
    unidentified: tuple[int, ...]  # the positions of the curves that are not separately identified

    @cached_property
    def w_and_y(self) -> Floats:
        return np.ascontiguousarray(np.column_stack([self.w, self.y]))


@dataclass(frozen=True)
class Profile:
    """The estimator at one bandwidth. `fits` are the local fits at the smoother's nodes."""

    columns: ModelColumns
    smoother: LocalRegression
    fits: LocalFits

    @cached_property
    def roots(self) -> Floats:
        """Return the roots of the weights."""
        return np.sqrt(self.columns.weights)

    @cached_property
    def partialled(self) -> Floats:
        """Return (I - S)[W, y], times the roots of the weights.

        This estimates both sides of Ahmad, Leelahanon and Li (2005), equation (26).
        """
        return self.smoother.residuals(self.fits, self.columns.w_and_y) * self.roots[:, None]

    @cached_property
    def factors(self) -> tuple[Floats, Floats]:
        """Return Q and R^-1, where Q R is the partialled W."""
        basis, upper = np.linalg.qr(self.partialled[:, :-1])
        return basis, np.linalg.inv(upper)

    @cached_property
    def gamma(self) -> Floats:
        """Return R^-1 Q' (I - S) y."""
        basis, inverse = self.factors
        return np.asarray(inverse @ (basis.T @ self.partialled[:, -1]))

    @cached_property
    def resid(self) -> Floats:
        """Return (I - S)(y - W gamma), times the roots of the weights."""
        return np.asarray(self.partialled @ np.append(-self.gamma, 1.0))

    @cached_property
    def smoother_diagonal(self) -> Floats:
        """Return the diagonal of S: each row's weight in the local fit at its z."""
        return self.smoother.leverage(self.fits)

    @cached_property
    def leverage(self) -> Floats:
        """Return the diagonal of S + Q Q', at most 1.

        The hat matrix is S + Q Q' (I - S). Q' S is nearly zero, as S has been taken out of W.
        """
        basis, _ = self.factors
        return np.asarray(np.minimum(self.smoother_diagonal + np.sum(basis**2, axis=1), 1.0))

    @cached_property
    def thin(self) -> Mask:
        """Mark the rows whose window held too few others."""
        share_in_thin_nodes = self.smoother.shares @ (self.fits.widening > 1)
        return np.asarray(share_in_thin_nodes > THIN_SHARE)

    def annihilate(self, values: Floats) -> Floats:
        """Return the residuals (I - Q Q')(I - S) v of other responses, the columns of `values`.

        Both the responses and their residuals are times the roots of the weights.
        """
        roots = self.roots[:, None]
        basis, _ = self.factors
        partialled = self.smoother.residuals(self.fits, values / roots) * roots
        return np.asarray(partialled - basis @ (basis.T @ partialled))


def fit_profile(
    columns: ModelColumns, window: KernelWindow, exact_rows: int | None = None, widen: bool = True
) -> Profile:
    """Solve the local problems at each row, or at bins if there are more than `exact_rows`."""
    if len(columns.z) <= (exact_rows or EXACT_ROWS):
        nodes, shares = exact_nodes(columns.z)
    else:
        nodes, shares = binned_nodes(columns.z, window.deviations)
    smoother = LocalRegression(
        window=window, x=columns.x, z=columns.z, weights=columns.weights, nodes=nodes, shares=shares
    )
    return Profile(columns=columns, smoother=smoother, fits=smoother.prepare(nodes, widen))


# The curves as splines


def tabulate(profile: Profile) -> tuple[DesignLayout, Floats]:
    """Return the spline layout of a fit, and its coefficients."""
    smoother = profile.smoother
    columns = profile.columns
    nobs, dimensions = columns.z.shape
    axes = _even_axes(smoother, *CURVE_NODES[dimensions])
    if dimensions == 1 and nobs <= MOST_ROWS_ON_AXIS:
        axes = [_through_rows(axes[0], columns.z[:, 0])]
    fits, degree = _fit_on_grid(smoother, axes, smoother.window.has_kinks)

    partial_resid = columns.y - columns.w @ profile.gamma
    beta = smoother.coefficients(fits, partial_resid[:, None])
    layout, coef = _to_splines(columns, axes, degree, np.append(profile.gamma, beta.T)[:, None])
    return layout, coef[:, 0]


def _even_axes(smoother: LocalRegression, density: float, most: int) -> list[Floats]:
    """Space `density` nodes to each standard deviation of the kernel, and at `most` so many."""
    pairs = zip(smoother.z.T, smoother.window.deviations, strict=True)
    return [_even_axis(z, deviation / density, most) for z, deviation in pairs]


def _even_axis(z: Floats, step: float, most: int) -> Floats:
    """Return at most `most` nodes over the range of z, `step` apart or as near to it as can be.

    If that takes too many, long gaps in z are thinned first, and then the step is lengthened.
    """
    low = z.min()
    span = np.ptp(z)
    fewest_cells = min(most, FEWEST_NODES) - 1
    while True:
        # Ticks count equal cells from the low end.
        cells = max(int(np.ceil(span / step)), fewest_cells)
        ticks: Floats
        if cells < most:
            ticks = np.arange(cells + 1.0)
        else:
            ticks = _ticks_near((z - low) / span * cells, cells)
        if len(ticks) <= most:
            # The last node is z.max() itself, which rounding could miss.
            return np.asarray(np.append(low + span * ticks[:-1] / cells, z.max()))
        step *= COARSENING


def _ticks_near(positions: Floats, cells: int) -> Floats:
    """Return the whole numbers from 0 to `cells` near some position, and a few across each gap."""
    occupied = np.unique(np.round(positions))
    beside = np.arange(-NODES_BESIDE_DATA, NODES_BESIDE_DATA + 1)
    ticks = np.unique(np.clip(occupied[:, None] + beside, 0, cells))
    gaps = np.flatnonzero(np.diff(ticks) > 1)
    bridges = np.linspace(ticks[gaps], ticks[gaps + 1], NODES_ACROSS_GAP).round()
    return np.union1d(ticks, bridges)


def _through_rows(axis: Floats, z: Floats) -> Floats:
    """Add the sample's values of z to an axis, so that fitted values need no interpolation."""
    spacing = np.diff(axis).min()
    values = np.unique(z)
    values = values[np.append(True, np.diff(values) > SAME_VALUE * spacing)]
    values[-1] = z.max()  # in case that was merged into the value before it

    following = np.searchsorted(values, axis).clip(1, len(values) - 1)
    distance = np.minimum(np.abs(values[following] - axis), np.abs(axis - values[following - 1]))
    return np.union1d(values, axis[distance > CROWDED * spacing])


def _fit_on_grid(
    smoother: LocalRegression, axes: list[Floats], has_kinks: bool
) -> tuple[LocalFits, int]:
    """Fit at each node, the last index varying fastest, and choose the degree of the splines.

    It is 3, or 1 where a cubic would overshoot: at kinks, and at the jumps of a widened window.
    """
    mesh = np.meshgrid(*axes, indexing="ij")
    fits = smoother.prepare(np.stack(mesh, axis=-1).reshape(-1, len(axes)))
    is_smooth = not has_kinks and (fits.widening == 1).all()
    return fits, 3 if is_smooth or len(axes) > 1 else 1


def _to_splines(
    columns: ModelColumns, axes: list[Floats], degree: int, values: Floats
) -> tuple[DesignLayout, Floats]:
    """Return a layout of splines on a grid, and its coefficients for each column of `values`.

    A column holds gamma, then the curve of each orthonormal regressor at each node.
    """
    # 1. Give each curve a function for each node. So a cubic has no knot next to either end.
    bases = []
    for index, axis in zip(columns.indexes, axes, strict=True):
        interior = axis[2:-2] if degree == 3 else axis[1:-1]
        bases.append(
            Spline(
                index=index,
                low=float(axis[0]),
                high=float(axis[-1]),
                interior=tuple(interior.tolist()),
                degree=degree,
            )
        )
    curves = [k for k, part in enumerate(columns.template.parts) if part.varying]
    layout = columns.template.with_bases(dict.fromkeys(curves, tuple(bases)))

    # 2. Go back to the regressors as they were written.
    constants = columns.w.shape[1]
    count = values.shape[1]
    at_nodes = values[constants:].reshape(columns.x.shape[1], -1, count)
    as_written = np.tensordot(columns.to_original, at_nodes, axes=1)

    # 3. Interpolate. A linear B-spline is 1 at its node and 0 at the others, so it needs no work.
    coef = np.zeros((layout.size, count))
    coef[np.flatnonzero(columns.kept_constants)] = values[:constants]
    for k, table in zip(np.compress(columns.kept_curves, curves), as_written, strict=True):
        coef[layout.slices[k]] = _cubic_through(axes, table) if degree == 3 else table
    return layout, coef


def _cubic_through(axes: list[Floats], values: Floats) -> Floats:
    """Turn values on a grid, a row for each node, into spline coefficients of the same shape."""
    table = values.reshape(*(len(axis) for axis in axes), -1)
    for k, axis in enumerate(axes):
        coef = make_interp_spline(axis, table, k=3, axis=k).c  # with that axis first
        table = np.moveaxis(coef, 0, k)
    return table.reshape(values.shape)


# The influence of each row


@dataclass(frozen=True)
class _KernelScores(EstimatingFunctions):
    """The profile fit's residuals and leverages, beside score regressors of a given `width`."""

    profile: Profile
    regressors: Callable[[Ints], Floats]  # of the rows at some positions in the sample
    width: int

    def written_blocks(self, rows: Rows) -> Iterator[Scores]:
        positions = rows.positions
        step = dense_step(4 * self.width)
        for top in range(0, len(rows), step):
            which = slice(top, top + step)
            yield Scores(
                which=which,
                columns=np.arange(self.width),
                regressors=self.regressors(positions[which]),
                resid=self.profile.resid[positions[which]],
                leverage=self.profile.leverage[positions[which]],
            )


def _influence(
    layout: DesignLayout, coef: Floats, bread: Floats, scores: _KernelScores
) -> Influence:
    profile = scores.profile
    trace = float(profile.smoother_diagonal.sum()) + len(profile.gamma)
    return Influence(
        layout=layout,
        coef=coef,
        null=NullSpace.empty(layout),
        bread=bread,
        scores=scores,
        hat=HatMatrix(form="diagonal", root=np.eye(scores.width), trace=trace),
        variance=float(profile.resid @ profile.resid / (len(profile.resid) - trace)),
    )


def gamma_influence(profile: Profile) -> Influence:
    """Return that of least squares on (I - S)W = QR: the scores are Q, and the bread is R^-1."""
    basis, inverse = profile.factors
    template = profile.columns.template
    to_template = np.eye(template.size)[:, np.flatnonzero(profile.columns.kept_constants)]
    return _influence(
        layout=template,
        coef=to_template @ profile.gamma,
        bread=to_template @ inverse,
        scores=_KernelScores(profile, regressors=lambda rows: basis[rows], width=len(inverse)),
    )


def curve_influence(profile: Profile) -> Influence:
    """Return the joint influence of gamma and of the local fits, on a coarser grid.

    With L the map from a response to its local fits, beta = L (y - W gamma). So

        error of beta = L u - (L W) (error of gamma),

    and a row's score regressors are its row of Q, as for gamma, and its column of L.
    """
    smoother = profile.smoother
    columns = profile.columns
    basis, inverse = profile.factors

    # 1. Lay out nodes, sharing a budget among the curves.
    density, budget = COVARIANCE_NODES
    dimensions = columns.z.shape[1]
    most = max(int((budget / columns.x.shape[1]) ** (1 / dimensions)), 4)
    if smoother.window.has_kinks and dimensions == 1:
        density *= 2  # its curves are rougher
    axes = _even_axes(smoother, density, most)
    fits, degree = _fit_on_grid(smoother, axes, has_kinks=False)

    # 2. L [W, y], with a row for each regressor and node.
    local = smoother.coefficients(fits, columns.w_and_y)
    local = local.transpose(1, 0, 2).reshape(-1, local.shape[2])
    beta = local @ np.append(-profile.gamma, 1.0)

    # 3. Measure each node in its own standard deviations, to keep the eigenvalues accurate.
    deviations = np.sqrt(np.abs(np.einsum("pjj->jp", fits.solver[:, :, 0]))).ravel()

    def regressors(rows: Ints) -> Floats:
        weights_in_beta = smoother.influence(fits, rows).reshape(len(rows), -1)
        return np.hstack([basis[rows], weights_in_beta / profile.roots[rows, None] / deviations])

    constants = len(inverse)
    bread = block_diag(inverse, np.diag(deviations)) if constants else np.diag(deviations)
    bread[constants:, :constants] = -local[:, :-1] @ inverse

    # 4. Interpolation is linear, so it turns the bread into that of the splines as well.
    values = np.column_stack([np.append(profile.gamma, beta), bread])
    layout, splines = _to_splines(columns, axes, degree, values)
    scores = _KernelScores(profile, regressors, width=len(bread))
    influence = _influence(layout, coef=splines[:, 0], bread=splines[:, 1:], scores=scores)
    return replace(influence, rounding=NODE_TOLERANCE)


def with_hat_blocks(source: Source[Rows], influence: Influence) -> Influence:
    """Give a `curve_influence` a projection that stands in for the hat matrix, off its diagonal.

    A smoother keeps the broad shapes in the data and removes the fine ones. So the projection is on
    Q, and on as many principal components of the local weights as the smoother's trace.
    """
    assert isinstance(influence.scores, _KernelScores)
    constants = len(influence.scores.profile.gamma)
    gram = gram_of(source, influence)
    _, components = eigh(gram[constants:, constants:])
    count = max(round(influence.hat.trace) - constants, 1)
    kept = block_diag(np.eye(constants), components[:, -count:])

    values, vectors = eigh(kept.T @ gram @ kept)
    real = values > NODE_TOLERANCE * values[-1]
    root = kept @ vectors[:, real] / np.sqrt(values[real])
    return replace(influence, hat=replace(influence.hat, gram=gram, projection_root=root))
