"""Two-stage least squares (2SLS) and two-step GMM, as least squares on moments.

Both minimise (y - X b)' Z S^-1 Z' (y - X b): S is Z'Z for the first, and the covariance of Z'u for
the second. With M = Z S^(-1/2) that is |M'y - M'X b|^2, which is ordinary least squares with a row
for each moment. `moments` below is M, as *variables*: combinations of the factored columns, as in
`design`. The scores are the fitted regressors M M' X, times the model's residuals.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from plvc._typing import Floats
from plvc.covariance.influence import (
    HatMatrix,
    Influence,
    RegressionScores,
    regression_influence,
)
from plvc.covariance.meat import by_cluster
from plvc.covariance.scores import regressors_times, whitened
from plvc.covariance.types import HAC, INDEPENDENT, CovType, meat_of
from plvc.design.blocks import blocks, dense_step
from plvc.design.estimability import NullSpace
from plvc.design.lstsq import Solution, triangle
from plvc.design.rows import Rows, cluster_numbers
from plvc.design.source import scan, scan_clusters
from plvc.design.symmetric import eigh
from plvc.estimators.iv.design import IVDesign
from plvc.estimators.iv.first_stage import Predictions
from plvc.estimators.series import unpenalised
from plvc.estimators.smooth.penalised_least_squares import SeriesFit, fit_at, regression_of
from plvc.estimators.smooth.priors import coordinates_of
from plvc.estimators.smooth.smoothness_selection import WorkingModel, select_penalty
from plvc.exceptions import PLVCError

NO_VARIANCE = 1e-12  # share of the largest eigenvalue at which a moment's variance is rounding
NEGATIVE_VARIANCE = -1e-10  # and below which it is truly negative, as with two ways of clusters


@dataclass(frozen=True)
class InstrumentScores(RegressionScores):
    """The columns of a model and then of its instruments, with the model's residuals."""

    r_factor: Floats  # the R of [those columns, y], from which the instruments' strength is judged
    predictions: Predictions | None = None
    corrected_root: Floats | None = None  # after two-step GMM: see `_windmeijer_root`

    def regression_rows(self, rows: Rows) -> Rows:
        return rows if self.predictions is None else self.predictions.added_to(rows)


def fitted_derivatives(influence: Influence, rows: Rows) -> Floats:
    """Return the derivative of each row's fitted value in its own y.

    The fitted value is x_i' coef, and coef = bread @ sum_j s_j y_j, so this is x_i' bread s_i.
    With instruments s_i is not made from x_i, so it may be negative, or above one. A penalty, and
    the weights of GMM, are held fixed.
    """
    derivatives = np.empty(len(rows))
    for block in blocks(influence.layout, rows, in_order=True):
        assert isinstance(block.which, slice)
        scores, _ = whitened(influence, rows.take(block.which))
        derivatives[block.which] = np.sum(block.design @ influence.bread * scores, axis=1)
    return derivatives


def _projection_root(root: Floats, gram: Floats, solution: Solution) -> Floats | None:
    """Return the root of a true projection on the fitted regressors; None if `root` gives one.

    GMM's weights can lengthen the fitted regressors, and their leverages could then pass 1.
    """
    identity = np.eye(len(gram))
    # Any penalty is what the solution's own Gram matrix lacks of the identity.
    with_penalty = gram if solution.gram is None else gram + identity - solution.gram
    if np.allclose(with_penalty, identity, atol=1e-6):
        return None
    squares, axes = eigh(with_penalty)
    return np.asarray(root @ axes / np.sqrt(np.maximum(squares, NO_VARIANCE * squares[-1])))


def model_influence(
    design: IVDesign, solution: Solution, fitted: Floats, null: NullSpace | None
) -> Influence:
    """Return the influence whose scores are `fitted` regressors times the model's residuals.

    `fitted` has a variable for each of the K columns, and `solution` is their regression.
    """
    error = design.error(solution.coef)
    structural = replace(solution, ssr=design.squares(error))
    regression = design.scores(error)  # its coefficients are b, then zeros
    influence = regression_influence(structural, design.problem.nobs, null, scores=regression)

    variables = fitted @ solution.root
    gram = design.products(variables, variables)
    root = variables[:-1]  # no instrument holds any of y
    return replace(
        influence,
        scores=InstrumentScores(regression.layout, regression.coef, design.r_factor),
        hat=replace(
            influence.hat,
            root=root,
            gram=gram,
            projection_root=_projection_root(root, gram, solution),
        ),
    )


