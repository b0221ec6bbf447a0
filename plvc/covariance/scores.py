"""Each row's score, residual and leverage.

s_i, x_i and u_i are as in `influence.py`, and h_i is row i's leverage.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import reduce
from typing import TypeVar

import numpy as np

from plvc._typing import Floats, Ints
from plvc.covariance.influence import EstimatingFunctions, Influence, Scores
from plvc.design.blocks import chunk_size, dense_step
from plvc.design.fixed_effects import effect_chunks
from plvc.design.levels import window_on
from plvc.design.lstsq import triangle
from plvc.design.rows import Rows, pick
from plvc.design.source import Source, add, each_chunk, scan

U = TypeVar("U")

FULL_LEVERAGE = 1 - 1e-8  # from here on, a row is fitted exactly but for rounding
COPIED_LEVELS = 512  # rows of an effect's table that are copied at a time


def _effect_part(table: Floats, levels: Ints, matrix: Floats) -> tuple[Floats, Ints]:
    """Return table @ matrix at those levels that some rows have, and each row's place in it."""
    window = window_on(levels, len(table))
    if isinstance(window.levels, slice):
        return table[window.levels] @ matrix, window.places

    # Scattered levels must be copied out of the table. A few at a time stay in cache.
    product = np.empty((window.count, matrix.shape[1]))
    for first in range(0, window.count, COPIED_LEVELS):
        run = slice(first, first + COPIED_LEVELS)
        np.matmul(table[window.levels[run]], matrix, out=product[run])
    return product, window.places


def _blocks_times(functions: EstimatingFunctions, rows: Rows, matrix: Floats) -> Iterator[Scores]:
    """Yield blocks of x_i' matrix, for an L x d matrix.

    The narrow rows and the effects' tables are multiplied apart, so each level is multiplied once.
    """
    tables = zip(functions.effect_tables, rows.effects, strict=False)
    parts = [_effect_part(table, levels, matrix) for table, levels in tables]
    columns = np.arange(matrix.shape[1])
    for block in functions.written_blocks(rows):
        products = block.regressors @ matrix[block.columns]
        for part, places in parts:
            taken = part.take(pick(places, block.which), axis=0, mode="wrap")
            if block.weights is not None:
                taken *= np.sqrt(block.weights)[:, None]
            products -= taken
        yield Scores(block.which, columns, products, block.resid, leverage=block.leverage)


def _squared_lengths(matrix: Floats) -> Floats:
    return np.asarray(np.einsum("ij,ij->i", matrix, matrix))


def score_blocks(influence: Influence, rows: Rows, with_leverage: bool) -> Iterator[Scores]:
    """Yield blocks of the s_i, in the narrowest form that they allow. They may be overwritten."""
    hat = influence.hat
    functions = influence.scores
    if with_leverage and hat.form == "factored" and hat.projection_root is not None:
        rank = hat.root.shape[1]
        for block in _blocks_times(functions, rows, np.hstack([hat.root, hat.projection_root])):
            scores, factors = np.hsplit(block.regressors, [rank])
            yield replace(block, regressors=scores, leverage=_squared_lengths(factors))
        return

    def narrow_blocks() -> Iterator[Scores]:
        for block in functions.written_blocks(rows):
            narrow, rotation = hat.whiten(block.columns, block.regressors)
            yield replace(block, regressors=narrow, rotation=rotation)

    has_effects = bool(functions.effect_tables)
    for block in _blocks_times(functions, rows, hat.root) if has_effects else narrow_blocks():
        if with_leverage and block.leverage is None:
            block = replace(block, leverage=_squared_lengths(block.regressors))
        yield block


def _stacked(blocks: Iterator[Scores], count: int, width: int) -> tuple[Floats, Floats]:
    regressors = np.empty((count, width))
    resid = np.empty(count)
    for block in blocks:
        regressors[block.which, : len(block.columns)] = block.regressors
        resid[block.which] = block.resid
    return regressors, resid


def regressors_times(
    functions: EstimatingFunctions, rows: Rows, matrix: Floats, spare_columns: int = 0
) -> tuple[Floats, Floats]:
    """Return the n x d matrix of x_i' `matrix`, and the u_i. The caller fills any spare columns."""
    width = matrix.shape[1] + spare_columns
    return _stacked(_blocks_times(functions, rows, matrix), len(rows), width)


def shortened_times(
    functions: EstimatingFunctions, rows: Rows, matrix: Floats
) -> tuple[Floats, Floats]:
    """Return a few rows with the cross-products of `regressors_times`, if there are no effects.

    Each block is replaced by its triangle while it is still narrow.
    """
    products = []
    resid = []
    for block in functions.written_blocks(rows):
        transposed = np.concatenate([block.regressors.T, block.resid[None]])
        upper = triangle(transposed.T)[: len(block.resid)]
        products.append(upper[:, :-1] @ matrix[block.columns])
        resid.append(upper[:, -1])
    return np.vstack(products), np.concatenate(resid)


