"""What the tables of a summary and of a search hold."""

from typing import Any

import numpy as np
import pandas as pd

from plvc.fitting.checks import knob_name
from plvc.fitting.record import Fit, KernelChoice
from plvc.inference.constancy import broad_features, constancy_pvalue
from plvc.report.markup import Grid, number
from plvc.series.confounding import CONFOUNDED
from plvc.series.selection import Selection


def _whole(value: float) -> str:
    return f"{value:.0f}" if abs(value - round(value)) < 1e-6 else f"{value:.1f}"


def header(fit: Fit, response: str, statistics: dict[str, float]) -> Grid:
    """Return the top table; `statistics` fills its right half."""
    kernel = isinstance(fit.choice, KernelChoice)
    method = (
        "Kernel" if kernel else "Penalised" if getattr(fit.choice, "penalised", ()) else "Series"
    )
    left = {
        "Dep. Variable:": response,
        "Method:": f"{method} {'GLS' if fit.efficiency else 'WLS' if fit.weighted else 'LS'}",
        "No. Observations:": str(fit.nobs),
        "Df Residuals:": _whole(fit.df_resid),
        "Df Model:": _whole(fit.nobs - fit.df_resid - fit.overview.has_constant),
        "Covariance Type:": fit.inference.spec.kind,
    }
    right = [
        (f"{name}:", number(value, 2 if abs(value) >= 10 else 3))
        for name, value in statistics.items()
    ]
    return Grid(
        None, [[*one, *other] for one, other in zip(left.items(), right, strict=True)], "lrlr"
    )


def constancy(fit: Fit, part: int) -> float:
    """Return the p-value of the Wald test that a curve is constant."""
    if part in fit.surface.hidden:
        return np.nan
    law, features = fit.inference.curves, None
    if part in fit.chosen or isinstance(fit.choice, KernelChoice):
        features = broad_features(law.layout.parts[part], fit.overview.sketches, fit.nobs)
    return constancy_pvalue(law, part, features, fit.t_df)


def _series_table(fit: Fit, selection: Selection) -> pd.DataFrame:
    several, table = len(selection.knobs) > 1, {}
    for k, knob in enumerate(selection.knobs):
        suffix = f"[{knob_name(fit, knob)}]" if several else ""
        table[f"df{suffix}"] = [trial.state[k][0] for trial in selection.trials]
        if not several or len(knob.term.smoothness.degree) > 1:
            table[f"degree{suffix}"] = [trial.state[k][1] for trial in selection.trials]
    outcomes = [(t.value, t.ssr, t.state == selection.chosen, t.barred) for t in selection.trials]
    columns = [selection.criterion, "ssr", "chosen", "barred"]
    return pd.DataFrame(table).join(pd.DataFrame(outcomes, columns=columns))


def _index_names(fit: Fit) -> list[str]:
    return [fit.encoding.indexes[k].name for k in fit.terms[0].indexes]


def selection_table(fit: Fit) -> pd.DataFrame | None:
    """Return the candidates that were tried, or None."""
    choice = fit.choice
    if not isinstance(choice, KernelChoice):
        return _series_table(fit, choice.selection) if choice.selection else None
    if not choice.attempts:
        return None
    names = _index_names(fit)
    sizes = ["bandwidth"] if len(names) == 1 else [f"bandwidth[{name}]" for name in names]
    rows = [
        (
            *a.bandwidth,
            a.cv,
            a.ssr,
            a.bandwidth == choice.window.bandwidth,
            "windows too thin" if a.cv == np.inf else CONFOUNDED * a.confounded,
        )
        for a in choice.attempts
    ]
    return pd.DataFrame(rows, columns=[*sizes, "cv", "ssr", "chosen", "barred"])


def searches(fit: Fit, table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Cut the table into lines along which one size moves and the rest stay chosen."""
    choice, found = fit.choice, {}
    states: list[Any]
    if isinstance(choice, KernelChoice):
        names, best = _index_names(fit), [(h, 0) for h in choice.window.bandwidth]
        states = [[(h, 0) for h in attempt.bandwidth] for attempt in choice.attempts]
        split = [False] * len(names)
    else:
        assert choice.selection is not None
        knobs, best = choice.selection.knobs, list(choice.selection.chosen)
        names, states = (
            [knob_name(fit, k) for k in knobs],
            [list(t.state) for t in choice.selection.trials],
        )
        split = [len(knob.term.smoothness.degree) > 1 for knob in knobs]
    outcomes = table.iloc[:, -4:].set_axis(["value", "ssr", "chosen", "barred"], axis=1)
    for k, name in enumerate(names):
        rows = outcomes.assign(
            size=[s[k][0] for s in states], degree=[s[k][1] * split[k] for s in states]
        )
        line = rows[[s[:k] + s[k + 1 :] == best[:k] + best[k + 1 :] for s in states]]
        for degree, own in line.groupby("degree"):
            found[f"{name}, degree {degree}" if split[k] else name] = own
    return found
