"""The meat of the sandwich: sums of products of scores, by row, cluster or lag."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from plvc._typing import Floats, Ints
from plvc.contract import Dependence, Influence, RegressionScores, Scores
from plvc.design.blocks import chunk_size, dense_step
from plvc.design.source import Rows, Source, only, run_starts, scan, scan_clusters, serial_blas
from plvc.exceptions import PLVCError

FULL_LEVERAGE = 1 - 1e-8


def inflation(leverage: Floats) -> Floats:
    """Return 1 / (1 - h), and 0 for a row that its own column fits exactly."""
    with np.errstate(divide="ignore"):
        return np.where(leverage < FULL_LEVERAGE, 1 / (1 - leverage), 0.0)


def _leverage(influence: Influence, block: Scores, white: Floats | None = None) -> Floats:
    if block.leverage is not None:
        return block.leverage
    if influence.hat is not None:
        white = block.regressors @ influence.hat[block.columns]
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
        resid = resid * factor ** (power / 2) / np.sqrt(1 - influence.absorbed)
        exact = not factor.all()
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


def without_cluster(
    influence: Influence, rows: Rows, dummies: Influence | None = None
) -> tuple[Floats, Floats]:
    """Return regressors @ root, and residuals from fits that omit each row's cluster.

    These are (I - H_gg)^-1 u_g. The rows must be sorted by cluster. H gains the projection on any
    `dummies`, which stand for the absorbed effects that reach across clusters.
    """
    scores, resid = whitened(influence, rows)
    hat = scores if influence.hat is None else whitened(influence, rows, influence.hat)[0]
    hat = hat if dummies is None else np.hstack([hat, whitened(dummies, rows)[0]])
    starts = run_starts(rows.groups[0])
    sizes = np.diff(starts, append=len(rows))
    for size in np.unique(sizes):
        members = starts[sizes == size, None] + np.arange(size)
        own, error = hat[members], resid[members, None]
        across = own.transpose(0, 2, 1)
        # The ridge leaves alone what only this cluster fits, such as its dummy.
        identity = np.eye(min(own.shape[1:])) * (1 + 1e-10)
        if size <= hat.shape[1]:
            error = np.linalg.solve(identity - own @ across, error)
        else:
            error += own @ np.linalg.solve(identity - across @ own, across @ error)
        resid[members] = error[..., 0]
    return scores, resid


def _cluster_sums(influence: Influence, rows: Rows, dummies: Influence | None = None) -> Floats:
    starts, root, scores = run_starts(rows.groups[0]), influence.root, influence.scores
    if influence.leave_out == "clusters" and len(rows):
        white, resid = without_cluster(influence, rows, dummies)
        return np.add.reduceat(white * resid[:, None], starts)
    cluster = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(rows)))
    sums = np.zeros((len(starts), influence.bread.shape[1] if root is None else len(root)))
    tables: tuple[Floats, ...] = ()
    if isinstance(scores, RegressionScores) and scores.layout.absorbed:
        # Sum the narrow columns as written, and take the effects' part off afterwards.
        effects = sum(own[codes] for own, codes in zip(scores.effects, rows.effects, strict=True))
        tables, rows = scores.layout.absorbed.tables, replace(rows, y=rows.y - effects)
        scores = RegressionScores(scores.layout.plain, scores.coef)
    errors = np.empty(len(rows))
    for block in scores(rows, False):
        owner, resid = cluster[block.which], block.resid
        if influence.leave_out == "rows":
            resid = resid * inflation(_leverage(influence, block))
        errors[block.which], runs = resid, run_starts(owner)
        own = block.regressors.T * resid
        if 2 * len(runs) < len(owner):
            own, owner = np.add.reduceat(own, runs, axis=1), owner[runs]
        places = owner * sums.shape[1] + block.columns[:, None]
        np.add.at(sums.reshape(-1), places.ravel(), own.ravel())
    errors = errors if rows.weights is None else errors * np.sqrt(rows.weights)
    for table, codes in zip(tables, rows.effects, strict=False):
        edges = np.append(starts, len(rows))
        totals = sparse.csr_array((errors, codes, edges), (len(starts), len(table)))
        if len(rows) and (codes == codes[starts][cluster]).all():
            single = np.add.reduceat(errors, starts), codes[starts], np.arange(len(edges))
            totals = sparse.csr_array(single, totals.shape)
        sums -= (totals @ table)[:, :-1]
    return sums if root is None else sums @ root


def cluster_meat(
    source: Source[Rows],
    influence: Influence,
    ways: tuple[int, ...],
    dummies: Influence | None = None,
) -> tuple[Floats, int, Floats]:
    """Sum the outer products of the clusters' scores; count the clusters, and add the scores."""

    def total(rows: Rows) -> tuple[Floats, int, Floats]:
        sums = _cluster_sums(influence, rows, dummies)
        return sums.T @ sums, len(sums), sums.sum(axis=0)

    step = dense_step(max(influence.bread.shape))
    if influence.leave_out != "clusters":  # only the clusters' sums are at full width
        step = max(step, min(2 * step, 2**16))
    return scan_clusters(source, ways, total, step)


