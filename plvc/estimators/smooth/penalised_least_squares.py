"""Least squares under a given penalty: equations (1), (6), and (18) to (20).

`regression_of` decides what is identified, and partials out all that is unpenalised. What is left
is the regression from which `smoothness_selection` chooses a penalty. `fit_at` then solves at that
penalty, with a covariance that allows for the choice.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from plvc._typing import Floats, Ints, Mask
from plvc.covariance.influence import (
    Influence,
    InfluenceOf,
    SmoothingCorrection,
    regression_influence,
)
from plvc.design.basis import DesignLayout
from plvc.design.estimability import NullSpace, centring_rows, null_spaces
from plvc.design.lstsq import (
    Solution,
    independent_columns,
    merge_into,
    solve,
    triangle,
    unexplained,
    with_rows,
)
from plvc.design.problem import Problem
from plvc.design.rows import Rows
from plvc.design.source import scan
from plvc.design.symmetric import square_root
from plvc.estimators.smooth.averaging import LEAST_VARIANCE, confounder_directions, weak_directions
from plvc.estimators.smooth.lagged_responses import no_confounders
from plvc.estimators.smooth.priors import Coordinates, block_diagonal
from plvc.tuning import DIFFUSE

LEAST_DF = 2.0  # keeps the grid of sizes and the error variance defined in the smallest samples
MIMICRY = 0.5  # a canonical correlation, from which one shape takes much of another's evidence
Y_ROUNDING = 1e-24  # share of y's squares that rounding may leave of an exact fit
ROUNDING = 1e-7  # share of a column's length that counts as nothing, once other columns are out


@dataclass(frozen=True)
class SmoothingPenalty:
    """The penalty |rows @ coef|^2 of equation (1), in the units of the sum of squares."""

    rows: Floats  # m x K
    root: Floats  # m x m: the same penalty as |root @ u|^2
    spread: Floats  # m x m: the covariance of the fits of u that were averaged, at unit variance
    design_effect: float = 1.0  # that the choice allowed for
    by_component: Floats | None = None  # the penalty of (13), from which another choice can start


@dataclass(frozen=True)
class SeriesFit:
    """A solution, what predictions and curves cannot identify, and its influence."""

    solution: Solution
    null: NullSpace
    curve_null: NullSpace
    influence: Influence
    is_exact: bool = False  # whether a penalty's choice cannot tell its residuals from none


@dataclass(frozen=True)
class Structure:
    """What the design and the penalty identify between them. Positive weights do not change it.

    Any coefficients on the kept columns are `free` @ a + `from_rough` @ u, with the u of (3).
    """

    centring: Floats  # rows that give mean zero to each curve whose level other terms take
    kept: Mask  # K
    null: NullSpace  # what predictions cannot identify
    curve_null: NullSpace  # what curves cannot
    free: Floats  # K x f: all that is unpenalised, ending with the regressors w
    constant_count: int  # of those regressors
    from_rough: Floats  # K x m: a right inverse of the C of (3)
    unpenalised_directions: Floats  # m x s: values of u that reproduce dropped constant terms

    def solve(self, layout: DesignLayout, r_factor: Floats, rows: Floats) -> Solution:
        """Minimise |y - design @ coef|^2 + |rows @ coef|^2, from the R of [design, y]: (1)."""
        return solve(layout, r_factor, self.kept, np.vstack([rows, self.centring]))


@dataclass(frozen=True)
class PenalisedRegression:
    """A least-squares problem, and what is left of it once all that is unpenalised is fitted."""

    problem: Problem
    layout: DesignLayout
    r_factor: Floats  # the R of [design, y]
    coordinates: Coordinates
    structure: Structure
    upper: Floats  # the R of [design @ free, design @ from_rough, y]
    basis: Floats  # K x m: the B of (6), so that design @ basis is orthogonal to all that is free
    df: float  # the degrees of freedom that are left

    @property
    def reduced(self) -> Floats:
        """Return the R of [design @ basis, what is left of y], (m + 1) x (m + 1)."""
        free_count = self.structure.free.shape[1]
        return self.upper[free_count:, free_count:]

    @property
    def least_ssr(self) -> float:
        """Return the sum of squares below which residuals are as good as none."""
        rough = np.sum(self.reduced[:, -1] ** 2)
        return float(LEAST_VARIANCE * rough + Y_ROUNDING * np.sum(self.r_factor[:, -1] ** 2))

    @cached_property
    def weak(self) -> Floats:
        """Return the weak directions (7), m x s."""
        return weak_directions(self.coordinates.curves, self.reduced[:, :-1], self.problem.nobs)

    @cached_property
    def confounders(self) -> Floats:
        """Return the confounders' directions (8), m x c."""
        # The regressors w come last among the free columns. So the triangle from there on holds
        # what the others leave of both w and the rough parts.
        count = self.structure.constant_count
        if not count:  # spare a singular value decomposition of all the splines
            return np.zeros((self.coordinates.width, 0))
        first = self.structure.free.shape[1] - count
        trailing = self.upper[first:, first:]
        return confounder_directions(
            trailing[:, count:-1], trailing[:, :count], self.df + count, _kish(self.problem)
        )

    def solve(self, rows: Floats) -> Solution:
        """Solve under the penalty |rows @ coef|^2."""
        return self.structure.solve(self.layout, self.r_factor, rows)

    def in_scores(self, solution: Solution, directions: Floats) -> Floats:
        """Return the L, r x d, for which solution.root @ L is the K x d `directions`."""
        kept = self.structure.kept
        if not kept.any():
            return np.zeros((0, directions.shape[1]))
        return np.asarray(linalg.solve_triangular(solution.root[kept], directions[kept]))


