"""Score many unpenalised bases in two passes over the rows.

The rows are reduced once, on a host basis that holds every candidate's knots.
Each candidate is then a small problem in the host's coordinates.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.linalg import block_diag

from plvc._typing import Floats
from plvc.series.basis import Layout, Levels, Margin, Spline, basis_matrix, kronecker
from plvc.series.blocks import blocks, chunk_size
from plvc.series.lstsq import Solution, factorise, least_squares
from plvc.series.residuals import FULL_LEVERAGE, dense_step, inflation, whiten, without_cluster
from plvc.series.source import Rows, Source, gather_clusters, scan

HOST_ROWS = 20_000  # below this, refitting each candidate is quicker
HOST_COLUMNS = 600


@dataclass(frozen=True)
class Score:
    """A candidate's fit, its leave-out sum of squares, and its rows of leverage 1."""

    solution: Solution
    press: float = np.nan
    exact_rows: int = 0


def _host_margin(margins: Sequence[Margin]) -> Margin:
    first = margins[0]
    if isinstance(first, Levels) or len(set(margins)) == 1:
        return first
    degree = max(margin.width for margin in margins) - 1
    repeats: Counter[float] = Counter()
    for margin in margins:
        # A knot of a rougher spline counts several times in a smoother one.
        repeats |= Counter(dict.fromkeys(margin.cuts.tolist(), degree + 2 - margin.width))
    interior = tuple(sorted(repeats.elements()))
    return Spline(first.index, first.low, first.high, interior, degree)


def host_layout(layouts: Sequence[Layout]) -> Layout:
    """Return a layout whose span holds those of all the given ones."""
    changes = {}
    for k, versions in enumerate(zip(*(one.parts for one in layouts), strict=True)):
        if versions[0].varying:
            along = zip(*(part.margins for part in versions), strict=True)
            changes[k] = tuple(_host_margin(margins) for margins in along)
    return layouts[0].with_margins(changes)


@lru_cache(maxsize=256)
def _embed_margin(host: Margin, margin: Margin) -> Floats:
    if host == margin:
        return np.eye(host.size)
    assert isinstance(host, Spline)
    breaks = np.unique(host.knots)
    nodes = (1 - np.cos(np.pi * (np.arange(host.width) + 0.5) / host.width)) / 2
    points = (breaks[:-1, None] + np.diff(breaks)[:, None] * nodes).ravel()
    z = [points] * (host.index + 1)
    wide, narrow = (basis_matrix([m], z, len(points)).toarray() for m in (host, margin))
    embedding = np.linalg.lstsq(wide, narrow, rcond=None)[0]
    return np.where(np.abs(embedding) < 1e-12, 0.0, embedding)


def embed(host: Layout, layout: Layout) -> Floats:
    """Return T such that host design @ T is the layout's design."""
    pieces = [
        kronecker(map(_embed_margin, wide.margins, part.margins))
        for wide, part in zip(host.parts, layout.parts, strict=True)
    ]
    return np.asarray(block_diag(*pieces))


def _leave_row_out(source: Source[Rows], solutions: Sequence[Solution]) -> Floats:
    layout = solutions[0].layout

    def total(rows: Rows) -> Floats:
        sums = np.zeros((len(solutions), 2))
        for block in blocks(layout, rows):
            for row, solution in zip(sums, solutions, strict=True):
                white = whiten(block, solution)
                leverage = white.leverage
                errors = white.resid * inflation(leverage)
                row += errors @ errors, np.count_nonzero(leverage >= FULL_LEVERAGE)
        return sums

    return scan(source, total, step=chunk_size(layout))


def _leave_cluster_out(gathered: Source[Rows], solution: Solution) -> float:
    def total(rows: Rows) -> float:
        return float(np.sum(without_cluster(solution, rows)[1] ** 2)) if len(rows) else 0.0

    step = dense_step(solution.layout.size)
    return scan(gathered, total, step=step, whole_groups=True)


def score(
    source: Source[Rows], nobs: int, layouts: Sequence[Layout], cv: bool, ways: int
) -> list[Score]:
    """Fit every layout; with `cv`, leave out rows, or clusters if there are `ways`."""
    host = host_layout(layouts)
    many = nobs >= HOST_ROWS or source.lazy
    if len(layouts) > 1 and not (many and host.size <= HOST_COLUMNS):
        size = -(-len(layouts) // 2) if many else 1
        batches = (layouts[k : k + size] for k in range(0, len(layouts), size))
        return [one for batch in batches for one in score(source, nobs, batch, cv, ways)]

    factor = factorise(source, host)
    solutions, hosted = [], []
    for layout in layouts:
        if layout == host:
            solutions.append(least_squares(layout, factor))
            hosted.append(solutions[-1])
            continue
        into = embed(host, layout)
        own = least_squares(layout, np.column_stack([factor[:, :-1] @ into, factor[:, -1]]))
        solutions.append(own)
        hosted.append(replace(own, layout=host, coef=into @ own.coef, root=into @ own.root))
    if not cv:
        return [Score(solution) for solution in solutions]
    sums = _leave_row_out(source, hosted)
    if ways:
        gathered = [gather_clusters(source, (way,)) for way in range(ways)]
        for row, solution in zip(sums, solutions, strict=True):
            row[0] = np.mean([_leave_cluster_out(one, solution) for one in gathered])
    return [
        Score(solution, float(press), int(exact))
        for solution, (press, exact) in zip(solutions, sums, strict=True)
    ]
