"""The incidental-parameter bias of a binary model with fixed effects, and its correction.

An effect is estimated from the few rows of its level. The mean is not linear in it, so its noise
biases all other estimates, by a share of about 1 / T with T rows in a level. Let w_i be row i's
working weight, v_i the variance of its estimated effects, and c_i their covariance with its
working response. To the order 1 / T, the estimates err as if eta_i were shifted by

    xi_i = -(mu'' / mu') v_i / 2 + (r' / r) (c_i - v_i),    where r = mu' / V.               (1)

The second term is zero under the logit link, and wherever the weights are alike within levels or
count trials. With O the rows' observed information, X the design less its fit on the effects under
O, and S any penalty,

    bias = (X'OX + S)^-1 X'W xi.                                                             (2)

This is the analytical bias of Fernández-Val and Weidner (2016). They take it off once. But it is
then evaluated at inflated coefficients, and with five periods and strong regressors that can leave
a third of the truth. So here it is evaluated at the corrected coefficients, which solve

    coef = maximum - bias(coef),                                                             (3)

with the effects estimated again at each coef. An effect's variance has the factor T / (T - 1) of a
sample variance, where T = sum(w)^2 / sum(w^2) is its level's effective number of rows. That makes
(3) exact at any T as a logit's coefficients tend to zero.
"""

from dataclasses import dataclass, replace

import numpy as np

from plvc._typing import Floats
from plvc.covariance.influence import RegressionScores, regression_influence
from plvc.covariance.meat import cluster_sums
from plvc.design.basis import DesignLayout, TermBlock
from plvc.design.blocks import chunk_size
from plvc.design.fixed_effects import is_nested
from plvc.design.lstsq import RANK_TOLERANCE, Solution, solve
from plvc.design.problem import Problem
from plvc.design.rows import Rows
from plvc.design.source import Source, add, scan
from plvc.estimators.glm.irls import IRLSResult, maximise
from plvc.estimators.glm.likelihood import (
    LEAST_SLOPE,
    Iterate,
    Likelihood,
    WorkingProblem,
    known_dispersion,
    working_rows,
)
from plvc.exceptions import PLVCError
from plvc.families import Family

# The correction is of first order in 1 / T. Past these limits it overshoots.
FEWEST_ROWS = 3.5  # for each effect
LARGEST_CORRECTION = 0.4  # as a share of the fit
FEW_ROWS = 20  # in a level, below which an uncorrected fit draws a warning
MAX_ROUNDS = 50
SETTLED = 1e-7  # the root mean square by which the two sides of (3) may differ in eta

CORRECTED = (
    "Estimates and margins are corrected for the incidental parameter bias of the fixed effects "
    "(Fernández-Val and Weidner, 2016)."
)


def has_bias(problem: Problem) -> bool:
    """Say whether a problem's absorbed effects bias its estimates."""
    return problem.family.has_incidental_bias and bool(problem.effects)


def share_dispersion(problem: Problem, pearson_chi2: float, df_resid: float) -> float | None:
    """Return phi in Var(y) = phi V(mu) / weight for a share, and None for a yes or no."""
    if known_dispersion(problem.family, problem) is not None:
        return None
    return max(pearson_chi2 / max(df_resid, 1.0), LEAST_SLOPE)


def trials(problem: Problem, dispersion: float | None) -> float:
    """Count the yeses and noes that the rows are worth: at least one each."""
    if dispersion is None:
        return problem.nobs
    total = float(scan(problem.source, lambda rows: rows.weights_or_ones.sum()))
    return max(total / dispersion, problem.nobs)


def _distinct_effects(problem: Problem) -> list[int]:
    """List the effects that no other spans, as firms do their sectors."""
    source = problem.source.map(lambda rows: replace(rows, groups=rows.effects))
    sizes = problem.effects
    distinct: list[int] = []
    for k in sorted(range(len(sizes)), key=lambda k: -sizes[k]):
        if not any(is_nested(source, finer, sizes[finer], way=k) for finer in distinct):
            distinct.append(k)
    return distinct


