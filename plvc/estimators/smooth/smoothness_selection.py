"""The choice of smoothness: one loop for least squares, for families and for instruments.

Near its current estimate, each of those is a least-squares problem: its *working model*. From a
stiff pilot penalty, `select_penalty` repeats three steps.

1. Move the working model to the fit at the penalty.
2. Read that fit's residuals, since rows that are dependent, or alone in what they claim, should
   count for less: equations (16) and (17). Only steps 1 and 2 read the rows.
3. Average over the priors, which gives the next penalty: equations (9) to (15).

A fixed number of rounds keeps the fit a smooth function of the data.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from plvc._typing import Floats
from plvc.covariance.autoregression import bic, may_hide_a_curve
from plvc.covariance.influence import HatMatrix, Influence, InfluenceOf, regression_influence
from plvc.covariance.meat import gram_of, omega
from plvc.covariance.prewhitening import series_resid
from plvc.covariance.scores import leave_out_factor, resid_and_leverage, scan_scores, whitened
from plvc.covariance.types import INDEPENDENT, CovType
from plvc.design.basis import DesignLayout
from plvc.design.lstsq import Solution, bread_root, merge_into
from plvc.design.problem import Problem
from plvc.design.rows import Rows
from plvc.design.symmetric import eigh, square_root
from plvc.estimators.smooth.averaging import ErrorModel, average
from plvc.estimators.smooth.penalised_least_squares import (
    PenalisedRegression,
    SeriesFit,
    SmoothingPenalty,
    fit_at,
    loosened,
    regression_of,
)
from plvc.estimators.smooth.priors import PriorFamily, block_diagonal, coordinates_of
from plvc.tuning import PILOT_SIZE, ROW_INFLUENCE, SWEEPS, TAIL_SHAPE, WEAK_SHAPE

SHAPES_IN_DOUBT = 12  # bounds the work; they share one average
RIDGE = 1e-10  # for directions that only the penalty holds, in which no row has a score


@dataclass(kw_only=True)
class WorkingModel:
    """What `select_penalty` asks of an estimator. As it stands, this is least squares."""

    regression: PenalisedRegression
    influence_of: InfluenceOf = regression_influence  # takes a solution to its scores and variance
    trusts_variance: bool = False  # whether rounds without (17) use that variance, and not (14)
    rounds: int = 2
    # By default only the last round applies (17). Earlier residuals still hold what a stiffer fit
    # cannot follow, so a real feature would be screened out, and stay out.
    screens_always: bool = False

    def solve(self, penalty: SmoothingPenalty) -> Solution:
        """Return the fit at a penalty, whose residuals are read."""
        return self.regression.solve(penalty.rows)

    def update(self, penalty: SmoothingPenalty) -> None:
        """Move `regression` to the fit at a penalty. That of least squares never moves."""

    def adjust(self, penalty: SmoothingPenalty) -> SmoothingPenalty:
        """Return the penalty that the estimator will use, given the one from the average."""
        return penalty


def select_penalty(model: WorkingModel, cov_type: CovType) -> SmoothingPenalty:
    """Choose the penalty. The model is left at the regression from which it was chosen."""
    penalty = pilot_penalty(model.regression)
    if cov_type.is_series:
        penalty = _start_of_series(model, stiff=penalty)
    for round_number in range(model.rounds):
        if round_number > 0:
            model.update(penalty)
        screens_rows = model.screens_always or 0 < round_number == model.rounds - 1
        errors = estimate_errors(model, penalty, cov_type, screens_rows)
        penalty = model.adjust(average_penalty(model.regression, errors, start=penalty))
    return penalty


def _start_of_series(model: WorkingModel, stiff: SmoothingPenalty) -> SmoothingPenalty:
    """Choose between two readings of a series: a stiff curve, or one that takes errors to be white.

    A strong wave that the first leaves in its residuals passes for persistence, and persistence
    that the second follows passes for a curve. Either reading would then confirm itself.
    """
    problem = model.regression.problem

    def fit_at_penalty(penalty: SmoothingPenalty) -> tuple[Influence, Floats]:
        influence = model.influence_of(model.solve(penalty), problem.nobs, None)
        return influence, series_resid(problem.source, influence)

    stiff_fit = fit_at_penalty(stiff)
    if not may_hide_a_curve(*stiff_fit):
        return stiff
    errors = estimate_errors(model, stiff, INDEPENDENT, screens_rows=False)
    flexible = average_penalty(model.regression, errors, start=stiff)
    return flexible if bic(*fit_at_penalty(flexible)) < bic(*stiff_fit) else stiff


def fit_penalised(
    problem: Problem,
    layout: DesignLayout,
    r_factor: Floats,
    parts: Sequence[int],
    cov_type: CovType,
) -> SeriesFit:
    """Fit least squares with automatic curves in `parts`, from the R of [design, y]."""
    regression = regression_of(problem, coordinates_of(problem, layout, parts), layout, r_factor)
    return fit_at(regression, select_penalty(WorkingModel(regression=regression), cov_type))


def _released(root: Floats, directions: Floats) -> Floats:
    """Return the root of a penalty that leaves some directions wholly free: `loosened`'s limit."""
    if not directions.size:
        return root
    axes = np.linalg.qr(root @ directions)[0]
    return np.asarray(root - axes @ (axes.T @ root))


