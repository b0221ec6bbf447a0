"""Standardised residuals and Cook's distances, for the plots that check a fit."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from plvc._typing import Floats
from plvc.covariance.scores import inflation, resid_and_leverage
from plvc.design.rows import Rows
from plvc.design.source import by_row, scan
from plvc.fitting.fit import Fit
from plvc.post.grids import model_indexes
from plvc.post.prediction import by_label, fitted

MOST_SHOWN = 5000  # observations; more would only blacken a scatter plot
MOST_NAMED = 3


@dataclass(frozen=True)
class ResidualChecks:
    """The columns "fitted", "residual", "leverage" and "cook", for some observations."""

    shown: pd.DataFrame  # all observations, or a random sample of them
    indexes: dict[int, Floats]  # the values of z in those
    influential: pd.DataFrame  # the few with the largest Cook's distance, among all


def _computed(value: Any) -> Any:
    return value.compute() if hasattr(value, "compute") else value


def _leverage_with_effects(fit: Fit) -> Callable[[Rows, Floats], Floats]:
    """Return what adds the fixed effects' part to the leverages of some rows.

    In the effect with the most levels, that is a row's share of its level's weight. Any other
    effects take an equal share of each row's 1 - h, which is an approximation.
    """
    influence = fit.influence.pearson
    sizes = [effect.size for effect in fit.encoding.effects]
    if not sizes:
        return lambda rows, leverage: leverage
    largest = int(np.argmax(sizes))
    size = sizes[largest]
    share_of_others = (influence.hat.absorbed_share * fit.nobs - size) / (fit.nobs - size)

    def weights(rows: Rows) -> Floats:
        """Return those under which the effects were absorbed: with a family, the working ones."""
        return influence.scores.regression_rows(rows).weights_or_ones

    def weight_by_level(rows: Rows) -> Floats:
        return np.asarray(np.bincount(rows.effects[largest], weights(rows), minlength=size))

    totals = scan(fit.problem.source, weight_by_level)

    def with_effects(rows: Rows, leverage: Floats) -> Floats:
        leverage = leverage + weights(rows) / totals[rows.effects[largest]]
        return np.asarray(leverage + share_of_others * (1 - leverage))

    return with_effects


def residual_checks(fit: Fit) -> ResidualChecks:
    """Return r_i = u_i / (s sqrt(1 - h_i)) and Cook's distance r_i^2 h_i / (k (1 - h_i)).

    u is the weighted residual, or with a family Pearson's, and s^2 = sum u^2 / df_resid. h is the
    leverage on the k coefficients, among which are any fixed effects.
    """
    sample = fit.rows("plot_diagnostics()")
    indexes = model_indexes(fit)
    estimate = fit.detached().estimate
    influence = fit.influence.pearson
    family = fit.family
    with_effects = _leverage_with_effects(fit)

    def columns(rows: Rows) -> Floats:
        resid, leverage = resid_and_leverage(influence, rows)
        leverage = with_effects(rows, leverage)
        mean = family.mean(fitted(estimate, rows))
        adjusted = resid * np.sqrt(inflation(leverage))
        cook = adjusted**2 * leverage * inflation(leverage)
        z = [rows.z[k] for k in indexes]
        return np.column_stack([mean, adjusted, leverage, cook, resid**2, *z])

    names = ["fitted", "residual", "leverage", "cook", "square", *(f"z{k}" for k in indexes)]
    table = by_label(sample, by_row(fit.problem.source, columns), width=len(names))
    table.columns = names

    variance = _computed(table["square"].sum()) / fit.df_resid or 1.0  # an exact fit has none
    table["residual"] /= np.sqrt(variance)
    coefficients = sum(estimate.edf) + influence.hat.absorbed_share * fit.nobs
    table["cook"] /= variance * max(coefficients, 1.0)

    influential = _computed(table.nlargest(MOST_NAMED, "cook"))
    if fit.nobs > MOST_SHOWN:
        table = table.sample(frac=MOST_SHOWN / fit.nobs, random_state=0)
    shown = _computed(table)
    return ResidualChecks(
        shown=shown,
        indexes={k: shown[f"z{k}"].to_numpy() for k in indexes},
        influential=influential,
    )
