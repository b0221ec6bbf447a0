"""The rows of a sample, as clean columns of numbers."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from plvc._typing import Floats, Ints


@dataclass(frozen=True)
class Rows:
    """Clean columns of equal length.

    `groups` has a column of 64-bit codes for each way in which the covariance groups the rows: into
    clusters, units or periods. `start` is the position of the first row in the whole sample, or
    once the rows are reordered, that of each.
    """

    y: Floats
    x: tuple[Floats, ...]
    z: tuple[Floats, ...]
    weights: Floats | None = None
    groups: tuple[Ints, ...] = ()
    start: int | Ints = 0
    effects: tuple[Ints, ...] = ()  # each row's level of each absorbed effect
    time: Ints | None = None  # its period
    before: "Rows | None" = None  # the previous period, whose design is subtracted; y already is
    offset: Floats | None = None  # added to the linear predictor of a binary or count response
    trials: Floats | None = None  # behind each share of successes; the weights include them
    named: Mapping[str, Any] = field(default_factory=dict)  # columns that a later pass needs

    def __len__(self) -> int:
        return len(self.y)

    @property
    def weights_or_ones(self) -> Floats:
        return np.ones(len(self)) if self.weights is None else self.weights

    @property
    def weighted_y(self) -> Floats:
        """Return y times the roots of the weights."""
        return self.y if self.weights is None else np.asarray(self.y * np.sqrt(self.weights))

    @property
    def positions(self) -> Ints:
        """Return each row's position in the whole sample."""
        start = self.start
        return start if isinstance(start, np.ndarray) else np.arange(start, start + len(self))

    @cached_property
    def cluster_order(self) -> Ints:
        """Return what sorts the rows by their first cluster. Later passes need not sort again."""
        return compact(np.argsort(self.groups[0]), len(self))

    def take(self, which: slice | Ints) -> "Rows":
        """Return some of the rows, which remember their positions in the whole sample."""
        if not isinstance(which, slice):
            which = which.astype(np.intp, copy=False)  # once, and not for each column
        elif which == slice(0, len(self)):
            return self  # with the same columns, by which `reuse.py` knows a sample
        if isinstance(self.start, np.ndarray):
            start = self.start[which]
        else:
            start = self.start + (which.start if isinstance(which, slice) else which)
        return Rows(
            y=pick(self.y, which),
            x=tuple(pick(column, which) for column in self.x),
            z=tuple(pick(column, which) for column in self.z),
            weights=None if self.weights is None else pick(self.weights, which),
            groups=tuple(pick(codes, which) for codes in self.groups),
            start=start,
            effects=tuple(pick(codes, which) for codes in self.effects),
            time=None if self.time is None else self.time[which],
            before=None if self.before is None else self.before.take(which),
            offset=None if self.offset is None else pick(self.offset, which),
            trials=None if self.trials is None else pick(self.trials, which),
            named={name: pick(column, which) for name, column in self.named.items()},
        )

    def chunks(self, step: int, whole_groups: bool = False) -> list["Rows"]:
        """Cut into even pieces; `whole_groups` needs rows sorted by cluster."""
        pieces = even_slices(len(self), step)
        if whole_groups:
            codes = self.groups[0]
            first_codes = codes[[piece.start for piece in pieces[1:]]]
            edges = np.unique(np.searchsorted(codes, first_codes)).tolist()
            pieces = [slice(start, stop) for start, stop in pairwise([0, *edges, len(self)])]
        return [self.take(piece) for piece in pieces]


def concatenate(pieces: Sequence[Rows]) -> Rows:
    """Join rows end to end."""

    def join(name: str) -> tuple[Any, ...]:
        columns = zip(*(getattr(piece, name) for piece in pieces), strict=True)
        return tuple(np.concatenate(column) for column in columns)

    weights = [piece.weights for piece in pieces if piece.weights is not None]
    times = [piece.time for piece in pieces if piece.time is not None]
    earlier = [piece.before for piece in pieces if piece.before is not None]
    offsets = [piece.offset for piece in pieces if piece.offset is not None]
    trials = [piece.trials for piece in pieces if piece.trials is not None]
    return Rows(
        y=np.concatenate([piece.y for piece in pieces]),
        x=join("x"),
        z=join("z"),
        weights=np.concatenate(weights) if weights else None,
        groups=join("groups"),
        start=np.concatenate([piece.positions for piece in pieces]),
        effects=join("effects"),
        time=np.concatenate(times) if times else None,
        before=concatenate(earlier) if earlier else None,
        offset=np.concatenate(offsets) if offsets else None,
        trials=np.concatenate(trials) if trials else None,
        named={
            name: np.concatenate([piece.named[name] for piece in pieces])
            for name in pieces[0].named
        },
    )


def pick(column: Any, which: slice | Ints) -> Any:
    """Return column[which] for positions that are in range, in half the time."""
    if isinstance(which, slice) or not column.flags.c_contiguous:  # take() would copy it all
        return column[which]
    return column.take(which, mode="wrap")


def compact(positions: Ints, count: int) -> Ints:
    """Return positions among `count` rows in the smallest type that will do, to save memory."""
    return positions.astype(np.min_scalar_type(count))


def even_slices(count: int, step: int) -> list[slice]:
    """Cut `count` rows into even pieces of at most `step`. No rows give one empty piece."""
    pieces = max(math.ceil(count / step), 1)
    edges = [k * count // pieces for k in range(pieces + 1)]
    return [slice(start, stop) for start, stop in pairwise(edges)]


def run_starts(codes: Ints) -> Ints:
    """Return the position at which each run of equal codes begins."""
    return np.flatnonzero(np.append(len(codes) > 0, codes[1:] != codes[:-1]))


def mix(codes: Any) -> Any:
    """Scramble 64-bit codes in place with the SplitMix64 finaliser."""
    codes ^= codes >> np.uint64(30)
    codes *= np.uint64(0xBF58476D1CE4E5B9)
    codes ^= codes >> np.uint64(27)
    codes *= np.uint64(0x94D049BB133111EB)
    codes ^= codes >> np.uint64(31)
    return codes


def cluster_numbers(rows: Rows) -> Ints:
    """Number from 0 the cluster of each of some rows, which are sorted by cluster."""
    starts = run_starts(rows.groups[0])
    return np.repeat(np.arange(len(starts)), np.diff(starts, append=len(rows)))
