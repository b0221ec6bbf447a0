"""A panel's structure: the levels of its effects, singletons, periods and first differences."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from plvc._typing import Floats, Ints, Mask
from plvc.data.columns import label_codes, tidy
from plvc.data.values import Value
from plvc.design.source import Rows, Source, add, concatenate
from plvc.exceptions import PLVCError, counted, warn
from plvc.formula.encoding import Calendar, Effect
from plvc.formula.parse import label_key

Values = Mapping[str, Value]


def _in_order(labels: Any) -> Any:
    try:
        return labels.sort_values()
    except TypeError:
        return labels[np.argsort(labels.astype(str))]


def _used_labels(value: Value, keep: Mask) -> Any:
    data = value.data if keep.all() else value.data[keep]
    return value.kind.labels[np.bincount(data, minlength=len(value.kind.labels)) > 0]


def _positions(levels: Any, value: Value, keep: Mask) -> Ints:
    """Return each kept row's position among the levels, or -1."""
    # pandas builds an Index's hash table on first use, which threads cannot share.
    own = np.append(levels.copy(deep=True).get_indexer(value.kind.labels), -1)
    return np.asarray(own[value.data if keep.all() else value.data[keep]])


def _cells(effect: Effect, values: Values, keep: Mask) -> Ints:
    total = np.zeros(int(np.count_nonzero(keep)), dtype=np.int64)
    for code, levels in zip(effect.codes, effect.levels, strict=True) if len(total) else ():
        own = _positions(levels, values[label_key(code)], keep)
        if len(effect.codes) == 1:
            return own
        total = np.where((own < 0) | (total < 0), -1, total * len(levels) + own)
    return total


def effect_codes(effect: Effect, values: Values, keep: Mask) -> Ints:
    """Return each kept row's level of an effect, or -1 for one that the fit did not see."""
    cells = _cells(effect, values, keep)
    codes = cells if effect.cells is None else pd.Index(effect.cells).get_indexer(cells)
    return np.asarray(codes, dtype=np.int32)


def _levels(code: str, values: Source[Values], keep: Source[Mask]) -> Any:
    def union(first: Any, second: Any) -> Any:
        both = [one for one in (first, second) if one is not None]
        return both[0].append(both[1:]).unique() if both else None

    used = values.map(
        lambda own, rows: _used_labels(own[label_key(code)], rows) if rows.any() else None, keep
    )
    levels = _in_order(used.reduce(lambda labels: labels, union))
    if (
        levels.dtype.kind == "f"
        and (levels != np.round(levels)).any()
        and not code.startswith("C(")
    ):
        raise PLVCError(
            f"{code} holds continuous values, such as {levels[levels != np.round(levels)][0]:g}, "
            f"so it cannot be an effect. Put it before the bar as a regressor, or write C({code}) "
            "if each value is a level."
        )
    return pd.Index(levels.tolist(), tupleize_cols=False) if levels.dtype == "category" else levels


def find_effect(codes: tuple[str, ...], values: Source[Values], keep: Source[Mask]) -> Effect:
    """Collect the levels of one effect, or of an interaction, from all partitions."""
    effect = Effect(codes, tuple(_levels(code, values, keep) for code in codes))
    if len(codes) == 1:
        return effect
    cells = values.map(lambda own, rows: _cells(effect, own, rows), keep)
    return replace(effect, cells=cells.reduce(np.unique, lambda a, b: np.union1d(a, b)))


def without_singletons(
    codes: Source[tuple[Ints, ...]], sizes: Sequence[int]
) -> Source[Mask] | None:
    """Drop the rows that are alone in a level, again and again; None if there are none."""
    alive = [np.ones(size, dtype=bool) for size in sizes]

    def surviving(own: tuple[Ints, ...], alive: list[Mask]) -> Mask:
        return np.asarray(
            np.all([good[level] for good, level in zip(alive, own, strict=True)], axis=0)
        )

    def count(own: tuple[Ints, ...]) -> tuple[Any, ...]:
        rows = slice(None) if all(good.all() for good in alive) else surviving(own, alive)
        return tuple(
            np.bincount(level[rows], minlength=n) for level, n in zip(own, sizes, strict=True)
        )

    counts = codes.reduce(count, add)
    while any((one == 1).any() for one in counts):
        alive = [good & (one != 1) for good, one in zip(alive, counts, strict=True)]
        counts = codes.reduce(count, add)
    if not counts[0].any():
        raise PLVCError(
            "No rows are left: each is alone in a level of some effect, which then fits it "
            "exactly. Absorb fewer or coarser effects."
        )
    return (
        None if all(good.all() for good in alive) else codes.map(lambda own: surviving(own, alive))
    )


def cluster_codes(effect: Effect) -> Ints:
    """Return a code for each level, the same as its label would get as a cluster."""
    own = pd.Series(effect.levels[0] if effect.cells is None else effect.cells)
    return label_codes(tidy(own))


