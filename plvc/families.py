"""The families of responses: how the mean mu and the variance follow eta = w'gamma + x'beta(z).

Links and likelihoods are written in terms of eta, since those of statsmodels lose their digits in
the tails.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any, ClassVar

import numpy as np
from scipy.optimize import brentq
from scipy.special import betaln, digamma, gammaln, logit, ndtr, ndtri, xlogy

from plvc._typing import Floats

LEAST_VARIANCE = 1e-250  # keeps a Pearson residual and its square finite
NEAR_BOUND = 2.0**-52  # a link stops this short of a bound, where it would be infinite
NORMAL_RANGE = 40.0  # beyond it the normal density is zero in double precision
EXTREME_RANGE = 7.0  # and so is the extreme value density, above this
LARGEST_ETA = 300.0  # under a log link, for a variance that holds the square of the mean
LEAST_EXCESS = 1e-8  # alpha times the mean count, below which a negative binomial is Poisson
GREATEST_ALPHA = 1e8
TWEEDIE_TERMS = 30  # of the density's series, on each side of the largest: ten deviations or more

# Takes a function of each row's y and eta to its weighted sum over the sample.
Total = Callable[[Callable[[Floats, Floats], Floats]], float]


@dataclass(frozen=True)
class Link:
    """A link, and its inverse mu(eta) with two derivatives, in forms that hold at any eta."""

    name: str
    eta: Callable[[Floats], Floats]
    mean: Callable[[Floats], Floats]
    slope: Callable[[Floats], Floats]
    curvature: Callable[[Floats], Floats]


def _logistic(eta: Floats) -> Floats:
    """Return 1 / (1 + exp(-eta)), several times as fast as SciPy's expit."""
    return 1 / (1 + _exp(-eta))


def _times_log_ratio(y: Floats, mean: Floats | float) -> Floats:
    """Return y log(y / mean), which is 0 at y = 0, several times as fast as SciPy's rel_entr."""
    is_zero = y == 0
    return np.asarray(y * np.log((y + is_zero) / (mean + is_zero)))


def _logistic_density(eta: Floats) -> Floats:
    tail = np.exp(-np.abs(eta))
    return np.asarray(tail / (1 + tail) ** 2)


def _normal_density(eta: Floats) -> Floats:
    eta = np.clip(eta, -NORMAL_RANGE, NORMAL_RANGE)
    return np.asarray(np.exp(-(eta**2) / 2) / np.sqrt(2 * np.pi))


def _exp(eta: Floats) -> Floats:
    """Return exp(eta), which is infinite from eta = 710."""
    with np.errstate(over="ignore"):
        return np.asarray(np.exp(eta))


def _extreme_density(eta: Floats) -> Floats:
    eta = np.minimum(eta, EXTREME_RANGE)
    return np.asarray(np.exp(eta - np.exp(eta)))


IDENTITY = Link(
    "identity", eta=np.asarray, mean=np.asarray, slope=np.ones_like, curvature=np.zeros_like
)
LOG = Link(
    "log",
    eta=lambda mean: np.log(np.maximum(mean, NEAR_BOUND)),
    mean=_exp,
    slope=_exp,
    curvature=_exp,
)
LOGIT = Link(
    "logit",
    eta=lambda mean: logit(np.clip(mean, NEAR_BOUND, 1 - NEAR_BOUND)),
    mean=_logistic,
    slope=_logistic_density,
    curvature=lambda eta: -np.tanh(eta / 2) * _logistic_density(eta),  # (1 - 2 mu) mu (1 - mu)
)
PROBIT = Link(
    "probit",
    eta=lambda mean: ndtri(np.clip(mean, NEAR_BOUND, 1 - NEAR_BOUND)),
    mean=ndtr,
    slope=_normal_density,
    curvature=lambda eta: -np.clip(eta, -NORMAL_RANGE, NORMAL_RANGE) * _normal_density(eta),
)


def _chance_of_event(eta: Floats) -> Floats:
    with np.errstate(invalid="ignore"):  # a prediction may be NaN
        return np.asarray(-np.expm1(-_exp(eta)))


CLOGLOG = Link(
    "complementary log-log",
    eta=lambda mean: np.log(-np.log1p(-np.clip(mean, NEAR_BOUND, 1 - NEAR_BOUND))),
    mean=_chance_of_event,
    slope=_extreme_density,
    curvature=lambda eta: -np.expm1(np.minimum(eta, EXTREME_RANGE)) * _extreme_density(eta),
)


