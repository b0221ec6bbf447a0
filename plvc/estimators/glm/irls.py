"""Iteratively reweighted least squares: one loop for every family, with a penalty or without.

It lowers deviance(b) + |penalty b|^2. Each step solves the working problem of `likelihood`, and
is halved until it does not raise that sum, or throw a row far off.

Under a link that is not canonical, such as the probit, the steps are Newton's. Fisher scoring
overshoots wherever the observed information is twice the expected, as in a level of few rows, and
then circles the estimate without reaching it.

The automatic fit's penalty depends on the working problem, which depends on the fit. So the two are
found in turn for a few rounds. Then the penalty is frozen, and that sum is minimised exactly.

A parameter of the variance, such as the negative binomial's alpha, is also found in turn with the
coefficients. The information has no term between the two, so that takes few turns.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from plvc._typing import Floats, Ints, Mask
from plvc.covariance.influence import Influence, RegressionScores, regression_influence
from plvc.covariance.types import CovType
from plvc.design.blocks import cell_order
from plvc.design.estimability import NullSpace, absorbed_curves
from plvc.design.lstsq import Solution, least_squares, residual_sum
from plvc.design.problem import Problem
from plvc.design.rows import Rows
from plvc.design.source import InMemory, Source, only
from plvc.estimators.glm.likelihood import (
    Iterate,
    Likelihood,
    WorkingProblem,
    known_dispersion,
    summarise_pieces,
)
from plvc.estimators.glm.separation import largest_moves, separated_by_step
from plvc.estimators.series import unpenalised
from plvc.estimators.smooth.penalised_least_squares import (
    PenalisedRegression,
    SeriesFit,
    SmoothingPenalty,
    Structure,
    fit_at,
    regression_of,
)
from plvc.estimators.smooth.priors import Coordinates, coordinates_of
from plvc.estimators.smooth.smoothness_selection import WorkingModel, select_penalty
from plvc.exceptions import PLVCError
from plvc.families import Family, Logit

ROUNDS = 3  # of choosing the penalty
NEARLY_SETTLED = 0.25  # the deviance falls by a smaller share: misfit no longer passes for noise
MAX_STEPS = 100
# The loop ends when a step moves no eta by more than this. The next would be far shorter still.
SETTLED_ETA = 1e-7
# Rows of next to no weight are known to fewer digits. So it also ends when a step is this many
# standard errors long, and moves no eta by as much as a separated row's steps do.
SETTLED_ERRORS = 1e-7
UNSETTLED_ETA = 1e-3
SETTLED_DEVIANCE = 1e-8  # the share by which a new estimate of the variance may still change it
CERTAIN = 1e-30  # the variance of a yes or no whose row the arithmetic may have lost sight of
MAX_HALVINGS = 40
# A deviance is what is left when terms as large as the counts, or the numbers of trials, cancel. A
# rise by this share of it and of those terms is no rise.
DEVIANCE_ROUNDING = 1e-12
# A step may lower the deviance, yet predict one yes or no wrongly with near certainty. That row
# then has a vast working response, from which no step recovers. So the worst row's deviance may
# grow by only this factor in a step.
WORST_ROW_GROWTH = 3.0


@dataclass(frozen=True)
class IRLSResult:
    """Where the loop ended. If rows are `separated` there is no estimate, only a last iterate."""

    iterate: Iterate
    working: WorkingProblem
    solution: Solution  # of `working`
    family: Family  # with any parameters that were estimated
    separated: Source[Mask] | None = None


def _not_converged(cause: str) -> PLVCError:
    return PLVCError(
        f"The fit did not converge: {cause}. The response may be all but perfectly predicted, or "
        "a regressor or offset may be extreme. Lower df, use fewer terms, or drop outliers."
    )


def _rounding_of_eta(r_factor: Floats, coef: Floats) -> float:
    """Return the most that the rounding of eta can add to the deviance, by Cauchy and Schwarz.

    It counts where large terms cancel, as those of a cubic in the calendar year do.
    """
    terms = np.linalg.norm(r_factor[:, :-1], axis=0) @ np.abs(coef)
    return float(2 * np.finfo(float).eps * terms * np.sqrt(residual_sum(r_factor, coef)))


def _step(
    likelihood: Likelihood,
    old: Iterate,
    r_factor: Floats,
    solution: Solution,
    penalty: Floats | None,
) -> Iterate:
    """Go to a working problem's solution, or 1/2, 1/4, ... of the way if that is no better."""

    def objective(iterate: Iterate) -> float:
        if penalty is None:
            return iterate.deviance
        return iterate.deviance + float(np.sum((penalty @ iterate.coef) ** 2))

    coef = solution.coef
    effects = RegressionScores(layout=solution.layout, coef=coef).effects
    allowed = objective(old) + DEVIANCE_ROUNDING * (objective(old) + old.mass)
    allowed += _rounding_of_eta(r_factor, old.coef)
    worst_allowed = np.inf
    if likelihood.family.is_binomial:
        worst_allowed = WORST_ROW_GROWTH * max(old.worst_row, 1.0)
    for _ in range(MAX_HALVINGS):
        new = likelihood.at(coef, effects)
        is_better = np.isfinite(new.deviance) and objective(new) <= allowed
        if is_better and new.worst_row <= worst_allowed:
            return new
        coef = (coef + old.coef) / 2
        effects = tuple((a + b) / 2 for a, b in zip(effects, old.effects, strict=True))
    raise _not_converged("no step lowers the deviance")


