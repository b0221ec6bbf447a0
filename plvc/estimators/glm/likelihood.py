"""A quasi-likelihood: its deviance, and the least-squares problem that stands for it near some eta.

With mean mu(eta), slope mu' = d mu / d eta, variance function V and the user's weights w,

    working response = eta - offset + (y - mu) / mu',       working weight = w mu'^2 / V(mu).

Least squares on these is one step of Fisher scoring. At the estimate, its scores are those of the
quasi-likelihood and its bread is the inverse of the expected information, so every covariance of
least squares applies as it is. With fixed effects the bread may need the observed information: see
`needs_observed_information`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np

from plvc._typing import Floats
from plvc.covariance.influence import Influence, RegressionScores
from plvc.design.basis import DesignLayout
from plvc.design.blocks import chunk_size, multiply
from plvc.design.cross_products import factorise_by_gram
from plvc.design.problem import Problem
from plvc.design.rows import Rows, even_slices
from plvc.design.source import Source, add, by_row, each, scan
from plvc.families import Family

U = TypeVar("U")

# A row whose mean is nearer a bound than this carries no weight that the arithmetic could see. The
# floor only keeps its working response finite.
LEAST_SLOPE = 1e-100
# An event whose mean is next to nothing has a vast working residual, whose rounding would swamp all
# other rows. Beyond this length, the residual is cut and the weight raised, which keeps the score.
LONGEST_RESIDUAL = 1e8
LEAST_OBSERVED = 1e-16  # as a share of the expected information
PIECE_ROWS = 2**16  # for arithmetic by row, whose temporary arrays then stay in cache


@dataclass(frozen=True)
class Iterate:
    """Coefficients and effects, with the linear predictor and the deviance that they give."""

    coef: Floats
    effects: tuple[Floats, ...]
    eta: Source[Floats]
    deviance: float
    worst_row: float = np.inf  # the largest of the rows' own deviances, unweighted
    mass: float = 0.0  # the weighted sum of the terms that cancel in the deviance


@dataclass(frozen=True)
class WorkingProblem:
    """The working problem at some eta, and the R of its [design, y] on a layout."""

    problem: Problem
    layout: DesignLayout  # with the absorbed effects under the working weights
    r_factor: Floats
    is_from_gram: bool = False  # whether that R came from `factorise_by_gram`


def in_pieces(
    function: Callable[..., U], source: Source[Rows], *columns: Source[Floats]
) -> Source[list[U]]:
    """Apply a function to pieces of each partition's rows, beside the same pieces of `columns`."""
    threads = not source.lazy

    def of_partition(rows: Rows, *columns: Floats) -> list[U]:
        def of_piece(piece: slice) -> U:
            return function(rows.take(piece), *(column[piece] for column in columns))

        return list(each(of_piece, even_slices(len(rows), PIECE_ROWS), threads))

    return source.map(of_partition, *columns)


def summarise_pieces(
    function: Callable[..., Sequence[float]], source: Source[Rows], *columns: Source[Floats]
) -> Floats:
    """Return the few figures that a function gives for each of `in_pieces`: figures x pieces."""
    by_piece: list[Sequence[float]] = in_pieces(function, source, *columns).reduce(list, add)
    return np.array(by_piece).T


def linear_predictor(
    layout: DesignLayout, coef: Floats, effects: tuple[Floats, ...], rows: Rows
) -> Floats:
    """Return eta: the design times `coef`, plus the rows' absorbed effects and offsets."""
    eta = multiply(layout.plain, replace(rows, weights=None), coef)
    for estimates, levels in zip(effects, rows.effects, strict=True):
        eta += estimates[levels]
    return eta if rows.offset is None else eta + rows.offset


def _observed_information(
    family: Family, eta: Floats, slope: Floats, variance: Floats, resid: Floats
) -> Floats:
    """Return minus the derivative in eta of a row's score, (y - mu) mu' / V.

    With r = mu' / V, that is

        r mu' - (y - mu) (mu'' / V - r^2 dV / d mu).
    """
    ratio = slope / variance
    ratio_slope = family.curvature(eta) / variance - ratio**2 * family.variance_slope(eta)
    return np.asarray(ratio * slope - resid * ratio_slope)


