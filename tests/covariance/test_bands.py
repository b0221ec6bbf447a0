"""Critical values."""

import numpy as np
import pytest
from common import close
from scipy import special

from plvc.covariance.bands import pointwise_critical


@pytest.mark.parametrize("alpha", [0.5, 0.05, 1e-4])
@pytest.mark.parametrize("count", [3, 1000], ids=["searched", "interpolated"])
def test_many_degrees_of_freedom_give_the_quantile_of_t(alpha, count):
    df = np.resize([2001.0, 1e4, 1e6], count)
    close(special.stdtr(df, -pointwise_critical(alpha, df)) * 2 / alpha, np.ones(count), 1e-9)


@pytest.mark.parametrize("alpha", [0.5, 0.05, 1e-4])
@pytest.mark.parametrize("least", [0.3, 1, 4, 2001])
def test_a_wide_range_of_degrees_of_freedom_gives_scipys_quantiles(alpha, least):
    df = np.geomspace(least, 1e6, 1000)
    close(pointwise_critical(alpha, df) / -special.stdtrit(df, alpha / 2), np.ones(1000), 1e-8)
