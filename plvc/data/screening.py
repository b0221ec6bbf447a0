"""Evaluate all factors on a table, find the usable rows, and check what each factor holds.

A stateful transform, such as center(), learns from the usable rows alone. So with one, the table
is screened twice: once to find those rows, and again, with the transforms learned, for the values.
"""

from collections import Counter
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from plvc._typing import Floats, Mask
from plvc.data.columns import (
    check_answers,
    check_categories,
    check_identifiers,
    get_column,
    is_text,
    read_weights,
    rows_lacking,
    text_error,
)
from plvc.data.probing import across_partitions, rows_read
from plvc.data.table import DataTable, SampleRequest
from plvc.data.values import Value, evaluate, infinite_error, missing_before_learning, run
from plvc.design.source import Source
from plvc.exceptions import PLVCError, listing
from plvc.formula import transforms
from plvc.formula.advice import SUCCESSES
from plvc.formula.encoding import Factor, Kind, label_key, levels_of
from plvc.formula.expressions import Expression
from plvc.tuning import MAX_COLUMNS

_STATA_MISSING = (2.0**127, 2.0**1023)  # where the codes of floats and of doubles begin
PRINTED_SHARE = 1e-14  # by which printing a number with 15 digits, as R does, may move it
FIRST_ROWS = 64  # enough to show that most columns were never float32


@dataclass(frozen=True)
class Screened:
    """A partition's factors and weights, the rows to use, and why others are not."""

    values: dict[str, Value]
    weights: Floats | None
    trials: Floats | None  # successes plus failures
    keep: Mask
    missing_in: Counter[str]  # rows that lack each factor, or the weights, and so on
    missing: int  # rows that lack anything
    weightless: int  # complete rows with a weight of zero


@dataclass(frozen=True)
class Contents:
    """What a factor holds in the rows used. Of an effect, only labels of text are `present`."""

    kind: Kind
    present: frozenset[Any] = frozenset()
    infinite: int = 0
    largest: float = 0.0
    fits_float32: bool = False
    has_fractions: bool = False  # known only if it fits float32

    @property
    def was_float32(self) -> bool:
        """Say whether the values were rounded to float32, as Stata's often are, and then widened.

        Whole numbers fit float32 too, but have lost nothing.
        """
        return self.fits_float32 and self.has_fractions


@dataclass(frozen=True)
class Totals:
    """The totals over all partitions; `counts` has the usable rows of each."""

    counts: list[int]
    missing_in: Counter[str]
    missing: int
    weightless: int
    contents: dict[str, Contents]


def screen(
    request: SampleRequest,
    expressions: Mapping[str, Expression],
    names: Mapping[str, Any],
    within: Source[Mask] | None,
) -> tuple[Source[Screened], Totals, dict[str, Factor]]:
    """Evaluate and check the factors, on the rows `within` or else on all.

    Return the screened partitions, their totals, and what each factor has learned.
    """
    table = request.table
    _check_takes_failures(request)
    # A row that is only a previous period needs no cluster, so diff() looks at labels later.
    groups = () if request.formula.difference else request.groups
    required = {"the cluster labels": groups, "the offset or exposure": request.offsets}
    columns = [name for expression in expressions.values() for name in expression.columns]
    columns += [name for name in (request.weights, *groups, *request.offsets) if name is not None]
    frames = table.partitions(columns)
    if within is None:
        within = frames.map(lambda frame: np.ones(len(frame), dtype=bool))

    readers = {code: FactorReader.on(table, each, names) for code, each in expressions.items()}

    def screened(usable: Source[Mask], refuse_other_rows: bool = False) -> Source[Screened]:
        screen_partition = partial(
            _screen_partition,
            readers=readers,
            weights=request.weights,
            counts=request.formula.responses if request.formula.failures else (),
            required=required,
            refuse_other_rows=refuse_other_rows,
        )
        return frames.map(screen_partition, within, usable)

    usable = within
    if any(expression.calls for expression in expressions.values()):
        before_learning = screened(usable)
        _checked_totals(before_learning, request.missing)
        usable = before_learning.map(lambda partition: partition.keep)
        readers = {code: reader.learn(frames, usable) for code, reader in readers.items()}

    partitions = screened(usable)
    # Dask evaluates the partitions again in every pass, so only this first one carries the check.
    first_pass = screened(usable, refuse_other_rows=True) if table.lazy else partitions
    totals = _checked_totals(first_pass, request.missing)
    _check_roles(request, expressions, totals)

    factors = {}
    for code, reader in readers.items():
        contents = totals.contents[code]
        factors[code] = Factor(
            expression=reader.expression,
            learned=reader.learned,
            levels=levels_of(code, contents.kind, contents.present),
            time=contents.kind.time,
            rounded=_reads_float32(reader.expression, table) or contents.was_float32,
        )
    return partitions, totals, factors