def loosened(root: Floats, directions: Floats) -> Floats:
    """Return the root of a penalty whose prior covariance gains directions @ directions'.

    The root is m x m, and the directions m x d. With B = root @ directions, the new penalty is
    root' (I + B B')^-1 root, and I + B B' is the cross-product of [I, B]'.
    """
    if not directions.size:
        return root
    upper = merge_into(np.eye(len(root)), (root @ directions).T)
    return np.asarray(linalg.solve_triangular(upper, root, trans="T"))


def _kish(problem: Problem) -> float:
    """Return Kish's design effect of the user's weights, 1 + CV^2."""
    if problem.weighted_rows is None:
        return 1.0

    def moments(rows: Rows) -> Floats:
        assert rows.weights is not None
        return np.array([len(rows), rows.weights.sum(), rows.weights @ rows.weights])

    count, total, squares = scan(problem.weighted_rows, moments)
    return float(count * squares / total**2)


def _single_constants(problem: Problem, layout: DesignLayout) -> Ints:
    """Return the columns of the regressors w that may be confounders."""
    excluded = no_confounders(problem, layout)
    columns = [
        place.start
        for part, place in zip(layout.parts, layout.slices, strict=True)
        if not part.bases and part.column is not None and part.column not in excluded
    ]
    return np.array(columns, dtype=int)


def _trends_and_rough(coordinates: Coordinates, columns: Mask) -> tuple[Floats, Floats]:
    """Split some penalised columns into trends, on which u is 0, and a K x m right inverse of C."""
    width = coordinates.width
    to_orthonormal_rough = coordinates.to_orthonormal_rough[:, columns]
    lengths = np.linalg.norm(to_orthonormal_rough, axis=0)
    lengths[lengths == 0] = 1.0  # a basis that holds only a trend

    trends = np.zeros((len(columns), len(lengths) - width))
    from_rough = np.zeros((len(columns), width))
    if not width:
        trends[columns] = np.eye(len(lengths))
        return trends, from_rough

    rotation, upper = np.linalg.qr((to_orthonormal_rough / lengths).T, mode="complete")
    rotation /= lengths[:, None]
    first_roots = block_diagonal([prior.first_root for prior in coordinates.curves])
    trends[columns] = rotation[:, width:]
    on_rotated = linalg.solve_triangular(upper[:width], first_roots, trans="T")
    from_rough[columns] = rotation[:, :width] @ on_rotated
    return trends, from_rough


def _reproducing(free: Floats, curve: Floats, dropped: Floats) -> Floats:
    """Return coefficients of a curve that, with the free terms, reproduce some dropped columns.

    The intercept's curve spans the dummies of `C(year) + vc(x, by=year)`, so these are dropped. But
    the user asked for free year effects, so that curve must go unpenalised in their directions.
    Each argument is a set of the design's columns. What the free terms span is passed over.
    """
    width = curve.shape[1]
    _, left = unexplained(free, np.hstack([curve, dropped / np.linalg.norm(dropped, axis=0)]))
    axes, shares, _ = np.linalg.svd(left[:, width:], full_matrices=False)
    wanted = axes[:, shares > ROUNDING]
    if not wanted.size:
        return np.zeros((width, 0))

    # Keep the combinations of these that this curve reproduces exactly.
    coef = np.linalg.lstsq(left[:, :width], wanted, rcond=ROUNDING)[0]
    _, misses, combinations = np.linalg.svd(wanted - left[:, :width] @ coef, full_matrices=False)
    return np.asarray(coef @ combinations[misses < ROUNDING].T)


