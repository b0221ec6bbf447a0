"""Plots of curves. Figures are made through pyplot, and appear once in a notebook."""

import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib import dates

PANEL = (4.2, 3.2)  # inches


@dataclass(frozen=True)
class Drawing:
    """A curve ready to draw: its `summary_frame`, and values of the sample's indexes.

    `kinds` has "c" for each continuous level of the frame's index and "l" for others.
    """

    name: str
    frame: pd.DataFrame
    kinds: str
    sample: list[Any]
    alpha: float
    note: str = ""


def literal(text: object) -> str:
    """Keep matplotlib from reading $ as mathematics."""
    return str(text).replace("$", r"\$")


def legend_label(text: object) -> str:
    """Keep matplotlib from leaving out of a legend what begins with an underscore."""
    return " " * str(text).startswith("_") + literal(text)


def panels(count: int, ax: Any = None) -> tuple[Any, list[Any]]:
    """Return a figure and `count` axes, or the given axes and their figure."""
    if ax is not None:
        return ax.figure, [ax]
    across = 2 if count == 4 else min(count, 3)
    down = math.ceil(count / across)
    scale = 1.25 if count == 1 else 1.0
    size = (PANEL[0] * across * scale, PANEL[1] * down * scale)
    figure = plt.figure(figsize=size, layout="constrained")
    axes = [figure.add_subplot(down, across, k + 1) for k in range(count)]
    for one in axes:
        one.spines[["top", "right"]].set_visible(False)
    _show_once(figure)
    return figure, axes


def _show_once(figure: Any) -> None:
    """Close a figure that is shown as a cell's value, or the notebook shows it again."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    if shell is not None and "inline" in plt.get_backend():
        # IPython looks for this method whenever it displays the figure.
        figure._repr_mimebundle_ = partial(_close, figure)


def _close(figure: Any, **options: Any) -> None:
    plt.close(figure)


def _bands(ax: Any, z: Any, frame: pd.DataFrame, colour: str, label: str, level: str) -> None:
    for kind, name, shade in (("band", "uniform", 0.13), ("ci", "pointwise", 0.25)):
        ends = frame[f"{kind}_lower"].to_numpy(), frame[f"{kind}_upper"].to_numpy()
        legend = f"{level} {name}" if level else None
        ax.fill_between(z, *ends, color=colour, alpha=shade, linewidth=0, label=legend)
    ax.plot(z, frame["coef"].to_numpy(), color=colour, label=label)


def _axis_values(index: Any) -> Any:
    return index / pd.Timedelta(days=1) if isinstance(index, pd.TimedeltaIndex) else index


def _axis_label(index: Any) -> str:
    return literal(index.name) + (" (days)" if isinstance(index, pd.TimedeltaIndex) else "")


def _lines(ax: Any, drawing: Drawing, level: str) -> None:
    frame, along = drawing.frame, drawing.kinds.index("c")
    others = [k for k in range(len(drawing.kinds)) if k != along]
    groups = [("estimate", frame)]
    if others:
        keys = frame.index.droplevel(along)
        z, seen = frame.index.get_level_values(along), pd.MultiIndex.from_arrays(drawing.sample)
        groups = []
        for key in keys.unique():
            # Each level is drawn only where it has rows.
            own = seen[seen.droplevel(along).isin([key])].get_level_values(along)
            own = own if own.nunique() > 1 else z
            shown = keys.isin([key]) & (z >= own.min()) & (z <= own.max())
            groups.append((f"{', '.join(keys.names)} = {key}", frame[shown]))
    for k, (label, rows) in enumerate(groups):
        z = _axis_values(rows.index.get_level_values(along))
        _bands(ax, z, rows, f"C{k % 10}", legend_label(label), "" if k else level)
    rug = _axis_values(drawing.sample[along])
    style = {"marker": "|", "markersize": 7, "color": "0.2", "alpha": 0.25, "linestyle": ""}
    ax.plot(rug, np.full(len(rug), 0.015), transform=ax.get_xaxis_transform(), **style)
    ax.set_xlabel(_axis_label(frame.index.get_level_values(along)))
    ax.margins(x=0.01, y=0.08)


def _points(ax: Any, drawing: Drawing, level: str) -> None:
    frame = drawing.frame
    places = np.arange(len(frame))
    for kind, name, width in (("band", "uniform", 1), ("ci", "pointwise", 3.5)):
        ends = frame[f"{kind}_lower"], frame[f"{kind}_upper"]
        ax.vlines(places, *ends, color="C0", alpha=0.5, linewidth=width, label=f"{level} {name}")
    ax.plot(places, frame["coef"].to_numpy(), "o", color="C0", label="estimate")
    labels = [", ".join(map(str, key)) if isinstance(key, tuple) else key for key in frame.index]
    crowded = sum(len(str(label)) + 2 for label in labels) > 45
    ax.set_xticks(places, list(map(literal, labels)), rotation=90 * crowded)
    ax.set_xlabel(literal(", ".join(frame.index.names)))
    ax.margins(x=0.1)


def _contours(ax: Any, drawing: Drawing) -> None:
    first, second = [k for k, kind in enumerate(drawing.kinds) if kind == "c"][:2]
    across, up = (drawing.frame.index.get_level_values(k).unique() for k in (first, second))
    values = drawing.frame["coef"].to_numpy().reshape(len(across), len(up)).T
    filled = ax.contourf(_axis_values(across), _axis_values(up), values, levels=12)
    ax.figure.colorbar(filled, ax=ax, label=literal(drawing.name))
    points = (_axis_values(drawing.sample[k]) for k in (first, second))
    ax.plot(*points, ".", color="white", markersize=2, alpha=0.6)
    ax.set(xlabel=_axis_label(across), ylabel=_axis_label(up))


def _draw(ax: Any, drawing: Drawing, legend: bool) -> None:
    continuous, level = drawing.kinds.count("c"), f"{100 * (1 - drawing.alpha):g}%"
    if continuous > 1:
        _contours(ax, drawing)
    else:
        (_lines if continuous else _points)(ax, drawing, level)
        ax.set_ylabel(literal(drawing.name))
        if legend:
            handles, labels = ax.get_legend_handles_labels()
            ax.legend(handles[::-1][-12:], labels[::-1][-12:], frameon=False, fontsize="small")
    if drawing.note:
        ax.set_title(literal(drawing.note), fontsize="medium")
    if isinstance(locator := ax.xaxis.get_major_locator(), dates.AutoDateLocator):
        locator.minticks, locator.maxticks = 3, dict.fromkeys(locator.maxticks, 7)
        concise: Any = dates.ConciseDateFormatter
        ax.xaxis.set_major_formatter(concise(locator, tz=locator.tz))


def curves(drawings: Sequence[Drawing], ax: Any = None) -> Any:
    """Draw each curve in a panel, with one legend for each kind of panel."""
    figure, axes = panels(len(drawings), ax)
    seen = set()
    for one, drawing in zip(axes, drawings, strict=True):
        _draw(one, drawing, drawing.kinds not in seen)
        seen.add(drawing.kinds)
    return figure
