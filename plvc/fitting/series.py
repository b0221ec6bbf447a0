"""Fit a sample by series least squares."""

from dataclasses import replace

import numpy as np

from plvc.fitting import checks
from plvc.fitting.record import Fit, Inference, Live, SeriesChoice, Surface, finished
from plvc.inference.covariance import CovSpec, Meat, Sampling, assemble, sandwich_middle
from plvc.series.estimate import estimate
from plvc.series.penalised import Fitted
from plvc.series.residuals import FULL_LEVERAGE, leverages
from plvc.series.source import Rows, scan, serial_blas


def _exact_rows(live: Live) -> list[int]:
    assert live.estimate is not None
    solution = live.estimate.for_constants.solution

    def find(rows: Rows) -> list[int]:
        return list(rows.start + np.flatnonzero(leverages(solution, rows) >= FULL_LEVERAGE))

    return scan(live.problem.source, find)


def infer(live: Live, spec: CovSpec, use_t: bool | None) -> Inference:
    """Estimate the covariances. Chosen smoothness calls for leave-out residuals."""
    found, problem = live.estimate, live.problem
    assert found is not None

    def law(fitted: Fitted, leave_out: bool) -> tuple[Sampling, Meat]:
        meat = sandwich_middle(problem.source, problem.nobs, fitted, spec, leave_out)
        own = fitted.solution
        return assemble(own.layout, own.coef, own.root, meat.matrix, fitted.curve_null), meat

    wary = found.selection is not None and found.selection.wary
    constants, meat = law(found.for_constants, bool(found.penalised) or wary)
    curves = law(found.for_curves, True)[0] if found.selection else constants
    if found.selection and found.selection.criterion == "cv":
        if found.selection.exact_rows:
            checks.warn_exact_rows(live.sample, _exact_rows(live))
    elif spec.kind in ("HC2", "HC3") and meat.exact_rows:
        checks.warn_exact_rows(live.sample, meat.exact_rows)
    wide = found.for_curves.solution
    sizes = [float(wide.edf[wide.layout.slices[k]].sum()) for k in found.chosen]
    return Inference(spec, use_t, constants, curves, meat.clusters, max(sizes, default=None))


def fit_series(
    live: Live, choice: SeriesChoice, spec: CovSpec, use_t: bool | None
) -> tuple[Fit, Live]:
    """Fit the rows, keeping the choice's selection if it has one."""
    with serial_blas():
        found = estimate(live.problem, choice.criterion, spec.dependence, choice.selection)
        live = replace(live, estimate=found)
        inference = infer(live, spec, use_t)
    solution, layout = found.fit.solution, found.fit.solution.layout
    surface = Surface(
        layout,
        solution.coef,
        solution.kept,
        tuple(float(solution.edf[place].sum()) for place in layout.slices),
        solution.ssr,
        found.fit.null,
        found.fit.curve_null,
    )
    choice = SeriesChoice(choice.criterion, found.selection, found.penalised)
    return finished(live, surface, inference, choice, found.chosen), live
