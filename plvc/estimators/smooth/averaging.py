"""Average a ridge fit over priors and their sizes: (5), (7), (8), and (10) to (14).

The coefficients fall into components, and each has a family. An average of ridge fits is itself a
ridge fit, with some effective penalty. Each component's is found by quadrature, with the others
held at theirs, and a few sweeps make them agree. Nothing is maximised or drawn, so the outcome is
a smooth function of the data.

The regression is of y on the v columns of D, once all that is unpenalised is taken out. An
`r_factor` is any matrix with the cross-product of [D, y], and `df` are the degrees of freedom that
are left. A component has q coefficients. A size is always the tau of (4).

Two kinds of direction, (7) and (8), join the curves' components, since the curves' separate priors
would wrongly hold them near zero. Both are found from the design alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from plvc._typing import Floats
from plvc.design.lstsq import RANK_TOLERANCE
from plvc.design.symmetric import eigh, is_positive_definite
from plvc.estimators.smooth.priors import CurvePrior, PriorFamily, block_diagonal
from plvc.tuning import (
    DIFFUSE,
    LARGEST_INFLATION,
    LARGEST_SIZE,
    SIZE_SCALE,
    SIZE_STEP,
    SMALLEST_SIZE,
    USUAL_INFLATION,
)

LEAST_VARIANCE = 1e-8  # as a share of y's: less would ask for more digits than a Gram matrix has
NO_INFORMATION = 1e-9  # for each row; a curve with less has none but for rounding


@dataclass(frozen=True)
class ErrorModel:
    """What is known of the errors. By default they are independent and alike."""

    variance: float | None = None  # of an error of weight one; None asks for the estimate (14)
    design_effect: float = 1.0  # how many rows are worth one that is independent
    # What outlying rows lose of D'D and of D'y, by the weights (17): v x v, and v.
    lost: tuple[Floats, Floats] | None = None

    def for_columns(self, combinations: Floats) -> "ErrorModel":
        """Return the same errors, in the regression on D @ combinations."""
        if self.lost is None:
            return self
        gram, moment = self.lost
        return replace(self, lost=(combinations.T @ gram @ combinations, moment @ combinations))


@dataclass(frozen=True)
class RidgeFit:
    """The fit at one penalty."""

    penalty: Floats  # v x v
    inverse: Floats  # v x v: (D'D + penalty)^-1
    coef: Floats  # v
    variance: float  # of an error


def _symmetric(matrix: Floats) -> Floats:
    return (matrix + matrix.T) / 2


def _weighted_square(vectors: Floats, weights: Floats) -> Floats:
    """Return the sum of weight * vector vector', for vectors along the last axis."""
    rows = vectors.reshape(-1, vectors.shape[-1]) * np.sqrt(weights).reshape(-1, 1)
    return np.asarray(rows.T @ rows)  # BLAS sees the symmetry, and halves the work


def _size_prior(sizes: Floats, scale: float, shape: float) -> Floats:
    """Return the log masses, up to a constant, of sizes that are even in logs.

    They follow the density (5), which at a shape of 1 is half-Cauchy.
    """
    tail = (shape + 1) / 2 * np.log1p((sizes / scale) ** 2)
    log_mass = shape * np.log(sizes) - tail
    # The first size stands for all below it, whose masses are a geometric series.
    log_mass[0] -= np.log(1 - np.exp(-SIZE_STEP * shape))
    return np.asarray(log_mass)


@dataclass(frozen=True)
class Diagonalised:
    """Each member's q axes, on which its prior and a component's information are both diagonal."""

    axes: Floats  # members x q x q: the e_i of (11), in rows
    eigenvalues: Floats  # members x q: the lambda_i
    weights: Floats  # members: their prior weights

    @classmethod
    def of(cls, information: Floats, family: PriorFamily) -> "Diagonalised":
        """Find the axes, which is most of the work of a small fit."""
        transposed = family.roots.transpose(0, 2, 1)
        eigenvalues, rotations = eigh(transposed @ information @ family.roots)
        return cls(rotations.transpose(0, 2, 1) @ transposed, eigenvalues.clip(0), family.weights)