def pilot_penalty(regression: PenalisedRegression) -> SmoothingPenalty:
    """Return a penalty that does not depend on y, and leaves each curve about five df."""
    width = regression.coordinates.width
    stiff = np.eye(width) * (math.sqrt(regression.df) / PILOT_SIZE)
    root = _released(stiff, regression.structure.unpenalised_directions)
    rows = root @ regression.coordinates.to_rough
    return SmoothingPenalty(rows=rows, root=root, spread=np.zeros((width, width)))


def average_penalty(
    regression: PenalisedRegression, errors: ErrorModel, start: SmoothingPenalty
) -> SmoothingPenalty:
    """Average over the priors of the curves, and of the directions they share. No rows are read.

    `errors` are those of the regression on design @ basis. `start` is the pilot, or an earlier
    choice on the same coordinates and structure.
    """
    coordinates = regression.coordinates
    if not coordinates.curves:
        return pilot_penalty(regression)
    width = coordinates.width

    # (9) The rough parts are a sum, u = mixing @ v: of the curves' components, weak directions,
    # far tails and confounders. Sizes are in units of the error's deviation times the root of the
    # design effect.
    tails = block_diagonal([prior.tails for prior in coordinates.curves])
    families = [prior.family for prior in coordinates.curves]
    for directions, shape in ((regression.weak, WEAK_SHAPE), (tails, TAIL_SHAPE)):
        if count := directions.shape[1]:
            families.append(PriorFamily(np.eye(count)[None], weights=np.ones(1), shape=shape))
    confounders = regression.confounders / math.sqrt(errors.design_effect)
    mixing = np.hstack([np.eye(width), regression.weak, tails, confounders])

    # (10) to (14)
    first_penalty = start.by_component
    if first_penalty is None:
        first_penalty = np.eye(mixing.shape[1])
        first_penalty[: sum(family.width for family in families)] *= errors.design_effect
    reduced = regression.reduced
    ridge, spread = average(
        r_factor=np.column_stack([reduced[:, :-1] @ mixing, reduced[:, -1]]),
        df=regression.df,
        errors=errors.for_columns(mixing),
        families=families,
        start=first_penalty,
        sweeps=SWEEPS if start.by_component is None else 1,
    )

    # (15) The prior covariance of a sum is the sum of the covariances.
    shared = mixing[:, width:] @ np.linalg.inv(square_root(ridge.penalty[width:, width:]))
    root = loosened(square_root(ridge.penalty[:width, :width]), shared)
    root = _released(root, regression.structure.unpenalised_directions)
    return SmoothingPenalty(
        rows=root @ coordinates.to_rough,
        root=root,
        spread=mixing @ spread @ mixing.T,
        design_effect=errors.design_effect,
        by_component=ridge.penalty,
    )


def estimate_errors(
    model: WorkingModel, penalty: SmoothingPenalty, cov_type: CovType, screens_rows: bool
) -> ErrorModel:
    """Read the residuals of the fit at a penalty: for (16), and if it `screens_rows` for (17)."""
    regression = model.regression
    is_weighted = regression.problem.weighted_rows is not None
    needs_fit = screens_rows or model.trusts_variance or cov_type.is_dependent or is_weighted
    if not (regression.coordinates.curves and needs_fit):
        return ErrorModel()
    solution = model.solve(penalty)
    influence = model.influence_of(solution, regression.problem.nobs, None)
    dependence = _curves_design_effect(regression, influence, cov_type)
    weighting = _weights_design_effect(regression, influence)
    errors = ErrorModel(
        variance=influence.variance if model.trusts_variance else None,
        design_effect=dependence * weighting,
    )
    if not screens_rows:
        return errors

    # Residuals are taken from this fit, so it is added back to give what is lost of D'y.
    to_rough_parts = regression.in_scores(solution, regression.basis)
    gram, moment = _lost_by_outliers(regression.problem, influence, dependence)
    gram = to_rough_parts.T @ gram @ to_rough_parts
    moment = moment @ to_rough_parts + gram @ (regression.coordinates.to_rough @ solution.coef)
    return replace(errors, variance=influence.variance, lost=(gram, moment))