def _measure_step(
    likelihood: Likelihood, working: WorkingProblem, eta: Source[Floats], change: Source[Floats]
) -> tuple[float, float, Floats]:
    """Measure a change in eta, in one pass.

    Return its largest value, its squares under the working weights, and its `largest_moves`. The
    first is a share of eta where that is beyond 1, and so has fewer decimals.
    """
    family = likelihood.family

    def of_piece(rows: Rows, weights: Floats, eta: Floats, change: Floats) -> list[float]:
        shares = np.abs(change) / np.maximum(np.abs(eta), 1.0)
        moves = largest_moves(family, rows.y, change)
        return [float(shares.max(initial=0.0)), float(weights @ change**2), *moves]

    source = likelihood.problem.source
    weights = working.problem.source.map(lambda rows: rows.weights)
    largest, squares, *moves = summarise_pieces(of_piece, source, weights, eta, change)
    return float(largest.max()), float(squares.sum()), np.max(moves, axis=1)


def _is_settled(largest: float, squares: float, dispersion: float) -> bool:
    """Say whether a step was too short to matter."""
    if largest < SETTLED_ETA:
        return True
    return largest < UNSETTLED_ETA and squares < SETTLED_ERRORS**2 * dispersion


def _unpenalised(working: WorkingProblem) -> Solution:
    return least_squares(working.layout, working.r_factor)


def _iterate(
    likelihood: Likelihood,
    start: Iterate | None,
    solve: Callable[[WorkingProblem], Solution],
    penalty: Floats | None,
) -> IRLSResult:
    """Take steps from `start`, or from the usual one, on the rows as they are."""
    old = start or likelihood.start()
    newton = not likelihood.family.has_canonical_link
    for _ in range(MAX_STEPS):
        working = likelihood.working(old, newton)
        likelihood = likelihood.after(working)
        solution = solve(working)
        new = _step(likelihood, old, working.r_factor, solution, penalty)
        change = new.eta.map(np.subtract, old.eta)
        largest, squares, moves = _measure_step(likelihood, working, new.eta, change)
        if _is_settled(largest, squares, dispersion=solution.ssr / working.problem.nobs):
            if newton:  # penalties and most covariances rest on the expected information
                del working, solution
                working = likelihood.working(new)
                solution = solve(working)
            return IRLSResult(new, working, solution, likelihood.family)

        # A first step shows nothing if its eta was not of the model's form. Nor does a penalised
        # one, since the penalty holds every direction that it touches.
        if np.isfinite(old.deviance) and penalty is None:
            source = likelihood.problem.source
            if separated := separated_by_step(likelihood.family, source, change, moves):
                return IRLSResult(new, working, solution, likelihood.family, separated)
        old = new
        del working, solution, change  # or their rows and tables would stand beside the next ones
    raise _not_converged(f"it was still moving after {MAX_STEPS} steps")