def posterior(
    members: Diagonalised, score: Floats, sizes: Floats, log_mass: Floats
) -> tuple[Floats, Floats]:
    """Average one component's ridge fits over members and sizes: equations (11) and (12).

    At unit error variance, score ~ N(information @ coefficients, information). Return the
    posterior mean of (information + penalty)^-1, and the covariance of the ridge fits: each q x q.
    """
    axes = members.axes
    axis_scores = (axes @ score)[..., None]  # members x q x 1

    # (11) Arrays are members x sizes x q. Over its value at a size of zero, which is the same for
    # every member, a score's variance is 1 + size^2 lambda = size^2 / shrinkage.
    shrinkage = 1 / (sizes[:, None] ** -2 + members.eigenvalues[:, None])
    log_widening = 2 * len(score) * np.log(sizes) - np.einsum("msq->ms", np.log(shrinkage))
    log_evidence = ((shrinkage @ axis_scores**2)[..., 0] - log_widening) / 2
    weights = special.softmax(log_evidence + np.log(members.weights)[:, None] + log_mass)

    # (12)
    inverse = _weighted_square(axes, weights[:, None] @ shrinkage)
    deviations = shrinkage @ (axis_scores * axes) - inverse @ score
    return inverse, _weighted_square(deviations, weights)


def _mean_square(y: Floats, df: float) -> float:
    """Return y's mean square, or 1 if there is nothing left of y."""
    return float(y @ y) / df or 1.0


def _ridge(
    r_factor: Floats, df: float, errors: ErrorModel, gram: Floats, moment: Floats, penalty: Floats
) -> RidgeFit:
    """Fit at one penalty, and estimate the error variance by (14) unless it is known."""
    design = r_factor[:, :-1]
    y = r_factor[:, -1]
    inverse = np.linalg.inv(gram + penalty)
    coef = inverse @ moment

    variance = errors.variance
    if variance is None:
        df_resid = max(df - np.trace(inverse @ gram), 1)
        variance = float(np.sum((y - design @ coef) ** 2) / df_resid)
    variance += LEAST_VARIANCE * _mean_square(y, df)
    return RidgeFit(penalty=penalty, inverse=inverse, coef=coef, variance=variance)


def _size_grid(df: float, signal_to_noise: float) -> Floats:
    """Return sizes, even in logs, from far below a standard error to far above the size of y."""
    smallest = SMALLEST_SIZE / np.sqrt(df)
    largest = LARGEST_SIZE * np.sqrt(max(signal_to_noise, 1.0))
    return np.asarray(smallest * np.exp(np.arange(0, np.log(largest / smallest), SIZE_STEP)))


def _partial_likelihood(ridge: RidgeFit, gram: Floats, place: slice) -> tuple[Floats, Floats]:
    """Return what the data say of the q coefficients at `place`, with all others integrated out.

    That is the information J_j of equation (10), and its score t_j in the units of y.
    """
    right = np.column_stack([ridge.inverse[place] @ gram[:, place], ridge.coef[place]])
    solved = np.linalg.solve(ridge.inverse[place, place], right)
    return _symmetric(solved[:, :-1]), solved[:, -1]


def _effective_penalty(precision: Floats, information: Floats, least: float) -> Floats:
    """Return the T_j, q x q, for which information + T_j is `precision`: equation (13).

    It is positive, but may round below `least` where the data are all but exact.
    """
    penalty = precision - information
    if is_positive_definite(penalty, least):
        return penalty
    values, vectors = eigh(penalty)
    return np.asarray(vectors * np.maximum(values, least) @ vectors.T)


def average(
    r_factor: Floats,
    df: float,
    errors: ErrorModel,
    families: Sequence[PriorFamily],
    start: Floats,
    sweeps: int,
) -> tuple[RidgeFit, Floats]:
    """Return the ridge fit that equals the average, and the covariance of the fits averaged.

    The components take the first columns of D in turn, each with one of the `families`. `start` is
    a v x v penalty, and any further columns keep theirs. Within a sweep every component sees the
    same fit, so their order does not matter. The covariance is v x v, at unit error variance.
    """
    design = r_factor[:, :-1]
    gram = design.T @ design
    moment = design.T @ r_factor[:, -1]
    if errors.lost is not None:
        gram -= errors.lost[0]
        moment -= errors.lost[1]
    edges = np.cumsum([0, *(family.width for family in families)])
    scale = SIZE_SCALE / np.sqrt(errors.design_effect)

    ridge = _ridge(r_factor, df, errors, gram, moment, start)
    score_spread = np.zeros_like(gram)
    # A component's information changes only with the penalties of the others. If all after the
    # first have columns of zeros, as a lone curve's weak directions mostly do, no axes change.
    is_alone = not design[:, edges[1] : edges[-1]].any()
    unchanging: dict[int, Diagonalised] = {}
    for _ in range(sweeps):
        penalty = start.copy()
        sizes = _size_grid(df, _mean_square(r_factor[:, -1], df) / ridge.variance)
        deviation = np.sqrt(ridge.variance * errors.design_effect)
        for k, family in enumerate(families):
            place = slice(edges[k], edges[k + 1])
            information, score = _partial_likelihood(ridge, gram, place)
            log_mass = _size_prior(sizes, scale, family.shape)
            members = unchanging.get(k) or Diagonalised.of(information, family)
            if is_alone:
                unchanging[k] = members
            inverse, spread = posterior(members, score / deviation, sizes, log_mass)

            precision = _symmetric(np.linalg.inv(_symmetric(inverse)))
            score_spread[place, place] = precision @ spread @ precision
            least = 1 / (sizes[-1] ** 2 * family.widest)
            penalty[place, place] = _effective_penalty(precision, information, least)
        ridge = _ridge(r_factor, df, errors, gram, moment, penalty)
    # Rounding leaves the inverse slightly asymmetric, which a root of the result would magnify.
    return ridge, _symmetric(ridge.inverse @ score_spread @ ridge.inverse.T)


