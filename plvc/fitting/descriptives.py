"""Facts about the sample that results quote, each computed when first asked for."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from plvc._typing import Floats
from plvc.design.basis import Bases, DesignLayout
from plvc.design.common_support import (
    LevelRanges,
    common_support_of,
    event_window,
    level_ranges,
    treated_rows,
)
from plvc.design.estimability import basis_means
from plvc.design.fixed_effects import free_shifts
from plvc.design.lstsq import factorise, least_squares
from plvc.design.problem import Problem
from plvc.design.rows import Rows, mix
from plvc.design.source import scan
from plvc.estimators.glm.estimator import NullModel, null_model
from plvc.estimators.glm.likelihood import informative_rows
from plvc.exceptions import UnavailableError
from plvc.families import LEAST_SQUARES, Family
from plvc.tuning import CENTRAL

POINTS = 1000
SAVED_ORDERS = 3  # derivatives whose averages outlive the data


def removed(what: str) -> UnavailableError:
    """Return the error for something that needs the rows after they have gone."""
    return UnavailableError(
        f"{what} needs the data, which this object no longer holds: remove_data() "
        "drops them, as does saving a fit of Dask data. Fit the model again."
    )


def _spread(problem: Problem) -> tuple[float, float]:
    """Return the weighted sum of squares of y about its mean, and the sum of log weights."""

    def sums(rows: Rows) -> Floats:
        weights = rows.weights_or_ones
        return np.array([weights @ rows.y, weights.sum(), np.log(weights).sum()])

    total, mass, logs = scan(problem.source, sums)
    squares = scan(problem.source, lambda rows: rows.weights_or_ones @ (rows.y - total / mass) ** 2)
    return float(squares), float(logs)


def _mean_weight(problem: Problem) -> float:
    def total(rows: Rows) -> float:
        if rows.weights is None:
            return len(rows)
        return float(np.sum(rows.weights if rows.trials is None else rows.weights / rows.trials))

    return scan(problem.source, total) / problem.nobs


def _spans_ones(problem: Problem) -> bool:
    template = problem.template
    if problem.is_panel:
        return bool(problem.effects)
    if any(part.column is None and not part.bases for part in template.parts):
        return True
    ones = problem.source.map(lambda rows: replace(rows, y=np.ones(len(rows)), weights=None))
    return least_squares(template, factorise(ones, template)).ssr < 1e-16 * problem.nobs


def _sketches(problem: Problem) -> dict[int, Floats]:
    return {k: distribution.sketch() for k, distribution in problem.distributions.items()}


def _free_shifts(problem: Problem) -> tuple[Floats, ...]:
    return free_shifts(problem.source, problem.effects) if len(problem.effects) > 1 else ()


def _common_support(problem: Problem) -> dict[int, Floats]:
    """Find, for each slope's curve in one numeric index, where along it the regressor varies."""
    slopes = {}
    for term in problem.terms:
        if len(term.indexes) != 1 or not problem.continuous(term):
            continue
        for position in term.parts:
            column = problem.template.parts[position].column
            if column is not None:
                slopes[position] = (column, term.indexes[0])
    common_support = common_support_of(problem.observed, list(slopes.values()))
    return dict(zip(slopes, common_support, strict=True))


def _event_windows(problem: Problem, common_support: dict[int, Floats]) -> dict[int, Floats]:
    windows = {}
    for position, support in common_support.items():
        column = problem.template.parts[position].column
        (index,) = problem.term_of(position).indexes
        assert column is not None
        if (window := event_window(problem.observed, column, index, support)) is not None:
            windows[position] = window
    return windows


def _regressor_means(problem: Problem) -> Floats:
    """Return the mean of each constant column, and then that of each curve's regressor."""
    parts = problem.template.parts

    def sums(rows: Rows) -> tuple[Floats, float]:
        weights = rows.weights_or_ones
        return np.array([weights @ x for x in rows.x]), float(weights.sum())

    totals, mass = scan(problem.population, sums)
    means: list[float] = []
    for part in parts:
        if part.bases:  # a set of dummies
            means.extend(basis_means(problem.population, part.bases))
        else:
            means.append(1.0 if part.column is None else totals[part.column] / mass)
    return np.array(means)


def _points(problem: Problem) -> Floats:
    """Pick rows by a hash of their z, so that their order does not matter."""

    def smallest(z: Floats) -> Floats:
        keys = np.zeros(len(z), dtype=np.uint64)
        for column in z.T:
            keys = mix(keys + np.ascontiguousarray(column).view(np.uint64) + np.uint64(1))
        return z[np.unique(keys, return_index=True)[1][:POINTS]]

    return scan(
        problem.observed,
        lambda rows: smallest(np.column_stack(rows.z)),
        lambda first, second: smallest(np.vstack([first, second])),
    )


def _saved_orders(bases: Bases) -> list[dict[int, int]]:
    """List the derivatives whose averages outlive the data, the curve itself first."""
    continuous = [basis.index for basis in bases if not basis.is_categorical]
    return [{}, *({k: order} for k in continuous for order in range(1, SAVED_ORDERS + 1))]