def _unpenalised_directions(
    layout: DesignLayout, design: Floats, free: Floats, penalised: Mask, dropped: Mask
) -> Floats:
    """Return the K x s directions in which curves reproduce dropped columns. `free` is K x f."""
    identity = np.eye(layout.size)
    dropped = dropped & design.any(axis=0)  # absorbed effects leave columns of zeros
    unpenalised_directions = identity[:, :0]
    for place in layout.slices:
        curve = identity[:, place][:, penalised[place]]
        if dropped.any() and curve.size:
            coef = _reproducing(
                free=design @ np.hstack([free, unpenalised_directions]),
                curve=design @ curve,
                dropped=design[:, dropped],
            )
            unpenalised_directions = np.hstack([unpenalised_directions, curve @ coef])
    return unpenalised_directions


def _structure(
    problem: Problem, coordinates: Coordinates, layout: DesignLayout, r_factor: Floats
) -> Structure:
    """Decide what is identified. The penalty holds rough parts, but the data must do the rest."""
    centring = centring_rows(problem, layout, r_factor)
    design = np.vstack([r_factor[:, :-1], centring])

    # A constant term that the curves span is dropped, although a penalty could tell them apart.
    spanned = ~independent_columns(design, layout.varying) & ~layout.varying
    allowed = ~spanned & ~coordinates.repeated

    def held_by(rough: Floats) -> tuple[Floats, Mask]:
        held = np.vstack([design, rough * math.sqrt(problem.nobs)])
        return held, independent_columns(held * allowed, layout.varying)

    held, kept = held_by(coordinates.to_orthonormal_rough)
    if any(prior.tails.size for prior in coordinates.curves):
        # The data must identify the trend, and also the whole line, although the prior holds its
        # far tail. Whichever check drops more columns has found what they do not identify.
        held, kept = min(
            (held, kept), held_by(coordinates.to_curvature), key=lambda pair: pair[1].sum()
        )
    null, curve_null = null_spaces(layout, held, kept)
    if spanned.any():  # the curves reproduce such a term, so every prediction is estimable
        null = curve_null

    constants = _single_constants(problem, layout)
    constants = constants[kept[constants]]
    others = kept & ~coordinates.penalised
    others[constants] = False
    trends, from_rough = _trends_and_rough(coordinates, kept & coordinates.penalised)
    identity = np.eye(layout.size)
    before_constants = np.hstack([identity[:, others], trends])
    unpenalised_directions = _unpenalised_directions(
        layout,
        design,
        free=np.hstack([before_constants, identity[:, constants]]),
        penalised=kept & coordinates.penalised,
        dropped=spanned,
    )
    return Structure(
        centring=centring,
        kept=kept,
        null=null,
        curve_null=curve_null,
        free=np.hstack([before_constants, unpenalised_directions, identity[:, constants]]),
        constant_count=len(constants),
        from_rough=from_rough,
        unpenalised_directions=coordinates.to_rough @ unpenalised_directions,
    )


def regression_of(
    problem: Problem,
    coordinates: Coordinates,
    layout: DesignLayout,
    r_factor: Floats,
    structure: Structure | None = None,
) -> PenalisedRegression:
    """Fit all that is unpenalised, and keep what is left: equation (6).

    `r_factor` is the R of [design, y] on `layout`. A step that only changes the weights or y can
    pass the `structure` of the step before, and then reads no rows.
    """
    structure = structure or _structure(problem, coordinates, layout, r_factor)
    augmented = with_rows(r_factor, structure.centring)
    design = augmented[:, :-1]
    free_count = structure.free.shape[1]

    # If [A, B] has the triangle [[R11, R12], [0, R22]], then R11^-1 R12 regresses B on A, and R22
    # is the triangle of the residuals. Here A is all that is free, and B is [rough parts, y].
    upper = triangle(
        np.column_stack([design @ structure.free, design @ structure.from_rough, augmented[:, -1]])
    )
    basis = structure.from_rough
    if free_count and coordinates.width:
        free = slice(0, free_count)
        rough = slice(free_count, -1)
        on_free = linalg.solve_triangular(upper[free, free], upper[free, rough])
        basis = basis - structure.free @ on_free

    return PenalisedRegression(
        problem=problem,
        layout=layout,
        r_factor=r_factor,
        coordinates=coordinates,
        structure=structure,
        upper=upper,
        basis=basis,
        df=max(problem.df_free + len(structure.centring) - free_count, LEAST_DF),
    )


def _smoothing_bias(rows: Floats, solution: Solution) -> Floats:
    """Return the penalty S as a term of the meat, r x r: the second term of (18)."""
    in_scores = rows @ solution.root
    return np.asarray(in_scores.T @ in_scores)


def _spread(
    regression: PenalisedRegression, penalty: SmoothingPenalty, solution: Solution
) -> Floats:
    """Return the spread of the averaged fits as a term of the meat, r x r: the last of (18)."""
    loadings = regression.in_scores(solution, regression.basis) @ square_root(penalty.spread).T
    return np.asarray(loadings @ loadings.T)


