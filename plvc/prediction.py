"""Predictions with intervals, in statsmodels' form."""

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.regression.linear_model import PredictionResults

from plvc._typing import Floats
from plvc.exceptions import check_alpha
from plvc.inference.bands import pointwise_critical


class Prediction(PredictionResults):  # type: ignore[misc]
    """statsmodels' `PredictionResults`, with intervals that allow for smoothing bias."""

    def __init__(self, table: pd.DataFrame, var_resid: Any, df: float | None):
        mean, self._centre, std_err = table.to_numpy().T
        dist = "norm" if df is None else "t"
        super().__init__(mean, std_err**2, var_resid, df=df, dist=dist, row_labels=table.index)

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Floats:
        """Return intervals for the mean or, with `obs`, for a new observation."""
        half = pointwise_critical(check_alpha(alpha), self.df) * (
            self.se_obs if obs else self.se_mean
        )
        return np.column_stack([self._centre - half, self._centre + half])