@dataclass(frozen=True)
class EffectNoise:
    """How precisely each level's effect is estimated. An effect that another spans has zeros."""

    family: Family
    dispersion: float | None  # as `share_dispersion` gives it
    inverse_information: tuple[Floats, ...]  # T / (T - 1) / sum(w), by level
    variances: tuple[Floats, ...]  # by level

    @classmethod
    def of(cls, problem: Problem, eta: Source[Floats], dispersion: float | None) -> "EffectNoise":
        """Sum by level. A row's score has the variance w phi, or for a yes or no w weight."""
        family = problem.family
        sizes = problem.effects

        def level_sums(rows: Rows, eta: Floats) -> tuple[Floats, ...]:
            information = working_rows(family, rows, eta).weights_or_ones
            weights = rows.weights_or_ones
            squares = information * (weights if dispersion is None else dispersion)
            counts = 1.0 if dispersion is None else np.maximum(weights / dispersion, 1.0)
            terms = (information, squares, information**2 / counts)
            return tuple(
                np.array([np.bincount(levels, term, size) for term in terms], dtype=float)
                for levels, size in zip(rows.effects, sizes, strict=True)
            )

        sums = problem.source.map(level_sums, eta).reduce(tuple, add)
        distinct = _distinct_effects(problem)
        inverses = []
        variances = []
        for k, (information, squares, squares_by_trial) in enumerate(sums):
            one_over_t = np.minimum(squares_by_trial / information**2, 1 / 2)
            inverse = (k in distinct) / (1 - one_over_t) / information
            inverses.append(inverse)
            variances.append(inverse * squares / information)
        return cls(family, dispersion, tuple(inverses), tuple(variances))

    def at_most(self, variance: float) -> "EffectNoise":
        """Scale down the noise of the levels that have more than this variance."""
        shares = [variance / np.maximum(each, variance) for each in self.variances]
        return replace(
            self,
            inverse_information=tuple(map(np.multiply, self.inverse_information, shares)),
            variances=tuple(map(np.multiply, self.variances, shares)),
        )

    def shift(self, rows: Rows, eta: Floats) -> Floats:
        """Return the xi of (1)."""
        family = self.family
        variance = at_levels(self.variances, rows)
        scale = rows.weights_or_ones if self.dispersion is None else self.dispersion
        covariance = scale * at_levels(self.inverse_information, rows)

        slope = np.maximum(family.slope(eta), LEAST_SLOPE)
        bend = family.curvature(eta) / slope
        ratio = slope / np.maximum(family.variance(eta), LEAST_SLOPE)
        ratio_bend = bend - ratio * family.variance_slope(eta)
        return np.asarray(-bend * variance / 2 + ratio_bend * (covariance - variance))


def at_levels(tables: tuple[Floats, ...], rows: Rows) -> Floats:
    """Add up, for each row, the entries of its levels."""
    return np.asarray(sum(table[at] for table, at in zip(tables, rows.effects, strict=True)))


def _dispersion(problem: Problem, result: IRLSResult) -> float | None:
    solution = result.solution
    return share_dispersion(problem, solution.ssr, problem.df_free - float(solution.edf.sum()))


def warnings_if_uncorrected(problem: Problem, result: IRLSResult) -> tuple[str, ...]:
    """Warn of the bias that a short panel is left with."""
    if not has_bias(problem):
        return ()
    length = trials(problem, _dispersion(problem, result)) / max(problem.effects)
    if length >= FEW_ROWS:
        return ()
    return (
        f"A level of the effects has {length:.1f} rows on average. With so few, uncorrected "
        f"{problem.family.name} coefficients are biased away from zero (the incidental parameter "
        "problem), and intervals may not cover.",
    )


def _too_short(problem: Problem, length: float) -> PLVCError:
    return PLVCError(
        f"The panel is too short for this {problem.family.name} with fixed effects: it has "
        f"{length:.1f} rows for each effect. The coefficients are then biased away from zero (the "
        "incidental parameter problem). The correction needs 4 periods, and more where the "
        "regressors all but predict the response. Leave out `family` for a linear probability "
        "model, which has no such bias, or absorb coarser effects. fit(bias_correction=False) "
        "gives the biased estimate."
    )


def _with_best_effects(likelihood: Likelihood, coef: Floats, near: Solution) -> Iterate:
    """Estimate the effects alone, from those that a working problem `near` by gives for `coef`."""
    problem = likelihood.problem
    effects = RegressionScores(layout=near.layout, coef=coef).effects
    without_effects = likelihood.at(coef, tuple(map(np.zeros_like, effects))).eta
    source = problem.source.map(lambda rows, eta: replace(rows, offset=eta), without_effects)
    # A constant, which the effects absorb, stands for the design.
    constant = DesignLayout(parts=(TermBlock(column=None),))
    alone = replace(likelihood, problem=problem.with_source(source), layout=constant)
    no_penalty = np.zeros((0, 1))  # given as one, it spares the search for separated rows
    best = maximise(alone, start=alone.at(np.zeros(1), effects), penalty=no_penalty)
    return replace(best.iterate, coef=coef)