def _lagged_products(scores: Floats, time: Ints, lags: tuple[float, ...]) -> Floats:
    """Return the HAC sum of scores at rising times, which may have gaps."""
    mixed = scores / 2
    for lag, weight in enumerate(lags, 1):
        earlier = np.searchsorted(time, time - lag)
        found = time[earlier] == time - lag
        mixed[found] += weight * scores[earlier[found]]
    half = scores.T @ mixed
    return np.asarray(half + half.T)


def period_meat(
    source: Source[Rows], influence: Influence, lags: tuple[float, ...]
) -> tuple[Floats, int]:
    """Return the HAC sum of each period's total score (Driscoll-Kraay), and their count."""

    def totals(rows: Rows) -> tuple[list[Floats], list[Ints]]:
        return [_cluster_sums(influence, rows)], [np.unique(rows.groups[0]).astype(np.int64)]

    step = dense_step(max(influence.bread.shape))
    found = scan_clusters(source, (0,), totals, step)
    sums, time = np.concatenate(found[0]), np.concatenate(found[1])
    return _lagged_products(sums[np.argsort(time)], np.sort(time), lags), len(time)


def panel_meat(
    source: Source[Rows], influence: Influence, lags: tuple[float, ...], power: int
) -> tuple[Floats, int]:
    """Return the sum of each unit's own HAC sum, and the number of units."""

    def total(rows: Rows) -> tuple[Floats, int]:
        starts, scores = run_starts(rows.groups[0]), np.empty((len(rows), influence.bread.shape[1]))
        for block in influence.scores(rows, True):
            scores[block.which] = _scores(influence, block, power)[0]
        unit = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(rows)))
        time = rows.positions if rows.time is None else rows.time
        order = np.lexsort((time, unit))
        time = np.arange(len(rows)) if rows.time is None else time[order]
        # Put the units out of each other's reach.
        time = time + unit * (time.max(initial=0) + len(lags) + 1)
        if (np.diff(time) == 0).any():
            raise PLVCError(
                "hac-panel needs one row for each group and time, but a pair is repeated. Drop "
                "the duplicates, or use cov_type='cluster'."
            )
        return _lagged_products(scores[order], time, lags), len(starts)

    step = dense_step(max(influence.bread.shape))
    return scan_clusters(source, (0,), total, step)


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
    if dependence.periods:
        meats = [period_meat(source, influence, dependence.lags or ())[0]]
    elif dependence.lags is not None and not dependence.ways:
        meats = [hac_meat(source, influence, dependence.lags)]
    else:
        meats = [cluster_meat(source, influence, (way,))[0] for way in range(dependence.ways)]
    loadings = directions @ influence.bread
    alone = np.sum(loadings @ omega(source, influence)[0] * loadings)
    if not alone > 0:
        return 1.0
    excess = sum(np.sum(loadings @ meat * loadings) / alone - 1 for meat in meats)
    # Rows lose to the effects a share of their variance, which the clusters' sums do not.
    return max((1 + float(excess)) * (1 - influence.absorbed), 1.0)
