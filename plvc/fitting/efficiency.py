"""Feasible GLS: model the variance, then fit again with its inverse as weights."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from plvc._typing import Floats, Mask
from plvc.exceptions import PLVCError
from plvc.fitting.record import Efficiency, Fit, Live
from plvc.formula.parse import parse
from plvc.formula.sample import Request, Sample, build_sample
from plvc.formula.survey import read_weights
from plvc.inference.variance import fit_variance, squared_errors
from plvc.series.basis import basis_matrix
from plvc.series.residuals import FULL_LEVERAGE, inflation
from plvc.series.source import InMemory, Rows, Source, add, by_row, only, serial_blas

Levels = tuple[str, ...] | None


def _mean(values: Source[Floats], nobs: int) -> float:
    return float(values.reduce(np.sum, add) / nobs)


def _known(sample: Sample, values: Any) -> Source[Floats]:
    table = sample.request.table
    table, name = table.attach("variance", values, None if table.lazy else only(sample.keep))

    def read(frame: Any, keep: Mask) -> Floats:
        known = read_weights(frame[[name]][keep], name, "Known variances")
        if wrong := int(np.count_nonzero(~(known > 0))):
            raise PLVCError(
                f"Known variances must be positive, but {wrong} are zero or missing in "
                "the rows of the fit. Correct them, or drop those rows before fitting."
            )
        return known

    return table.partitions([name]).map(read, sample.keep)


def _drivers(sample: Sample, text: str, names: Mapping[str, Any]) -> Sample:
    request = Request(parse(text, names, response=False), sample.request.table)
    drivers = build_sample(request, names, within=sample.keep)
    if drivers.missing:
        raise PLVCError(
            f"The variance formula {text!r} is missing in {drivers.missing} rows of the "
            "fit. Fill those values, or drop the rows before fitting."
        )
    return drivers


def _squares(live: Live) -> Source[Floats]:
    """Return weighted u^2 / (1 - h), and NaN for a row that is fitted exactly."""
    if live.estimate is None:
        leverage = live.profile.leverage
        squares = live.profile.resid**2 * inflation(leverage)
        return InMemory(np.where(leverage < FULL_LEVERAGE, squares, np.nan))
    solution = live.estimate.for_constants.solution
    return by_row(live.problem.source, lambda rows: squared_errors(solution, rows))


def _variables(drivers: Sample) -> list[tuple[str, Levels]]:
    """Name the x and z columns of a sample, in that order."""
    encoding, parts = drivers.encoding, drivers.problem.template.parts
    names = {
        p.column: c.names[0] for p, c in zip(parts[::-1], encoding.coefficients[::-1], strict=True)
    }
    x: list[tuple[str, Levels]] = [(names[k], None) for k in range(len(encoding.columns))]
    z = [
        (i.name, None if i.levels is None else tuple(map(str, i.levels))) for i in encoding.indexes
    ]
    return x + z


def _idle(fit: Fit) -> set[int | None]:
    """Return the x columns that the fit dropped wherever they appear."""
    columns = [part.column for part in fit.surface.layout.parts]
    return set(columns) - {c for c, edf in zip(columns, fit.surface.edf, strict=True) if edf}


def model_variance(
    fit: Fit, live: Live, variance: Any, names: Mapping[str, Any]
) -> tuple[Source[Floats], Efficiency]:
    """Return each row's variance, from a first fit that has only the user's weights."""
    sample, nobs = live.sample, live.problem.nobs
    if variance is not None and not isinstance(variance, str):
        known = _known(sample, variance)
        return known, Efficiency(True, (), (), (), 0.0, _mean(known, nobs))
    drivers = sample if variance is None else _drivers(sample, variance, names)
    variables = _variables(drivers)
    # The user's weights may be wrong in size, so their power is estimated too.
    weighted = variance is None and sample.request.weights is not None
    variables += [("log(weights)", None)] * weighted
    idle = _idle(fit) if variance is None else set()
    active = [None if k in idle else variable for k, variable in enumerate(variables)]
    used = [k for k, variable in enumerate(active) if variable and active.index(variable) == k]

    def features(rows: Rows, squares: Floats) -> Rows:
        logs = [np.log(rows.weights)] if weighted and rows.weights is not None else []
        columns = [*rows.x, *rows.z, *logs]
        return Rows(squares, (), tuple(columns[k] for k in used))

    def unweighted(rows: Rows, values: Floats) -> Floats:
        return values if rows.weights is None else values / rows.weights

    labels, levels = [variables[k][0] for k in used], [variables[k][1] for k in used]
    with serial_blas():
        source = drivers.problem.source.map(features, _squares(live))
        found = fit_variance(source, [len(own or ()) for own in levels])
    by_rows = sample.problem.source.map(unweighted, found.variance)
    mean = _mean(by_rows, nobs)
    return by_rows, Efficiency(False, tuple(labels), tuple(levels), found.effects, found.edf, mean)


def _std_errs(fit: Fit) -> tuple[Floats, Floats]:
    """Return the standard errors of gamma, and each curve's median one."""
    constants, curves = fit.inference.constants, fit.inference.curves
    count = len(fit.estimated)
    gamma = np.sqrt(np.abs(constants.loadings[:count] ** 2 @ constants.signs))
    typical = []
    for k in fit.encoding.curves.values():
        margins = curves.layout.parts[k].margins
        sketches, size = fit.overview.sketches, 51
        z = {
            m.index: np.quantile(sketches[m.index], np.linspace(0.01, 0.99, size))
            if m.index in sketches
            else np.arange(size) % m.size * 1.0
            for m in margins
        }
        columns = [z.get(j, np.empty(0)) for j in range(max(z) + 1)]
        loadings = basis_matrix(margins, columns, size) @ curves.loadings[curves.layout.slices[k]]
        typical.append(np.sqrt(np.median(np.abs(loadings**2 @ curves.signs))))
    return gamma, np.array(typical)


def with_gains(fit: Fit, first: Fit, efficiency: Efficiency) -> Fit:
    """Record the variance model and how the standard errors changed from `first`."""
    ratios = [
        float(np.median(new[old > 0] / old[old > 0])) if (old > 0).any() else np.nan
        for new, old in zip(_std_errs(fit), _std_errs(first), strict=True)
    ]
    efficiency = replace(
        efficiency,
        baseline=first.inference.spec.kind,
        constant_ratio=ratios[0],
        curve_ratio=ratios[1],
    )
    return replace(fit, efficiency=efficiency)