def moment_factor(design: IVDesign, moments: Floats) -> Floats:
    """Return the R of M' [X, y]."""
    return triangle(design.products(moments, np.column_stack([design.regressors, design.response])))


def moment_covariance(
    design: IVDesign, basis: Floats, error: Floats, fitted_on: Floats, cov_type: CovType
) -> Floats:
    """Estimate the covariance of basis' error.

    `error` is a residual from the basis `fitted_on`, which so sets its leverages and its df.
    """
    problem = design.problem
    identity = np.eye(basis.shape[1])
    spent = fitted_on.shape[1] + problem.nobs - problem.df_free
    influence = Influence(
        layout=design.joint,
        coef=np.zeros(0),
        null=NullSpace.empty(design.joint),
        bread=identity,
        scores=design.scores(error),
        hat=HatMatrix(
            form="factored",
            root=basis[:-1],
            trace=spent,
            gram=identity,
            projection_root=fitted_on[:-1],
        ),
        variance=design.squares(error) / max(problem.nobs - spent, 1),
    )
    return meat_of(problem, influence, cov_type).matrix


def efficient_moments(
    design: IVDesign, basis: Floats, error: Floats, cov_type: CovType
) -> Floats | None:
    """Return combinations of a basis whose products with an error are uncorrelated.

    Each has the error's mean square as its variance, as if the errors were independent and alike.
    Return None if the clusters or rows are too few to estimate their covariance.
    """
    covariance = moment_covariance(design, basis, error, basis[:, :0], cov_type.plain())
    variances, axes = eigh(covariance)
    largest = variances[-1]

    # Among independent rows, a moment that one row meets exactly has no variance, and no bearing on
    # the others, so up to half may be such. Under dependence it shows that the groups are too few.
    needed = len(variances) if cov_type.is_dependent else len(variances) / 2
    estimated = np.sum(variances > NO_VARIANCE * largest)
    if estimated < needed or variances[0] < NEGATIVE_VARIANCE * largest:
        return None

    variances = np.maximum(variances, NO_VARIANCE * largest)
    mean_square = design.squares(error) / design.problem.df_free
    return np.asarray(basis @ axes * np.sqrt(mean_square / variances))


def too_many_moments(count: int) -> PLVCError:
    """Return the refusal of GMM for which `efficient_moments` finds no weights."""
    return PLVCError(
        f"GMM needs the covariance of {count} moments, and there are too few clusters or "
        "observations to estimate it. Lower df, or keep the 2SLS fit."
    )


def _fit_moments(
    design: IVDesign, moments: Floats, penalised: Sequence[int], cov_type: CovType
) -> SeriesFit:
    """Minimise the squares of some moments, plus a penalty on any automatic curves."""
    problem = design.problem
    r_factor = moment_factor(design, moments)
    fitted = moments @ design.products(moments, design.regressors)

    def influence_of(solution: Solution, nobs: int, null: NullSpace | None) -> Influence:
        return model_influence(design, solution, fitted, null)

    if not penalised:
        return unpenalised(problem, design.model, r_factor, influence_of)
    coordinates = coordinates_of(problem, design.model, penalised)
    regression = regression_of(problem, coordinates, design.model, r_factor)
    # The moments' residuals do not show the error variance, so it comes from the model's.
    model = WorkingModel(regression=regression, influence_of=influence_of, trusts_variance=True)
    return fit_at(regression, select_penalty(model, cov_type), influence_of)


def fit_tsls(design: IVDesign, penalised: Sequence[int], cov_type: CovType) -> SeriesFit:
    """Fit by two-stage least squares."""
    return _fit_moments(design, design.all_instruments, penalised, cov_type)