@dataclass(frozen=True)
class FactorReader:
    """Runs one factor's code on a partition.

    Code that looks at other rows, as x.shift() does, must also see those that `subset` left out.
    Its reader holds the `subsetted` table, and runs the code on that table's whole frame.
    """

    expression: Expression
    names: Mapping[str, Any]
    subsetted: DataTable | None
    learned: tuple[transforms.Learned, ...] = ()

    @classmethod
    def on(
        cls, table: DataTable, expression: Expression, names: Mapping[str, Any]
    ) -> "FactorReader":
        """Return the reader for a table's partitions."""
        sees_past_subset = table.whole is not None and expression.reads != "own row"
        return cls(expression, names, subsetted=table if sees_past_subset else None)

    @property
    def has_learned(self) -> bool:
        """Say whether every stateful transform in the code has its state."""
        return len(self.learned) == len(self.expression.calls)

    def _visible(self, frame: Any, usable: Mask) -> tuple[Any, Mask]:
        """Return the frame that the code sees, and the usable rows in it."""
        if self.subsetted is None:
            return frame, usable
        return self.subsetted.everything, self.subsetted.in_everything(usable)

    def read(self, function: Callable[..., Any], frame: Any, usable: Mask) -> Any:
        """Return `function(expression, frame, names)` for the partition's rows."""
        frame, usable = self._visible(frame, usable)
        names = transforms.with_transforms(self.expression, self.learned, self.names, usable)
        by_row = function(self.expression, frame, names)
        return by_row if self.subsetted is None else by_row.take(self.subsetted.positions)

    def _memorise(self, kind: Any, call: str, frame: Any, usable: Mask) -> dict[str, Any]:
        """Return what a transform learns from one partition; `call` computes its arguments."""
        frame, usable = self._visible(frame, usable)
        names = transforms.with_transforms(self.expression, self.learned, self.names, usable)

        def state_from(arguments: transforms.Arguments) -> dict[str, Any]:
            numbers = arguments.numbers(len(usable))
            if infinite := int(np.sum(usable & np.isinf(numbers).any(axis=1))):
                raise infinite_error(self.expression.code, infinite)
            complete = ~np.isnan(numbers).any(axis=1)
            return transforms.memorise(kind, arguments, usable & complete)

        state: dict[str, Any] = run(self.expression, call, frame, names, state_from)
        return state

    def learn(self, frames: Source[Any], usable: Source[Mask]) -> "FactorReader":
        """Learn the stateful transforms from the usable rows, innermost first."""
        reader = self
        for name, call in self.expression.calls:
            kind = transforms.transform_class(name, self.names)
            if frames.lazy and not transforms.pools(kind):
                raise PLVCError(
                    f"{name}() in {self.expression.code} needs all rows at once, which Dask data "
                    "do not allow. Use vc(1, by=x) for a spline, or compute the column first."
                )
            states = frames.map(partial(reader._memorise, kind, call), usable)
            learned = transforms.Learned(states.reduce(dict, transforms.pool))
            reader = replace(reader, learned=(*reader.learned, learned))
        return reader


def _screen_partition(
    frame: Any,
    within: Mask,
    usable: Mask,
    *,
    readers: Mapping[str, FactorReader],
    weights: Hashable | None,
    counts: tuple[str, ...],
    required: Mapping[str, tuple[Hashable, ...]],
    refuse_other_rows: bool,
) -> Screened:
    """Evaluate every factor, and drop together the rows that lack anything or have no weight.

    A factor whose transforms are not learned yet only shows where it is missing. `required` has
    other columns that a row must have, under the words for them. `counts` are the codes of any
    successes and failures. A row with neither has no weight.
    """
    values = {}
    lacking = {}
    for code, reader in readers.items() if len(frame) else ():
        if refuse_other_rows and rows_read(reader.expression, frame, reader.names) != "own row":
            raise across_partitions(reader.expression)
        if reader.has_learned:
            values[code] = reader.read(evaluate, frame, usable)
            lacking[code] = values[code].missing
        else:
            lacking[code] = reader.read(missing_before_learning, frame, usable)
    for words, columns in required.items():
        lacking[words] = rows_lacking(frame, columns)
    row_weights = None
    if weights is not None:
        row_weights = read_weights(get_column(frame, weights))
        lacking["the weights"] = np.isnan(row_weights)

    keep = within.copy()
    missing_in: Counter[str] = Counter()
    for name, missing in lacking.items():
        if missing.any() and (count := int(np.count_nonzero(missing & within))):
            missing_in[name] = count
            keep &= ~missing
    complete = int(np.count_nonzero(keep))
    if row_weights is not None:
        keep &= row_weights > 0
    trials = None
    if counts and all(code in values for code in counts):
        trials = _trials({code: values[code] for code in counts}, keep)
        keep &= trials > 0
    return Screened(
        values=values,
        weights=row_weights,
        trials=trials,
        keep=keep,
        missing_in=missing_in,
        missing=int(np.count_nonzero(within)) - complete,
        weightless=complete - int(np.count_nonzero(keep)),
    )