def whitened(influence: Influence, rows: Rows) -> tuple[Floats, Floats]:
    """Return the n x r matrix of the s_i, and the u_i."""
    root = influence.hat.root
    if influence.hat.form == "diagonal":
        return _stacked(influence.scores.written_blocks(rows), len(rows), len(root))
    return regressors_times(influence.scores, rows, root)


def residuals(influence: Influence, rows: Rows) -> Floats:
    """Return the u_i."""
    resid = np.empty(len(rows))
    for block in influence.scores.written_blocks(rows):
        resid[block.which] = block.resid
    return resid


def resid_and_leverage(influence: Influence, rows: Rows) -> tuple[Floats, Floats]:
    """Return the u_i and the h_i."""
    resid = np.empty(len(rows))
    leverage = np.empty(len(rows))
    for block in score_blocks(influence, rows, with_leverage=True):
        resid[block.which] = block.resid
        leverage[block.which] = block.leverage
    return resid, leverage


def inflation(leverage: Floats) -> Floats:
    """Return 1 / (1 - h), and 0 for a row that is fitted exactly."""
    with np.errstate(divide="ignore"):
        return np.where(leverage < FULL_LEVERAGE, 1 / (1 - leverage), 0.0)


def leave_out_factor(influence: Influence, leverage: Floats, power: int = 2) -> Floats:
    """Return (1 - h)^(-power / 2), by which HC2 and HC3 multiply u_i at the powers 1 and 2.

    Fixed effects count by their mean leverage.
    """
    factor = inflation(leverage) ** (power / 2) / np.sqrt(1 - influence.hat.absorbed_share)
    return np.asarray(factor)


def estfun(influence: Influence, rows: Rows) -> Floats:
    """Return the n x r matrix of s_i u_i. If the influence asks, each u_i leaves its row out."""
    scores, resid = whitened(influence, rows)
    if influence.correction.leave_out != "nothing":
        if influence.hat.form == "factored" and influence.hat.projection_root is None:
            leverage = _squared_lengths(scores)
        else:
            _, leverage = resid_and_leverage(influence, rows)
        resid *= leave_out_factor(influence, leverage)
    scores *= resid[:, None]
    return scores


def rows_in_a_chunk(influence: Influence, other_columns: int = 0) -> int:
    """Return the number of rows whose scores can be held at full width."""
    return dense_step(max(*influence.bread.shape, *influence.hat.root.shape) + other_columns)


def scan_scores(source: Source[Rows], influence: Influence, function: Callable[[Rows], U]) -> U:
    """Add up summaries of chunks of rows, cut so that `score_blocks` costs least."""
    sizes = [len(table) for table in influence.scores.effect_tables]
    if not sizes:
        return scan(source, function, step=chunk_size(influence.layout))
    width = len(influence.hat.root)
    threads = not source.lazy

    def summarise(rows: Rows) -> U:
        chunks = effect_chunks(influence.layout, sizes, width, rows)
        return reduce(add, each_chunk(function, rows, chunks, threads))

    total: U = source.reduce(summarise, add)
    return total


def exact_rows(source: Source[Rows], influence: Influence) -> list[int]:
    """Return the positions of the rows of leverage 1."""

    def positions(rows: Rows) -> list[int]:
        _, leverage = resid_and_leverage(influence, rows)
        return list(rows.positions[leverage >= FULL_LEVERAGE])

    return scan(source, positions)


@dataclass(frozen=True)
class LeverageSums:
    """Sums over some rows with leverages h and errors e, and over their clusters."""

    leverage: float = 0.0  # of h
    squares: float = 0.0  # of h e^2
    cubes: float = 0.0  # of h e^3
    cubed_traces: float = 0.0  # of the cube of a cluster's total h

    @classmethod
    def of(cls, leverage: Floats, errors: Floats) -> "LeverageSums":
        """Add up G x m values, of G clusters. Independent rows have m = 1."""
        traces = leverage.sum(axis=1)
        squares = leverage * errors**2
        return cls(
            leverage=float(traces.sum()),
            squares=float(squares.sum()),
            cubes=float(np.vdot(squares, errors)),
            cubed_traces=float(traces**2 @ traces),
        )

    def __add__(self, other: "LeverageSums") -> "LeverageSums":
        return LeverageSums(
            leverage=self.leverage + other.leverage,
            squares=self.squares + other.squares,
            cubes=self.cubes + other.cubes,
            cubed_traces=self.cubed_traces + other.cubed_traces,
        )

    @property
    def skewness(self) -> float:
        """Return the skewness of the errors, in which each row counts by its leverage."""
        if self.squares <= 0:
            return 0.0
        return float(self.cubes / self.squares * np.sqrt(self.leverage / self.squares))