def fit_gmm(design: IVDesign, penalised: Sequence[int], cov_type: CovType) -> SeriesFit:
    """Fit by two-stage least squares, and again with the efficient weights that this gives."""
    first = fit_tsls(design, penalised, cov_type).solution
    instruments = design.all_instruments
    moments = efficient_moments(design, instruments, design.error(first.coef), cov_type)
    if moments is None:
        raise too_many_moments(instruments.shape[1])
    # These moments are already free of the dependence.
    fit = _fit_moments(design, moments, penalised, INDEPENDENT)
    assert isinstance(fit.influence.scores, InstrumentScores)
    root = _windmeijer_root(design, moments, first, fit.solution, cov_type)
    scores = replace(fit.influence.scores, corrected_root=root)
    return replace(fit, influence=replace(fit.influence, scores=scores))


def _windmeijer_root(
    design: IVDesign, moments: Floats, first: Solution, second: Solution, cov_type: CovType
) -> Floats | None:
    """Return the root of the scores under Windmeijer's (2005) correction, for these `moments`.

    Two-step GMM takes noise from its own weights. S^-1 comes from the residuals u1 of the two-stage
    estimate b1, so to first order

        b2 - b = B2 F2'u + D (b1 - b) = (B2 F2' + D B1 F1') u,                     (1)

    where F are each step's fitted regressors, and B = (F'X + any penalty)^-1. D is the derivative
    of b2 in the b1 behind S. With t = Z S^-1 Z'u2, and a sum over the clusters g, or else the rows,

        D = B2 C,    C = sum_g (F2_g' u1_g) (t_g' X_g) + (F2_g' X_g) (t_g' u1_g).   (2)

    So b2 - b = B2 (F2 + F1 B1 C')' u: a change of the scores, from which any meat follows.

    The root is None if S has lags. Such a covariance is always a named one, and is not corrected.
    """
    if isinstance(cov_type, HAC):
        return None
    source = design.problem.source
    first_error = design.error(first.coef)

    # The moments M have M M' = Z S^-1 Z' times the first step's mean square.
    mean_square = design.squares(first_error) / design.problem.df_free
    fitted = moments @ design.products(moments, design.regressors)
    t = moments @ design.products(moments, design.error(second.coef)) / mean_square

    variables = np.column_stack([fitted, design.regressors, t])
    sums = partial(_windmeijer_sums, design.scores(first_error), variables, cov_type.is_dependent)
    step = dense_step(variables.shape[1])
    if not cov_type.is_dependent:
        change = scan(source, sums, step=step)
    else:
        change = scan_clusters(source, (0,), sums, step)
    if cov_type.ways == 2:  # S is V1 + V2 - V12
        change += scan_clusters(source, (1,), sums, step)
        change -= scan_clusters(source, (0, 1), sums, step)

    first_fitted = design.fitted(design.regressors)
    corrected = fitted + first_fitted @ first.root @ (change @ first.root).T
    return np.asarray(corrected @ second.root)[:-1]


def _windmeijer_sums(
    first: RegressionScores, variables: Floats, is_clustered: bool, rows: Rows
) -> Floats:
    """Return the C of (2) for some rows, or whole, sorted clusters. `variables` are [F2, X, t]."""
    size = variables.shape[1] // 2
    values, resid = regressors_times(first, rows, variables[:-1])  # none of them holds any of y
    fitted, regressors, t = values[:, :size], values[:, size:-1], values[:, -1:]
    resid = resid[:, None]
    if not is_clustered:
        return np.asarray(2 * (fitted * t * resid).T @ regressors)

    first_term = by_cluster(fitted * resid, rows).T @ by_cluster(t * regressors, rows)
    of_own_cluster = by_cluster(t * resid, rows)[cluster_numbers(rows)]
    return np.asarray(first_term + (fitted * of_own_cluster).T @ regressors)


def with_windmeijer_correction(influence: Influence) -> Influence:
    """Return the influence of (1), if this is that of two-step GMM. Its leverages stay."""
    scores = influence.scores
    if not isinstance(scores, InstrumentScores) or scores.corrected_root is None:
        return influence
    reduced = scores.r_factor[:, :-1] @ scores.corrected_root
    hat = influence.hat
    hat = replace(
        hat,
        root=scores.corrected_root,
        gram=reduced.T @ reduced,
        projection_root=hat.root if hat.projection_root is None else hat.projection_root,
    )
    correction = influence.correction
    if correction.unshrunk is not None:
        correction = replace(correction, unshrunk=replace(correction.unshrunk, hat=hat))
    return replace(influence, hat=hat, correction=correction)
