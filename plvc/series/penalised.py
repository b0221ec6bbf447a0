"""The automatic fit: a tuned penalty for the curves, a lighter one for inference."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from plvc._typing import Floats, Mask
from plvc.exceptions import PLVCError
from plvc.limits import MAX_PENALISED
from plvc.series.basis import Layout
from plvc.series.lstsq import (
    NullSpace,
    Solution,
    independent_columns,
    null_space,
    residual_sum,
    solve,
    with_rows,
)
from plvc.series.penalties import Roughness, roughness
from plvc.series.problem import Problem, centring_rows, rule_of_thumb
from plvc.series.reml import choose_weights, penalty_rows
from plvc.series.sandwich import Dependence, design_effect

RELAXATION = 30.0  # the inference fit's weights are this many times smaller


@dataclass(frozen=True)
class Fitted:
    """A solution and what it cannot identify, in predictions and in curves.

    `bias` times the error variance is a term of the sandwich's middle that
    allows for the smoothing that remains.
    """

    solution: Solution
    null: NullSpace
    curve_null: NullSpace
    bias: Floats | None = None


def identified(solution: Solution, design: Floats, kept: Mask) -> Fitted:
    """Attach the null spaces of a design whose independent columns are `kept`."""
    layout = solution.layout
    null = null_space(layout, design, kept, ~kept)
    # A dropped constant term is absorbed by the curves; it does not hide them.
    return Fitted(
        solution, null, null_space(layout, design, kept, ~kept & layout.varying)
    )


def _tune(
    factor: Floats, kept: Mask, nobs: float, curves: Sequence[Roughness]
) -> Floats:
    """Return the weight of each penalty row."""
    position = np.cumsum(kept) - 1
    penalties = [
        replace(p, columns=position[p.columns[alive]], rows=p.rows[:, alive])
        for p in (curve.penalty for curve in curves)
        for alive in [kept[p.columns]]
    ]
    # Starting rough keeps Newton's method from missing a narrow feature.
    start = np.concatenate([np.minimum(p.centre, 0.0) for p in penalties])
    rho = choose_weights(factor[:, np.append(kept, True)], nobs, penalties, start)
    pieces = np.split(rho, np.cumsum([len(p.centre) for p in penalties])[:-1])
    logs = [p.shape @ piece for p, piece in zip(penalties, pieces, strict=True)]
    return np.asarray(np.exp(np.concatenate(logs)))


def _given_constants(light: Solution, factor: Floats, extra: Floats) -> Solution:
    """Smooth y - W gamma, with gamma from the lightly penalised fit."""
    layout = light.layout
    curves = solve(layout, factor, light.kept & layout.varying, extra)
    gram = factor[:, :-1].T @ factor[:, :-1]
    smooth = curves.root @ curves.root.T
    constants = ~layout.varying[:, None] * (light.root @ light.root.T)
    smoother = constants + smooth - smooth @ gram @ constants
    gamma = np.where(layout.varying, 0.0, light.coef)
    rest = factor[:, -1] - factor[:, :-1] @ gamma
    coef = (
        gamma
        + solve(
            layout, np.column_stack([factor[:, :-1], rest]), curves.kept, extra
        ).coef
    )
    edf = np.einsum("ij,ji->i", smoother, gram)
    return replace(
        light, coef=coef, edf=edf, ssr=residual_sum(factor, coef), smoother=smoother
    )


def check_penalised_size(layout: Layout, parts: Sequence[int]) -> None:
    """Refuse an automatic fit whose search would be too large."""
    if (size := sum(layout.parts[k].size for k in parts)) > MAX_PENALISED:
        raise PLVCError(
            f"The automatic fit would tune {size:,} columns; the limit is "
            f"{MAX_PENALISED:,}. Give df, or use fewer curves, indexes or levels."
        )


def fit_penalised(
    problem: Problem,
    layout: Layout,
    factor: Floats,
    parts: Sequence[int],
    dependence: Dependence,
) -> tuple[Fitted, Fitted]:
    """Return the automatic fit and the undersmoothed fit that inference uses."""
    curves = roughness(layout, parts, factor)
    rows = penalty_rows([curve.penalty for curve in curves], layout.size)
    centring = centring_rows(problem, layout, factor)
    design = np.vstack([factor[:, :-1], centring])

    # The penalty must not identify a constant term that the curves span.
    allowed = independent_columns(design, layout.varying) | layout.varying
    kept = independent_columns(np.vstack([design, rows]) * allowed, layout.varying)

    def extra(weights: Floats) -> Floats:
        return np.vstack([np.sqrt(weights)[:, None] * rows, centring])

    def tune(effect: float) -> Floats:
        augmented = with_rows(factor, centring)
        nobs = problem.nobs / effect + len(centring)
        return effect * _tune(augmented / np.sqrt(effect), kept, nobs, curves)

    least_df = rule_of_thumb(problem.nobs) - 1
    ceiling = np.concatenate([curve.weights_for(least_df) for curve in curves])
    weights, effect = ceiling, 1.0
    for _ in range(2 if dependence else 1):
        if dependence:
            pilot = solve(layout, factor, kept, extra(1 / (1 / weights + 1 / ceiling)))
            directions = np.sqrt(weights)[:, None] * rows
            effect = design_effect(problem.source, pilot, dependence, directions)
        weights = tune(effect)

    relaxed = 1 / (RELAXATION / weights + 1 / ceiling)
    light = solve(layout, factor, kept, extra(relaxed))
    tuned = _given_constants(light, factor, extra(weights))
    shrinkage = (relaxed / np.sqrt(weights / effect))[:, None] * rows @ light.root

    # Curves count as identified if the data would pin down their polynomial part.
    top = np.concatenate(
        [curve.orders == max(curve.orders.max(), 2) for curve in curves]
    )
    structure = np.vstack([design, rows[top]])
    basic = independent_columns(structure * allowed, layout.varying)
    fitted = identified(tuned, structure, basic)
    if not allowed.all():
        # A term that only the unpenalised curves span is dropped, not hidden.
        fitted = replace(fitted, null=fitted.curve_null)
    return fitted, replace(fitted, solution=light, bias=shrinkage.T @ shrinkage)