def _check_takes_failures(request: SampleRequest) -> None:
    """Refuse `yes + no` left of ~ under a family that is not binomial."""
    if request.formula.failures and not request.family.is_binomial:
        both = " + ".join(map(request.formula.label, request.formula.responses))
        raise PLVCError(
            f"This model needs one response, in one column; got {both}. Write I({both}) for their "
            "sum. If they are successes and failures, pass family='logit'."
        )


def _trials(counts: Mapping[str, Value], keep: Mask) -> Floats:
    """Add up the successes and the failures, which must be counts in the rows to `keep`."""
    for role, (code, value) in zip(("successes", "failures"), counts.items(), strict=True):
        if value.kind.name not in ("numeric", "bool") or value.kind.width != 1:
            raise PLVCError(
                f"In yes + no ~ ..., the {role} must be one column of numbers, but {code} is not. "
                "Convert it with pd.to_numeric(), or give one response with two labels."
            )
        if (least := value.numbers[keep].min(initial=0.0)) < 0:
            raise PLVCError(
                f"The {role} cannot be negative, but {code} falls to {least:g}. Write the "
                "successes and then the failures, as in yes + I(trials - yes). Check that no row "
                "has more successes than trials, and set codes for missing values to NaN."
            )
    successes, failures = (value.numbers[:, 0] for value in counts.values())
    return np.asarray(successes + failures)


def _reads_float32(expression: Expression, table: DataTable) -> bool:
    names = (str(table.dtypes.get(column)).lower() for column in expression.columns)
    return any(name.startswith(("float32", "float[")) for name in names)


def _fits_float32(data: Floats) -> bool:
    with np.errstate(all="ignore"):
        return bool((np.abs(data - data.astype(np.float32)) <= PRINTED_SHARE * np.abs(data)).all())


def _contents(value: Value, keep: Mask, all_kept: bool) -> Contents:
    kind = value.kind
    if kind.name == "labels":
        if not is_text(kind.labels):
            return Contents(kind=Kind("labels"))
        used = np.flatnonzero(np.bincount(value.data[keep]))
        return Contents(kind=Kind("labels"), present=frozenset(kind.labels[used].tolist()))
    data = value.data if all_kept else value.data.compress(keep, axis=0)
    if data.ndim == 1:
        used = np.flatnonzero(np.bincount(data))[: MAX_COLUMNS + 1]
        present = frozenset(kind.labels[k] for k in used)
        return Contents(kind=kind if kind.ordered else replace(kind, labels=()), present=present)
    smallest = data.min(initial=0)
    largest = data.max(initial=0)
    infinite = np.isinf(data).any(axis=1).sum() if np.isinf([smallest, largest]).any() else 0
    fits_float32 = _fits_float32(data[:FIRST_ROWS]) and _fits_float32(data)
    return Contents(
        kind=kind,
        infinite=int(infinite),
        largest=float(largest),
        fits_float32=fits_float32,
        has_fractions=fits_float32 and bool((data != np.round(data)).any()),
    )


def _totals_of(partition: Screened) -> Totals:
    """Describe one partition."""
    count = int(np.count_nonzero(partition.keep))
    contents = {}
    if count:
        for code, value in partition.values.items():
            contents[code] = _contents(value, partition.keep, count == len(partition.keep))
    return Totals(
        counts=[count],
        missing_in=partition.missing_in,
        missing=partition.missing,
        weightless=partition.weightless,
        contents=contents,
    )


def _merge_contents(code: str, first: Contents, second: Contents) -> Contents:
    if first.kind.name != second.kind.name or first.kind.width != second.kind.width:
        raise PLVCError(
            f"{code} is {first.kind.name} in one partition and {second.kind.name} in "
            "another, or has other columns there. Give it one dtype with astype()."
        )
    ordered = first.kind.ordered and first.kind.labels == second.kind.labels
    return Contents(
        kind=replace(first.kind, ordered=ordered),
        present=first.present | second.present,
        infinite=first.infinite + second.infinite,
        largest=max(first.largest, second.largest),
        fits_float32=first.fits_float32 and second.fits_float32,
        has_fractions=first.has_fractions or second.has_fractions,
    )


