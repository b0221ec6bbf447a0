"""Spot a choice of smoothness that lets gamma stand in for a curve.

If w follows x times a rough function of z, a criterion can prefer curves that are
too smooth: w then predicts y as well as they would, with the wrong coefficient.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from plvc._typing import Floats, Mask
from plvc.tuning import CONFOUNDING_CHANCE, CONFOUNDING_LEAST, CONFOUNDING_SHARE, CONFOUNDING_SHIFT

CONFOUNDED = "leaves gamma confounded"


@dataclass(frozen=True)
class GammaFit:
    """A fit's gamma, the diagonal of its inverse cross-product, and its size."""

    gamma: Floats
    inverse: Floats
    ssr: float
    df_resid: float
    rows: int


@dataclass(frozen=True)
class ConfoundingCheck:
    """Judges candidates against some fits of rising richness.

    It is `rough` if w is so rough in z that even a moderate fit is misled. A candidate
    must then explain w about as well as the richest does. Up to `cluster_size`
    dependent rows may be worth only one.
    """

    references: Sequence[GammaFit]
    moderate: GammaFit
    cluster_size: float

    def _explains(self, own: GammaFit, rich: GammaFit, rough: bool = False) -> Mask:
        """Mark the w of which `rich` explains clearly more than chance would."""
        extra = own.df_resid - rich.df_resid
        free = rich.rows / self.cluster_size - (rich.rows - rich.df_resid)
        if extra <= 0 or free <= 0:
            return np.zeros(len(own.gamma), dtype=bool)
        chance = CONFOUNDING_CHANCE * extra
        bar = chance / 2 if rough else max(chance, CONFOUNDING_LEAST, CONFOUNDING_SHARE * free)
        return np.asarray(rich.inverse / own.inverse - 1 > bar / free)

    def _misled(self, own: GammaFit) -> bool:
        """Say whether some richer fit both explains more of a w, and moves its gamma."""
        for rich in self.references:
            variance = self.cluster_size * rich.inverse * rich.ssr / rich.df_resid
            moved = (own.gamma - rich.gamma) ** 2 > CONFOUNDING_SHIFT**2 * variance
            if (moved & self._explains(own, rich)).any():
                return True
        return False

    @cached_property
    def rough(self) -> bool:
        return self._misled(self.moderate)

    def bars(self, own: GammaFit) -> bool:
        richest = min(self.references, key=lambda one: one.df_resid)
        behind = self.rough and self._explains(own, richest, rough=True).any()
        return bool(behind) or self._misled(own)
