"""Penalty weights by restricted maximum likelihood (REML), from the R factor alone.

The coefficients b minimise D = |y - X b|^2 + b' S b, where S = L' diag(lambda) L. L is the
penalty's root, and lambda has a weight for each row of L. Rows share a few free log weights rho:
log lambda = membership @ rho. With the error variance profiled out, rho minimises

    V = (df log D + log |X'X + S| - log |S|) / 2 + |rho - mean|^2 / (2 deviation^2).

|S| is the product of S's positive eigenvalues, and df is n less the number of its zero ones. The
last term is a normal prior on rho.
"""

import weakref
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize

from plvc._typing import Floats
from plvc.design.lstsq import merge_into, triangle

ZERO_SINGULAR_VALUE = 1e-10  # of L, whose rows have lengths of order one or more
FIRST_RADIUS = 4.0  # of the trust region, in log weights
# The search compares values of V, whose rounding hides what is left to gain near the minimum. So it
# ends at this gradient, and a Newton step, which about squares the error, does the rest.
LAST_GRADIENT = 1e-4


@dataclass(frozen=True)
class RemlPenalty:
    """The penalty sum_j lambda_j (root[j] @ b)^2, with log lambda = membership @ rho."""

    root: Floats  # L, which is J x K, with J at most K
    membership: Floats  # J x len(rho): marks the log weight, if any, that each row of L takes
    prior_mean: float  # of each log weight
    prior_deviation: float

    @cached_property
    def left_null_space(self) -> Floats:
        """Return N, with orthonormal columns and N'L = 0. Usually it has no columns.

        It has one if two knots differ by rounding alone, as 0.3 and 0.1 + 0.2 do: the bends at
        both then measure the same jump.
        """
        left, singular_values, _ = np.linalg.svd(self.root, full_matrices=False)
        return np.asarray(left[:, singular_values < ZERO_SINGULAR_VALUE])

    def root_weights(self, rho: Floats) -> Floats:
        """Return the roots of lambda, as a column."""
        return np.asarray(np.exp(self.membership @ rho / 2)[:, None])


def reml_criterion(
    upper: Floats, nobs: float, penalty: RemlPenalty, rho: Floats
) -> tuple[float, Floats, Floats]:
    """Return V, up to a constant, with its gradient and Hessian. `upper` is the R of [X, y].

    Let W = diag(lambda)^(1/2) L, so that S = W'W. With

        H = W (X'X + S)^-1 W',    P = the projection on W's columns,    r = W b / D^(1/2),

    the derivatives of V, less its prior, in the log lambda_j are

        g_j = (df r_j^2 + H_jj - P_jj) / 2,
        h_jk = [j = k] g_j - df r_j r_k H_jk - df r_j^2 r_k^2 / 2 - (H_jk^2 - P_jk^2) / 2.
    """
    rows, columns = penalty.root.shape
    rank = rows - penalty.left_null_space.shape[1]
    df = max(nobs - (columns - rank), 1.0)

    # 1. Append [W, 0] to R. The new diagonal has the roots of |X'X + S| and, last, of D.
    root_weights = penalty.root_weights(rho)
    appended = np.column_stack([root_weights * penalty.root, np.zeros(rows)])
    r_factor = merge_into(upper, appended)
    log_diagonal = np.log(np.abs(np.diag(r_factor)))
    value = df * log_diagonal[-1] + log_diagonal[:-1].sum()

    # 2. The terms in H and r.
    whitened = appended[:, :-1] @ lapack.dtrtri(r_factor[:-1, :-1])[0]
    hat = whitened @ whitened.T
    roughness = whitened @ r_factor[:-1, -1] / abs(r_factor[-1, -1])
    squares = df * roughness**2
    gradient = (squares + np.diag(hat)) / 2
    hessian = -hat * (df * np.outer(roughness, roughness) + hat / 2)
    hessian -= np.outer(squares, squares) / (2 * df)

    # 3. The terms in |S| and P. With diag(lambda)^(-1/2) N = Q T, the columns of Q span what those
    # of W do not. So P = I - Q Q', and |S| is proportional to |T|^2 times the product of lambda.
    complement, small = np.linalg.qr(penalty.left_null_space / root_weights)
    projection = np.eye(rows) - complement @ complement.T
    value -= np.log(root_weights).sum() + np.log(np.abs(np.diag(small))).sum()
    gradient -= np.diag(projection) / 2
    hessian += projection**2 / 2
    hessian[np.diag_indices(rows)] += gradient

    # 4. Go from log lambda to rho by the chain rule, and add the prior.
    membership = penalty.membership
    distance = rho - penalty.prior_mean
    precision = penalty.prior_deviation**-2
    return (
        float(value + precision * distance @ distance / 2),
        membership.T @ gradient + precision * distance,
        membership.T @ hessian @ membership + precision * np.eye(len(rho)),
    )


def choose_weights(r_factor: Floats, nobs: float, penalty: RemlPenalty, start: Floats) -> Floats:
    """Return the rho that minimises V. The rows of `r_factor` stand in for those of [X, y]."""
    upper = triangle(r_factor.copy())

    @lru_cache(maxsize=2)  # SciPy asks for the three parts in separate calls
    def criterion(*rho: float) -> tuple[float, Floats, Floats]:
        return reml_criterion(upper, nobs, penalty, np.array(rho))

    parts = weakref.proxy(criterion)  # or SciPy's reference cycles would keep `upper` in memory
    rho = minimize(
        lambda rho: parts(*rho)[0],
        start,
        jac=lambda rho: parts(*rho)[1],
        hess=lambda rho: parts(*rho)[2],
        method="trust-ncg",  # since V need not be convex
        options={"gtol": LAST_GRADIENT, "initial_trust_radius": FIRST_RADIUS},
    ).x
    _, gradient, hessian = criterion(*rho)
    return np.asarray(rho - np.linalg.solve(hessian, gradient))
