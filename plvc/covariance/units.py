"""The scores of independent units, whose signs a wild bootstrap may flip.

A unit is a row, a cluster or a block of periods. Its score is a_g = sum_{i in g} s_i e_i, where

    e_g = (I - H_gg)^(-1/2) u_g

are the residuals of HC2 or CR2, which have the errors' variance if those are independent and alike.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from plvc._typing import Floats, Ints
from plvc.covariance.cluster_blocks import adjusted_resid
from plvc.covariance.influence import Influence
from plvc.covariance.jackknife import hat_blocks, jackknife_step
from plvc.covariance.meat import cluster_sums
from plvc.covariance.non_nested import ALL_NESTED, NonNestedEffects, non_nested_effects
from plvc.covariance.scores import inflation, rows_in_a_chunk, score_blocks
from plvc.design.problem import Problem
from plvc.design.rows import Rows, mix, run_starts
from plvc.design.source import group_by, scan, scan_clusters
from plvc.design.symmetric import matrix_power

# Further units share a sign with one of these. The draws' covariance is set apart from them, and
# with so many signs they are normal in any case. So no test costs rows times draws.
MOST_UNITS = 2**12
CR2 = 1 / 2


@dataclass(frozen=True)
class UnitScores:
    """The a_g, G x r, in the order of their units' codes, and the variance of their total."""

    codes: Ints
    scores: Floats
    variance: Floats
    # Signs mimic the variance's own noise only if the scores add up to the total that is tested.
    # If they do not, the variance is independent of it and has these df, as in a t test.
    variance_df: float = math.inf

    @classmethod
    def of(cls, codes: Ints, scores: Floats) -> "UnitScores":
        """Take units to be independent. Codes may repeat, and then share a sign."""
        return cls(*_added_by_code(codes, scores), variance=scores.T @ scores)

    def __add__(self, other: "UnitScores") -> "UnitScores":
        codes = np.concatenate([self.codes, other.codes])
        scores = np.vstack([self.scores, other.scores])
        return UnitScores(*_added_by_code(codes, scores), variance=self.variance + other.variance)

    def recoloured(self) -> Floats:
        """Return the scores, mixed so that their total has the `variance`.

        That changes nothing for independent rows or clusters, whose own scores gave it. Otherwise
        the sample has more dependence than signs can imitate, and the draws must be widened to it.
        """
        mixed = (
            self.scores
            @ matrix_power(self.scores.T @ self.scores, -1 / 2)
            @ matrix_power(self.variance, 1 / 2)
        )
        # With fewer units than columns, only the total can be made right.
        return np.asarray(mixed * np.sqrt(np.trace(self.variance) / (np.sum(mixed**2) or 1.0)))


def _added_by_code(codes: Ints, scores: Floats) -> tuple[Ints, Floats]:
    """Add up the scores of each code. Once some are folded, all are, whatever their order."""
    distinct, places = np.unique(codes, return_inverse=True)
    if len(distinct) >= MOST_UNITS:
        distinct = np.arange(MOST_UNITS, dtype=np.uint64)
        places = (codes % np.uint64(MOST_UNITS)).astype(np.intp)
    count = len(codes)
    membership = sparse.csc_array(
        (np.ones(count), places, np.arange(count + 1)), shape=(len(distinct), count)
    )
    return distinct, membership @ scores


def row_scores(problem: Problem, influence: Influence) -> UnitScores:
    """Return the scores of independent rows."""

    def of_chunk(rows: Rows) -> UnitScores:
        scores = np.empty((len(rows), influence.bread.shape[1]))
        for block in score_blocks(influence, rows, with_leverage=True):
            assert block.leverage is not None and block.rotation is None
            errors = block.resid * np.sqrt(inflation(block.leverage))
            scores[block.which] = block.regressors * errors[:, None]
        return UnitScores.of(rows.positions.astype(np.uint64), scores)

    return scan(problem.source, of_chunk, step=rows_in_a_chunk(influence))


def cr2_scores(influence: Influence, effects: NonNestedEffects, rows: Rows) -> Floats:
    """Return the a_g of some rows that are sorted by cluster."""
    errors = adjusted_resid(hat_blocks(influence, rows, effects), len(rows), CR2)
    return cluster_sums(influence, rows, errors * effects.resid_factor)


def _of_clusters(influence: Influence, effects: NonNestedEffects, rows: Rows) -> UnitScores:
    codes = rows.groups[0][run_starts(rows.groups[0])]
    return UnitScores.of(codes, cr2_scores(influence, effects, rows))


def cluster_scores(problem: Problem, influence: Influence, ways: tuple[int, ...]) -> UnitScores:
    """Return the scores of the clusters that share their labels in all of `ways`."""
    effects = non_nested_effects(problem, ways[0]) if len(ways) == 1 else ALL_NESTED
    of_chunk = partial(_of_clusters, influence, effects)
    return scan_clusters(problem.source, ways, of_chunk, jackknife_step(influence, effects))


def two_way_scores(problem: Problem, influence: Influence) -> UnitScores:
    """Flip the clusters of the coarser way, at the two-way variance V1 + V2 - V12.

    What the other way adds to the variance is kept from being negative.
    """
    by_way = [cluster_scores(problem, influence, (way,)) for way in (0, 1)]
    coarser, finer = sorted(by_way, key=lambda way: (len(way.codes), -np.trace(way.variance)))
    added = finer.variance - cluster_scores(problem, influence, (0, 1)).variance
    return replace(coarser, variance=coarser.variance + matrix_power(added, 1))


def period_block_scores(problem: Problem, influence: Influence, length: int) -> UnitScores:
    """Return the scores of blocks of `length` periods. The rows' group is their period."""

    def in_blocks(rows: Rows) -> Rows:
        return replace(rows, groups=(rows.groups[0] // np.uint64(length),))

    return cluster_scores(problem.with_source(problem.source.map(in_blocks)), influence, (0,))


def unit_block_scores(problem: Problem, influence: Influence, length: int) -> UnitScores:
    """Return the scores of each unit's blocks of `length` periods, or else of rows as they come."""

    def in_blocks(rows: Rows) -> Rows:
        rows = rows.take(
            np.lexsort((rows.positions if rows.time is None else rows.time, rows.groups[0]))
        )
        units = rows.groups[0].astype(np.uint64)
        starts = run_starts(units)
        rank = np.arange(len(rows)) - np.repeat(starts, np.diff(starts, append=len(rows)))
        return replace(rows, groups=(mix(units) + (rank // length).astype(np.uint64),))

    source = group_by(problem.source, (0,)).map(in_blocks)
    return cluster_scores(problem.with_source(source), influence, (0,))
