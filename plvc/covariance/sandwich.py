"""The sandwich, bread @ meat @ bread', held as a root so that a contrast's error is one product."""

from dataclasses import dataclass, replace

import numpy as np

from plvc._typing import Floats, Ints
from plvc.covariance.influence import EstimatingFunctions, Influence
from plvc.covariance.jackknife import jackknife_meat
from plvc.covariance.meat import Meat, by_cluster, sum_over_clusters
from plvc.covariance.scores import regressors_times
from plvc.covariance.types import Clustered, CovType, meat_of
from plvc.design.basis import DesignLayout
from plvc.design.blocks import dense_step
from plvc.design.estimability import NullSpace
from plvc.design.problem import Problem
from plvc.design.rows import Rows
from plvc.design.symmetric import eigh, is_positive_definite, square_root
from plvc.exceptions import warn
from plvc.tuning import SUPPORTED

NEGATIVE_ROUNDING = 1e-10  # a meat's negative eigenvalues within this share of the largest are zero
NO_VARIANCE = 1e-13  # an eigenvalue of a meat may be zero if it is this small beside the meat
ROUNDING = 1e-10  # residuals show at least this share of a variance that is all the prior's
REPAIRED = (
    "The covariance that you named gave a negative variance. It was repaired by setting its "
    "negative eigenvalues to zero. The default, with `cluster`, and Bartlett's kernel give none."
)


@dataclass(frozen=True)
class Covariance:
    """Coefficients with the covariance cov_root @ diag(signs) @ cov_root'.

    A sign is -1 only where the meat has a negative eigenvalue, as a two-way one can.

    A row or cluster that is fitted exactly has no residual to show its variance. `omitted`
    is the root of what the covariance lacks for that reason, at the usual variance.
    """

    layout: DesignLayout
    coef: Floats
    cov_root: Floats
    signs: Floats
    null: NullSpace
    omitted: Floats | None = None
    from_prior: Floats | None = None  # the root of the part that allows for a penalty's bias
    unshrunk: "Covariance | None" = None  # of the fit on which Wald tests rest, if that is at hand

    def spread(self, contrasts: Floats) -> tuple[Floats, Floats]:
        """Return the root and signs of some contrasts, with no negative variance."""
        cov_root = contrasts @ self.cov_root
        if (self.signs < 0).any() and (cov_root**2 @ self.signs < 0).any():
            warn(REPAIRED)
            return cov_root, np.maximum(self.signs, 0.0)
        return cov_root, self.signs

    def prior_share(self, contrasts: Floats) -> Floats:
        """Return the share of each contrast's variance that comes from a penalty's prior."""
        if self.from_prior is None:
            return np.zeros(contrasts.shape[0])
        total = np.sum((contrasts @ self.cov_root) ** 2, axis=1) + 1e-300
        return np.asarray(np.sum((contrasts @ self.from_prior) ** 2, axis=1) / total)

    def support(self, contrasts: Floats) -> Floats:
        """Return the share of each contrast's variance for which residuals give evidence."""
        if self.omitted is None:
            return np.ones(contrasts.shape[0])
        variance = np.abs((contrasts @ self.cov_root) ** 2 @ self.signs)
        seen = variance * np.maximum(1 - self.prior_share(contrasts), ROUNDING) + 1e-300
        unseen = np.sum((contrasts @ self.omitted) ** 2, axis=1)
        return np.asarray(seen / (seen + unseen))


def _exact_directions(
    problem: Problem, influence: Influence, cov_type: CovType, meat: Meat
) -> Floats | None:
    """Return, as columns, the directions of the scores in which a row or cluster is fitted exactly.

    Its residuals there are zero by construction, so the meat has no variance in such a direction.
    """
    size = len(meat.matrix)
    gram = influence.hat.gram
    if meat.exact is not None:
        directions = meat.exact
    elif gram is None or not size:
        return None
    elif cov_type.sums_by_group and min(meat.groups) <= size + 1:
        # So few clusters make the meat singular in any case. Look at each of them.
        meats = [jackknife_meat(problem.source, influence, (way,)) for way in range(cov_type.ways)]
        directions = np.hstack([meat.exact for meat in meats if meat.exact is not None])
    else:
        # A penalised direction has a variance from the prior, which I - gram stands for.
        scale = float(np.abs(meat.matrix).max())
        with_prior = meat.matrix + scale * (np.eye(size) - gram)
        if is_positive_definite(with_prior, least=NO_VARIANCE * scale):
            return None
        values, vectors = eigh(with_prior)
        directions = vectors[:, np.abs(values) < NO_VARIANCE * scale]
    return directions if directions.size else None


def complete_meat(problem: Problem, influence: Influence, cov_type: CovType) -> Meat:
    """Return the meat, with the directions in which it lacks variance."""
    meat = meat_of(problem, influence, cov_type)
    return replace(meat, exact=_exact_directions(problem, influence, cov_type, meat))