def _shapes_in_doubt(regression: PenalisedRegression, influence: Influence) -> Floats:
    """Return contrasts of the shapes that the fit shrinks most nearly by half.

    Persistent errors hide slow shapes far better than fine ones. So a series' design effect is
    that of the shapes on which the choice of smoothness turns.
    """
    shares, axes = eigh(gram_of(regression.problem.source, influence))
    shares = shares.clip(0, 1)
    in_doubt = np.argsort(shares * (shares - 1))[:SHAPES_IN_DOUBT]
    # A shape that keeps the share g has the variance g, and so counts by g (1 - g).
    in_scores = axes[:, in_doubt] * np.sqrt(1 - shares[in_doubt])
    return np.asarray(np.linalg.lstsq(influence.bread.T, in_scores, rcond=None)[0].T)


def _slow_shapes(regression: PenalisedRegression, influence: Influence) -> Floats:
    """Return contrasts of a few smooth shapes of each curve, scaled to weigh the same."""
    coordinates = regression.coordinates
    shapes = block_diagonal([prior.first_root @ prior.slow_shapes for prior in coordinates.curves])
    directions = shapes.T @ coordinates.to_orthonormal_rough
    return np.asarray(directions / np.linalg.norm(directions @ influence.bread, axis=1)[:, None])


def _curves_design_effect(
    regression: PenalisedRegression, influence: Influence, cov_type: CovType
) -> float:
    """Return the design effect (16) of dependent rows."""
    if not cov_type.is_dependent:
        return 1.0
    shapes_of = _shapes_in_doubt if cov_type.is_series else _slow_shapes
    return cov_type.design_effect(regression.problem, influence, shapes_of(regression, influence))


def _weights_design_effect(regression: PenalisedRegression, influence: Influence) -> float:
    """Return the slow shapes' robust variance over that which weighted least squares assumes.

    That is 1 if the user's weights are precisions, and Kish's 1 + CV^2 for sampling weights.
    """
    problem = regression.problem
    if problem.weighted_rows is None:
        return 1.0
    moves = influence.of_contrasts(_slow_shapes(regression, influence))
    robust = np.trace(omega(problem.source, moves).matrix)
    assumed = influence.variance * np.trace(gram_of(problem.source, moves))
    return float(robust / assumed) if robust > assumed > 0 else 1.0


def _without_penalty(problem: Problem, influence: Influence) -> Influence:
    """Return an influence with the same residuals, and the leverages of an unpenalised fit."""
    gram = gram_of(problem.source, influence)
    upper = merge_into(math.sqrt(RIDGE) * np.eye(len(gram)), square_root(gram))
    root = influence.hat.root @ bread_root(upper)
    return replace(influence, hat=HatMatrix(form="factored", root=root, trace=len(gram)))


def _lost_by_outliers(
    problem: Problem, influence: Influence, design_effect: float
) -> tuple[Floats, Floats]:
    """Return what the weights (17) take from the sums of s_i s_i' and of s_i times the residual.

    A row's reach is the most by which it moves any score, like DFFITS. A local feature gives the
    row more leverage than the present fit does, but never more than a fit without a penalty. Under
    dependence, a row stands for as many like it as the design effect.
    """
    bound = ROW_INFLUENCE * math.sqrt(influence.variance / design_effect)
    free = _without_penalty(problem, influence)

    def sums(rows: Rows) -> tuple[Floats, Floats]:
        resid, free_leverage = resid_and_leverage(free, rows)
        free_leverage = free_leverage.clip(0, 1)
        pull = np.sqrt(free_leverage) * np.abs(resid)

        # The row's own leverage is at most the free one, which leaves few rows to look at.
        least_left = (1 - free_leverage) * math.sqrt(1 - influence.hat.absorbed_share)
        suspects = np.flatnonzero(pull > bound * least_left)
        _, leverage = resid_and_leverage(influence, rows.take(suspects))
        reach = pull[suspects] * leave_out_factor(influence, leverage)

        scores, resid = whitened(influence, rows.take(suspects[reach > bound]))
        lost = scores.T * (1 - (bound / reach[reach > bound]) ** 2)
        return lost @ scores, lost @ resid

    return scan_scores(problem.source, influence, sums)
