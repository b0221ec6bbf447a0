"""Fit the log variance as a smooth function of some variables v_1, v_2, ...

    log Var(u) = constant + f_1(v_1) + f_2(v_2) + ... + surfaces in a few pairs of variables.

Every component f can shrink to zero (components.py), so a constant variance costs little. A pair
gets a surface only if a score test finds that it interacts.

The method is penalised Fisher scoring for a Gamma model with a log link. With s the squared errors
over their mean and X the design, the model is E s = exp(X b). Its working residual is
r = s exp(-X b) - 1, and its working weights are all 1. So each step is a penalised regression of
X b + r on X, in which X'X never changes, and a pass over the rows need only find X'r and r'r.

If the errors are skewed, their squares move with them, and each feature of the variance that is
fitted biases GLS in proportion to the skewness. So with d = 1 + skewness^2 / 2, every d rows count
as one, and the cap on r is d times higher. For d = 1 nothing changes. For large d it is about the
least factor by which the variance of s exceeds that under normal errors, since the kurtosis is at
least 1 + skewness^2. A variance that a few rare events suggest then stays constant.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import combinations
from typing import Any

import numpy as np
from scipy import special

from plvc._typing import Floats, Ints
from plvc.covariance.influence import Influence, regression_influence
from plvc.covariance.types import CovType
from plvc.design.basis import DesignLayout, Spline, TermBlock, basis_entries
from plvc.design.blocks import blocks
from plvc.design.lstsq import Solution, solve
from plvc.design.problem import Problem
from plvc.design.rows import Rows
from plvc.design.source import CHUNK, Source, add, each, scan
from plvc.design.symmetric import eigh
from plvc.estimators.gls.components import (
    after_constant,
    clipped,
    distinct_knots,
    free_columns,
    is_surface,
    penalty_of,
)
from plvc.estimators.gls.reml import choose_weights
from plvc.tuning import LARGEST_RATIO, MOST_PAIRED, PAIR_LEVEL, SKEWNESS_COST

MAX_STEPS = 15  # to bound the work
# Scoring ends once a step moves the log variance by less than this, in root mean square. Weights
# that are 3% off cost GLS about 0.1% of its efficiency.
SETTLED = 0.03
LEAST_MEAN_SQUARE = 1e-6  # of the working residuals after X, so that REML never sees an exact fit
RANK_SHARE = 1e-11  # an eigenvalue of X'X is rounding below this share of the largest
SURFACE_KNOT_STRIDE = 2  # a surface has every second knot, since its size is the product of two
RIDGE = 1e-6  # lets a dummy, whose square is constant, be orthonormalised like any other variable


@dataclass(frozen=True)
class VarianceRows:
    """Some errors and their rows of X, located once in every basis so that each step is quick.

    A component is b[column] + fraction (b[column + 1] - b[column]). Its column is that of the knot
    below the row, or of the row's category, for which the fraction is a single zero.
    """

    errors: Floats  # the signed roots of s
    components: list[tuple[Ints, Floats]]  # each one's column and fraction
    surfaces: list[tuple[Ints, Floats]]  # the columns and values of each one's non-zeros

    @classmethod
    def of(cls, layout: DesignLayout, rows: Rows) -> "VarianceRows":
        """Locate rows whose y are the errors, and whose z are the variables."""
        all_z = clipped(layout, rows).z
        components = []
        surfaces = []
        for part, place in after_constant(layout):
            if is_surface(part):
                columns, values = basis_entries(part.bases, all_z, len(rows))
                surfaces.append((place.start + columns, values))
                continue
            basis = part.bases[0]
            z = all_z[basis.index]
            below = basis.locate(z)
            fraction: Floats = np.zeros(1)
            if isinstance(basis, Spline):
                knots = distinct_knots(basis)
                fraction = (z - knots.take(below)) / np.diff(knots).take(below)
            components.append((place.start + below, fraction))
        return cls(errors=rows.y, components=components, surfaces=surfaces)

    def component(self, k: int, coef: Floats) -> Floats:
        """Return component k at each row, given coefficients for the whole layout."""
        column, fraction = self.components[k]
        rises = np.diff(coef, append=0.0)
        return np.asarray(coef.take(column) + rises.take(column) * fraction)

    def log_variance(self, coef: Floats) -> Floats:
        """Return X b."""
        total = np.full(len(self.errors), coef[0])
        for k in range(len(self.components)):
            total += self.component(k, coef)
        for columns, values in self.surfaces:
            total += np.einsum("ij,ij->j", coef.take(columns), values)
        return total

    def standardised(self, coef: Floats) -> Floats:
        """Return the errors over their fitted deviations."""
        return np.asarray(self.errors * np.exp(self.log_variance(coef) / -2))

    def resid(self, coef: Floats, cap: float) -> Floats:
        """Return r, in which s exp(-X b) is at most `cap`. It is 0 where an error is missing."""
        return _working_resid(self.standardised(coef), cap)

    def sums(self, coef: Floats, cap: float, nobs: int) -> tuple[Floats, float, Floats]:
        """Return X'r, r'r and the `_power_sums`."""
        standardised = self.standardised(coef)
        resid = _working_resid(standardised, cap)
        size = len(coef)
        products = np.zeros(size)
        products[0] = resid.sum()
        for column, fraction in self.components:
            # A row gives `fraction` of its residual to the next column, and the rest to `column`.
            whole = np.bincount(column, resid, size)
            passed_on = np.bincount(column, resid * fraction, size)
            products += whole - passed_on + np.roll(passed_on, 1)
        for columns, values in self.surfaces:
            products += np.bincount(columns.ravel(), (values * resid).ravel(), size)
        return products, float(resid @ resid), _power_sums(standardised, nobs)


def _working_resid(standardised: Floats, cap: float) -> Floats:
    return np.asarray(np.nan_to_num(np.minimum(standardised**2, cap) - 1, copy=False))


def _power_sums(standardised: Floats, nobs: int) -> Floats:
    """Return the sums of the powers 0, 2, 3 and 6 of some standardised errors.

    A row is left out if its square alone exceeds what those of all rows should add up to.
    """
    errors = standardised[standardised**2 <= nobs]  # and not NaN
    cubes = errors * errors * errors
    return np.array([len(errors), errors @ errors, cubes.sum(), cubes @ cubes])


def _mean_square(power_sums: Floats) -> float:
    """Return a mean of squares that can divide: 1 if there are none, or all are zero."""
    count, squares, _, _ = power_sums.tolist()
    return float(squares / max(count, 1)) or 1.0


def _skewness_effect(power_sums: Floats) -> float:
    """Return d. Only products of different rows' cubes count, so that no one row can set it."""
    count, _, cubes, sixths = power_sums.tolist()
    pairs = max(cubes**2 - sixths, 0.0) / max(count, 1) ** 2
    return float(1 + SKEWNESS_COST * pairs / _mean_square(power_sums) ** 3)