@dataclass(frozen=True)
class Family(ABC):
    """A link and a variance function. A subclass is a frozen record of its parameters, if any.

    A fit's family also holds the parameters that were estimated. Those take no part in equality.
    """

    # A row of weight w has the variance scale V(mu) / w.
    scale: float = field(default=1.0, compare=False, kw_only=True)

    name: ClassVar[str]
    title: ClassVar[str]  # as a summary prints it
    link: ClassVar[Link]
    # The least and the greatest response. The mean only tends to these, as eta grows without end.
    bounds: ClassVar[tuple[float, float]] = (-np.inf, np.inf)
    is_positive: ClassVar[bool] = False  # whether a response of zero is impossible
    has_scale: ClassVar[bool] = False  # whether `scale` is estimated, or else is one
    in_statsmodels: ClassVar[str] = ""  # the name of its class there
    has_canonical_link: ClassVar[bool] = False  # so that the observed information is the expected
    ratio: ClassVar[str] = ""  # what exp(coefficient) is, if it has a name
    # Whether fixed effects bias the other estimates when each level has few rows.
    has_incidental_bias: ClassVar[bool] = False

    @abstractmethod
    def variance(self, eta: Floats) -> Floats:
        """Return the variance function, V(mu)."""

    @abstractmethod
    def variance_slope(self, eta: Floats) -> Floats:
        """Return dV / d mu."""

    @abstractmethod
    def unit_deviances(self, y: Floats, eta: Floats) -> Floats:
        """Return twice what each row's log-likelihood would gain if its mean were y."""

    @abstractmethod
    def saturated_llf(self, y: Floats) -> Floats:
        """Return each row's log-likelihood if its mean were y."""

    def weighted_saturated_llf(self, y: Floats, weights: Floats, trials: Floats | None) -> Floats:
        """Return `saturated_llf` under weights, which include any numbers of `trials`."""
        return weights * self.saturated_llf(y)

    @classmethod
    def like(cls, given: Any) -> "Family | None":
        """Return the family with the parameters of one `in_statsmodels`; None if there is none."""
        return cls()

    @property
    def label(self) -> str:
        """Return the title, with any parameters."""
        return self.title

    @property
    def free_parameters(self) -> int:
        """Count the parameters of V(mu) that `fitted` estimates."""
        return 0

    def fitted(self, total: Total) -> "Family":
        """Return the family whose `free_parameters` maximise the likelihood at the rows' eta."""
        return self

    def start(self, y: Floats, mean: float) -> Floats:
        """Return an eta to start from. It lies between each y and their mean, as in statsmodels."""
        return self.link.eta((y + mean) / 2)

    def cancelling_terms(self, y: Floats) -> Floats:
        """Return the size of the terms that cancel in `unit_deviances`, which sets its rounding."""
        return y

    @property
    def is_linear(self) -> bool:
        """Say whether this is least squares."""
        return self == LEAST_SQUARES

    @property
    def is_binomial(self) -> bool:
        """Say whether the response is a yes or no, or a share."""
        return self.bounds == (0.0, 1.0)

    @property
    def takes_exposure(self) -> bool:
        """Say whether the mean can be proportional to an exposure."""
        return self.link is LOG

    def mean(self, eta: Floats) -> Floats:
        """Return mu, the inverse of the link at eta."""
        return np.asarray(self.link.mean(eta))

    def slope(self, eta: Floats) -> Floats:
        """Return d mu / d eta."""
        return np.asarray(self.link.slope(eta))

    def curvature(self, eta: Floats) -> Floats:
        """Return d^2 mu / d eta^2."""
        return np.asarray(self.link.curvature(eta))

    def residual(self, y: Floats, eta: Floats) -> Floats:
        """Return y - mu."""
        return y - self.mean(eta)

    def pearson_residual(self, y: Floats, eta: Floats, weights: Floats | None) -> Floats:
        """Return (y - mu) sqrt(w / V(mu))."""
        resid = self.residual(y, eta) / np.sqrt(np.maximum(self.variance(eta), LEAST_VARIANCE))
        return np.asarray(resid if weights is None else resid * np.sqrt(weights))

    def deviance_residual(self, y: Floats, eta: Floats, weights: Floats | None) -> Floats:
        """Return the root of each row's part of the deviance, with the sign of y - mu."""
        squares = np.maximum(self.unit_deviances(y, eta), 0.0) * (
            1.0 if weights is None else weights
        )
        return np.asarray(np.sign(self.residual(y, eta)) * np.sqrt(squares))

    def deviance(self, y: Floats, eta: Floats, weights: Floats | None) -> float:
        """Return the weighted sum of `unit_deviances`."""
        deviances = self.unit_deviances(y, eta)
        return float(deviances.sum() if weights is None else weights @ deviances)


