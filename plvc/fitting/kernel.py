"""Fit a sample by kernel profile least squares."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from plvc.exceptions import PLVCError, check_integer, check_option
from plvc.fitting import checks
from plvc.fitting.record import Fit, Inference, KernelChoice, Live, Surface, finished
from plvc.inference.covariance import CovSpec
from plvc.kernel.bandwidth import cross_validate
from plvc.kernel.local import KERNELS, Window
from plvc.kernel.profile import prepare_arrays, shared_indexes
from plvc.kernel.tables import constant_sampling, curve_sampling, nothing_hidden, tabulate
from plvc.series.blocks import evaluate
from plvc.series.problem import Problem
from plvc.series.sandwich import bunch_size
from plvc.series.source import only


def _given_bandwidth(bandwidth: Any, count: int) -> tuple[float, ...]:
    listed = list(bandwidth) if np.ndim(bandwidth) == 1 else [bandwidth] * count
    try:
        widths = [
            pd.Timedelta(h) / pd.Timedelta(days=1) if hasattr(h, "days") else float(h)
            for h in listed
        ]
    except (TypeError, ValueError):
        widths = []
    if len(widths) != count or not all(0 < h < np.inf for h in widths):
        raise PLVCError(
            f"bandwidth must be 'cv', a positive number, or one for each of the {count} "
            f"indexes; got {bandwidth!r}. Give it in the units of the index."
        )
    return tuple(widths)


def choose_window(
    problem: Problem, bandwidth: Any, kernel: Any, degree: Any, spec: CovSpec
) -> KernelChoice:
    """Check the options, and cross-validate the bandwidth if that is asked for."""
    kernel, degree = (
        check_option("kernel", kernel, KERNELS),
        check_integer("degree", degree, 0, 1),
    )
    count = len(shared_indexes(problem))
    if isinstance(bandwidth, str) and bandwidth == "cv":
        bunch = bunch_size(problem.source, problem.nobs, spec.dependence)
        best, attempts, wary = cross_validate(prepare_arrays(problem), kernel, degree, bunch)
        return KernelChoice(Window(kernel, best.bandwidth, degree), tuple(attempts), wary=wary)
    return KernelChoice(Window(kernel, _given_bandwidth(bandwidth, count), degree), ())


def infer(live: Live, spec: CovSpec, use_t: bool | None, choice: KernelChoice) -> Inference:
    """Estimate the covariances; after a search, the curves' allow for smoothing bias."""
    problem, profile, debias = live.problem, live.profile, bool(choice.attempts)
    groups, indexes = only(problem.source).groups, shared_indexes(problem)
    constants, meat = constant_sampling(profile, problem.template, groups, spec, choice.wary)
    if meat.exact_rows:
        checks.warn_exact_rows(live.sample, meat.exact_rows)
    curves = curve_sampling(profile, problem.template, indexes, groups, spec, debias)
    # A local quadratic spends about half as many df again.
    size = 1.5 * float(profile.own_weight.sum()) / profile.arrays.x.shape[1]
    return Inference(spec, use_t, constants, curves, meat.clusters, size if debias else None)


def fit_kernel(
    live: Live, choice: KernelChoice, spec: CovSpec, use_t: bool | None
) -> tuple[Fit, Live]:
    """Fit the rows in the choice's window."""
    live = replace(live, window=choice.window)
    problem, profile = live.problem, live.profile
    arrays, rows = profile.arrays, only(problem.source)
    layout, coef = tabulate(profile, problem.template, shared_indexes(problem))
    kept = layout.varying.copy()
    kept[: len(arrays.kept_constants)] = arrays.kept_constants
    curves = tuple(k for k, part in enumerate(layout.parts) if part.varying)
    edf = [float(kept[place].sum()) for place in layout.slices[: curves[0]]]
    edf += list(arrays.kept_curves * float(profile.own_weight.sum()) / arrays.kept_curves.sum())
    if sum(edf) > problem.nobs - 1:
        raise PLVCError(
            f"Too few rows: at this bandwidth the fit uses {sum(edf):.1f} degrees of "
            f"freedom on {problem.nobs} rows. Widen the bandwidth, or supply more rows."
        )
    ssr = float(arrays.weights @ (rows.y - evaluate(layout, rows, coef)) ** 2)
    null = nothing_hidden(layout)
    surface = Surface(layout, coef, kept, tuple(map(float, edf)), ssr, null, null, arrays.hidden)
    binned = len(profile.smoother.nodes.places) < problem.nobs
    choice = replace(choice, thin=int(profile.thin.sum()), binned=binned)
    inference = infer(live, spec, use_t, choice)
    return finished(live, surface, inference, choice, curves if choice.attempts else ()), live
