"""Spot a choice of smoothness that lets gamma stand in for a curve.

If w follows x times a rough function of z, a criterion can prefer curves that are
too smooth: w then predicts y as well as they would, with the wrong coefficient.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from plvc._typing import Floats, Mask

CONFOUNDED = "leaves gamma confounded"
SHARE = 0.02  # of a regressor's variation, which only the richer fit explains
CHANCE = 4.0  # times the share that its extra df would explain by chance
LEAST = 20.0  # times the share of one df, as many pairs of fits are compared
SHIFT = 0.5  # of gamma between the two fits, in standard errors


@dataclass(frozen=True)
class Constants:
    """A fit's gamma, the diagonal of its inverse cross-product, and its size."""

    gamma: Floats
    inverse: Floats
    ssr: float
    df_resid: float
    rows: int


@dataclass(frozen=True)
class Guard:
    """Judges candidates against some fits of rising richness.

    It is `wary` if w is so rough in z that even a moderate fit is misled. A candidate
    must then explain w about as well as the richest does. Up to `bunch` dependent
    rows may be worth only one.
    """

    references: Sequence[Constants]
    moderate: Constants
    bunch: float

    def _explains(self, own: Constants, rich: Constants, wary: bool = False) -> Mask:
        """Mark the w of which `rich` explains clearly more than chance would."""
        extra = own.df_resid - rich.df_resid
        free = rich.rows / self.bunch - (rich.rows - rich.df_resid)
        if extra <= 0 or free <= 0:
            return np.zeros(len(own.gamma), dtype=bool)
        bar = CHANCE / 2 * extra / free if wary else max(CHANCE * extra, LEAST, SHARE * free) / free
        return np.asarray(rich.inverse / own.inverse - 1 > bar)

    def _misled(self, own: Constants) -> bool:
        """Say whether some richer fit both explains more of a w, and moves its gamma."""
        for rich in self.references:
            variance = self.bunch * rich.inverse * rich.ssr / rich.df_resid
            moved = (own.gamma - rich.gamma) ** 2 > SHIFT**2 * variance
            if (moved & self._explains(own, rich)).any():
                return True
        return False

    @cached_property
    def wary(self) -> bool:
        return self._misled(self.moderate)

    def bars(self, own: Constants) -> bool:
        richest = min(self.references, key=lambda one: one.df_resid)
        behind = self.wary and self._explains(own, richest, wary=True).any()
        return bool(behind) or self._misled(own)
