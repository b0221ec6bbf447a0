"""Absorbed effects that reach across clusters, as their share of the hat matrix.

Year effects cross clusters of firms. Each firm has some say in them, so they add to its block H_gg
just as written dummies would. That share is F F', for an orthonormal basis F of what the nested
effects leave of their L dummies. Work on the clusters then costs n L^2. Past a limit, tests and the
automatic fit do without F: `crossing_effects` gives a leverage that is the same in every row. A
jackknife that the user asks for is never approximated, and is refused instead.

Let D1 be the dummies of the largest nested effect, and D2 those of all other effects, each row
times the root of its weight. Then

    F = (D2 - D1 A) V,                                                       (1)

where the sparse A has the means of D2 in each level of D1, and V, with a row for each level in
D2, makes the columns orthonormal and keeps only what the crossing effects add to the nested ones.
So any rows of F can be had by looking levels up.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from plvc._typing import Floats
from plvc.contract import Scorer
from plvc.design.dummies import dummies_of
from plvc.design.problem import Problem
from plvc.design.source import Rows
from plvc.exceptions import PLVCError
from plvc.limits import MAX_JACKKNIFE_LEVELS

# Within both limits, the dummies cost a few seconds at most.
MAX_DENSE_LEVELS = 500
MAX_DENSE_WORK = 1e10  # n L^2, which allows 100 levels in a million rows


@dataclass(frozen=True)
class _Order:
    """Which of the model's effects give D1 and D2."""

    first: int | None  # None if no effect is nested
    others: list[int]  # the nested ones, and then those that cross
    model: Scorer | None  # whose regression has the weights of the rows

    def arrange(self, rows: Rows) -> Rows:
        """Return the rows' weights and effects, in this order. A `first` of None has one level."""
        if self.model is not None:
            rows = self.model.least_squares_rows(rows)
        first = np.zeros(len(rows), np.int32) if self.first is None else rows.effects[self.first]
        effects = (first, *(rows.effects[k] for k in self.others))
        return Rows(y=rows.y, x=(), z=(), weights=rows.weights, effects=effects)


@dataclass(frozen=True)
class CrossingDummies:
    """The pieces of (1)."""

    order: _Order
    means: Any  # A
    coef: Floats  # V
    offsets: list[int]  # the first row in V of each effect in D2

    @property
    def rank(self) -> int:
        """Return the number of columns of F."""
        return int(self.coef.shape[1])

    def basis(self, rows: Rows) -> Floats:
        """Return some rows of F."""
        rows = self.order.arrange(rows)
        present, places = np.unique(rows.effects[0], return_inverse=True)
        basis: Floats = (-self.means[present] @ self.coef).take(places, axis=0)
        for offset, levels in zip(self.offsets, rows.effects[1:], strict=True):
            basis += self.coef[offset:].take(levels, axis=0)
        if rows.weights is not None:
            basis *= np.sqrt(rows.weights)[:, None]
        return basis


def checked_crossing_levels(problem: Problem) -> int:
    """Count the levels of the effects that reach across clusters, and refuse too many."""
    effects = zip(problem.effects, problem.nested, strict=True)
    levels = sum(size for size, is_nested in effects if not is_nested)
    if levels > MAX_JACKKNIFE_LEVELS:
        raise PLVCError(
            f"The jackknife must estimate again the {levels:,} levels of effects that reach across "
            f"clusters; the limit is {MAX_JACKKNIFE_LEVELS:,}. Use cov_type='cluster'."
        )
    return levels


def crossing_dummies(problem: Problem, model: Scorer | None = None) -> CrossingDummies | None:
    """Return the projection on the effects that reach across clusters, given the nested ones.

    Leaving a cluster out changes the estimates of such effects, so they belong in its H_gg. Pass
    the `model`'s scorer, unless the problem's weights are those of its regression.
    """
    nested = [k for k, is_nested in enumerate(problem.nested) if is_nested]
    crossing = [k for k, is_nested in enumerate(problem.nested) if not is_nested]
    if not crossing:
        return None
    levels = checked_crossing_levels(problem)

    first = max(nested, key=lambda k: problem.effects[k], default=None)
    order = _Order(first=first, others=[k for k in nested if k != first] + crossing, model=model)
    first_size = 1 if first is None else problem.effects[first]
    sizes = [problem.effects[k] for k in order.others]

    dummies = dummies_of(problem.source.map(order.arrange), (first_size, *sizes), largest=0)
    # With no nested effect there is no D1, and nothing to take from D2.
    between = sparse.csr_array((1, sum(sizes)) if first is None else dummies.between)
    return CrossingDummies(
        order=order,
        means=sparse.csr_array(sparse.diags(1 / dummies.root_weight) @ between),
        coef=replace(dummies, between=between).orthonormal_coef(levels),
        offsets=np.cumsum([0, *sizes[:-1]]).tolist(),
    )


@dataclass(frozen=True)
class Crossing:
    """The projection on the crossing effects, or else their mean leverage. By default, none.

    Marking the other effects as `nested` changes no result, but lets `leaving_out` save time.
    """

    dummies: CrossingDummies | None = None
    mean_leverage: float = 0.0
    nested: tuple[bool, ...] = ()

    @property
    def rank(self) -> int:
        """Return the number of columns that `beside` adds."""
        return 0 if self.dummies is None else self.dummies.rank

    @property
    def resid_factor(self) -> float:
        """Return what restores to residuals the variance that the mean leverage takes."""
        return 1 / math.sqrt(1 - self.mean_leverage)

    def beside(self, basis: Floats, rows: Rows) -> Floats:
        """Extend some rows of an orthonormal basis, from which all effects were absorbed."""
        if self.dummies is None:
            return basis
        return np.hstack([basis, self.dummies.basis(rows)])


NO_CROSSING = Crossing()


def in_one_way(problem: Problem, way: int) -> Problem:
    """Return the problem with only one of its ways of clusters."""
    return problem.with_source(
        problem.source.map(lambda rows: replace(rows, groups=(rows.groups[way],)))
    )


def crossing_effects(problem: Problem, way: int, model: Scorer | None = None) -> Crossing:
    """Describe the effects that are not nested in one way of clusters.

    `model` supplies the working weights of a logit or Poisson fit; None takes the problem's.
    """
    if not problem.effects:
        return NO_CROSSING
    one_way = in_one_way(problem, way)
    effects = zip(problem.effects, one_way.nested, strict=True)
    sizes = [size for size, is_nested in effects if not is_nested]

    levels = sum(sizes)
    if levels <= MAX_DENSE_LEVELS and problem.nobs * levels**2 <= MAX_DENSE_WORK:
        return Crossing(dummies=crossing_dummies(one_way, model))
    crossing_df = levels - len(sizes)
    return Crossing(mean_leverage=crossing_df / (problem.df_free + crossing_df))