@dataclass(frozen=True)
class Descriptives:
    """Statistics of a problem's rows. Without the problem it knows only what it has kept."""

    problem: Problem | None = None
    known: dict[Any, Any] = field(default_factory=dict)
    weighted_means: bool = False  # a saved result keeps the means by which it was centred
    family: Family = LEAST_SQUARES  # the fit's, with the parameters that it estimated

    def _get(self, key: Any, compute: Callable[[Problem], Any]) -> Any:
        if key not in self.known:
            if self.problem is None:
                raise removed("The average of this derivative")
            self.known[key] = compute(self.problem)
        return self.known[key]

    @property
    def tss(self) -> float:
        """Return the weighted sum of squares of y about its weighted mean."""
        return float(self._get("spread", _spread)[0])

    @property
    def log_weights(self) -> float:
        return float(self._get("spread", _spread)[1])

    @property
    def mean_weight(self) -> float:
        return float(self._get("mean weight", _mean_weight))

    @property
    def has_constant(self) -> bool:
        return bool(self._get("constant", _spans_ones))

    @property
    def sketches(self) -> dict[int, Floats]:
        """Return evenly ranked values of each continuous index."""
        return dict(self._get("sketches", _sketches))

    @property
    def points(self) -> Floats:
        """Return some distinct rows of z."""
        return np.asarray(self._get("points", _points))

    @property
    def null_model(self) -> NullModel:
        """Return the fit of a constant under the family."""
        model: NullModel = self._get("null model", partial(null_model, self.family))
        return model

    @property
    def informative_rows(self) -> int:
        """Return the number of the rarer outcome, or of the counts that are not zero."""
        return int(self._get("informative rows", informative_rows))

    @property
    def free_shifts(self) -> tuple[Floats, ...]:
        """Return `design.fixed_effects.free_shifts`."""
        return tuple(self._get("free shifts", _free_shifts))

    @property
    def common_support(self) -> dict[int, Floats]:
        """Return `_common_support`, by position."""
        return dict(self._get("common support", _common_support))

    @property
    def event_windows(self) -> dict[int, Floats]:
        """Return `event_window` for the curves that have one, by position. Old files have none."""
        if self.problem is None and "event windows" not in self.known:
            return {}
        return dict(self._get("event windows", lambda p: _event_windows(p, self.common_support)))

    @property
    def regressor_means(self) -> Floats | None:
        """Return `_regressor_means`, or None for an old file without rows."""
        if self.problem is None and "regressor means" not in self.known:
            return None
        return np.asarray(self._get("regressor means", _regressor_means))

    @property
    def level_ranges(self) -> LevelRanges:
        """Return each level's own range of z."""
        return dict(self._get("level ranges", level_ranges))

    def for_predictions(self) -> "Descriptives":
        """Return the little that predictions need, light enough to send to a worker."""
        return Descriptives(known={"level ranges": self.level_ranges})

    def quantiles(self, k: int, shares: tuple[float, ...]) -> Floats:
        """Return quantiles of an index: exact if the rows are held or were asked, else sketched."""
        if self.problem is None and (k, shares) not in self.known:
            return np.asarray(np.quantile(self.sketches[k], shares))
        return np.asarray(
            self._get((k, shares), lambda p: p.distributions[k].quantiles(np.array(shares)))
        )

    def central(self, k: int, share: float = CENTRAL) -> Floats:
        """Return the ends of the central share of an index."""
        return self.quantiles(k, (round((1 - share) / 2, 12), round((1 + share) / 2, 12)))

    def means(self, bases: Bases, orders: dict[int, int]) -> Floats:
        """Return the mean of each basis function or its derivative, under the user's weights."""

        def compute(problem: Problem) -> Floats:
            if not self.weighted_means:
                problem = replace(problem, weighted_rows=None)
            return basis_means(problem.population, bases, orders)

        return np.asarray(self._get((bases, tuple(sorted(orders.items()))), compute))

    def treated_means(self, column: int, bases: Bases, orders: dict[int, int]) -> Floats:
        """Return `means` over the rows in which a regressor is not zero."""
        return np.asarray(
            self._get(
                (bases, tuple(sorted(orders.items())), column),
                lambda p: basis_means(treated_rows(p.population, column), bases, orders),
            )
        )

    def frozen(self, layouts: Iterable[DesignLayout]) -> "Descriptives":
        """Compute all that summaries and curves can ask for, and let the rows go."""
        if self.problem is not None:
            self._get("spread", _spread)
            self._get("constant", _spans_ones)
            self._get("free shifts", _free_shifts)
            self._get("common support", _common_support)
            self._get("level ranges", level_ranges)
            self._get("mean weight", _mean_weight)
            self._get("regressor means", _regressor_means)
            if not self.problem.family.is_linear:
                self._get("null model", partial(null_model, self.family))
                self._get("informative rows", informative_rows)
            if self.sketches or self.problem.terms:
                self._get("points", _points)
            for k in self.sketches:
                self.central(k)
                self.quantiles(k, (0.25, 0.5, 0.75))
            windows = self.event_windows
            for position, part in {pair for layout in layouts for pair in enumerate(layout.parts)}:
                for orders in _saved_orders(part.bases) if part.varying else ():
                    self.means(part.bases, orders)
                    if position in windows and part.column is not None:
                        self.treated_means(part.column, part.bases, orders)
        return replace(self, problem=None, known=dict(self.known))