class Gaussian(Family):
    """Least squares."""

    name = "gaussian"
    title = "Gaussian"
    link = IDENTITY
    in_statsmodels = "Gaussian"
    has_canonical_link = True

    def variance(self, eta: Floats) -> Floats:
        return np.ones_like(eta)

    def variance_slope(self, eta: Floats) -> Floats:
        return np.zeros_like(eta)

    def unit_deviances(self, y: Floats, eta: Floats) -> Floats:
        return (y - eta) ** 2

    def saturated_llf(self, y: Floats) -> Floats:
        return np.full(len(y), -np.log(2 * np.pi) / 2)


def _binomial_at_its_share(share: Floats, trials: Floats | float) -> Floats:
    """Return the log of the binomial probability of a share of successes, if that is the chance."""
    successes = trials * share
    failures = trials - successes
    orders = gammaln(trials + 1) - gammaln(successes + 1) - gammaln(failures + 1)
    return np.asarray(orders + xlogy(successes, share) + xlogy(failures, 1 - share))


class Logit(Family):
    """A yes or no, a share, or the share of successes in some trials."""

    name = "logit"
    title = "logit"
    link = LOGIT
    bounds = (0.0, 1.0)
    in_statsmodels = "Binomial"
    has_canonical_link = True
    ratio = "odds ratio"
    has_incidental_bias = True

    def complement(self, eta: Floats) -> Floats:
        """Return 1 - mu. The link is symmetric, so this keeps its digits where mu is near 1."""
        return self.mean(-eta)

    def variance(self, eta: Floats) -> Floats:
        return self.mean(eta) * self.complement(eta)

    def variance_slope(self, eta: Floats) -> Floats:
        return 1 - 2 * self.mean(eta)

    def residual(self, y: Floats, eta: Floats) -> Floats:
        return np.asarray(y * self.complement(eta) - (1 - y) * self.mean(eta))

    def unit_deviances(self, y: Floats, eta: Floats) -> Floats:
        with np.errstate(all="ignore"):
            of_successes = _times_log_ratio(y, self.mean(eta))
            of_failures = _times_log_ratio(1 - y, self.complement(eta))
            return np.asarray(2 * (of_successes + of_failures))

    def saturated_llf(self, y: Floats) -> Floats:
        return _binomial_at_its_share(y, trials=1.0)

    def weighted_saturated_llf(self, y: Floats, weights: Floats, trials: Floats | None) -> Floats:
        if trials is None:
            return weights * self.saturated_llf(y)
        return weights / trials * _binomial_at_its_share(y, trials)

    def cancelling_terms(self, y: Floats) -> Floats:
        return np.ones_like(y)


class Probit(Logit):
    """The same response, under the normal distribution's link."""

    name = "probit"
    title = "probit"
    link = PROBIT
    has_canonical_link = False
    ratio = ""


class CLogLog(Logit):
    """The same response, as whether an event came at the hazard exp(eta)."""

    name = "cloglog"
    title = "cloglog"
    link = CLOGLOG
    has_canonical_link = False
    ratio = "hazard ratio"

    def complement(self, eta: Floats) -> Floats:
        """Return 1 - mu, with its digits where mu is near 1."""
        return _exp(-_exp(eta))


class Poisson(Family):
    """A count, or any response that is not negative."""

    name = "poisson"
    title = "Poisson"
    link = LOG
    bounds = (0.0, np.inf)
    in_statsmodels = "Poisson"
    has_canonical_link = True
    ratio = "rate ratio"

    def variance(self, eta: Floats) -> Floats:
        return self.mean(eta)

    def variance_slope(self, eta: Floats) -> Floats:
        return np.ones_like(eta)

    def unit_deviances(self, y: Floats, eta: Floats) -> Floats:
        with np.errstate(all="ignore"):
            # With eta for log(mu), it goes on growing where mu underflows.
            gains = _times_log_ratio(y, 1.0) - y * eta - y + self.mean(eta)
            return np.asarray(2 * np.maximum(gains, 0.0))

    def saturated_llf(self, y: Floats) -> Floats:
        return np.asarray(xlogy(y, y) - y - gammaln(y + 1))


def _within_range(deviances: Floats, eta: Floats) -> Floats:
    """Count a deviance as infinite where the variance would overflow. No step ends there."""
    return np.where(eta < LARGEST_ETA, deviances, np.inf)


