"""Residuals from the fits that leave each cluster out, for rows that are sorted by cluster.

With u_g the residuals of cluster g, and H_gg = F_g F_g' its block of the hat matrix, they are

    (I - F_g F_g')^-1 u_g.

A row of F_g is the whitened regressors s_i (see `contract.influence`), or the regressors times
`projection_root` if the hat matrix has such. The basis of the `Crossing` dummies follows, which
stand for absorbed effects that reach across clusters. `hat_blocks.py` does the algebra.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from plvc._typing import Floats, Ints
from plvc.contract import Influence
from plvc.design.source import Rows, run_starts
from plvc.inference.combinations import combine, effect_parts
from plvc.inference.crossing import NO_CROSSING, Crossing
from plvc.inference.hat_blocks import correction, solve_blocks
from plvc.inference.large_clusters import Run, runs

BATCH_ROWS = 2**11  # rows that are built and solved together, which then stay in cache


def _effect_of_clusters(rows: Rows, nested: tuple[bool, ...]) -> int | None:
    """Find a `nested` effect that has one level in each cluster, so that they are the same."""
    starts = run_starts(rows.groups[0])
    for k in np.flatnonzero(nested):
        if np.array_equal(run_starts(rows.effects[k]), starts):
            return int(k)
    return None


def _centre(stack: Floats, weights: Floats | None) -> None:
    """Absorb, in place, an effect whose levels are the clusters of a G x m x r stack.

    The regressors are orthogonal to that effect's dummies. So once the other effects' parts are
    off, its own is each cluster's mean, which costs less to find than to read from its table.
    """
    if weights is None:
        size = stack.shape[1]
        stack -= np.full((1, size), 1 / size) @ stack
        return
    dummy = np.sqrt(weights / weights.sum(axis=1, keepdims=True))  # weighted, and of length one
    stack -= dummy[:, :, None] * (dummy[:, None, :] @ stack)


@dataclass(frozen=True)
class _Lookup:
    """Some rows' residuals, and their matrix for G x m positions of whole clusters."""

    stack_of: Callable[[Ints], Floats]
    resid: Floats


@dataclass(frozen=True)
class _Columns:
    """Builds the s_i, F and u of any rows."""

    influence: Influence
    crossing: Crossing = NO_CROSSING

    @property
    def rank(self) -> int:
        """Return r, the length of an s_i."""
        return int(self.influence.hat.root.shape[1])

    @property
    def first_of_factor(self) -> int:
        """Return the column at which F begins in the matrix of `build`."""
        return 0 if self.influence.hat.projection_root is None else self.rank

    @cached_property
    def root(self) -> Floats:
        hat = self.influence.hat
        if hat.projection_root is None:
            return hat.root
        return np.hstack([hat.root, hat.projection_root])

    @property
    def width(self) -> int:
        """Return the number of columns that `build` gives."""
        return int(self.root.shape[1]) + self.crossing.rank + 1

    def build(self, rows: Rows) -> tuple[Floats, Floats]:
        """Return a matrix, and u.

        The matrix is [s | dummies], all of it F. With a `projection_root` it is
        [s | projection | dummies], and F starts after s.
        """
        combinations = combine(self.influence.scores, rows, self.root)
        return self.crossing.beside(combinations.at(slice(None)), rows), combinations.resid

    def look_up(self, rows: Rows) -> _Lookup:
        """Prepare to build that matrix for a few whole clusters at a time."""
        centred_effect = _effect_of_clusters(rows, self.crossing.nested)
        scorer = self.influence.scores
        parts = effect_parts(scorer, rows, self.root, left_in=centred_effect)
        combinations = combine(scorer, rows, self.root, parts)
        dummies = self.crossing.dummies
        beside = None if dummies is None else dummies.basis(rows)

        def stack_of(members: Ints) -> Floats:
            stack = combinations.at(members)
            if centred_effect is not None:
                weights = combinations.weights
                _centre(stack, None if weights is None else weights[members])
            return stack if beside is None else np.concatenate([stack, beside[members]], axis=-1)

        return _Lookup(stack_of=stack_of, resid=combinations.resid)


@dataclass(frozen=True)
class _Stack:
    """G clusters of m rows each."""

    clusters: Ints  # G: their positions among all clusters
    members: Ints  # G x m: the positions of their rows
    scores: Floats  # G x m x r: the s_i
    left_out: Floats  # G x m: the residuals of the fits without them


def _stacks(columns: _Columns, lookup: _Lookup, labels: Ints) -> Iterator[_Stack]:
    """Leave out each cluster of some rows. Those of one size go together."""
    starts = run_starts(labels)
    sizes = np.diff(starts, append=len(labels))
    for size in np.unique(sizes):
        of_this_size = np.flatnonzero(sizes == size)
        count = max(BATCH_ROWS // size, 1)
        for first in range(0, len(of_this_size), count):
            clusters = of_this_size[first : first + count]
            members = starts[clusters, None] + np.arange(size)
            matrices = lookup.stack_of(members)
            factors = matrices[..., columns.first_of_factor :]
            left_out = solve_blocks(factors, lookup.resid[members, None])
            yield _Stack(
                clusters=clusters,
                members=members,
                scores=matrices[..., : columns.rank],
                left_out=left_out[..., 0],
            )


def _without_each(columns: _Columns, rows: Rows) -> Floats:
    left_out = np.empty(len(rows))
    for stack in _stacks(columns, columns.look_up(rows), rows.groups[0]):
        left_out[stack.members] = stack.left_out
    return left_out


def _without_large(columns: _Columns, cluster: Run) -> Floats:
    """Find c in one pass over a large cluster's pieces, and u + F c in another."""
    of_factor = slice(columns.first_of_factor, None)
    matrix, resid = cluster.condensed(columns.build)
    coef = correction(matrix[:, of_factor], resid)
    left_out = []
    for piece in cluster.pieces():
        matrix, resid = columns.build(piece)
        left_out.append(resid + matrix[:, of_factor] @ coef)
    return np.concatenate(left_out)


def without_cluster(influence: Influence, rows: Rows) -> Floats:
    """Return each row's residual from the fit that leaves its cluster out."""
    columns = _Columns(influence=influence)
    by_run = [
        _without_large(columns, run) if run.is_large else _without_each(columns, run.rows)
        for run in runs(rows, columns.width)
    ]
    return np.concatenate(by_run)


def _stand_ins(columns: _Columns, cluster: Run) -> _Lookup:
    """Return a few rows with a large cluster's cross-products, which are all that its sum reads."""
    matrix, resid = cluster.condensed(columns.build)
    return _Lookup(stack_of=lambda members: matrix[members], resid=resid)


def left_out_sums(influence: Influence, rows: Rows, crossing: Crossing = NO_CROSSING) -> Floats:
    """Return each cluster's sum of the s_i times those residuals, as a G x r matrix.

    The dummies of `crossing` join F, so that leaving a cluster out also moves those effects.
    """
    columns = _Columns(influence=influence, crossing=crossing)
    by_run = []
    for run in runs(rows, columns.width):
        labels: Ints
        if run.is_large:
            lookup = _stand_ins(columns, run)
            labels = np.zeros(len(lookup.resid), dtype=np.intp)
        else:
            lookup = columns.look_up(run.rows)
            labels = run.rows.groups[0]
        sums = np.empty((len(run_starts(labels)), columns.rank))
        for stack in _stacks(columns, lookup, labels):
            sums[stack.clusters] = (stack.left_out[:, None, :] @ stack.scores)[:, 0]
        by_run.append(sums)
    return np.vstack(by_run)
