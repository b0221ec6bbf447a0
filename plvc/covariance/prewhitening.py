"""The default meat of one time series, prewhitened by the autoregression of its errors.

With u_t = sum_j psi_j e_(t-j), the total score sum_t s_t u_t is also sum_t d_t, where

    d_t = e_t sum_j psi_j s_(t+j)                                            (1)

is all that one innovation does. If the autoregression is right, the d_t are uncorrelated, whatever
their variances, and the meat is the sum of d_t d_t'.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import signal, special

from plvc._typing import Floats
from plvc.covariance.autoregression import Autoregression, fit_autoregression
from plvc.covariance.hac import Lags, in_time_order, lagged_products, piece_rows
from plvc.covariance.influence import Influence
from plvc.covariance.meat import Meat
from plvc.covariance.scores import (
    leave_out_factor,
    resid_and_leverage,
    residuals,
    rows_in_a_chunk,
    whitened,
)
from plvc.design.rows import Rows, even_slices, run_starts
from plvc.design.source import CHUNK, InMemory, Source, by_row, only, serial_blas
from plvc.design.symmetric import matrix_power

BATCHES = 256  # of a series' periods, whose totals show any correlation that prewhitening leaves
FEWEST_BATCHES = 24  # for each one in a bandwidth that is tried
LEFTOVER_LEVEL = 0.01  # of the test for it: lags that are not needed widen every band


def series_resid(source: Source[Rows], influence: Influence) -> Floats:
    """Return a series' residuals, in order of time."""
    return only(by_row(InMemory(in_time_order(source)), partial(residuals, influence.pearson)))


def _narrowed(influence: Influence, rows: Rows, state: Floats) -> tuple[Floats, Floats]:
    """Return A and an orthonormal Q, such that the rows' s_t are A Q' and Q spans the `state`.

    A stretch of time touches only a few splines of a curve in time. So A has few columns, and
    filtering it costs far less than filtering the s_t.
    """
    root = influence.hat.root
    if influence.hat.form == "diagonal" or influence.scores.effect_tables:
        return whitened(influence, rows)[0], np.eye(root.shape[1])
    blocks = list(influence.scores.written_blocks(rows))
    columns = np.unique(np.concatenate([block.columns for block in blocks]))
    axes, _ = np.linalg.qr(np.vstack([root[columns], state]).T)
    transposed = np.empty((axes.shape[1], len(rows)))  # each column of A is filtered by itself
    for block in blocks:
        transposed[:, block.which] = (root[block.columns] @ axes).T @ block.regressors.T
    return transposed.T, axes


def _innovation_sums(
    influence: Influence, rows: Rows, model: Autoregression, innovations: Floats
) -> tuple[Floats, Floats]:
    """Return the sum of d_t d_t', and the total of the d_t in each of some even batches.

    The inner sum of (1) is the autoregression's own filter, run on the s_t from the last period
    back to the first. Its `state`, p x r, carries the later pieces into the earlier ones.
    """
    rank = influence.bread.shape[1]
    meat = np.zeros((rank, rank))
    batches = np.zeros((min(len(rows), BATCHES), rank))
    state = np.zeros((model.order, rank))
    step = max(rows_in_a_chunk(influence), 2 * model.order)
    for piece in reversed(even_slices(len(rows), step)):
        regressors, axes = _narrowed(influence, rows.take(piece), state)
        backwards, state = signal.lfilter(
            [1, -model.difference], model.polynomial, regressors[::-1].T, zi=(state @ axes).T
        )
        state = (axes @ state).T
        if piece.start == 0:
            head = backwards[:, ::-1][:, : model.order]
            head[:] = head @ model.start
        backwards *= innovations[piece][::-1]

        meat += axes @ (backwards @ backwards.T) @ axes.T
        batch_of = np.arange(piece.start, piece.stop)[::-1] * len(batches) // len(rows)
        starts = run_starts(batch_of)
        batches[batch_of[starts]] += (axes @ np.add.reduceat(backwards, starts, axis=1)).T
    return meat, batches


