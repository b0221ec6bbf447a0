"""The families of responses: how the mean depends on the predictor eta = w'gamma + x'beta(z).

The links and the variance functions are statsmodels'. A further family is one entry in `FAMILIES`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import rel_entr
from statsmodels.genmod import families
from statsmodels.genmod.families import links

from plvc._typing import Floats
from plvc.exceptions import PLVCError, suggest

LARGEST_ETA = 230.0  # beyond it statsmodels' derivatives overflow, and the mean is at its bound


@dataclass(frozen=True)
class Family:
    """A link and a variance function, and what plvc must know of the responses that they suit."""

    name: str
    title: str  # as a summary prints it
    glm: Any  # statsmodels' family, with its link
    # The least and the greatest response. The mean only tends to these, as eta grows without end.
    bounds: tuple[float, float] = (-np.inf, np.inf)
    is_linear: bool = False  # whether the mean is eta itself
    ratio: str = ""  # what exp(coefficient) is, if it has a name
    # Whether absorbed effects bias the other estimates when each level has few rows.
    has_incidental_bias: bool = False
    # For a binomial response: 1 - mu as a function of eta, in a form that keeps its digits where mu
    # is near 1. Without one, mu is subtracted from 1.
    complement: Callable[[Floats], Floats] | None = None

    @property
    def is_binomial(self) -> bool:
        """Say whether the response is a yes or no, or a share."""
        return self.bounds == (0.0, 1.0)

    @property
    def has_canonical_link(self) -> bool:
        """Say whether the observed information is the expected: so for each default link."""
        return type(self.glm.link) is type(type(self.glm)().link)

    @property
    def takes_exposure(self) -> bool:
        """Say whether the mean can be proportional to an exposure, as it is under a log link."""
        return type(self.glm.link) is links.Log

    def mean(self, eta: Floats) -> Floats:
        """Return mu, the inverse of the link at eta."""
        with np.errstate(over="ignore"):
            return np.asarray(self.glm.link.inverse(eta))

    def slope(self, eta: Floats) -> Floats:
        """Return d mu / d eta."""
        return self._derivative(self.glm.link.inverse_deriv, eta)

    def curvature(self, eta: Floats) -> Floats:
        """Return d^2 mu / d eta^2."""
        return self._derivative(self.glm.link.inverse_deriv2, eta)

    def _derivative(self, function: Callable[[Floats], Any], eta: Floats) -> Floats:
        if not self.is_linear:
            eta = np.clip(eta, -LARGEST_ETA, LARGEST_ETA)
        with np.errstate(all="ignore"):
            return np.broadcast_to(function(eta), np.shape(eta)).astype(float, copy=False)

    def link(self, mean: Floats) -> Floats:
        """Return the eta that gives a mean."""
        return np.asarray(self.glm.link(mean))

    def _complement(self, eta: Floats) -> Floats:
        """Return 1 - mu for a binomial response."""
        if self.complement is None:
            return 1 - self.mean(eta)
        with np.errstate(over="ignore"):
            return np.asarray(self.complement(eta))

    def variance(self, eta: Floats) -> Floats:
        """Return the variance function, V(mu)."""
        if self.is_binomial:
            return self.mean(eta) * self._complement(eta)
        return np.asarray(self.glm.variance(self.mean(eta)))

    def residual(self, y: Floats, eta: Floats) -> Floats:
        """Return y - mu."""
        if self.is_binomial:
            return np.asarray(y * self._complement(eta) - (1 - y) * self.mean(eta))
        return y - self.mean(eta)

    def unit_deviances(self, y: Floats, eta: Floats) -> Floats:
        """Return twice what each row's log-likelihood would gain if its mean were y."""
        with np.errstate(all="ignore"):
            if self.is_binomial:
                # statsmodels' formula stops growing near the bounds, and so would accept any step.
                gains = rel_entr(y, self.mean(eta)) + rel_entr(1 - y, self._complement(eta))
                return np.asarray(2 * gains)
            return np.asarray(self.glm.resid_dev(y, np.maximum(self.mean(eta), 1e-300)) ** 2)

    def deviance(self, y: Floats, eta: Floats, weights: Floats | None) -> float:
        """Return the weighted sum of `unit_deviances`."""
        deviances = self.unit_deviances(y, eta)
        return float(deviances.sum() if weights is None else weights @ deviances)


LEAST_SQUARES = Family(name="gaussian", title="Gaussian", glm=families.Gaussian(), is_linear=True)

FAMILIES = {
    family.name: family
    for family in (
        LEAST_SQUARES,
        Family(
            name="logit",
            title="logit",
            glm=families.Binomial(links.Logit()),
            bounds=(0.0, 1.0),
            ratio="odds ratio",
            has_incidental_bias=True,
            complement=lambda eta: links.Logit().inverse(-eta),
        ),
        Family(
            name="probit",
            title="probit",
            glm=families.Binomial(links.Probit()),
            bounds=(0.0, 1.0),
            has_incidental_bias=True,
            complement=lambda eta: links.Probit().inverse(-eta),
        ),
        Family(
            name="poisson",
            title="Poisson",
            glm=families.Poisson(links.Log()),
            bounds=(0.0, np.inf),
            ratio="rate ratio",
        ),
    )
}


def _is_same_model(given: Any, known: Any) -> bool:
    """Compare two of statsmodels' families. Its links inherit from others that they differ from."""
    given_link = type(given.link).__name__.lower()  # the older spellings are in lower case
    return type(given) is type(known) and given_link == type(known.link).__name__.lower()


def read_family(family: Any) -> Family:
    """Return the family that a name, or one of statsmodels' families, stands for."""
    if family is None:
        return LEAST_SQUARES
    names = [name for name in FAMILIES if name != LEAST_SQUARES.name]
    if isinstance(family, str):
        if family.lower() in FAMILIES:
            return FAMILIES[family.lower()]
        advice = "Name the link: 'logit' or 'probit'." if family.lower() == "binomial" else None
        raise PLVCError(f"family cannot be {family!r}. {advice or suggest(family, names)}")
    if isinstance(family, families.Family):
        for known in FAMILIES.values():
            if _is_same_model(family, known.glm):
                return known
        shown = f"{type(family).__name__} with the {type(family.link).__name__} link"
    else:
        shown = repr(family)
    raise PLVCError(
        f"family cannot be {shown}. {suggest('', names)} statsmodels' Binomial() and Poisson() "
        "work too, with those links. Poisson needs only the mean to be right, so it also serves "
        "for overdispersed counts and for any other response that is not negative."
    )
