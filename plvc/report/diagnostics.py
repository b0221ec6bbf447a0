"""Plots of how a fit came about: the search, the variance model, the bootstrap."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import FormatStrFormatter, LogLocator, MaxNLocator, NullFormatter

from plvc._typing import Floats
from plvc.fitting.fit import Efficiency
from plvc.report.plots import legend_label, literal, panels


def selection(searches: dict[str, pd.DataFrame], axis: str, criterion: str) -> Any:
    """Draw the criterion and SSR along each search, marking the choice."""
    figure, (left, right) = panels(2)
    for label, rows in searches.items():
        usable = rows[np.isfinite(rows["value"]) & (rows["barred"] == "")]
        for ax, column in ((left, "value"), (right, "ssr")):
            (line,) = ax.plot(usable["size"], usable[column], ".-", label=legend_label(label))
            best = rows[rows["chosen"]]
            ax.plot(
                best["size"],
                best[column],
                "o",
                markersize=10,
                fillstyle="none",
                color=line.get_color(),
            )
    left.plot([], [], "o", markersize=10, fillstyle="none", color="0.3", label="chosen")
    left.legend(frameon=False, fontsize="small")
    for ax, label in ((left, criterion), (right, "sum of squared residuals")):
        ax.set(xlabel=literal(axis), ylabel=label)
        if axis == "df":
            ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        else:
            ax.set_xscale("log")
            ax.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
            ax.xaxis.set_major_formatter(FormatStrFormatter("%g"))
            ax.xaxis.set_minor_formatter(NullFormatter())
    return figure


def variance(efficiency: Efficiency, most: int = 9) -> Any:
    """Draw the strongest effects on the variance, on one logarithmic scale."""
    strongest = sorted(efficiency.effects, key=lambda effect: -np.ptp(effect.values))[:most]
    effects = sorted(strongest, key=lambda effect: effect.index)
    figure, axes = panels(len(effects))
    logs = np.concatenate([effect.values for effect in effects])
    low, high = min(logs.min() - 0.1, -0.75), max(logs.max() + 0.1, 0.75)
    for ax, effect in zip(axes, effects, strict=True):
        levels = efficiency.levels[effect.index]
        points = levels is not None or len(effect.places) == 2
        ax.axhline(1, color="0.7", linewidth=0.8)
        ax.semilogy(effect.places, np.exp(effect.values), "o" if points else ".-")
        if points and len(effect.places) <= 20:
            labels = levels or [f"{place:g}" for place in effect.places]
            ax.set_xticks(effect.places, list(map(literal, labels)), rotation=90 * bool(levels))
        ax.set(
            xlabel=literal(efficiency.names[effect.index]), ylabel="factor on the error variance"
        )
        ax.set_ylim(np.exp(low), np.exp(high))
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high - low < 6 else (1,)))
        ax.yaxis.set_major_formatter(FormatStrFormatter("%g"))
        ax.yaxis.set_minor_formatter(NullFormatter())
    return figure


def variance_histogram(variances: Floats) -> Any:
    """Draw the distribution of variances that no model explains."""
    figure, (ax,) = panels(1)
    low, high = variances.min(), variances.max()
    ax.hist(variances, bins=np.linspace(0.99 * low, 1.01 * high, 41))
    ax.set(xlabel="error variance", ylabel="rows")
    return figure


def bootstrap(draws: Floats, statistic: float, critical: float, pvalue: float, ax: Any) -> Any:
    """Draw the bootstrap statistics, the observed one and a critical value."""
    figure, (ax,) = panels(1, ax)
    ax.hist(draws, bins=min(40, max(len(draws) // 10, 5)), alpha=0.5, label="draws under the null")
    if np.isfinite(critical):
        ax.axvline(critical, color="0.3", linestyle="--", label="5% critical value")
    ax.axvline(statistic, color="C3", label=f"statistic (p = {pvalue:.3g})")
    ax.set(xlabel="(RSS0 - RSS) / RSS", ylabel="draws")
    ax.legend(fontsize="small")
    return figure
