"""Residuals and leverages, with rows or whole clusters left out."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from plvc._typing import Floats, Ints
from plvc.series.blocks import Block, blocks, multiply
from plvc.series.lstsq import Solution
from plvc.series.source import Rows

FULL_LEVERAGE = 1 - 1e-8


@dataclass(frozen=True)
class Whitened:
    """A block for which design @ root equals `scores` @ `rotation`.T."""

    block: Block
    resid: Floats
    scores: Floats
    rotation: Floats | None

    @property
    def leverage(self) -> Floats:
        return np.asarray(np.einsum("ij,ij->i", self.scores, self.scores))


def whiten(block: Block, solution: Solution) -> Whitened:
    """Move a block to orthonormal coordinates, keeping it narrow."""
    rotation, local = solution.narrowed(block.columns)
    scores = (local @ block.design.T).T
    return Whitened(block, block.resid(solution.coef), scores, rotation)


def whitened_blocks(solution: Solution, rows: Rows) -> Iterator[Whitened]:
    """Yield every block of some rows in orthonormal coordinates."""
    return (whiten(block, solution) for block in blocks(solution.layout, rows))


def inflation(leverage: Floats) -> Floats:
    """Return 1 / (1 - h), and 0 for a row that its own column fits exactly."""
    with np.errstate(divide="ignore"):
        return np.where(leverage < FULL_LEVERAGE, 1 / (1 - leverage), 0.0)


def leverages(solution: Solution, rows: Rows) -> Floats:
    """Return the diagonal of the hat matrix."""
    hat = np.empty(len(rows))
    for block in blocks(solution.layout, rows):
        if solution.smoother is None:
            hat[block.which] = whiten(block, solution).leverage
        else:
            local = solution.smoother[np.ix_(block.columns, block.columns)]
            hat[block.which] = (block.design @ local * block.design).sum(axis=1)
    return hat


def run_starts(codes: Ints) -> Ints:
    """Return the position at which each run of equal codes begins."""
    return np.flatnonzero(np.append(len(codes) > 0, codes[1:] != codes[:-1]))


def without_cluster(solution: Solution, rows: Rows) -> tuple[Floats, Floats]:
    """Return design @ root, and residuals from fits that omit each row's cluster.

    These are (I - H_gg)^-1 u_g. The rows must be sorted by cluster.
    """
    both = np.column_stack([solution.root, solution.coef])
    product = multiply(solution.layout, rows, both)
    scores, resid = product[:, :-1], rows.weighted_y - product[:, -1]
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


def dense_step(columns: int) -> int:
    """Rows in a chunk whose full-width scores take about 16 MB."""
    return max(2**21 // max(columns, 1), 256)