def needs_observed_information(family: Family, has_effects: bool) -> bool:
    """Say whether covariances must rest on the observed information, and not the expected.

    An effect takes up part of its few rows' noise, so the two differ however many levels there are.
    For a Gamma of shape k with T rows in a level, the coefficients' observed information is only
    kT / (kT + 1) of the expected. A binary fit keeps the expected, as its correction does.
    """
    return has_effects and not family.has_canonical_link and not family.is_binomial


def working_rows(family: Family, rows: Rows, eta: Floats, newton: bool = False) -> Rows:
    """Replace the rows' response and weights by the working ones at eta.

    For a step of `newton`'s method, the weight is the observed information and not the expected.
    The score, weight times (response - eta), is the same.
    """
    slope = np.maximum(family.slope(eta), LEAST_SLOPE)
    variance = slope if family.has_canonical_link else np.maximum(family.variance(eta), LEAST_SLOPE)
    resid = family.residual(rows.y, eta)
    weights: Floats = slope * (slope / variance)  # the square of a huge mean would overflow
    step = resid / slope
    if newton:
        observed = _observed_information(family, eta, slope, variance, resid)
        # It is positive but for rounding. Where the variance underflows, the expected one serves.
        observed = np.maximum(observed, LEAST_OBSERVED * weights)
        observed = np.where((variance > LEAST_SLOPE) & (observed > 0), observed, weights)
        step *= weights / observed
        weights = observed
    excess = np.maximum(np.abs(step) / LONGEST_RESIDUAL, 1.0)
    weights *= excess
    response = eta + step / excess
    return replace(
        rows,
        y=response if rows.offset is None else response - rows.offset,
        weights=weights if rows.weights is None else weights * rows.weights,
    )


@dataclass(frozen=True)
class Likelihood:
    """A family's quasi-likelihood for the coefficients of a layout."""

    family: Family
    problem: Problem
    layout: DesignLayout
    tries_gram: bool = True  # whether to try `factorise_by_gram` before QR

    def after(self, working: WorkingProblem) -> "Likelihood":
        """Stop trying cross-products once they have failed, since each try costs a pass."""
        return replace(self, tries_gram=working.is_from_gram)

    def at(self, coef: Floats, effects: tuple[Floats, ...]) -> Iterate:
        """Evaluate eta and the deviance."""
        family = self.family
        layout = self.layout

        def predictor(rows: Rows) -> Floats:
            return linear_predictor(layout, coef, effects, rows)

        def of_piece(rows: Rows, eta: Floats) -> tuple[float, float, float]:
            deviances = family.unit_deviances(rows.y, eta)
            weights = rows.weights_or_ones
            mass = weights @ family.cancelling_terms(rows.y)
            return float(weights @ deviances), float(deviances.max(initial=0.0)), float(mass)

        eta = by_row(self.problem.source, predictor, step=chunk_size(layout))
        deviances, worst_rows, masses = summarise_pieces(of_piece, self.problem.source, eta)
        return Iterate(
            coef=coef,
            effects=effects,
            eta=eta,
            deviance=sum(deviances.tolist()),  # a step that overflows must not warn
            worst_row=float(worst_rows.max()),
            mass=float(masses.sum()),
        )

    def start(self) -> Iterate:
        """Return the family's first eta.

        No coefficients give that eta, so its deviance counts as infinite.
        """
        family = self.family
        mean = scan(self.problem.source, lambda rows: float(rows.y.sum())) / self.problem.nobs
        return Iterate(
            coef=np.zeros(self.layout.size),
            effects=tuple(np.zeros(levels) for levels in self.problem.effects),
            eta=self.problem.source.map(lambda rows: family.start(rows.y, mean)),
            deviance=np.inf,
        )

    def with_fitted_family(self, iterate: Iterate) -> tuple["Likelihood", Iterate]:
        """Estimate the family's free parameters at an iterate, and measure its deviance anew."""
        if not self.family.free_parameters:
            return self, iterate

        def total(function: Callable[[Floats, Floats], Floats]) -> float:
            def of_piece(rows: Rows, eta: Floats) -> float:
                values = function(rows.y, eta)
                return float(values.sum() if rows.weights is None else rows.weights @ values)

            return float(in_pieces(of_piece, self.problem.source, iterate.eta).reduce(sum, add))

        fitted = replace(self, family=self.family.fitted(total))
        return fitted, fitted.at(iterate.coef, iterate.effects)

    def working(self, iterate: Iterate, newton: bool = False) -> WorkingProblem:
        """Reduce the working problem at an iterate, as in `working_rows`, to its triangle."""

        def joined(rows: Rows, pieces: list[Rows]) -> Rows:
            responses = [piece.y for piece in pieces]
            weights = [piece.weights for piece in pieces if piece.weights is not None]
            return replace(rows, y=np.concatenate(responses), weights=np.concatenate(weights))

        source = self.problem.source
        reweighted = partial(working_rows, self.family, newton=newton)
        problem = self.problem.with_source(
            source.map(joined, in_pieces(reweighted, source, iterate.eta))
        )
        if self.tries_gram and not problem.effects:  # effects have their own try
            r_factor = factorise_by_gram(problem.source, self.layout)
            if r_factor is not None:
                return WorkingProblem(problem, self.layout, r_factor, is_from_gram=True)
        layout, r_factor = problem.factorise(self.layout)
        return WorkingProblem(problem=problem, layout=layout, r_factor=r_factor)


