"""Warnings about a fit: what was dropped, is not identified, or sits at an edge."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from plvc.exceptions import listing, warn
from plvc.fitting.record import Fit, KernelChoice, Live
from plvc.formula.sample import Sample, starts
from plvc.series.estimate import empty_intervals
from plvc.series.lstsq import unexplained
from plvc.series.problem import constant_coef
from plvc.series.selection import Knob
from plvc.series.source import add

NEARLY_SPANNED = 1e-4  # share of a constant term's variation that the curves leave


def warn_exact_rows(sample: Sample, positions: Sequence[int]) -> None:
    """Name the rows, given by position in the sample, that have leverage 1."""

    def named(labels: Any, start: int) -> list[Any]:
        return list(labels[[k - start for k in positions if 0 <= k - start < len(labels)]])

    labels = sample.labels().map(named, starts(sample.counts)).reduce(list, add)
    warn(
        f"Leverage is 1 in row{'s' * (len(labels) > 1)} {listing(labels)}: a column fits "
        "such a row exactly, as a dummy for one row does. It counts for nothing in "
        "leave-one-out residuals, and that column's standard error is too small. Drop "
        "the row or merge its level."
    )


def unidentified_curves(fit: Fit) -> list[str]:
    """List the curves that are not identified at some or all values of their index."""
    surface, null = fit.surface, fit.surface.curve_null
    exposed = np.abs(null.directions).max(axis=1, initial=0.0) * null.scale
    return [
        name
        for name, k in fit.encoding.curves.items()
        if k in surface.hidden or (exposed[surface.layout.slices[k]] > 1e-7).any()
    ]


def knob_name(fit: Fit, knob: Knob) -> str:
    """Name the curves that share a choice of df."""
    return " + ".join(fit.encoding.coefficients[k].names[0] for k in knob.parts)


def _edges(fit: Fit, live: Live) -> list[str]:
    choice, found = fit.choice, []
    if isinstance(choice, KernelChoice):
        tried = np.array([attempt.bandwidth for attempt in choice.attempts])
        if len(tried) and (tried.max(axis=0) == choice.window.bandwidth).any():
            found.append(
                "Cross-validation chose the widest bandwidth, at the edge of its range: "
                f"the curves look {'linear' if choice.window.degree else 'constant'} in "
                "the index. Consider a parametric model, and test it with spec_test()."
            )
        return found
    if choice.selection is None:
        return found
    for knob, (df, _) in zip(choice.selection.knobs, choice.selection.chosen, strict=True):
        sizes = sorted({size for size, _ in knob.options})
        if len(sizes) < 2 or not isinstance(knob.term.smoothness.knots, str):
            continue
        top = df == sizes[-1] and df < live.problem.largest_df(knob.term)
        if top or (df == sizes[0] and df > 1):
            found.append(
                f"The chosen df={df} for {knob_name(fit, knob)} is at the edge of the "
                f"candidates, {sizes[0]} to {sizes[-1]}. Offer {'larger' if top else 'smaller'} "
                "ones with df=range(...), or omit df and criterion for the automatic fit."
            )
    return found


def _nearly_spanned(fit: Fit, live: Live) -> list[str]:
    """List constant terms that the curves explain only because they vary."""
    layout = fit.surface.layout
    if live.estimate is None or not layout.varying.any() or not fit.estimated.any():
        return []
    design = live.estimate.factor[:, :-1]
    constants = design[:, np.flatnonzero(fit.estimated)]
    flat = [
        design[:, place] @ constant_coef(part)
        for part, place in zip(layout.parts, layout.slices, strict=True)
        if part.varying
    ]
    left, before = (
        np.sum(unexplained(curves, constants)[1] ** 2, axis=0)
        for curves in (design[:, layout.varying], np.column_stack(flat))
    )
    return [
        n for n, tiny in zip(fit.param_names, left < NEARLY_SPANNED * before, strict=True) if tiny
    ]


def reported_drops(fit: Fit) -> list[str]:
    """List dropped constants, but not an intercept that varying dummies absorb."""
    return [name for name in fit.dropped if name != "Intercept"]


def review(fit: Fit, live: Live) -> None:
    """Issue every warning that a new fit deserves."""
    if dropped := reported_drops(fit):
        warn(
            f"Dropped {listing(dropped)}: the curves or earlier terms already span "
            f"{'them' if dropped[1:] else 'it'}, so no constant coefficient is "
            "identified. Remove such terms from the formula."
        )
    if weak := _nearly_spanned(fit, live):
        warn(
            f"The curves almost span {listing(weak)}, as they do any smooth function of "
            "the index times a varying regressor. Its coefficient then rests on the "
            "basis, not on the data. Remove the term."
        )
    empty = empty_intervals(live.problem, live.estimate) if live.estimate else []
    if empty:
        warn(
            f"Some knot intervals of {listing(live.problem.index_names[k] for k in empty)} "
            "are empty, as after a far outlier. A curve is NaN where it is not "
            "identified. Use knots='quantile', lower df, or drop the outlying rows."
        )
    elif hidden := unidentified_curves(fit):
        warn(
            f"The {'curves' if hidden[1:] else 'curve of'} {listing(hidden)} "
            f"{'are' if hidden[1:] else 'is'} not separately identified everywhere; such "
            "values are NaN. The fit and the constant coefficients hold. "
            "Remove a regressor that repeats another or the index, or lower df."
        )
    for message in _edges(fit, live):
        warn(message)
    if isinstance(fit.choice, KernelChoice) and fit.choice.thin:
        warn(
            f"The kernel window held too few rows around {fit.choice.thin} of the "
            f"{fit.nobs} rows, and was widened there. Use a larger bandwidth, or drop "
            "rows whose index lies far from the others."
        )