def _over_batches(batches: Floats, bandwidth: int) -> Floats:
    weights = tuple(1 - lag / bandwidth for lag in range(1, bandwidth))
    return lagged_products(batches, np.arange(len(batches)), weights)


def _slopes(influence: Influence) -> Floats:
    """Return, in rows, how the scores move each gamma, and the mean level of each slope's curve."""
    layout = influence.layout
    places = zip(layout.parts, layout.slices, strict=True)
    is_whole = len(influence.bread) == len(influence.coef) == layout.size  # and no contrasts of it
    rows = [
        part.flat @ influence.bread[place]
        for part, place in places
        if is_whole and part.column is not None
    ]
    return np.reshape(rows, (len(rows), influence.bread.shape[1]))


def _leftover_bandwidth(slopes: Floats, meat: Floats, batches: Floats) -> int:
    """Return a bandwidth, in batches, for any correlation that prewhitening has left; or else 0.

    It is left where a slope itself wanders, as from one season to the next. Bartlett's estimate of
    that slope's variance then exceeds the prewhitened one by more than its own noise explains. The
    bandwidth is twice the one at which this is clearest, since the weights taper.
    """
    variances = np.sum(slopes @ meat * slopes, axis=1)
    slopes = slopes[variances > 0] / np.sqrt(variances[variances > 0])[:, None]
    if not len(slopes):
        return 0
    squares = (batches @ slopes.T) ** 2
    # The batches that count in effect. A normal's fourth moment is 3.
    effective = np.minimum(3 * squares.sum(axis=0) ** 2 / np.sum(squares**2, axis=0), len(batches))

    least_pvalue = LEFTOVER_LEVEL / len(slopes)
    chosen = 0
    for bandwidth in (1, 2, 4, 8):
        ratios = np.sum(slopes @ _over_batches(batches, bandwidth) * slopes, axis=1)
        df = effective / max(2 * bandwidth / 3, 1)
        pvalue = special.chdtrc(df, ratios * df).min()
        if pvalue < least_pvalue and FEWEST_BATCHES * bandwidth <= len(batches):
            least_pvalue = pvalue
            chosen = 2 * bandwidth
    return chosen


def prewhitened_meat(
    source: Source[Rows], influence: Influence, model: Autoregression | None, lags: Lags
) -> Meat:
    """Return a series' meat from the d_t of (1). Without a `model`, it and the lags are chosen.

    Lags are seldom needed, and can only add to the sum of squares.
    """
    influence = influence.pearson
    rows = in_time_order(source)
    inflation: Floats | float = 1.0
    if influence.correction.leave_out == "nothing":
        resid = series_resid(InMemory(replace(rows, time=None)), influence)
    else:
        by_chunk = [resid_and_leverage(influence, chunk) for chunk in rows.chunks(CHUNK)]
        resid, leverage = map(np.concatenate, zip(*by_chunk, strict=True))
        inflation = leave_out_factor(influence, leverage)
    is_given = model is not None
    model = model or fit_autoregression(influence, rows, resid)
    with serial_blas():
        meat, batches = _innovation_sums(
            influence, rows, model, model.innovations(resid) * inflation
        )

    batch_length = len(rows) / len(batches)
    if not is_given:
        periods = round(_leftover_bandwidth(_slopes(influence), meat, batches) * batch_length)
        lags = tuple(1 - lag / periods for lag in range(1, periods))
    if lags:
        with_lags = _over_batches(batches, round((len(lags) + 1) / batch_length))
        meat = meat + matrix_power(with_lags - meat, 1)
    return Meat(meat, lags=lags, autoregression=model)


def neighbour_products(source: Source[Rows], influence: Influence) -> Floats:
    """Return sum_t s_t s_t' and sum_t s_t s_(t-1)' for one series, 2 x r x r."""
    rows = in_time_order(source)
    step = piece_rows(influence)
    rank = influence.bread.shape[1]
    sums = np.zeros((2, rank, rank))
    for top in range(0, len(rows), step):
        scores, _ = whitened(influence, rows.take(slice(top, top + step + 1)))
        sums += [scores[:step].T @ scores[:step], scores[1:].T @ scores[:-1]]
    return sums
