"""The automatic fit: a tuned penalty for the curves, a lighter one for inference."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from plvc._typing import Floats, Mask
from plvc.contract import Dependence, Influence, regression_influence
from plvc.design.basis import Layout
from plvc.design.lstsq import (
    NullSpace,
    Solution,
    independent_columns,
    null_spaces,
    residual_sum,
    solve,
    with_rows,
)
from plvc.design.problem import Problem, centring_rows
from plvc.design.source import run_starts
from plvc.exceptions import PLVCError
from plvc.inference.meat import design_effect
from plvc.limits import MAX_PENALISED
from plvc.smoothing.penalties import Roughness, roughness
from plvc.smoothing.reml import choose_weights, penalty_rows
from plvc.tuning import RELAXATION, rule_of_thumb


@dataclass(frozen=True)
class SeriesFit:
    """A solution, what it cannot identify, and the fit on which its inference rests."""

    solution: Solution
    null: NullSpace
    curve_null: NullSpace
    influence: Influence
    edf: Floats  # of the latter, by column


def _tune(factor: Floats, kept: Mask, nobs: float, curves: Sequence[Roughness]) -> Floats:
    """Return the weight of each penalty row."""
    penalties = [curve.penalty.within(kept) for curve in curves]
    # Starting rough keeps Newton's method from missing a narrow feature.
    start = np.concatenate([np.minimum(p.centre, 0.0) for p in penalties])
    rho = choose_weights(factor[:, np.append(kept, True)], nobs, penalties, start)
    pieces = np.split(rho, np.cumsum([len(p.centre) for p in penalties])[:-1])
    logs = [p.shape @ piece for p, piece in zip(penalties, pieces, strict=True)]
    return np.asarray(np.exp(np.concatenate(logs)))


def _less_constants(solution: Solution, factor: Floats) -> tuple[Floats, Floats]:
    """Return gamma, padded with zeros, and the factor for the response y - W gamma."""
    gamma = np.where(solution.layout.varying, 0.0, solution.coef)
    design = factor[:, :-1]
    return gamma, np.column_stack([design, factor[:, -1] - design @ gamma])


def _confounding(curves: Solution, factor: Floats, constants: Mask, nobs: float) -> float:
    """Return how much lighter the penalty must be for the curves to explain W.

    What the curves leave of a rough function of z in W would bias gamma, and hide
    that roughness from REML. GCV counts each df twice, so noise seldom asks for more.
    """
    if not constants.any() or curves.gram is None:
        return 1.0
    layout, regressors = curves.layout, factor[:, :-1][:, constants]
    shares, axes = np.linalg.eigh(curves.gram)
    shares, axes = np.minimum(shares[shares > 1e-9], 1), axes[:, shares > 1e-9]
    along = (factor[:, :-1] @ curves.root @ axes).T @ regressors
    ladder = 2.0 ** np.arange(16)
    passed = shares / (shares + (1 - shares) * RELAXATION / ladder[:, None])
    explained = passed * (2 - passed) / shares @ along**2
    room = np.maximum(1 - 2 * passed.sum(axis=1, keepdims=True) / nobs, 1e-9)
    total = np.sum(regressors**2, axis=0)
    scores = np.maximum(total - explained, 1e-12 * total) / room**2
    # A large set of dummies has one vote, or one of them would ask by chance.
    owners = np.repeat(range(len(layout.parts)), [part.size for part in layout.parts])
    pooled = np.add.reduceat(scores / total, run_starts(owners[constants]), axis=1)
    return float(ladder[pooled.argmin(axis=0).max()])


def _given_constants(light: Solution, factor: Floats, extra: Floats) -> Solution:
    """Smooth y - W gamma, with gamma from the lightly penalised fit."""
    layout = light.layout
    gamma, rest = _less_constants(light, factor)
    curves = solve(layout, rest, light.kept & layout.varying, extra)
    gram = factor[:, :-1].T @ factor[:, :-1]
    smooth = curves.root @ curves.root.T
    constants = ~layout.varying[:, None] * (light.root @ light.root.T)
    smoother = constants + smooth - smooth @ gram @ constants
    coef = gamma + curves.coef
    edf = np.einsum("ij,ji->i", smoother, gram)
    return replace(light, coef=coef, edf=edf, ssr=residual_sum(factor, coef), smoother=smoother)


def _repeats(layout: Layout, parts: Sequence[int], factor: Floats) -> dict[int, dict[int, float]]:
    """Express each regressor that earlier ones with the same basis span, by them."""
    found = {}
    for margins in {layout.parts[k].margins for k in parts}:
        own = np.array([k for k in parts if layout.parts[k].margins == margins])
        flat = np.column_stack([factor[:, layout.slices[k]].sum(axis=1) for k in own])
        new = independent_columns(flat, np.zeros(len(own), dtype=bool))
        lengths = np.linalg.norm(flat[:, new], axis=0)
        for k, column in zip(own[~new], flat.T[~new], strict=True) if new.any() else ():
            shares = np.linalg.lstsq(flat[:, new] / lengths, column, rcond=None)[0] / lengths
            found[int(k)] = dict(zip(own[new].tolist(), shares, strict=True))
    return found


def check_penalised_size(layout: Layout, parts: Sequence[int]) -> None:
    """Refuse an automatic fit whose search would be too large."""
    if (size := sum(layout.parts[k].size for k in parts)) > MAX_PENALISED:
        raise PLVCError(
            f"The automatic fit would tune {size:,} columns; the limit is "
            f"{MAX_PENALISED:,}. Give df, or use fewer curves, indexes or levels."
        )


def fit_penalised(
    problem: Problem, layout: Layout, factor: Floats, parts: Sequence[int], dependence: Dependence
) -> SeriesFit:
    """Return the automatic fit and the undersmoothed fit that inference uses."""
    repeats = _repeats(layout, parts, factor)
    curves = roughness(layout, [k for k in parts if k not in repeats], factor)
    rows = penalty_rows([curve.penalty for curve in curves], layout.size)
    distinct = np.ones(layout.size, dtype=bool)
    for k, shares in repeats.items():
        # Penalising only the identified totals leaves these columns redundant.
        rows[:, layout.slices[k]] = sum(a * rows[:, layout.slices[j]] for j, a in shares.items())
        distinct[layout.slices[k]] = False
    centring = centring_rows(problem, layout, factor)
    design = np.vstack([factor[:, :-1], centring])

    # The penalty must not identify a constant term that the curves span.
    allowed = (independent_columns(design, layout.varying) | layout.varying) & distinct
    kept = independent_columns(np.vstack([design, rows]) * allowed, layout.varying)

    def extra(weights: Floats) -> Floats:
        return np.vstack([np.sqrt(weights)[:, None] * rows, centring])

    def tune(factor: Floats, kept: Mask, effect: float) -> Floats:
        augmented = with_rows(factor, centring)
        nobs = problem.nobs / effect + len(centring)
        return effect * _tune(augmented / np.sqrt(effect), kept, nobs, curves)

    least_df = rule_of_thumb(problem.nobs) - 1
    ceiling = np.concatenate([curve.weights_for(least_df) for curve in curves])
    weights, effect = ceiling, 1.0
    for _ in range(2 if dependence else 1):
        pilot = solve(layout, factor, kept, extra(1 / (1 / weights + 1 / ceiling)))
        directions = np.sqrt(weights)[:, None] * rows
        influence = regression_influence(pilot, problem.nobs)
        effect, variance = design_effect(problem.source, influence, dependence, directions)
        # REML would take for roughness the extra noise of the most influential rows.
        effect *= max(variance * problem.nobs / (pilot.ssr or 1.0), 1.0)
        weights = tune(factor, kept, effect)

    relaxed = 1 / (RELAXATION / weights + 1 / ceiling)
    smooth, constants = kept & layout.varying, kept & ~layout.varying
    pilot = solve(layout, factor, smooth, extra(relaxed))
    lighter = _confounding(pilot, factor, constants, problem.nobs / effect)
    relaxed /= lighter
    light = solve(layout, factor, kept, extra(relaxed))
    if lighter > RELAXATION / 4:
        weights = tune(_less_constants(light, factor)[1], smooth, effect)
        relaxed = np.minimum(relaxed, weights / RELAXATION)
        light = solve(layout, factor, kept, extra(relaxed))
    tuned = _given_constants(light, factor, extra(weights))
    shrinkage = (relaxed / np.sqrt(weights / effect))[:, None] * rows @ light.root

    # Curves count as identified if the data would pin down their polynomial part.
    structure = np.vstack([design, rows[np.concatenate([curve.telling for curve in curves])]])
    basic = independent_columns(structure * allowed, layout.varying)
    null, curve_null = null_spaces(layout, structure, basic)
    influence = regression_influence(light, problem.nobs, curve_null)
    influence = replace(influence, bias=shrinkage.T @ shrinkage, leave_out="clusters")
    # A term that only the unpenalised curves span is dropped, not hidden.
    null = null if allowed[~layout.varying].all() else curve_null
    return SeriesFit(tuned, null, curve_null, influence, light.edf)
