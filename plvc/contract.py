"""What an estimator hands over. Everything after the estimators reads only this.

An `Estimator` turns a `Problem` into an `Estimate`: coefficients, a description, and their
`Influence`, which is the bread and, for any block of rows, the `Scores`. Every covariance, band
and test follows from those. docs/architecture.md shows how to add an estimator.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np

from plvc._typing import Floats, Ints, Mask
from plvc.design.basis import Layout
from plvc.design.blocks import blocks
from plvc.design.lstsq import NullSpace, Solution, Whitener
from plvc.design.problem import Problem
from plvc.design.source import Rows

LeaveOut = Literal["nothing", "rows", "clusters"]


@dataclass(frozen=True)
class Dependence:
    """How errors are related: by `ways` of clusters, or over `lags` in time.

    With both, lags count within each cluster, or if the clusters are `periods` between them.
    """

    ways: int = 0
    lags: tuple[float, ...] | None = None  # the weights of lags 1, 2, ...
    periods: bool = False

    def __bool__(self) -> bool:
        return bool(self.ways) or self.lags is not None


@dataclass(frozen=True)
class Scores:
    """Rows `which`: their score regressors, non-zero only in `columns`, and residuals.

    Both are times the roots of the weights. A `leverage` of None means that of a
    projection: the squared length of regressors @ root.
    """

    which: Ints | slice
    columns: Ints
    regressors: Floats
    resid: Floats
    leverage: Floats | None = None


@dataclass(frozen=True)
class Influence:
    """Coefficients whose error is bread @ root.T @ sum_i regressors_i resid_i.

    `scores(rows, in_order)` covers each row once; `in_order` asks for consecutive runs.
    `root` keeps the sums well scaled, and None means the identity.
    """

    layout: Layout
    coef: Floats
    null: NullSpace
    bread: Floats
    root: Floats | None
    scores: Callable[[Rows, bool], Iterator[Scores]]
    edf: float  # the trace of the hat matrix
    variance: float  # of an error of weight one
    gram: Floats | None = None  # the cross-product of regressors @ root, if it is known
    bias: Floats | None = None  # times `variance`, a term of the meat for smoothing bias
    leave_out: LeaveOut = "nothing"  # what the fit behind each residual should omit
    tolerance: float = 1e-15  # the meat's eigenvalues below this share are rounding
    absorbed: float = 0.0  # the share of the rows that effects spend, unseen in the leverages
    for_tests: "Influence | None" = None  # the same scores, mapped so as to undo shrinkage
    hat: Floats | None = None  # takes the place of `root` in leverages, if that gives no projection

    @cached_property
    def whiten(self) -> Whitener:
        return Whitener(self.root)


@dataclass(frozen=True)
class RegressionScores:
    """The scores of least squares, penalised or not: the design and its residuals.

    If coef is `smoother` @ design.T @ y for another map, that gives the leverages.
    """

    layout: Layout
    coef: Floats
    smoother: Floats | None = None

    def __call__(self, rows: Rows, in_order: bool) -> Iterator[Scores]:
        for block in blocks(self.layout, rows, in_order):
            design, leverage = block.design, None
            if self.smoother is not None:
                local = self.smoother[np.ix_(block.columns, block.columns)]
                leverage = (design @ local * design).sum(axis=1)
            yield Scores(block.which, block.columns, design, block.resid(self.coef), leverage)

    @cached_property
    def effects(self) -> tuple[Floats, ...]:
        """Return the estimate of each absorbed effect, by level."""
        tables = self.layout.absorbed.tables if self.layout.absorbed else ()
        return tuple(table @ np.append(-self.coef, 1.0) for table in tables)


def regression_influence(solution: Solution, nobs: int, null: NullSpace | None = None) -> Influence:
    """Return the influence of a least-squares solution, penalised or not."""
    layout, coef, root = solution.layout, solution.coef, solution.root
    gram = np.eye(root.shape[1]) if solution.gram is None else solution.gram
    spent = layout.absorbed.df if layout.absorbed else 0
    variance = solution.ssr / (nobs - spent - 2 * np.trace(gram) + np.sum(gram**2))
    scores, edf = (
        RegressionScores(layout, coef, solution.smoother),
        float(solution.edf.sum()) + spent,
    )
    null = null or NullSpace.empty(layout)
    found = Influence(layout.plain, coef, null, root, root, scores, edf, float(variance), gram)
    return replace(found, absorbed=spent / nobs)


InfluenceOf = Callable[[Solution, int, NullSpace | None], Influence]
Size = tuple[float, int]  # df or bandwidth, and degree


@dataclass(frozen=True)
class Axis:
    """One size that a search varies: the df of some curves' `parts`, or a bandwidth."""

    name: str
    parts: tuple[int, ...] = ()
    by_degree: bool = False  # whether several degrees were on offer