def _merge_totals(first: Totals, second: Totals) -> Totals:
    """Describe two runs of partitions together."""
    contents = {**first.contents, **second.contents}
    for code in first.contents.keys() & second.contents.keys():
        contents[code] = _merge_contents(code, first.contents[code], second.contents[code])
    return Totals(
        counts=first.counts + second.counts,
        missing_in=first.missing_in + second.missing_in,
        missing=first.missing + second.missing,
        weightless=first.weightless + second.weightless,
        contents=contents,
    )


def _checked_totals(partitions: Source[Screened], missing: str) -> Totals:
    """Add up, and refuse infinite values, no rows, and missing values that were ruled out."""
    totals: Totals = partitions.reduce(_totals_of, _merge_totals)
    counts = totals.missing_in.items()
    where = listing(f"{name.removeprefix('| ')} ({count})" for name, count in counts)
    if totals.missing and missing == "raise":
        raise PLVCError(
            f"missing='raise', and {totals.missing} rows have missing values, in {where}. "
            "Fill them, or use missing='drop'."
        )
    if not sum(totals.counts):
        cause = (
            "every weight is zero, or no row has a trial"
            if totals.weightless
            else "the data are empty"
        )
        raise PLVCError(
            f"No rows are usable: {f'values are missing in {where}' if where else cause}. "
            "Supply rows with all variables present, and check `subset`."
        )
    for code, contents in totals.contents.items():
        if contents.infinite:
            raise infinite_error(code, contents.infinite)
        if any(start <= contents.largest < 1.01 * start for start in _STATA_MISSING):
            raise PLVCError(
                f"{code} holds {contents.largest:.4g}, which is Stata's code for a missing value. "
                "Set such values to NaN, as pd.read_stata() does."
            )
    return totals


def _check_role(code: str, contents: Contents, role: str) -> None:
    """Check that a factor can serve as the "response", an "index" or a "regressor"."""
    kind = contents.kind.name
    if role == "response" and kind == "time":
        raise PLVCError(
            f"The response {code} must be numeric, but it holds times. Write them as a number, "
            "such as the days since some date."
        )
    if role == "response" and kind not in ("numeric", "bool"):
        raise text_error(
            code,
            contents.present,
            "The response must be numeric, or with family='logit' have two labels.",
        )
    if role != "regressor" and contents.kind.width != 1:
        raise PLVCError(
            f"The {role} {code} must be one column; got {contents.kind.width}. Select one"
            + (", or list several: by=[z1, z2]." if role == "index" else f". {SUCCESSES}")
        )
    if role == "regressor" and kind == "time":
        raise PLVCError(
            f"{code} holds times, which cannot be a regressor as they are. Write "
            f"vc(1, by={code}) for a trend or C({code}) for dummies, or convert to a number."
        )
    if len(contents.present) > MAX_COLUMNS:
        raise PLVCError(
            f"{code} has more levels than the limit of {MAX_COLUMNS:,} columns. "
            "Merge levels, or remove the term."
        )


def _check_roles(
    request: SampleRequest, expressions: Mapping[str, Expression], totals: Totals
) -> None:
    """Check that each factor holds what its place in the formula needs."""
    formula = request.formula
    formulas = [formula, formula.instruments] if formula.instruments else [formula]
    curves = [varying for part in formulas for varying in part.varying]
    terms = [term for part in formulas for term in part.constant]
    terms += [term for varying in curves for term in varying.terms]
    terms += [formula.endogenous, *formula.instrumented]
    roles = {
        "index": [code for varying in curves for code in varying.by],
        "regressor": [code for term in terms for code in term],
    }

    if formula.response:
        contents = totals.contents[formula.response]
        has_labels = contents.kind.name in ("text", "category", "declared")
        if has_labels and request.family.is_binomial:
            check_answers(formula.label(formula.response), contents.present)
        else:
            _check_role(formula.label(formula.response), contents, "response")

    for role, codes in roles.items():
        for code in dict.fromkeys(codes):
            contents = totals.contents[code]
            kind = contents.kind.name
            # The text of year.astype(str) is the code's own, and so is meant.
            reads_text = request.table.may_hold("OU", expressions[code].columns)
            if kind in ("text", "category") and reads_text:
                check_categories(
                    formula.label(code),
                    contents.present,
                    nobs=sum(totals.counts),
                    declared=kind == "category",
                    is_index=role == "index",
                )
            _check_role(formula.label(code), contents, role)

    for code in formula.label_codes:
        if not code.startswith("C("):
            check_identifiers(code, totals.contents[label_key(code)].present)