def _in_sample_order(result: IRLSResult, problem: Problem, order: Ints) -> IRLSResult:
    """Undo the `order` in which a problem's rows were fitted."""

    def restored(values: Any) -> Any:
        in_order = np.empty_like(values)
        in_order[order] = values
        return in_order

    def with_working(rows: Rows, working: Rows) -> Rows:
        return replace(rows, y=restored(working.y), weights=restored(working.weights))

    working_source = problem.source.map(with_working, result.working.problem.source)
    return replace(
        result,
        iterate=replace(result.iterate, eta=result.iterate.eta.map(restored)),
        working=replace(result.working, problem=problem.with_source(working_source)),
        separated=None if result.separated is None else result.separated.map(restored),
    )


def _iterate_in_best_order(
    likelihood: Likelihood,
    start: Iterate | None,
    solve: Callable[[WorkingProblem], Solution],
    penalty: Floats | None,
) -> IRLSResult:
    """Iterate. Every step sorts the rows by cell, so those in memory are sorted once for all."""
    problem = likelihood.problem
    if problem.source.lazy or problem.effects:  # effects' tables leave no room for a sorted copy
        return _iterate(likelihood, start, solve, penalty)

    rows = only(problem.source)
    order = cell_order(likelihood.layout, rows)
    if order is None:
        return _iterate(likelihood, start, solve, penalty)
    in_cells = problem.with_source(InMemory(replace(rows, groups=()).take(order)))
    if start is not None:
        start = replace(start, eta=start.eta.map(lambda eta: eta[order]))
    result = _iterate(replace(likelihood, problem=in_cells), start, solve, penalty)
    return _in_sample_order(result, problem, order)


def _may_hide_separation(family: Family, eta: Source[Floats]) -> bool:
    """Say whether a fit may have settled only because separated rows lost all their weight.

    In tails as thin as the probit's, they can do so before the other rows have settled.
    """
    if family.has_canonical_link or not family.is_binomial:
        return False
    return bool(eta.reduce(lambda eta: family.variance(eta).min(initial=1.0), min) < CERTAIN)


def maximise(
    likelihood: Likelihood,
    start: Iterate | None = None,
    solve: Callable[[WorkingProblem], Solution] = _unpenalised,
    penalty: Floats | None = None,
) -> IRLSResult:
    """Iterate until the fit settles, or is seen to run off to infinity.

    `solve` minimises the working sum of squares plus |penalty b|^2. It must not rely on the rows'
    order or clusters.
    """
    result = _iterate_in_best_order(likelihood, start, solve, penalty)
    could_run_off = penalty is None and result.separated is None
    if could_run_off and _may_hide_separation(likelihood.family, result.iterate.eta):
        # Which rows are separated does not depend on the link.
        as_logit = maximise(replace(likelihood, family=Logit()))
        return replace(result, separated=as_logit.separated)
    return result


def maximise_jointly(
    likelihood: Likelihood,
    start: Iterate | None = None,
    solve: Callable[[WorkingProblem], Solution] = _unpenalised,
    penalty: Floats | None = None,
) -> IRLSResult:
    """Do as `maximise`, over the family's free parameters too."""
    for _ in range(MAX_STEPS):
        result = maximise(likelihood, start, solve, penalty)
        if result.separated is not None:
            return result
        likelihood, start = likelihood.with_fitted_family(result.iterate)
        change = abs(start.deviance - result.iterate.deviance)
        if change <= SETTLED_DEVIANCE * start.deviance + DEVIANCE_ROUNDING * start.mass:
            return result
        del result  # or its rows and tables would stand beside the next ones
    raise _not_converged(f"its variance was still moving after {MAX_STEPS} turns")