@dataclass(frozen=True)
class WorkingScores(RegressionScores):
    """The scores of the last weighted regression, made from rows that still hold y itself."""

    family: Family
    observed: bool = False  # whether its weights were the observed information

    def regression_rows(self, rows: Rows) -> Rows:
        eta = linear_predictor(self.layout, self.coef, self.effects, rows)
        return working_rows(self.family, rows, eta, newton=self.observed)

    @property
    def pearson(self) -> "WorkingScores":
        return replace(self, observed=False) if self.observed else self


def as_quasi_likelihood(family: Family, influence: Influence, observed: bool = False) -> Influence:
    """Let the influence of a working problem's solution read the original rows."""
    assert isinstance(influence.scores, RegressionScores)
    scores = WorkingScores(influence.scores.layout, influence.scores.coef, family, observed)
    correction = influence.correction
    if correction.unshrunk is not None:
        correction = replace(correction, unshrunk=replace(correction.unshrunk, scores=scores))
    return replace(influence, scores=scores, correction=correction)


def with_dispersion(influence: Influence, dispersion: float) -> Influence:
    """Replace the variance that an influence took from its working residuals."""
    correction = influence.correction
    if correction.unshrunk is not None:
        correction = replace(correction, unshrunk=replace(correction.unshrunk, variance=dispersion))
    return replace(influence, variance=dispersion, correction=correction)


def known_dispersion(family: Family, problem: Problem) -> float | None:
    """Return the dispersion if the response fixes it, and None if it must be estimated.

    With the user's weights w and the family's variance function V, the dispersion is

        phi = mean of Var(r_i),    where r_i = sqrt(w_i) (y_i - mu_i) / sqrt(V(mu_i)).

    A yes or no can only have the variance mu (1 - mu), which is V(mu). Then Var(r_i) = w_i, and phi
    is the mean weight. A share or a count may have any variance.
    """
    if not family.is_binomial:
        return None

    def totals(rows: Rows) -> tuple[int, float]:
        shares = int(np.count_nonzero((rows.y > 0) & (rows.y < 1)))
        return shares, len(rows) if rows.weights is None else float(rows.weights.sum())

    shares, total_weight = scan(problem.source, totals)
    return None if shares else total_weight / problem.nobs


def informative_rows(problem: Problem) -> int:
    """Count the rows of the rarer outcome, or the counts that are not zero.

    With rare events it is their number, and not that of the rows, that limits a basis or a test.
    Each trial counts as a row, though no more are counted than the sample has rows.
    """
    lower, upper = problem.family.bounds

    def off_the_bounds(rows: Rows) -> tuple[float, float]:
        if rows.trials is not None:
            return float(rows.trials @ rows.y), float(rows.trials @ (1 - rows.y))
        return int(np.sum(rows.y > lower)), int(np.sum(rows.y < upper))

    return round(min(*scan(problem.source, off_the_bounds), problem.nobs))
