"""Evaluate a formula on a table, dropping incomplete rows jointly."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from itertools import accumulate
from typing import Any

import numpy as np
import pandas as pd

from plvc._typing import Ints, Mask
from plvc.exceptions import PLVCError
from plvc.formula.coding import code_model
from plvc.formula.encoding import Encoding, Factor, encode
from plvc.formula.expressions import Expression, compile_expression, evaluate
from plvc.formula.parse import Formula
from plvc.formula.scope import Scope
from plvc.formula.survey import (
    Evaluated,
    Survey,
    check_role,
    check_survey,
    levels_of,
    merge_surveys,
    read_weights,
    screen,
    take_survey,
)
from plvc.formula.table import Table, get_column
from plvc.formula.transforms import Learned, learn, missing_before_learning, with_transforms
from plvc.formula.values import Value
from plvc.series.basis import Layout
from plvc.series.problem import Problem
from plvc.series.source import Rows, Source, add


@dataclass(frozen=True)
class Request:
    """A formula, its data, and the columns that hold weights and cluster labels."""

    formula: Formula
    table: Table
    missing: str = "drop"
    weights: Hashable | None = None
    groups: tuple[Hashable, ...] = ()


@dataclass(frozen=True)
class Sample:
    """The rows in use. `keep` marks them in the table, and `counts` is by partition."""

    request: Request
    encoding: Encoding
    problem: Problem
    keep: Source[Mask]
    counts: tuple[int, ...]
    missing: int
    weightless: int
    names: Mapping[str, Any] = field(default_factory=dict, metadata={"saved": False})

    def frames(self, *columns: Hashable) -> Source[Any]:
        """Return the table's partitions, with at least these columns."""
        table = self.request.table
        return table.partitions(columns or list(table.frame.columns[:1]))

    def labels(self) -> Source[Any]:
        """Return the index labels of the rows in use."""
        return self.frames().map(
            lambda frame, keep: frame.index if keep.all() else frame.index[keep], self.keep
        )


def _check_row_wise(expression: Expression, value: Value, alone: Value) -> None:
    """Refuse code whose value in a row changes when other rows are left out."""

    def plain(one: Value, rows: slice) -> Any:
        if one.data.ndim == 2:
            return one.data[rows]
        return np.array([*one.labels, None], dtype=object)[one.data[rows]]

    whole, part = plain(value, slice(1, 1 + len(alone.data))), plain(alone, slice(None))
    numeric = whole.dtype == part.dtype == float and whole.shape == part.shape
    same = np.allclose(whole, part, 1e-12, 0, True) if numeric else np.array_equal(whole, part)
    if not same:
        raise PLVCError(
            f"{expression.code} depends on other rows, which Dask's partitions do not "
            "share. Compute it as a column first; center() and standardize() do work."
        )