def _bias(problem: Problem, iterate: Iterate, newton: Solution, dispersion: float | None) -> Floats:
    """Return (2), given the solution of a Newton step, whose root is that of (X'OX + S)^-1."""
    family = problem.family
    noise = EffectNoise.of(problem, iterate.eta, dispersion)
    influence = regression_influence(newton, problem.nobs)

    def moments(rows: Rows) -> Floats:
        eta = rows.named["eta"]
        observed = working_rows(family, rows, eta, newton=not family.has_canonical_link)
        weights = working_rows(family, rows, eta).weights_or_ones
        # The regressors carry a root of their observed information.
        by_row = weights / np.sqrt(observed.weights_or_ones) * noise.shift(rows, eta)
        as_one_cluster = replace(observed, groups=(np.zeros(len(rows), dtype=np.uint64),))
        return np.asarray(cluster_sums(influence, as_one_cluster, by_row).sum(axis=0))

    source = problem.source.map(lambda rows, eta: replace(rows, named={"eta": eta}), iterate.eta)
    return np.asarray(newton.root @ scan(source, moments, step=chunk_size(newton.layout)))


def _extrapolated(images: list[Floats], gaps: list[Floats]) -> Floats:
    """Mix the right sides of (3) so far, as their gaps mix to the shortest: Anderson's method."""
    changes = np.diff(gaps, axis=0)
    mixture = np.linalg.lstsq(changes.T, gaps[-1], rcond=None)[0]
    return np.asarray(images[-1] - mixture @ np.diff(images, axis=0))


def _is_too_large(problem: Problem, maximum: IRLSResult, coef: Floats) -> bool:
    """Say whether a correction takes too much of the fit, and more than the fit's own noise."""
    design = maximum.working.r_factor[:, :-1]
    solution = maximum.solution
    fitted = np.linalg.norm(design @ solution.coef)
    change = np.linalg.norm(design @ (solution.coef - coef))
    scale = _dispersion(problem, maximum) or known_dispersion(problem.family, problem)
    assert scale is not None
    return bool(change > LARGEST_CORRECTION * fitted and change**2 > scale * solution.edf.sum())


def _solved_by(working: WorkingProblem, coef: Floats, penalty: Floats) -> WorkingProblem:
    """Move the response in a triangle [X, y] so that X'(y - X coef) = S coef.

    Then `coef` is its solution, and all that is derived from the triangle is corrected with it.
    """
    design, response = working.r_factor[:, :-1], working.r_factor[:, -1]
    gradient = design.T @ (response - design @ coef) - penalty.T @ (penalty @ coef)
    lengths = np.linalg.norm(design, axis=0)
    lengths[lengths == 0] = 1.0
    move = np.linalg.lstsq((design / lengths).T, gradient / lengths, rcond=RANK_TOLERANCE)[0]
    return replace(working, r_factor=np.column_stack([design, response - move]))


def corrected(problem: Problem, maximum: IRLSResult, penalty: Floats | None) -> IRLSResult:
    """Solve (3) for a maximum under any |penalty b|^2."""
    dispersion = _dispersion(problem, maximum)
    length = trials(problem, dispersion) / problem.absorbed_df
    if length < FEWEST_ROWS:
        raise _too_short(problem, length)
    layout = maximum.solution.layout.plain
    likelihood = Likelihood(family=problem.family, problem=problem, layout=layout)
    if penalty is None:
        penalty = np.zeros((0, layout.size))
    information = scan(maximum.working.problem.source, lambda rows: rows.weights_or_ones.sum())
    to_eta = maximum.working.r_factor[:, :-1] / np.sqrt(information)

    coef = maximum.solution.coef * (1 - 1 / length)
    solution = maximum.solution
    newton = not problem.family.has_canonical_link
    images = []
    gaps = []
    for _ in range(MAX_ROUNDS):
        try:
            iterate = _with_best_effects(likelihood, coef, solution)
        except PLVCError as error:  # the rounds have run away
            raise _too_short(problem, length) from error
        working = likelihood.working(iterate, newton)
        solution = solve(working.layout, working.r_factor, solution.kept, penalty)
        images.append(maximum.solution.coef - _bias(problem, iterate, solution, dispersion))
        gaps.append(to_eta @ (images[-1] - coef))
        if np.linalg.norm(gaps[-1]) < SETTLED:
            break
        coef = _extrapolated(images, gaps)
    if np.linalg.norm(gaps[-1]) >= SETTLED or _is_too_large(problem, maximum, coef):
        raise _too_short(problem, length)

    if newton:  # covariances rest on the expected information
        working = likelihood.working(iterate)
    working = _solved_by(working, coef, penalty)
    solution = solve(working.layout, working.r_factor, solution.kept, penalty)
    return replace(maximum, iterate=iterate, working=working, solution=solution)