@dataclass(frozen=True)
class Candidate:
    """A size for each axis, the criterion's value there, and why it is barred, if it is."""

    sizes: tuple[Size, ...]
    value: float
    ssr: float
    barred: str = ""


@dataclass(frozen=True)
class Search:
    """The candidates for a "df" or a "bandwidth" that a criterion compared."""

    size: str
    criterion: str
    axes: tuple[Axis, ...]
    candidates: tuple[Candidate, ...]
    chosen: tuple[Size, ...]
    exact_rows: int = 0  # of leverage 1, which cross-validation could not leave out
    confounded: bool = False  # whether the criterion's own choice was barred for gamma's sake


@dataclass(frozen=True)
class Description:
    """What a summary says of the method. Curves are named by their parts' positions."""

    method: str
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    remarks: dict[int, str] = field(default_factory=dict)  # follow the words for a curve's basis
    chosen: tuple[int, ...] = ()  # curves whose smoothness the data chose
    shrunk: tuple[int, ...] = ()  # curves whose df is an effective number
    search: Search | None = None
    bandwidth: tuple[float, ...] = ()
    interpolated: bool = False  # whether the splines only tabulate the curves
    curve_df: float | None = None  # of the richest curve behind the bands, after a choice
    centred: tuple[int, ...] = ()  # curves given mean zero, if not just the later additive ones
    criterion: str = ""  # a short name for what was minimised, if not a sum of squares


@dataclass(frozen=True)
class Estimate:
    """An estimator's result. `estimator` fits other rows or weights with the same choices.

    `null` and `curve_null` are what predictions and curves cannot identify, and `hidden`
    lists curves that are identified nowhere. After a choice of smoothness, errors of gamma
    or of the curves may be measured against another fit: its variance, plus the squared distance.
    """

    estimator: "Estimator"
    description: Description
    layout: Layout
    coef: Floats
    kept: Mask
    edf: tuple[float, ...]  # by part
    ssr: float
    null: NullSpace
    curve_null: NullSpace
    influence: Influence | None  # None once the rows are gone
    for_constants: Influence | None = None
    for_curves: Influence | None = None
    hidden: tuple[int, ...] = ()
    effects: tuple[Floats, ...] = ()  # by level
    within_tss: float | None = None  # the sum of squares that the effects leave of y


@dataclass(frozen=True)
class ResidualMaker:
    """A linear fit as a map from responses to residuals, both times the weights' roots."""

    apply: Callable[[Floats], Floats]
    leverage: Floats


class Estimator(ABC):
    """A way to fit a problem: a frozen record of options."""

    @abstractmethod
    def fit(self, problem: Problem, dependence: Dependence) -> Estimate:
        """Estimate the model. Any choice of smoothness should allow for `dependence`."""

    def residual_maker(self, problem: Problem, null_has_curves: bool) -> ResidualMaker | None:
        """Return the fit that a specification test uses; None means least squares."""
        return None

    def instruments(self, problem: Problem, layout: Layout) -> Layout | None:
        """Return the columns to which a layout's residuals are orthogonal, if not its own."""
        return None

    def efficient(self, robust: bool) -> "Estimator | None":
        """Return the efficient form of the estimator; None means weighting by feasible GLS."""
        return None