def _digamma_less_log(x: Floats) -> Floats:
    """Return digamma(x) - log(x). Where the two would cancel, Stirling's series gives it."""
    inverse = 1 / x
    series = -inverse * (1 / 2 + inverse * (1 / 12 - inverse**2 / 120))
    return np.where(x > 100, series, digamma(x) - np.log(x))


def _alpha_score(alpha: float, y: Floats, mean: Floats) -> Floats:
    """Return the derivative in alpha of a negative binomial's log-likelihood.

    With theta = 1 / alpha, u = (y - mu) / (theta + mu) and g(x) = digamma(x) - log(x), it is

        theta^2 [u - log(1 + u) + g(theta) - g(theta + y)].
    """
    theta = np.array(1 / alpha)
    u = np.maximum((y - mean) / (theta + mean), NEAR_BOUND - 1)
    of_digammas = _digamma_less_log(theta) - _digamma_less_log(theta + y)
    return np.asarray(theta**2 * (u - np.log1p(u) + of_digammas))


@dataclass(frozen=True)
class NegativeBinomial(Family):
    """A count with the variance mu + alpha mu^2. At alpha = 0 it is Poisson."""

    given_alpha: float | None = None
    estimated_alpha: float = field(default=1.0, compare=False)

    name = "negbin"
    title = "negative binomial"
    link = LOG
    bounds = (0.0, np.inf)
    in_statsmodels = "NegativeBinomial"
    ratio = "rate ratio"

    @classmethod
    def like(cls, given: Any) -> Family | None:
        return cls(given_alpha=float(given.alpha)) if 0 < given.alpha < np.inf else None

    @property
    def alpha(self) -> float:
        """Return the given alpha, or else the estimate."""
        return self.estimated_alpha if self.given_alpha is None else self.given_alpha

    @property
    def label(self) -> str:
        source = "by maximum likelihood" if self.free_parameters else "as given"
        return f"{self.title} (alpha = {self.alpha:.4g}, {source})"

    @property
    def free_parameters(self) -> int:
        return int(self.given_alpha is None)

    def fitted(self, total: Total) -> Family:
        if not self.free_parameters:
            return self

        @cache
        def score(log_alpha: float) -> float:
            return total(lambda y, eta: _alpha_score(np.exp(log_alpha), y, self.mean(eta)))

        # Stride uphill from the last estimate, ever faster, until the score changes its sign.
        mean_count = total(lambda y, eta: y**2) / total(lambda y, eta: y)
        least, greatest = np.log([LEAST_EXCESS / max(mean_count, 1.0), GREATEST_ALPHA])
        here = float(np.log(self.alpha)) if self.alpha else least
        stride = 0.01 if score(here) > 0 else -0.01
        while score(there := float(np.clip(here + stride, least, greatest))) * stride > 0:
            if there in (least, greatest):
                return replace(self, estimated_alpha=0.0 if there == least else GREATEST_ALPHA)
            here = there
            stride *= 8
        return replace(self, estimated_alpha=float(np.exp(brentq(score, here, there, xtol=1e-10))))

    def start(self, y: Floats, mean: float) -> Floats:
        """Start near each count. From far above a mean, Newton's steps overshoot."""
        return np.asarray(np.log(y + min(mean, 1.0) / 2))

    def variance(self, eta: Floats) -> Floats:
        mean = self.mean(eta)
        return mean * (1 + self.alpha * mean)

    def variance_slope(self, eta: Floats) -> Floats:
        return 1 + 2 * self.alpha * self.mean(eta)

    def unit_deviances(self, y: Floats, eta: Floats) -> Floats:
        alpha = self.alpha
        if not alpha:
            return Poisson().unit_deviances(y, eta)
        with np.errstate(all="ignore"):
            log_ratio = np.log1p(alpha * y) - np.log1p(alpha * self.mean(eta))
            gains = _times_log_ratio(y, 1.0) - y * eta - (y + 1 / alpha) * log_ratio
            return _within_range(2 * np.maximum(gains, 0.0), eta)

    def saturated_llf(self, y: Floats) -> Floats:
        if not self.alpha:
            return Poisson().saturated_llf(y)
        theta = 1 / self.alpha
        orders = -betaln(theta, y + 1) - np.log(theta + y)
        return np.asarray(orders + xlogy(y, y / (theta + y)) - theta * np.log1p(y / theta))