def _tested_shapes(regression: PenalisedRegression) -> Floats:
    """Return the shapes that P(const) tests, m x c, less fine ones that mimic others' broad ones.

    Over a few years, fine shapes of a trend can add up to a yearly cycle. Were both left to the
    data, the cycle could not be tested.
    """
    curves = regression.coordinates.curves
    if len({id(prior) for prior in curves}) <= 1:  # curves on one basis cannot mimic each other so
        return block_diagonal([prior.tested_shapes for prior in curves])
    broad = block_diagonal([prior.broad_shapes for prior in curves])
    design = regression.reduced[:, :-1]
    of_broad = linalg.orth(design @ broad, ROUNDING)

    fine: list[Floats] = []
    for prior in curves:
        # 1. Find the curve's shapes that are orthogonal, in the fit, to its own broad ones.
        first = sum(len(shapes) for shapes in fine)
        own = design[:, first : first + prior.family.width]
        of_own_broad = linalg.orth(own @ prior.broad_shapes, ROUNDING)
        columns = own @ prior.tested_shapes
        columns -= of_own_broad @ (of_own_broad.T @ columns)
        axes = linalg.orth(columns, ROUNDING)
        # 2. Keep their combinations that have no part in what the others' broad shapes span.
        _, correlations, directions = np.linalg.svd(of_broad.T @ axes, full_matrices=False)
        mimics = axes @ directions[correlations > MIMICRY].T
        kept = linalg.null_space(np.vstack([mimics.T @ columns, np.zeros(columns.shape[1])]))
        fine.append(prior.tested_shapes @ kept)
    return np.hstack([broad, block_diagonal(fine)])


def _unshrunk(
    regression: PenalisedRegression,
    penalty: SmoothingPenalty,
    solution: Solution,
    influence: Influence,
) -> Influence:
    """Return the fit that leaves to the data the shapes that P(const) tests: equation (19).

    It is another linear map of the same scores, so it shares their meat.
    """
    coordinates = regression.coordinates
    shapes = _tested_shapes(regression)
    rows = loosened(penalty.root, DIFFUSE * shapes) @ coordinates.to_rough
    loose = regression.solve(rows)
    return replace(
        influence,
        coef=loose.coef,
        bread=loose.root @ regression.in_scores(solution, loose.root).T,
        correction=SmoothingCorrection(
            bias=penalty.design_effect * _smoothing_bias(rows, solution),
            leave_out="clusters",
        ),
    )


def _effective_df(
    regression: PenalisedRegression, penalty: SmoothingPenalty, solution: Solution
) -> Floats:
    """Share the hat matrix's trace among the K columns: equation (20).

    The trace is the number of kept columns, less what the penalty and the centring take. The
    penalty may tie curves together, and then the diagonal of A^-1 X'X can be negative over a whole
    curve. Through the penalty's symmetric root, each entry of u takes between 0 and 1.
    """
    coordinates = regression.coordinates
    structure = regression.structure
    _, sizes, axes = np.linalg.svd(penalty.root)
    symmetric_root = axes.T * sizes @ axes
    by_entry = np.sum((symmetric_root @ coordinates.to_rough @ solution.root) ** 2, axis=1)
    by_constraint = np.sum((structure.centring @ solution.root) ** 2, axis=1)

    edf = structure.kept.astype(float)
    for position, place in enumerate(regression.layout.slices):
        is_centred_by = structure.centring[:, place].any(axis=1)
        taken = by_entry[coordinates.parts == position].sum() + by_constraint[is_centred_by].sum()
        if taken:
            edf[place] *= 1 - taken / edf[place].sum()
    return edf


def fit_at(
    regression: PenalisedRegression,
    penalty: SmoothingPenalty,
    influence_of: InfluenceOf = regression_influence,
) -> SeriesFit:
    """Solve at the penalty that was chosen, and allow for the choice by (18) and (19)."""
    structure = regression.structure
    solution = regression.solve(penalty.rows)
    influence = influence_of(solution, regression.problem.nobs, structure.curve_null)

    bias = _smoothing_bias(penalty.rows, solution) + _spread(regression, penalty, solution)
    correction = SmoothingCorrection(
        bias=penalty.design_effect * bias,
        leave_out="clusters",
        unshrunk=_unshrunk(regression, penalty, solution, influence),
    )
    return SeriesFit(
        solution=replace(solution, edf=_effective_df(regression, penalty, solution)),
        null=structure.null,
        curve_null=structure.curve_null,
        influence=replace(influence, correction=correction),
        is_exact=solution.ssr <= regression.least_ssr,
    )
