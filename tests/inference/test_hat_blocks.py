"""Each way to (I - H)^-1 u, against the inverse itself."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from plvc.inference import hat_blocks


def blocks_with(largest_trace, size, rank, seed=0):
    rng = np.random.default_rng(seed)
    factors = rng.normal(size=(5, size, rank)) * rng.uniform(size=(5, 1, 1))
    factors *= np.sqrt(largest_trace / np.sum(factors**2, axis=(1, 2)).max())
    return factors, rng.normal(size=(5, size, 1))


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    largest_trace=st.sampled_from([0.0, 1e-6, 1e-3, 0.099, 0.101, 0.9]),
    size=st.integers(1, 20),
    rank=st.integers(1, 20),
    seed=st.integers(0, 1000),
    scale=st.sampled_from([0.0, 1e-30, 1.0, 1e30]),
)
def test_every_way_gives_the_inverse(largest_trace, size, rank, seed, scale):
    factors, resid = blocks_with(largest_trace, size, rank, seed)
    resid *= scale
    expected = np.linalg.inv(np.eye(size) - factors @ factors.swapaxes(1, 2)) @ resid
    error = np.linalg.norm(hat_blocks.solve_blocks(factors, resid) - expected)
    assert error <= 2e-9 * np.linalg.norm(expected)


def test_the_series_is_within_its_tolerance_where_it_is_slowest(monkeypatch):
    """With one column, H's eigenvalue is its whole trace; and u lies along that column."""
    monkeypatch.setattr(np.linalg, "solve", lambda *_: pytest.fail("the series was not taken"))
    factors, _ = blocks_with(0.099, size=10, rank=1)
    expected = factors / (1 - np.sum(factors**2, axis=(1, 2), keepdims=True))
    error = np.linalg.norm(hat_blocks.solve_blocks(factors, factors) - expected)
    assert error < hat_blocks.SERIES_TOLERANCE * np.linalg.norm(factors)