def _regression(
    working: WorkingProblem, coordinates: Coordinates, structure: Structure | None = None
) -> PenalisedRegression:
    return regression_of(working.problem, coordinates, working.layout, working.r_factor, structure)


@dataclass(kw_only=True)
class _WorkingGLM(WorkingModel):
    """The working problem at an iterate, which in each round takes a step, or more if far off."""

    likelihood: Likelihood
    iterate: Iterate

    def update(self, penalty: SmoothingPenalty) -> None:
        coordinates = self.regression.coordinates
        structure = self.regression.structure
        for _ in range(MAX_STEPS):
            deviance = self.iterate.deviance
            solution = self.regression.solve(penalty.rows)
            r_factor = self.regression.r_factor
            self.iterate = _step(self.likelihood, self.iterate, r_factor, solution, penalty.rows)
            del self.regression, solution  # or their rows and tables would stand beside the next
            is_near = deviance - self.iterate.deviance <= NEARLY_SETTLED * self.iterate.deviance
            self.likelihood, self.iterate = self.likelihood.with_fitted_family(self.iterate)
            working = self.likelihood.working(self.iterate)
            self.regression = _regression(working, coordinates, structure)
            del working
            if is_near:
                break


def as_it_is(result: IRLSResult, penalty: Floats | None) -> IRLSResult:
    """Leave a maximum unadjusted."""
    return result


def at_observed_information(
    problem: Problem, result: IRLSResult, penalty: Floats | None
) -> IRLSResult:
    """Give a maximum the working problem of a Newton step, which has the same solution."""
    layout = result.working.layout.plain
    likelihood = Likelihood(family=result.family, problem=problem, layout=layout)
    return replace(result, working=likelihood.working(result.iterate, newton=True))


def fit_automatic(
    likelihood: Likelihood,
    lines: Iterate,
    parts: Sequence[int],
    cov_type: CovType,
    adjust: Callable[[IRLSResult, Floats | None], IRLSResult] = as_it_is,
) -> tuple[SeriesFit, IRLSResult, tuple[int, ...]]:
    """Fit with automatic curves in `parts`, from the iterate in which they are straight `lines`.

    Return the fit of the last working problem, where the loop ended, and the parts that got a
    penalty: those that are not collinear with the effects. `adjust` may move the maximum, given
    its penalty.
    """
    dispersion = known_dispersion(likelihood.family, likelihood.problem)

    def influence_of(solution: Solution, nobs: int, null: NullSpace | None) -> Influence:
        influence = regression_influence(solution, nobs, null)
        return replace(influence, variance=dispersion or influence.variance)

    # 1. The lines' working weights scale the priors, and decide what is identified.
    working = likelihood.working(lines)
    absorbed = absorbed_curves(likelihood.problem, working.layout, working.r_factor)
    penalised = tuple(part for part in parts if part not in absorbed)
    if not penalised:
        result = adjust(maximise(likelihood, lines), None)
        working = result.working
        return unpenalised(working.problem, working.layout, working.r_factor), result, ()
    coordinates = coordinates_of(working.problem, working.layout, penalised)

    # 2. Choose the penalty. A yes or no that is badly predicted has a huge working residual, which
    # would pass for strong evidence of a rough curve. One such row never carries a real feature.
    model = _WorkingGLM(
        regression=_regression(working, coordinates),
        influence_of=influence_of,
        trusts_variance=dispersion is not None,
        rounds=ROUNDS,
        screens_always=dispersion is not None,
        likelihood=likelihood.after(working),
        iterate=lines,
    )
    del working  # the model lets go of it in its first step
    penalty = select_penalty(model, cov_type)
    structure = model.regression.structure
    del model.regression

    # 3. Converge at that penalty.
    result = maximise_jointly(
        model.likelihood,
        start=model.iterate,
        solve=lambda working: structure.solve(working.layout, working.r_factor, penalty.rows),
        penalty=penalty.rows,
    )
    result = adjust(result, np.vstack([penalty.rows, structure.centring]))
    regression = _regression(result.working, coordinates, structure)
    return fit_at(regression, penalty, influence_of), result, penalised