class Gamma(Family):
    """A positive amount, whose standard deviation is proportional to its mean."""

    name = "gamma"
    title = "Gamma"
    link = LOG
    bounds = (0.0, np.inf)
    is_positive = True
    has_scale = True
    in_statsmodels = "Gamma"
    ratio = "ratio of means"

    def start(self, y: Floats, mean: float) -> Floats:
        """Start with least squares on log(y). From far above a mean, Newton's steps overshoot."""
        return np.asarray(np.log(np.maximum(y, NEAR_BOUND * mean)))

    def cancelling_terms(self, y: Floats) -> Floats:
        return np.ones_like(y)

    def variance(self, eta: Floats) -> Floats:
        return _exp(2 * eta)

    def variance_slope(self, eta: Floats) -> Floats:
        return 2 * self.mean(eta)

    def unit_deviances(self, y: Floats, eta: Floats) -> Floats:
        log_ratio = np.log(y) - eta
        with np.errstate(over="ignore"):
            return _within_range(2 * (np.expm1(log_ratio) - log_ratio), eta)

    def saturated_llf(self, y: Floats) -> Floats:
        return self.weighted_saturated_llf(y, np.ones_like(y), None)

    def weighted_saturated_llf(self, y: Floats, weights: Floats, trials: Floats | None) -> Floats:
        shape = weights / self.scale
        return np.asarray(shape * (np.log(shape) - 1) - gammaln(shape) - np.log(y))


def _log_tweedie_series(rate: Floats, shape: float) -> Floats:
    """Return the log of y times the density, at its mean y, of a Poisson sum of Gamma amounts.

    There are j amounts with the Poisson probability at `rate`, and their sum has j times the
    `shape`. In j the terms form a bell around the rate. Where it is wide, every few terms give its
    area as exactly as all of them would.
    """
    deviation = np.sqrt(rate / (1 + shape))
    stride = np.maximum(np.floor(deviation / 1.5), 1.0)
    log_rates = np.log(rate) + shape * np.log(shape * rate)
    log_sum = np.full(len(rate), -np.inf)
    for k in range(-TWEEDIE_TERMS, TWEEDIE_TERMS + 1):
        j = np.maximum(np.round(rate) + k * stride, 0.0)  # at zero the term vanishes
        log_sum = np.logaddexp(log_sum, j * log_rates - gammaln(j + 1) - gammaln(j * shape))
    return np.asarray(log_sum + np.log(stride) - (1 + shape) * rate)


@dataclass(frozen=True)
class Tweedie(Family):
    """An amount that may be zero, with the variance mu^power for a power between 1 and 2."""

    power: float = 1.5

    name = "tweedie"
    title = "Tweedie"
    link = LOG
    bounds = (0.0, np.inf)
    has_scale = True
    in_statsmodels = "Tweedie"
    ratio = "ratio of means"

    @classmethod
    def like(cls, given: Any) -> Family | None:
        has_this_likelihood = 1 < given.var_power < 2 and not given.eql
        return cls(power=float(given.var_power)) if has_this_likelihood else None

    @property
    def label(self) -> str:
        return f"{self.title} (power {self.power:g})"

    def cancelling_terms(self, y: Floats) -> Floats:
        return y ** (2 - self.power) / ((self.power - 1) * (2 - self.power))

    def variance(self, eta: Floats) -> Floats:
        return _exp(self.power * eta)

    def variance_slope(self, eta: Floats) -> Floats:
        return self.power * _exp((self.power - 1) * eta)

    def unit_deviances(self, y: Floats, eta: Floats) -> Floats:
        p = self.power
        with np.errstate(all="ignore"):
            too_low = np.where(y > 0, y * _exp((1 - p) * eta) / (p - 1), 0.0)
            too_high = _exp((2 - p) * eta) / (2 - p)
            gains = too_low + too_high - self.cancelling_terms(y)
            return _within_range(2 * np.maximum(gains, 0.0), eta)

    def saturated_llf(self, y: Floats) -> Floats:
        return self.weighted_saturated_llf(y, np.ones_like(y), None)

    def weighted_saturated_llf(self, y: Floats, weights: Floats, trials: Floats | None) -> Floats:
        p = self.power
        positive = y > 0
        rate = weights[positive] * y[positive] ** (2 - p) / ((2 - p) * self.scale)
        llf = np.zeros(len(y))  # a mean of zero gives zero for certain
        llf[positive] = _log_tweedie_series(rate, shape=(2 - p) / (p - 1)) - np.log(y[positive])
        return llf


LEAST_SQUARES = Gaussian()
FAMILIES = {
    family.name: family
    for family in (
        LEAST_SQUARES,
        Logit(),
        Probit(),
        CLogLog(),
        Poisson(),
        NegativeBinomial(),
        Gamma(),
        Tweedie(),
    )
}
