"""Solve (I - H) e = u for each of a stack of clusters, where H = F F' is its block of a hat matrix.

For G clusters of m rows, F is G x m x r, and u and e are G x m x 1. There are three ways to the
same e, and the cheapest is taken:

- a series in H, which costs m r a term, if every H is small;
- a system of m equations, if m is at most r;
- otherwise one of r equations.
"""

import numpy as np

from plvc._typing import Floats

RIDGE = 1e-10  # keeps I - H invertible where a cluster alone determines a coefficient
SERIES_TOLERANCE = 1e-10  # as a share of the length of u: no more than the ridge moves e by

# These set only the speed.
MIN_SERIES_ROWS = 8  # with fewer, forming H costs less than a few terms
MAX_SERIES_TRACE = 0.1  # each term then gains a digit or more


def correction(factors: Floats, resid: Floats) -> Floats:
    """Return c = (I - F'F)^-1 F'u. By Woodbury's identity, e is u + F c."""
    transposed = factors.swapaxes(-1, -2)
    inner = (1 + RIDGE) * np.eye(factors.shape[-1]) - transposed @ factors
    return np.linalg.solve(inner, transposed @ resid)


def _traces(factors: Floats) -> Floats:
    """Return each trace(H), the sum of the squares of F, as G x 1 x 1."""
    flat = factors.reshape(len(factors), 1, -1)
    return np.asarray(flat @ flat.swapaxes(-1, -2))


def _by_series(factors: Floats, resid: Floats, traces: Floats) -> Floats:
    """Return e = u + H u + H^2 u + ..., Neumann's series, without forming H.

    No eigenvalue of H exceeds its trace t. So a term is at most t times as long as the one before,
    and all that follow a term add up to at most t / (1 - t) times its length.
    """
    allowed = SERIES_TOLERANCE * np.linalg.norm(resid)
    rest_over_term = traces / (1 - traces)
    total = resid.copy()
    term = resid
    while np.linalg.norm(rest_over_term * term) > allowed:
        term = factors @ (factors.swapaxes(-1, -2) @ term)
        total += term
    return total


def solve_blocks(factors: Floats, resid: Floats) -> Floats:
    """Return e = (I - F F')^-1 u."""
    _, size, rank = factors.shape
    if size >= MIN_SERIES_ROWS:
        traces = _traces(factors)
        if traces.max() < MAX_SERIES_TRACE:
            return _by_series(factors, resid, traces)
    if size > rank:
        return np.asarray(resid + factors @ correction(factors, resid))
    return np.linalg.solve((1 + RIDGE) * np.eye(size) - factors @ factors.swapaxes(-1, -2), resid)
