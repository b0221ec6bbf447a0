"""The model with a constant alone, against which a pseudo R-squared measures a fit."""

from dataclasses import dataclass, replace

import numpy as np

from plvc._typing import Floats
from plvc.design.basis import Layout, Part
from plvc.design.problem import Problem
from plvc.design.source import Rows, add, scan
from plvc.estimators.glm.likelihood import Likelihood
from plvc.estimators.glm.reweighting import maximise
from plvc.families import FAMILIES


@dataclass(frozen=True)
class NullModel:
    """The deviance and the log-likelihood of a constant, plus any offset."""

    deviance: float
    llf: float

    def llf_at(self, deviance: float) -> float:
        """Return the log-likelihood of another fit of the same rows, from its deviance."""
        return self.llf + (self.deviance - deviance) / 2


def null_model(problem: Problem) -> NullModel:
    """Fit a constant to the problem's rows, without its effects."""
    family = FAMILIES[problem.family]
    source = problem.source.map(lambda rows: replace(rows, effects=()))
    constant = Likelihood(
        family=family,
        problem=problem.with_source(source, effects=()),
        layout=Layout(parts=(Part(column=None),)),
    )
    iterate = maximise(constant).iterate

    def log_likelihood(rows: Rows, eta: Floats) -> float:
        weights = 1.0 if rows.weights is None else rows.weights
        return float(family.glm.loglike(rows.y, family.mean(eta), var_weights=weights))

    llf = source.map(log_likelihood, iterate.eta).reduce(float, add)
    return NullModel(deviance=iterate.deviance, llf=llf)


def informative_rows(problem: Problem) -> int:
    """Count the rows of the rarer outcome, or the counts that are not zero.

    With rare events it is their number, and not that of the rows, that limits a basis or a test.
    """
    lower, upper = FAMILIES[problem.family].bounds

    def off_the_bounds(rows: Rows) -> tuple[int, int]:
        return int(np.sum(rows.y > lower)), int(np.sum(rows.y < upper))

    return min(scan(problem.source, off_the_bounds))