def weak_directions(curves: Sequence[CurvePrior], design: Floats, nobs: int) -> Floats:
    """Return the combinations of slow shapes about which the data say little: equation (7).

    The curves of collinear regressors can offset each other, and a curve can do anything where
    its regressor hardly varies. The fit then looks as good with flat curves, so priors that are
    tuned one at a time would hold them flat, and claim to know. As in Zellner's g-prior, such a
    combination gets a prior variance in proportion to its sampling variance.

    `design` has a column for each of the m coordinates. The result is m x s, for s slow shapes.
    """
    shapes = block_diagonal([prior.slow_shapes for prior in curves])
    columns = design @ shapes

    # Information counts relative to the mean for the curve, since the curve's size allows for that.
    counts = [len(prior.slow_shares) for prior in curves]
    curve_of = np.repeat(np.arange(len(curves)), counts)
    mean_information = np.bincount(curve_of, np.sum(columns**2, axis=0)) / counts
    columns /= np.sqrt(mean_information[curve_of] + NO_INFORMATION * nobs)

    information, vectors = eigh(columns.T @ columns)
    inflation = 1 / (information + 1 / LARGEST_INFLATION)
    widening = vectors * np.sqrt((inflation - USUAL_INFLATION).clip(0)) @ vectors.T
    shares = np.concatenate([prior.slow_shares for prior in curves])
    return np.asarray(shapes @ widening * np.sqrt(shares))


def confounder_directions(design: Floats, constants: Floats, df: float, kish: float) -> Floats:
    """Return, for each w, the curves that describe it, over the deviation that they leave: (8).

    The prior lets y's curves hold any multiple of these. So shrinking the curves cannot push
    such a shape into gamma, which rests on what is left of w. The bias that shrinkage could cause
    goes with the share of w that the curves explain, and so does the direction.

    Each w gets the first prior alone, with one size for all curves. One singular value
    decomposition of `design`, which has a column for each of the m coordinates, then serves all c
    `constants`. The result is m x c. Uneven weights make the evidence `kish` times as noisy.
    """
    left, singular, right = np.linalg.svd(design / np.sqrt(kish), full_matrices=False)
    along = left.T @ constants / np.sqrt(kish)  # m x c
    along[singular <= RANK_TOLERANCE * singular[0]] = 0.0  # such axes are arbitrary
    squares = np.sum(constants**2, axis=0) - (kish - 1) * np.sum(along**2, axis=0)

    # The evidence for each size, with the variance of w's own part integrated out: sizes x c.
    sizes = _size_grid(df, signal_to_noise=1 / LEAST_VARIANCE)
    widening = 1 + np.outer(sizes, singular) ** 2
    left_over = (squares - (1 - 1 / widening) @ along**2).clip(LEAST_VARIANCE * squares)
    log_prior = _size_prior(sizes, SIZE_SCALE, shape=1.0) - np.log(widening).sum(axis=1) / 2
    weights = special.softmax(log_prior[:, None] - df / 2 * np.log(left_over), axis=0)

    coef = (sizes[:, None] ** 2 / widening).T @ weights * singular[:, None] * along
    unexplained = np.sum(weights * left_over, axis=0)
    explained = kish * np.sum((singular[:, None] * coef) ** 2, axis=0)
    share = explained / (explained + unexplained)
    return np.asarray(DIFFUSE * share * (right.T @ coef) / np.sqrt(unexplained / df))