def _sum_over(chunks: Source[list[VarianceRows]], summarise: Callable[[VarianceRows], Any]) -> Any:
    """Add up a summary of each chunk."""
    threads = not chunks.lazy
    return chunks.reduce(lambda partition: reduce(add, each(summarise, partition, threads)), add)


@dataclass(frozen=True)
class LogVariance:
    """A fitted log variance, with the rows that it was fitted to."""

    layout: DesignLayout
    nobs: int
    chunks: Source[list[VarianceRows]]
    gram: Floats  # X'X. The first column is the constant, so the first row has the columns' sums.
    solution: Solution  # of the last step, on rows that count for 1 / rows_worth_one each
    rows_worth_one: float
    cap: float

    def mean_square(self) -> float:
        """Return the mean of s exp(-X b), with no cap."""
        coef = self.solution.coef
        sums = _sum_over(self.chunks, lambda rows: _power_sums(rows.standardised(coef), self.nobs))
        return _mean_square(sums)

    def fitted(self) -> Source[Floats]:
        """Return each row's X b."""
        return self._by_row(partial(VarianceRows.log_variance, coef=self.solution.coef))

    def working_rows(self, source: Source[Rows]) -> Source[Rows]:
        """Return the rows that were fitted, with their working residuals as y."""
        resid = self._by_row(partial(VarianceRows.resid, coef=self.solution.coef, cap=self.cap))
        return source.map(lambda rows, resid: replace(rows, y=resid), resid)

    def influence(self) -> Influence:
        """Return the influence of the last step. Its coef is zero, so any y is its residual."""
        root = self.solution.root / math.sqrt(self.rows_worth_one)
        at_zero = replace(self.solution, coef=np.zeros(self.layout.size), root=root)
        return regression_influence(at_zero, self.nobs)

    def _by_row(self, compute: Callable[[VarianceRows], Floats]) -> Source[Floats]:
        threads = not self.chunks.lazy
        return self.chunks.map(lambda chunks: np.concatenate(list(each(compute, chunks, threads))))