def _evaluate_partition(
    request: Request,
    expressions: Mapping[str, Expression],
    learned: Mapping[str, tuple[Learned, ...]] | None,
    names: Mapping[str, Any],
    lazy: bool,
) -> Any:
    """Return a function of a frame. Until transforms are learned it only finds gaps."""
    groups, weights = request.groups, request.weights

    def value_of(code: str, frame: Any, usable: Mask) -> Value:
        expression = expressions[code]
        bound = with_transforms(expression, (learned or {}).get(code, ()), names, usable)
        return evaluate(expression, frame, bound)

    def function(frame: Any, within: Mask, usable: Mask) -> Evaluated:
        gaps = {"the cluster labels": np.zeros(len(frame), dtype=bool)}
        for name in groups:
            gaps["the cluster labels"] |= get_column(frame, name).isna().to_numpy()
        values = {}
        for code, expression in expressions.items() if len(frame) else ():
            if expression.calls and learned is None:
                gaps[code] = missing_before_learning(expression, frame, names)
                continue
            values[code] = value_of(code, frame, usable)
            if lazy and expression.source != "_c0" and len(frame) > 1:
                rows = slice(1, min(len(frame) // 2 + 1, 1000))
                alone = value_of(code, frame.iloc[rows], usable[rows])
                _check_row_wise(expression, values[code], alone)
        return screen(
            values, gaps, None if weights is None else read_weights(frame, weights), within
        )

    return function


def _factors(
    formula: Formula,
    expressions: Mapping[str, Expression],
    learned: Mapping[str, tuple[Learned, ...]],
    survey: Survey,
) -> dict[str, Factor]:
    terms = [*formula.constant, *(term for v in formula.varying for term in v.terms)]
    roles = {
        "response": [formula.response] if formula.response else [],
        "index": [code for varying in formula.varying for code in varying.by],
        "regressor": [code for term in terms for code in term],
    }
    for role, codes in roles.items():
        for code in dict.fromkeys(codes):
            check_role(formula.label(code), survey.seen[code], role)
    return {
        code: Factor(expression, learned[code], levels_of(code, seen), seen.value.time)
        for code, expression in expressions.items()
        for seen in [survey.seen[code]]
    }


def starts(counts: Any) -> list[int]:
    """Return the position in the sample of each partition's first row."""
    return list(accumulate(counts, initial=0))[:-1]


def build_sample(
    request: Request, names: Mapping[str, Any], within: Source[Mask] | None = None
) -> Sample:
    """Build the sample, from the rows that `within` marks if it is given."""
    formula, table = request.formula, request.table
    scope, expressions = Scope(), {}
    for code in formula.codes:
        expressions[code], table = compile_expression(code, table, names, scope)
    request, used = replace(request, table=table), scope.opened()
    columns = [name for expression in expressions.values() for name in expression.columns]
    extras = [name for name in (request.weights, *request.groups) if name is not None]
    frames = table.partitions([*columns, *extras])
    if within is None:
        within = frames.map(lambda frame: np.ones(len(frame), dtype=bool))

    usable = within
    if any(expression.calls for expression in expressions.values()):
        probe = _evaluate_partition(request, expressions, None, used, False)
        probed = frames.map(probe, within, within)
        check_survey(probed.reduce(take_survey, merge_surveys), request.missing)
        usable = probed.map(lambda part: part.keep)
    learned = {code: learn(one, frames, usable, used) for code, one in expressions.items()}

    def evaluated(lazy: bool) -> Source[Evaluated]:
        function = _evaluate_partition(request, expressions, learned, used, lazy)
        return frames.map(function, within, usable)

    parts = evaluated(table.lazy)
    survey: Survey = parts.reduce(take_survey, merge_surveys)
    check_survey(survey, request.missing)
    if table.lazy:
        parts = evaluated(False)

    factors = _factors(formula, expressions, learned, survey)
    coding = code_model(formula, factors, survey.seen)
    encoding = Encoding(
        formula.text,
        formula.response,
        formula.label(formula.response or ""),
        factors,
        tuple(coding.columns),
        tuple(coding.indexes),
        tuple(coding.coefficients),
        scope,
    )

    def rows_of(part: Evaluated, start: int) -> Rows:
        weights = None if part.weights is None else part.weights[part.keep]
        return replace(encode(encoding, part.values, part.keep), weights=weights, start=start)

    problem = Problem(
        parts.map(rows_of, starts(survey.counts)),
        sum(survey.counts),
        Layout(tuple(coding.parts)),
        tuple(coding.terms),
        tuple(len(index.levels or ()) for index in coding.indexes),
        tuple(index.name for index in coding.indexes),
    )
    keep, counts = parts.map(lambda part: part.keep), tuple(survey.counts)
    sample = Sample(request, encoding, problem, keep, counts, survey.missing, survey.weightless)
    return _with_codes(sample, request) if request.groups else sample


def _cluster_codes(column: Any) -> Ints:
    """Hash labels, so that partitions agree on codes without talking."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes = _cluster_codes(pd.Series(column.cat.categories))
        return np.asarray(codes[column.cat.codes.to_numpy()])
    if column.dtype.kind in "iub":
        return np.asarray(pd.util.hash_array(column.to_numpy(dtype=np.int64)))
    if column.dtype.kind == "f":
        # A gap turns integer labels into floats; they must keep their codes.
        values = column.to_numpy(dtype=float)
        whole = (values == np.round(values)) & (np.abs(values) < 2**63)
        bits = np.where(whole, np.where(whole, values, 0).astype(np.int64), values.view(np.int64))
        return np.asarray(pd.util.hash_array(bits))
    codes, labels = pd.factorize(column)
    return np.asarray(pd.util.hash_array(np.array(list(map(str, labels)), dtype=object))[codes])


def _with_codes(sample: Sample, request: Request) -> Sample:
    groups = request.groups

    def attach(rows: Rows, frame: Any, keep: Mask) -> Rows:
        codes = (_cluster_codes(get_column(frame, name)[keep]) for name in groups)
        return replace(rows, groups=tuple(codes))

    sample = replace(sample, request=request)
    source = sample.problem.source.map(attach, sample.frames(*groups), sample.keep)
    return replace(sample, problem=sample.problem.with_source(source))


def with_clusters(sample: Sample, table: Table, groups: tuple[Hashable, ...]) -> Sample:
    """Add cluster codes; rows without a label leave the sample before knots are placed."""
    request = replace(sample.request, table=table, groups=groups)

    def unlabelled(frame: Any, keep: Mask) -> int:
        return sum(int(get_column(frame, name).isna().to_numpy()[keep].sum()) for name in groups)

    if table.partitions(groups).map(unlabelled, sample.keep).reduce(int, add):
        rebuilt = build_sample(request, sample.encoding.scope.opened())
        return replace(rebuilt, names=sample.names)
    return _with_codes(sample, request)
