"""One look at every partition: which rows are usable, and what each factor holds."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from patsy.util import SortAnythingKey

from plvc._typing import Floats, Mask
from plvc.exceptions import PLVCError, listing, warn
from plvc.formula.table import floats, get_column
from plvc.formula.transforms import infinite_error
from plvc.formula.values import Value
from plvc.limits import MAX_COLUMNS

_NUMBER = re.compile(r"[\s$€£+\-(]*[\d.,' ]*\d[\d.,' ]*([eE][+-]?\d+)?[\s%)€]*")
_DATE = re.compile(r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}.*|\d{4}-\d\d")
FEW_LEVELS = 30


@dataclass(frozen=True)
class Evaluated:
    """A partition's factors and weights, the rows to use, and why others are not."""

    values: dict[str, Value]
    weights: Floats | None
    keep: Mask
    gaps: dict[str, int]
    missing: int
    weightless: int


@dataclass(frozen=True)
class Seen:
    """What a factor holds in the rows used. `value` is stripped of its data."""

    value: Value
    width: int
    present: frozenset[Any]
    infinite: int


@dataclass(frozen=True)
class Survey:
    """The totals over all partitions; `counts` has the usable rows of each."""

    counts: list[int]
    gaps: dict[str, int]
    missing: int
    weightless: int
    seen: dict[str, Seen]


def read_weights(frame: Any, name: Hashable, label: str = "weights") -> Floats:
    """Read a column of finite numbers that are not negative, or are missing."""
    column = get_column(frame, name)
    if column.dtype.kind not in "iufb" and column.notna().any():
        raise PLVCError(
            f"{label} must be numbers; got {column.dropna().iloc[0]!r}. "
            "Convert them with pd.to_numeric()."
        )
    weights: Floats = floats(column)
    if (wrong := (weights < 0) | np.isinf(weights)).any():
        raise PLVCError(
            f"{label} must be finite and not negative, but {wrong.sum()} are negative "
            f"or infinite, such as {weights[wrong][0]:g}. Correct or drop those rows."
        )
    return weights


def screen(
    values: dict[str, Value], gaps: Mapping[str, Mask], weights: Floats | None, within: Mask
) -> Evaluated:
    """Drop, jointly, the rows that anything lacks or that have no weight."""
    gaps = {**{code: value.missing for code, value in values.items()}, **gaps}
    if weights is not None:
        gaps["the weights"] = np.isnan(weights)
    keep, counts = within.copy(), {}
    for name, missing in gaps.items():
        if missing.any() and (count := int(np.count_nonzero(missing & within))):
            counts[name] = count
            keep &= ~missing
    complete = int(np.count_nonzero(keep))
    if weights is not None:
        keep &= weights > 0
    lost = int(np.count_nonzero(within)) - complete
    return Evaluated(values, weights, keep, counts, lost, complete - int(np.count_nonzero(keep)))


def take_survey(part: Evaluated) -> Survey:
    """Describe one partition."""
    count, seen = int(np.count_nonzero(part.keep)), {}
    for code, value in part.values.items() if count else ():
        width, infinite, present = 1, 0, frozenset[Any]()
        if value.data.ndim == 2:
            width = value.data.shape[1]
            if (wrong := np.isinf(value.data)).any():
                infinite = int(np.count_nonzero(wrong.any(axis=1) & part.keep))
        else:
            used = np.flatnonzero(np.bincount(value.data[part.keep]))
            present = frozenset(value.labels[k] for k in used[: MAX_COLUMNS + 1])
        labels = value.labels if value.ordered else ()
        bare = replace(value, data=None, missing=np.zeros(0, bool), labels=labels)
        seen[code] = Seen(bare, width, present, infinite)
    return Survey([count], part.gaps, part.missing, part.weightless, seen)


def _merge_seen(code: str, first: Seen, second: Seen) -> Seen:
    if (first.value.kind, first.width) != (second.value.kind, second.width):
        raise PLVCError(
            f"{code} is {first.value.kind} in one partition and {second.value.kind} in "
            "another, or has other columns there. Give it one dtype with astype()."
        )
    agreed = first.value.ordered and first.value.labels == second.value.labels
    value = replace(first.value, ordered=agreed)
    return Seen(
        value, first.width, first.present | second.present, first.infinite + second.infinite
    )


