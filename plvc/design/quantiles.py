"""Exact quantiles of an index, however its rows are partitioned."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from plvc._typing import Floats, Ints
from plvc.design.source import CHUNK, Source, add, only
from plvc.limits import MAX_DF

SKETCH_SIZE = 500
PIVOTS = 2 * MAX_DF
BUCKETS = 2**15


@dataclass(frozen=True)
class Distribution:
    """The sample of one index. `distinct` is exact up to the largest df."""

    count: int
    low: float
    high: float
    distinct: int
    ranked: Callable[[Ints], Floats]
    below: Callable[[Floats], Ints]

    def quantiles(self, probabilities: Floats) -> Floats:
        """Interpolate between order statistics, as NumPy, patsy and R do."""
        position = probabilities * (self.count - 1)
        whole = np.abs(position - position.round()) < 1e-9
        position = np.where(whole, position.round(), position)
        rank = position.astype(np.int64)
        ranks = np.concatenate([rank, np.minimum(rank + 1, self.count - 1)])
        lower, upper = self.ranked(ranks).reshape(2, -1)
        return np.asarray(lower + (position - rank) * (upper - lower))

    def sketch(self) -> Floats:
        """Return evenly ranked values that stand in for the whole sample."""
        size = min(self.count, SKETCH_SIZE)
        return self.ranked((2 * np.arange(size) + 1) * self.count // (2 * size))


def describe(column: Source[Floats]) -> Distribution:
    """Summarise a column."""
    if column.lazy:
        return _describe_partitions(column)
    values = only(column)
    if len(values) > 2 * BUCKETS and (found := _describe_buckets(values)):
        return found
    ordered = np.sort(values)
    return Distribution(
        len(ordered),
        float(ordered[0]),
        float(ordered[-1]),
        1 + int(np.count_nonzero(ordered[1:] != ordered[:-1])),
        lambda ranks: ordered[ranks],
        lambda cuts: np.searchsorted(ordered, cuts),
    )


def _describe_buckets(values: Floats) -> Distribution | None:
    """Count rows in even buckets, and sort only those that hold a wanted rank."""
    low, high = float(values.min()), float(values.max())
    if not 1e-290 < high - low < np.inf:
        return None
    keys, counts = np.empty(len(values), dtype=np.uint16), np.zeros(BUCKETS + 1, dtype=np.intp)
    runs = [slice(top, top + CHUNK) for top in range(0, len(values), CHUNK)]
    for run in runs:
        keys[run] = (values[run] - low) * (BUCKETS / (high - low))
        counts += np.bincount(keys[run], minlength=len(counts))
    if (distinct := int(np.count_nonzero(counts))) < PIVOTS:
        return None
    through = np.cumsum(counts)

    def look_up(ranks: Ints) -> Floats:
        bucket = np.searchsorted(through, ranks, side="right")
        wanted = np.bincount(bucket, minlength=len(counts)) > 0
        chosen = np.concatenate([values[run][wanted.take(keys[run])] for run in runs])
        return np.asarray(np.sort(chosen)[ranks - np.cumsum(counts * ~wanted)[bucket]])

    def below(cuts: Floats) -> Ints:
        return np.array([np.count_nonzero(values < cut) for cut in cuts])

    return Distribution(len(values), low, high, distinct, _remembering(look_up), below)


def _remembering(look_up: Callable[[Ints], Floats]) -> Callable[[Ints], Floats]:
    known: dict[int, float] = {}

    def ranked(ranks: Ints) -> Floats:
        if new := sorted(set(ranks.tolist()) - known.keys()):
            known.update(zip(new, look_up(np.array(new)), strict=True))
        return np.array([known[rank] for rank in ranks.tolist()])

    return ranked


def _thin(ordered: Floats, most: int) -> Floats:
    keep = np.linspace(0, len(ordered) - 1, min(most, len(ordered)))
    return ordered[keep.round().astype(np.int64)]


def _describe_partitions(column: Source[Floats]) -> Distribution:
    """Bracket each rank between pivots, then sort only what lies in the brackets."""
    ordered = column.map(np.sort)
    pivots = ordered.reduce(
        lambda values: _thin(np.unique(values), PIVOTS),
        np.union1d,
        lambda union: _thin(union, 8 * PIVOTS),
    )

    def below(cuts: Floats) -> Any:
        return ordered.reduce(lambda values: np.searchsorted(values, cuts), add)

    edges = np.column_stack([pivots, np.nextafter(pivots, np.inf)]).ravel()
    under, through = below(edges).reshape(-1, 2).T

    def look_up(ranks: Ints) -> Floats:
        upper = np.searchsorted(through, ranks, side="right")
        values: Floats = pivots[upper]
        between = ranks < under[upper]
        if not between.any():
            return values
        gaps, gap = np.unique(upper[between], return_inverse=True)
        sizes = under[gaps] - through[gaps - 1]
        place = (np.cumsum(sizes) - sizes - through[gaps - 1])[gap] + ranks[between]

        def inside(part: Floats) -> list[Floats]:
            starts = np.searchsorted(part, pivots[gaps - 1], side="right")
            stops = np.searchsorted(part, pivots[gaps])
            return [np.concatenate([part[a:b] for a, b in zip(starts, stops, strict=True)])]

        def pick(pieces: Sequence[Floats]) -> Floats:
            return np.asarray(np.sort(np.concatenate(pieces))[place])

        values[between] = ordered.reduce(inside, add, pick)
        return values

    low, high = float(pivots[0]), float(pivots[-1])
    return Distribution(int(through[-1]), low, high, len(pivots), _remembering(look_up), below)
