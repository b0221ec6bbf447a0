"""The middle of the sandwich, in the orthonormal coordinates of a solution."""

from dataclasses import dataclass

import numpy as np

from plvc._typing import Floats
from plvc.series.blocks import blocks, chunk_size
from plvc.series.lstsq import Solution
from plvc.series.residuals import (
    FULL_LEVERAGE,
    dense_step,
    inflation,
    run_starts,
    whiten,
    whitened_blocks,
    without_cluster,
)
from plvc.series.source import Rows, Source, add, gather_clusters, only, scan, serial_blas


@dataclass(frozen=True)
class Dependence:
    """How errors are related: by `ways` of clusters, or over `lags` in time."""

    ways: int = 0
    lags: tuple[float, ...] | None = None  # the weights of lags 1, 2, ...

    def __bool__(self) -> bool:
        return bool(self.ways) or self.lags is not None


def row_meat(source: Source[Rows], solution: Solution, power: int) -> tuple[Floats, list[int]]:
    """Sum s s' u^2 / (1 - h)^power over rows; list those whose h is 1."""
    rank = solution.root.shape[1]

    def total(rows: Rows) -> tuple[Floats, list[int]]:
        meat, exact = np.zeros((rank, rank)), []
        for white in whitened_blocks(solution, rows):
            resid = white.resid
            if power:
                leverage = white.leverage
                resid = resid * inflation(leverage) ** (power / 2)
                if (full := leverage >= FULL_LEVERAGE).any():
                    positions = np.arange(len(rows))[white.block.which][full]
                    exact += (rows.start + positions).tolist()
            scores = white.scores
            scores *= resid[:, None]
            local = scores.T @ scores
            turn = white.rotation
            meat += local if turn is None else turn @ local @ turn.T
        return meat, exact

    return scan(source, total, step=chunk_size(solution.layout))


def cluster_meat(
    source: Source[Rows], solution: Solution, ways: tuple[int, ...], jackknife: bool
) -> tuple[Floats, int]:
    """Sum the outer products of cluster scores, and count the clusters."""
    layout = solution.layout

    def total(rows: Rows) -> tuple[Floats, int]:
        starts = run_starts(rows.groups[0])
        if jackknife and len(rows):
            scores, resid = without_cluster(solution, rows)
            sums = np.add.reduceat(scores * resid[:, None], starts)
        else:
            cluster = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(rows)))
            raw = np.zeros((len(starts), layout.size))
            for block in blocks(layout, rows):
                owner = cluster[block.which]
                runs = run_starts(owner)
                scores = block.design.T * block.resid(solution.coef)
                place = np.ix_(owner[runs], block.columns)
                raw[place] += np.add.reduceat(scores, runs, axis=1).T
            sums = raw @ solution.root
        return sums.T @ sums, len(starts)

    step = dense_step(layout.size)
    return scan(gather_clusters(source, ways), total, step=step, whole_groups=True)


def lagged_products(scores: Floats, before: Floats, lags: tuple[float, ...]) -> Floats:
    """Return the HAC sum for a run of scores, given the scores just `before` it."""
    padded = np.vstack([np.zeros((len(lags) - len(before), scores.shape[1])), before, scores])
    mixed = scores / 2
    for lag, weight in enumerate(lags, 1):
        mixed += weight * padded[len(lags) - lag : len(padded) - lag]
    half = scores.T @ mixed
    return np.asarray(half + half.T)


def hac_meat(
    source: Source[Rows], solution: Solution, lags: tuple[float, ...], power: int
) -> Floats:
    """Sum weighted products of the scores of neighbouring rows."""
    rank = solution.root.shape[1]
    meat, before = np.zeros((rank, rank)), np.zeros((0, rank))
    with serial_blas():
        for block in blocks(solution.layout, only(source), in_order=True):
            white = whiten(block, solution)
            resid = white.resid * inflation(white.leverage) ** (power / 2)
            scores = white.scores * resid[:, None]
            meat += lagged_products(scores, before, lags)
            before = np.vstack([before, scores])
            before = before[max(len(before) - len(lags), 0) :]
    return meat


def bunch_size(source: Source[Rows], nobs: int, dependence: Dependence) -> float:
    """Return the mean size of a cluster, or the rows that a HAC window spans."""

    def clusters(way: int) -> int:
        gathered = gather_clusters(source, (way,))
        return int(gathered.reduce(lambda rows: len(run_starts(rows.groups[0])), add))

    sizes = [nobs / clusters(way) for way in range(dependence.ways)]
    return max(sizes, default=1.0 + len(dependence.lags or ()))


def design_effect(
    source: Source[Rows], solution: Solution, dependence: Dependence, directions: Floats
) -> tuple[float, float]:
    """Return how many dependent rows are worth one, for `directions` @ coef.

    Also return the mean squared residual, weighted by each row's influence on them.
    """
    if dependence.lags is not None:
        meats = [hac_meat(source, solution, dependence.lags, 0)]
    else:
        meats = [cluster_meat(source, solution, (way,), False)[0] for way in range(dependence.ways)]
    loadings = directions @ solution.root
    alone = np.sum(loadings @ row_meat(source, solution, 0)[0] * loadings)
    if not alone > 0:
        return 1.0, 0.0
    excess = sum(np.sum(loadings @ meat * loadings) / alone - 1 for meat in meats)
    spread = loadings if solution.gram is None else loadings @ solution.gram
    return 1.0 + max(float(excess), 0.0), float(alone / np.sum(spread * loadings))
