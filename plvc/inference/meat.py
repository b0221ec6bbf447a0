"""The meat of the sandwich: sums of products of scores, by row, cluster or lag."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from plvc._typing import Floats, Ints
from plvc.contract import Dependence, Influence, Scores
from plvc.design.blocks import chunk_size, dense_step
from plvc.design.source import Rows, Source, gather_clusters, only, run_starts, scan, serial_blas

FULL_LEVERAGE = 1 - 1e-8


def inflation(leverage: Floats) -> Floats:
    """Return 1 / (1 - h), and 0 for a row that its own column fits exactly."""
    with np.errstate(divide="ignore"):
        return np.where(leverage < FULL_LEVERAGE, 1 / (1 - leverage), 0.0)


def _leverage(influence: Influence, block: Scores, white: Floats | None = None) -> Floats:
    if block.leverage is not None:
        return block.leverage
    white = influence.whiten(block.columns, block.regressors)[0] if white is None else white
    return np.asarray(np.einsum("ij,ij->i", white, white))


def resid_and_leverage(influence: Influence, rows: Rows) -> tuple[Floats, Floats]:
    """Return the weighted residuals and the diagonal of the hat matrix."""
    resid, leverage = np.empty((2, len(rows)))
    for block in influence.scores(rows, False):
        resid[block.which], leverage[block.which] = block.resid, _leverage(influence, block)
    return resid, leverage


def exact_rows(source: Source[Rows], influence: Influence) -> list[int]:
    """Return the positions of the rows of leverage 1."""
    return scan(
        source,
        lambda rows: list(rows.positions[resid_and_leverage(influence, rows)[1] >= FULL_LEVERAGE]),
    )


def _scores(influence: Influence, block: Scores, power: int) -> tuple[Floats, Floats | None, bool]:
    """Return s u / (1 - h)^(power / 2), the rotation to full width, and whether an h is 1."""
    white, rotation = influence.whiten(block.columns, block.regressors)
    resid, exact = block.resid, False
    if power:
        factor = inflation(_leverage(influence, block, white))
        resid, exact = resid * factor ** (power / 2), not factor.all()
    white *= resid[:, None]
    return white, rotation, exact


def omega(source: Source[Rows], influence: Influence, power: int = 0) -> tuple[Floats, int]:
    """Sum s s' u^2 / (1 - h)^power over rows, and count the blocks in which an h is 1.

    At power 0 this is n times Omega-hat of Ahmad, Leelahanon and Li (2005), Theorem 2.1.
    """
    rank = influence.bread.shape[1]

    def total(rows: Rows) -> tuple[Floats, int]:
        meat, count = np.zeros((rank, rank)), 0
        for block in influence.scores(rows, False):
            scores, turn, exact = _scores(influence, block, power)
            local = scores.T @ scores
            meat += local if turn is None else turn @ local @ turn.T
            count += exact
        return meat, count

    return scan(source, total, step=chunk_size(influence.layout))


def gram_of(source: Source[Rows], influence: Influence) -> Floats:
    """Sum s s' over rows."""
    if influence.gram is not None:
        return influence.gram

    def unit(rows: Rows, in_order: bool) -> Iterator[Scores]:
        return (replace(b, resid=np.ones(len(b.resid))) for b in influence.scores(rows, in_order))

    return omega(source, replace(influence, scores=unit))[0]


def whitened(
    influence: Influence, rows: Rows, basis: Floats | None = None
) -> tuple[Floats, Floats]:
    """Return regressors @ root, or @ another `basis`, in full, and the residuals."""
    basis = influence.root if basis is None else basis
    assert basis is not None
    scores, resid = np.empty((len(rows), basis.shape[1])), np.empty(len(rows))
    for block in influence.scores(rows, False):
        scores[block.which] = block.regressors @ basis[block.columns]
        resid[block.which] = block.resid
    return scores, resid


def without_cluster(influence: Influence, rows: Rows) -> tuple[Floats, Floats]:
    """Return regressors @ root, and residuals from fits that omit each row's cluster.

    These are (I - H_gg)^-1 u_g. The rows must be sorted by cluster.
    """
    scores, resid = whitened(influence, rows)
    starts = run_starts(rows.groups[0])
    sizes = np.diff(starts, append=len(rows))
    for size in np.unique(sizes):
        members = starts[sizes == size, None] + np.arange(size)
        own, error = scores[members], resid[members, None]
        across = own.transpose(0, 2, 1)
        # The ridge leaves alone what only this cluster fits, such as its dummy.
        identity = np.eye(min(own.shape[1:])) * (1 + 1e-10)
        if size <= scores.shape[1]:
            error = np.linalg.solve(identity - own @ across, error)
        else:
            error += own @ np.linalg.solve(identity - across @ own, across @ error)
        resid[members] = error[..., 0]
    return scores, resid


def _cluster_sums(influence: Influence, rows: Rows, starts: Ints) -> Floats:
    if influence.leave_out == "clusters" and len(rows):
        scores, resid = without_cluster(influence, rows)
        return np.add.reduceat(scores * resid[:, None], starts)
    root = influence.root
    cluster = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(rows)))
    sums = np.zeros((len(starts), influence.bread.shape[1] if root is None else len(root)))
    for block in influence.scores(rows, False):
        owner, resid = cluster[block.which], block.resid
        if influence.leave_out == "rows":
            resid = resid * inflation(_leverage(influence, block))
        runs = run_starts(owner)
        own = np.add.reduceat(block.regressors.T * resid, runs, axis=1)
        sums[np.ix_(owner[runs], block.columns)] += own.T
    return sums if root is None else sums @ root


def cluster_meat(
    source: Source[Rows], influence: Influence, ways: tuple[int, ...]
) -> tuple[Floats, int]:
    """Sum the outer products of the clusters' scores, and count the clusters."""

    def total(rows: Rows) -> tuple[Floats, int]:
        sums = _cluster_sums(influence, rows, run_starts(rows.groups[0]))
        return sums.T @ sums, len(sums)

    step = dense_step(max(influence.bread.shape))
    return scan(gather_clusters(source, ways), total, step=step, whole_groups=True)


def hac_meat(
    source: Source[Rows], influence: Influence, lags: tuple[float, ...], power: int = 0
) -> Floats:
    """Sum the products of neighbouring rows' scores, times the weight of their lag."""
    rank, most = influence.bread.shape[1], len(lags)
    half, before = np.zeros((rank, rank)), np.zeros((most, rank))
    with serial_blas():
        for block in influence.scores(only(source), True):
            scores = _scores(influence, block, power)[0]
            padded, mixed = np.vstack([before, scores]), scores / 2
            for lag, weight in enumerate(lags, 1):
                mixed += weight * padded[most - lag : len(padded) - lag]
            half += scores.T @ mixed
            before = padded[len(padded) - most :]
    return half + half.T


def design_effect(
    source: Source[Rows], influence: Influence, dependence: Dependence, directions: Floats
) -> float:
    """Return how many dependent rows are worth one, for `directions` @ coef."""
    if dependence.lags is not None:
        meats = [hac_meat(source, influence, dependence.lags)]
    else:
        meats = [cluster_meat(source, influence, (way,))[0] for way in range(dependence.ways)]
    loadings = directions @ influence.bread
    alone = np.sum(loadings @ omega(source, influence)[0] * loadings)
    if not alone > 0:
        return 1.0
    excess = sum(np.sum(loadings @ meat * loadings) / alone - 1 for meat in meats)
    return 1.0 + max(float(excess), 0.0)
