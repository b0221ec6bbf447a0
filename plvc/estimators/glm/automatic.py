"""The automatic fit for a quasi-likelihood: that of least squares, on the working problem.

The penalty depends on the working problem, which depends on the fit. So the two are found in turn
for a few rounds. Then the penalty is frozen, and the penalised deviance is minimised exactly.
"""

from collections.abc import Sequence
from dataclasses import replace

from plvc.contract import Dependence, Influence, regression_influence
from plvc.design.lstsq import NullSpace, Solution
from plvc.estimators.automatic.coordinates import coordinates_of
from plvc.estimators.automatic.fit import SeriesFit, fit_at
from plvc.estimators.automatic.noise import measure_noise
from plvc.estimators.automatic.penalty import choose_penalty, pilot_penalty, solve_penalised
from plvc.estimators.automatic.system import System, system_of
from plvc.estimators.glm.dispersion import known_dispersion
from plvc.estimators.glm.likelihood import Iterate, Likelihood, Working
from plvc.estimators.glm.reweighting import Outcome, maximise

ROUNDS = 3  # of choosing the penalty. A fixed number keeps the fit smooth in the data.


def fit_automatic(
    likelihood: Likelihood,
    start: Iterate,
    working: Working,
    parts: Sequence[int],
    dependence: Dependence,
) -> tuple[SeriesFit, Outcome]:
    """Fit with automatic curves in `parts`, from the fit in which they are straight lines.

    `working` is the working problem at that `start`.
    """
    dispersion = known_dispersion(likelihood.family, likelihood.problem)

    def influence_of(solution: Solution, nobs: int, null: NullSpace | None = None) -> Influence:
        influence = regression_influence(solution, nobs, null)
        return replace(influence, variance=dispersion or influence.variance)

    # 1. The lines' working weights scale the priors, and decide what is identified.
    nobs = working.problem.nobs
    coordinates = coordinates_of(working.problem, working.layout, parts)
    system = system_of(working.problem, coordinates, working.layout, working.factor)
    structure = system.structure

    def system_at(working: Working) -> System:
        return system_of(working.problem, coordinates, working.layout, working.factor, structure)

    # 2. Read the residuals, choose a penalty, and step towards its fit. The noise is measured in
    # every round, from a stiff fit at first. A row whose mean is far off has a huge working
    # residual, which would otherwise pass for strong evidence of a rough curve.
    iterate = start
    penalty = pilot_penalty(system)
    for round_ in range(ROUNDS):
        if round_ > 0:
            step = solve_penalised(system, penalty.rows)
            iterate = likelihood.towards(iterate, step, penalty.rows)
            working = likelihood.working(iterate)
            system = system_at(working)
        solution = solve_penalised(system, penalty.rows)
        influence = influence_of(solution, nobs)
        noise = measure_noise(working.problem, system, solution, influence, dependence)
        penalty = choose_penalty(system, variance=dispersion, noise=noise, start=penalty)
    frozen = penalty.rows

    # 3. Converge at that penalty.
    outcome = maximise(
        likelihood,
        start=iterate,
        solve=lambda working: solve_penalised(system_at(working), frozen),
        penalty=frozen,
    )
    fit = fit_at(outcome.working.problem, system_at(outcome.working), penalty, influence_of)
    return fit, outcome