def fit_log_variance(
    source: Source[Rows], additive: DesignLayout, nobs: int, cov_type: CovType
) -> LogVariance:
    """Fit the squares of the rows' y on an additive layout, and on any surfaces that it lacks."""
    model = _fisher_scoring(additive, *_design(source, additive), nobs, dependent_rows=1.0)

    # Fit again if there are surfaces to add, or if dependent rows must count for less.
    dependent_rows = _design_effect(model, source, cov_type) if cov_type.is_dependent else 1.0
    if surfaces := _interacting_surfaces(model, dependent_rows * model.rows_worth_one):
        layout = DesignLayout((*additive.parts, *surfaces))
        return _fisher_scoring(layout, *_design(source, layout), nobs, dependent_rows)
    if dependent_rows > 1:
        return _fisher_scoring(additive, model.gram, model.chunks, nobs, dependent_rows)
    return model


def _design(
    source: Source[Rows], layout: DesignLayout
) -> tuple[Floats, Source[list[VarianceRows]]]:
    """Return X'X, and the rows of X in chunks."""
    threads = not source.lazy

    def gram(rows: Rows) -> Floats:
        total = np.zeros((layout.size, layout.size))
        for block in blocks(layout, clipped(layout, rows)):
            total[np.ix_(block.columns, block.columns)] += block.design.T @ block.design
        return total

    def locate(partition: Rows) -> list[VarianceRows]:
        return list(each(partial(VarianceRows.of, layout), partition.chunks(CHUNK // 2), threads))

    return scan(source, gram), source.map(locate)


def _fisher_scoring(
    layout: DesignLayout,
    gram: Floats,
    chunks: Source[list[VarianceRows]],
    nobs: int,
    dependent_rows: float,
) -> LogVariance:
    """Take steps from a constant variance, counting so many `dependent_rows` as a single one."""
    free = free_columns(layout)
    penalty = penalty_of(layout)
    penalty_on_free = replace(penalty, root=penalty.root[:, free])

    # Write X = Q F, with Q orthonormal and F'F = X'X. A few rows then stand in for [X, X b + r]:
    # [F, F b + Q'r], and a last one for the length of what X leaves of r.
    eigenvalues, eigenvectors = eigh(gram)
    real = eigenvalues > RANK_SHARE * eigenvalues[-1]
    lengths = np.sqrt(eigenvalues[real])
    axes = eigenvectors[:, real].T
    r_factor = np.zeros((len(lengths) + 1, layout.size + 1))
    r_factor[:-1, :-1] = lengths[:, None] * axes

    coef: Floats = np.zeros(layout.size)
    rho: Floats = np.zeros(penalty.membership.shape[1])
    power_sums = _sum_over(chunks, lambda rows: _power_sums(rows.errors, nobs))
    for _ in range(MAX_STEPS):
        # 1. Form the working response.
        cap = LARGEST_RATIO * _skewness_effect(power_sums)
        sums = partial(VarianceRows.sums, coef=coef, cap=cap, nobs=nobs)
        products, squares, power_sums = _sum_over(chunks, sums)
        explained = axes @ products / lengths  # Q'r
        r_factor[:-1, -1] = r_factor[:-1, :-1] @ coef + explained
        r_factor[-1, -1] = math.sqrt(max(squares - explained @ explained, LEAST_MEAN_SQUARE * nobs))

        # 2. Choose the log weights by REML, and solve the penalised regression.
        rows_worth_one = dependent_rows * _skewness_effect(power_sums)
        discounted = r_factor / math.sqrt(rows_worth_one)
        on_free = discounted[:, np.append(free, True)]
        rho = choose_weights(on_free, nobs / rows_worth_one, penalty_on_free, start=rho)
        solution = solve(layout, discounted, free, penalty.root_weights(rho) * penalty.root)

        step = solution.coef - coef
        coef = solution.coef
        if step @ gram @ step < SETTLED**2 * nobs:
            break
    return LogVariance(
        layout=layout,
        nobs=nobs,
        chunks=chunks,
        gram=gram,
        solution=solution,
        rows_worth_one=rows_worth_one,
        cap=cap,
    )


def _design_effect(model: LogVariance, source: Source[Rows], cov_type: CovType) -> float:
    """Return how many dependent rows are worth one, as evidence on how the variance varies."""
    # Centring the columns leaves out the level of the variance, which changes no GLS estimate.
    column_sums = model.gram[0]
    centred_gram = model.gram - np.outer(column_sums, column_sums) / model.nobs
    directions = model.solution.root.T @ centred_gram
    working_rows = model.working_rows(source).map(partial(clipped, model.layout))
    problem = Problem(working_rows, model.nobs, model.layout, terms=(), levels=(), index_names=())
    return cov_type.design_effect(problem, model.influence(), directions)


# Score tests for interactions


def _interacting_surfaces(additive: LogVariance, rows_worth_one: float) -> list[TermBlock]:
    """Return a surface for each of the pairs that interact most, if their tests reject.

    Each variable gives two functions: a trend, and a bend that is uncorrelated with it. For a
    function f of one variable and g of another, and the additive model's working residuals r,

        sum f g r / (rows_worth_one mean(r^2) sum f^2 g^2)^(1/2)

    is about standard normal if the two do not interact. A pair has four of these statistics.
    """
    most_variables, most_pairs = MOST_PAIRED

    # 1. Choose the numeric variables to test. Dummies give way to the others, and earlier variables
    # to later ones, since the index comes last and is the likeliest to interact.
    splines = {}  # by the component's number
    for k, (part, _) in enumerate(after_constant(additive.layout)):
        if isinstance(part.bases[0], Spline):
            splines[k] = part.bases[0]
    by_priority = sorted(splines, key=lambda k: (splines[k].size == 2, -k))
    tested = sorted(by_priority[:most_variables])
    if len(tested) < 2:
        return []

    # 2. Test all pairs, with Bonferroni's correction for four two-sided tests of each.
    statistics = _largest_statistics(additive, tested, rows_worth_one)
    pairs = sorted(combinations(range(len(tested)), 2), key=lambda pair: -statistics[pair])
    critical = -special.ndtri(PAIR_LEVEL / 2 / (4 * len(pairs)))

    # 3. Build the surfaces.
    coarse = [
        replace(splines[k], interior=splines[k].interior[1::SURFACE_KNOT_STRIDE]) for k in tested
    ]
    return [
        TermBlock(column=None, bases=(coarse[i], coarse[j]), varying=True)
        for i, j in pairs[:most_pairs]
        if statistics[i, j] > critical
    ]


def _largest_statistics(additive: LogVariance, tested: list[int], rows_worth_one: float) -> Floats:
    """Return the largest of each pair's four statistics, in size, as tested x tested."""
    coef = additive.solution.coef
    cap = additive.cap
    functions = {k: _trend_and_bend(additive, k) for k in tested}

    def sums(chunk: VarianceRows) -> tuple[Floats, Floats, float]:
        """Return sum f g r and sum f^2 g^2 for all f and g, and sum r^2."""
        resid = chunk.resid(coef, cap)
        values = np.array(
            [chunk.component(k, function) for k in tested for function in functions[k]]
        )
        return values * resid @ values.T, values**2 @ (values**2).T, float(resid @ resid)

    scores, information, squares = _sum_over(additive.chunks, sums)
    variances = information * squares * rows_worth_one / additive.nobs
    statistics = np.abs(scores) / np.sqrt(variances + 1e-300)  # a dummy's bend gives 0 / 0
    return np.asarray(statistics.reshape(len(tested), 2, len(tested), 2).max(axis=(1, 3)))


def _trend_and_bend(additive: LogVariance, component: int) -> Floats:
    """Return the coefficients, 2 x the layout's size, of a component's two functions.

    They are the first and second powers of the knots' ranks, made orthonormal to each other and to
    the constant over the sample. A dummy has no bend.
    """
    place = additive.layout.slices[1 + component]  # the constant is the first part
    knot_count = place.stop - place.start
    powers = np.vander(np.linspace(-1, 1, knot_count), 3, increasing=True)
    gram = powers.T @ additive.gram[place, place] @ powers + RIDGE * np.eye(3)
    _, trend, bend = np.linalg.solve(np.linalg.cholesky(gram), powers.T)

    functions = np.zeros((2, additive.layout.size))
    functions[0, place] = trend
    if knot_count > 2:
        functions[1, place] = bend
    return functions