def _signed_root(meat: Floats, rounding: float) -> tuple[Floats, Floats]:
    """Return L and signs with meat = L diag(signs) L', less any eigenvalues that are `rounding`."""
    if is_positive_definite(meat, least=max(rounding, NO_VARIANCE) * float(np.trace(meat))):
        return np.asarray(np.linalg.cholesky(meat), dtype=float), np.ones(len(meat))
    values, vectors = eigh(meat)
    real = np.abs(values) > rounding * np.abs(values).max(initial=0.0)
    if values.min(initial=0) > -NEGATIVE_ROUNDING * values.max(initial=0):
        real &= values > 0
    return vectors[:, real] * np.sqrt(np.abs(values[real])), np.sign(values[real])


def sandwich(influence: Influence, meat: Meat, repair: bool = True) -> Covariance:
    """Factor bread @ meat @ bread'. With `repair`, a negative variance is mended, with a warning.

    Under HC0 its block for gamma is Sigma-hat / n = Phi-hat^-1 Omega-hat Phi-hat^-1 / n of
    Ahmad, Leelahanon and Li (2005), Theorem 2.1.
    """
    matrix = meat.matrix
    exact = meat.exact
    from_prior = None
    if influence.correction.bias is not None:
        bias = influence.variance * influence.correction.bias
        matrix = matrix + bias
        from_prior = influence.bread @ square_root(bias).T

    meat_root, signs = _signed_root(matrix, influence.rounding)
    cov_root = influence.bread @ meat_root

    if repair and (cov_root**2 @ signs < 0).any():
        warn(REPAIRED)
        cov_root = cov_root[:, signs > 0]
        signs = signs[signs > 0]

    unshrunk = influence.correction.unshrunk  # which has the same scores, and so the same meat
    return Covariance(
        layout=influence.layout,
        coef=influence.coef,
        cov_root=cov_root,
        signs=signs,
        null=influence.null,
        omitted=None if exact is None else np.sqrt(influence.variance) * influence.bread @ exact,
        from_prior=from_prior,
        unshrunk=sandwich(unshrunk, meat, repair=False) if unshrunk else None,
    )


def concentration(
    problem: Problem, functions: EstimatingFunctions, root: Floats, ways: int
) -> Floats:
    """Return sum_g p_g^2 for some estimates sum_i a_i y_i, whose a_i are x_i' `root`.

    With sum_i a_i^2 = 1, group g has the share p_g = sum_{i in g} a_i^2 of the variance. The
    inverse of the result is the effective number of groups. Of two ways, the smaller counts.
    """

    def shares(rows: Rows) -> Floats:
        weights, _ = regressors_times(functions, rows, root)
        return by_cluster(weights**2, rows)

    width = root.shape[1]
    step = dense_step(max(root.shape))
    by_way = [sum_over_clusters(problem.source, (way,), shares, width, step) for way in range(ways)]
    return np.asarray(np.max([np.diag(meat.matrix) for meat in by_way], axis=0))


def _reported_columns(influence: Influence) -> Ints:
    """List the coefficients that are read one by one: constants, and levels of a category."""
    columns: list[int] = []
    for part, place in zip(influence.layout.parts, influence.layout.slices, strict=True):
        if all(basis.is_categorical for basis in part.bases):
            columns += range(place.start, place.stop)
    return np.array([k for k in columns if influence.bread[k].any()], dtype=int)


def concentrated_columns(
    problem: Problem, influence: Influence, cov_type: CovType, covariance: Covariance
) -> Ints:
    """List the coefficients for whose variance the groups' residuals show less than SUPPORTED.

    Fitting pulls a group's residuals towards zero by its share p_g. So were errors independent and
    alike, the clustered variance would average at most 1 - sum_g p_g^2 of the truth. That happens
    to a policy that one state has, and under Driscoll and Kraay to an event in one period.
    """
    columns = _reported_columns(influence)
    if influence.hat.gram is None or influence.correction.leave_out != "nothing":
        return columns[:0]  # leaving each group out undoes its pull
    bread = influence.bread[columns]
    squared_weights = np.sum(bread @ influence.hat.gram * bread, axis=1)

    # Looking takes a pass over the rows. Pass over the errors that are known to lack support, and
    # with clusters, which may be very many, those that are not below half the plain error.
    suspect = covariance.support(np.eye(influence.layout.size)[columns]) >= SUPPORTED
    if isinstance(cov_type, Clustered):
        robust = covariance.cov_root[columns] ** 2 @ covariance.signs
        suspect &= robust < influence.variance * squared_weights / 4
    if not suspect.any():
        return columns[:0]

    to_weights = influence.hat.root @ bread[suspect].T
    unit_weights = to_weights / np.sqrt(squared_weights[suspect])
    shown = 1 - concentration(problem, influence.scores, unit_weights, cov_type.ways)
    return np.asarray(columns[suspect][shown < SUPPORTED])