def merge_surveys(first: Survey, second: Survey) -> Survey:
    """Describe two runs of partitions together."""
    seen = {**first.seen, **second.seen}
    for code in first.seen.keys() & second.seen.keys():
        seen[code] = _merge_seen(code, first.seen[code], second.seen[code])
    names = {**first.gaps, **second.gaps}
    gaps = {name: first.gaps.get(name, 0) + second.gaps.get(name, 0) for name in names}
    missing, weightless = (first.missing + second.missing, first.weightless + second.weightless)
    return Survey(first.counts + second.counts, gaps, missing, weightless, seen)


def check_survey(survey: Survey, missing: str) -> None:
    """Refuse infinite values, an empty sample, and gaps that the user ruled out."""
    gaps = listing(f"{name} ({count})" for name, count in survey.gaps.items())
    if survey.missing and missing == "raise":
        raise PLVCError(
            f"missing='raise', and {survey.missing} rows have missing values, in {gaps}. "
            "Fill them, or use missing='drop'."
        )
    if not sum(survey.counts):
        cause = "every weight is zero" if survey.weightless else "the data are empty"
        raise PLVCError(
            f"No rows are usable: {f'values are missing in {gaps}' if gaps else cause}. "
            "Supply rows with all variables present, and check `subset`."
        )
    for code, seen in survey.seen.items():
        if seen.infinite:
            raise infinite_error(code, seen.infinite)


def _check_text(code: str, seen: Seen, role: str) -> None:
    """Stop numbers and dates that are held as text from becoming dummies."""
    labels = sorted(map(str, seen.present))
    numbers = [label for label in labels if _NUMBER.fullmatch(label)]
    many = len(labels) > FEW_LEVELS
    if many and role == "index" and all(map(_DATE.fullmatch, labels)):
        raise PLVCError(
            f"{code} holds dates as text, such as {labels[0]!r}. Convert it with "
            f"pd.to_datetime(), or write C({code}) for a coefficient at each level."
        )
    if 2 * len(numbers) <= len(labels) or (seen.value.kind == "category" and not many):
        return
    odd = [label for label in labels if not _NUMBER.fullmatch(label)]
    shown = " and ".join(map(repr, numbers[:1] + odd[:1]))
    message = (
        f"{code} holds numbers as text or categories, such as {shown}, so it would "
        f"become {len(labels)} dummies. Convert it with pd.to_numeric(), or write "
        f"C({code}) if dummies are meant."
    )
    if many and seen.value.kind == "text":
        raise PLVCError(message)
    if seen.value.kind == "text" or not all(label.isdigit() for label in numbers):
        warn(message)


def check_role(code: str, seen: Seen, role: str) -> None:
    """Check that a factor can serve as the "response", an "index" or a "regressor"."""
    kind = seen.value.kind
    if role == "response" and kind not in ("numeric", "bool"):
        labels = sorted(map(str, seen.present))
        odd = [label for label in labels if not _NUMBER.fullmatch(label)] or labels
        raise PLVCError(
            f"The response {code} must be numeric, but it holds "
            f"{f'labels such as {odd[0]!r}' if odd else 'times'}. Convert it with "
            "pd.to_numeric(), or compare it with a value: I(y == 'yes')."
        )
    if role != "regressor" and seen.width != 1:
        raise PLVCError(
            f"The {role} {code} must be one column; got {seen.width}. Select one"
            + (", or list several: by=[z1, z2]." if role == "index" else ".")
        )
    if role == "regressor" and kind == "time":
        raise PLVCError(
            f"{code} holds times, which cannot be a regressor as they are. Write "
            f"vc(1, by={code}) for a trend or C({code}) for dummies, or convert to a number."
        )
    if kind in ("text", "category"):
        _check_text(code, seen, role)
    if len(seen.present) > MAX_COLUMNS:
        raise PLVCError(
            f"{code} has more levels than the limit of {MAX_COLUMNS:,} columns. "
            "Merge levels, or remove the term."
        )


def levels_of(code: str, seen: Seen) -> tuple[Any, ...] | None:
    """Return a factor's levels in patsy's order, or None if it is a number or time."""
    value = seen.value
    if value.kind in ("numeric", "time"):
        return None
    if value.levels is not None:
        if unknown := seen.present - set(value.levels):
            raise PLVCError(
                f"{code} has the value {min(unknown, key=str)!r}, which is not among "
                "its `levels`. Add it there, or drop those rows."
            )
        return value.levels
    if value.kind == "bool":
        return (False, True)
    if value.ordered:
        return tuple(label for label in value.labels if label in seen.present)
    return tuple(sorted(seen.present, key=SortAnythingKey))