def _ticks(name: str, times: Any, unit: str) -> Floats:
    """Return times as numbers: months, days or the values themselves."""
    if isinstance(times.dtype, pd.CategoricalDtype) and times.ordered:
        return np.asarray(times.codes, dtype=float)
    times = pd.Index(tidy(pd.Series(np.asarray(times) if times.dtype == "category" else times)))
    if isinstance(times, pd.PeriodIndex):
        return np.asarray(times.asi8, dtype=float)
    if isinstance(times, pd.DatetimeIndex):
        local = times.tz_localize(None)
        monthly = 12.0 * local.year + local.month
        return np.asarray(
            monthly if unit == "month" else (local - pd.Timestamp(0)) / pd.Timedelta(days=1)
        )
    if times.dtype.kind == "m":
        return np.asarray(times / pd.Timedelta(days=1))
    if times.dtype.kind not in "iufb":
        raise PLVCError(
            f"The time {name} holds labels, such as {times[0]!r}, which have no order. Convert it "
            "with pd.to_numeric() or pd.to_datetime(), or make it an ordered categorical."
        )
    return np.asarray(times, dtype=float)


def find_calendar(name: str, times: Any) -> Calendar:
    """Find the step between periods: the largest that divides every gap between distinct times."""
    monthly = (
        isinstance(times, pd.DatetimeIndex)
        and not pd.Index(_ticks(name, times, "month")).has_duplicates
    )
    unit = "month" if monthly else "tick"
    ticks = np.unique(_ticks(name, times, unit))
    gaps = np.diff(ticks) if len(ticks) > 1 else np.ones(1)
    whole = (gaps == np.round(gaps)).all()
    step = float(np.gcd.reduce(gaps.astype(np.int64)) if whole else gaps.min())
    if not np.allclose(gaps / step, np.round(gaps / step), rtol=0, atol=0.02):
        raise PLVCError(
            f"The time {name} is not evenly spaced, so it has no periods. Number them 1, 2, ..."
        )
    return Calendar(
        unit, float(ticks[0]), step if whole else float(np.ptp(ticks) / np.round(gaps / step).sum())
    )


def periods(name: str, calendar: Calendar, times: Any) -> Ints:
    """Number the periods of some times."""
    return np.round((_ticks(name, times, calendar.unit) - calendar.origin) / calendar.step).astype(
        np.int64
    )


def calendar_of(name: str, times: Source[Any]) -> Calendar:
    """Find the calendar of an Index or Series of times in each partition."""

    def distinct(own: Any) -> Any:
        return pd.Index(own).dropna().unique()

    found = times.reduce(
        distinct, lambda a, b: a.append(b).unique() if len(a) and len(b) else a if len(a) else b
    )
    return find_calendar(name, found)


@dataclass(frozen=True)
class Differences:
    """Rows less their previous period; masks of those rows, and of all that take part."""

    rows: Source[Rows]
    current: Source[Mask]
    involved: Source[Mask]


def _match(pieces: list[Rows], names: tuple[str, str]) -> tuple[Rows, Rows]:
    """Return the rows that have a previous period, and those previous rows."""
    rows = concatenate(pieces)
    assert rows.time is not None
    order = np.lexsort((rows.time, rows.groups[0]))
    same, steps = np.diff(rows.groups[0][order]) == 0, np.diff(rows.time[order])
    if repeated := int(np.count_nonzero(same & (steps == 0))):
        raise PLVCError(
            f"diff() needs one row for each {names[0]} and {names[1]}, but that pair is repeated "
            f"in {counted(repeated, 'row')}. Drop the duplicates, or name a finer unit."
        )
    follows = same & (steps == 1)
    return rows.take(order[1:][follows]), rows.take(order[:-1][follows])


def differenced(source: Source[Rows], counts: Sequence[int], names: tuple[str, str]) -> Differences:
    """Pair each row with its unit's previous period. Their `groups` hold the units."""
    edges = np.cumsum([0, *counts])

    def deal(rows: Rows, hands: int) -> list[Rows]:
        hand = rows.groups[0] % np.uint64(hands)
        return [rows.take(np.flatnonzero(hand == k)) for k in range(hands)]

    def send_home(matched: tuple[Rows, Rows], hands: int) -> list[tuple[Rows, Ints]]:
        now, before = matched
        now = replace(now, y=now.y - before.y, before=Rows(before.y, before.x, before.z))
        homes = [np.searchsorted(edges, one.positions, "right") - 1 for one in (now, before)]
        return [
            (now.take(np.flatnonzero(homes[0] == k)), before.positions[homes[1] == k])
            for k in range(hands)
        ]

    def in_place(pieces: list[tuple[Rows, Ints]]) -> tuple[Rows, Ints]:
        rows = concatenate([own for own, _ in pieces])
        return rows.take(np.argsort(rows.positions)), np.concatenate([own for _, own in pieces])

    def marks(found: tuple[Rows, Ints], rows: Rows, both: bool) -> Mask:
        return np.isin(
            rows.positions, np.append(found[0].positions, found[1] if both else found[1][:0])
        )

    home = source.exchange(deal, lambda pieces: _match(pieces, names)).exchange(send_home, in_place)
    current, involved = (
        home.map(lambda found, rows, both=both: marks(found, rows, both), source)
        for both in (False, True)
    )
    return Differences(
        home.map(lambda found: replace(found[0], groups=(), time=None)), current, involved
    )


def warn_unseen(effect: Effect, count: int) -> None:
    """Say that some new rows have levels whose effects the fit does not know."""
    warn(
        f"{counted(count, 'row')} of the new data {'has' if count == 1 else 'have'} a level of "
        f"{effect.name} that the fit did not see, so the prediction is NaN there. "
        "Singletons, which were dropped, are among such levels."
    )
