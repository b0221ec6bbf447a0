"""Plots of curves. Figures are made through pyplot, and appear once in a notebook."""

import math
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib import dates, rcParamsDefault
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, StepPatch
from matplotlib.ticker import MaxNLocator

from plvc.exceptions import PLVCError, check_keywords, check_option

PANEL = (3.6, 2.9)  # inches; at a journal's column width, the type stays above 8 points
FOOT = 0.1  # the share of an axis's height that shows where the data lie
DASHES = ("-", "--", "-.", ":")
MARKERS = ("o", "s", "^", "D")
_BANDS = {"uniform": ("band", 0.12, 1.0), "pointwise": ("ci", 0.26, 3.5)}  # column, shade, width


@dataclass(frozen=True)
class Drawing:
    """A curve ready to draw: its `summary_frame`, and values of the sample's indexes.

    `kinds` has "c" for each continuous level of the frame's index and "l" for others.
    `spread` holds evenly ranked values of the first continuous index.
    """

    name: str
    label: str
    frame: pd.DataFrame
    kinds: str
    axes: list[str]
    sample: list[Any]
    spread: Any
    alpha: float
    zero: bool  # whether zero is a natural benchmark
    note: str = ""


@dataclass(frozen=True)
class Look:
    """Which bands to draw, how to show the data, and keywords for the line."""

    bands: tuple[str, ...]
    data: str | None
    style: Mapping[str, Any]


def read_look(bands: Any, data: Any, style: Mapping[str, Any]) -> Look:
    """Check the options of plot()."""
    if bands is not None:
        check_option("bands", bands, ("both", "pointwise", "uniform"))
    if data is not None:
        check_option("data", data, ("histogram", "rug"))
    settable = [name[4:] for name in dir(Line2D) if name.startswith("set_")]
    check_keywords("plot()", style, ["alpha", "bands", "data", "view", *settable])
    try:
        Line2D([], [], **style)
    except (ValueError, TypeError) as error:
        raise PLVCError(f"Cannot style the line: {error}. See matplotlib's Line2D.") from error
    return Look(tuple(name for name in _BANDS if bands in (name, "both")), data, style)


def literal(text: object) -> str:
    """Keep matplotlib from reading $ as mathematics."""
    return str(text).replace("$", r"\$")


def legend_label(text: object) -> str:
    """Keep matplotlib from leaving out of a legend what begins with an underscore."""
    return " " * str(text).startswith("_") + literal(text)


def _is_default(setting: str) -> bool:
    own, default = (dict[Any, Any](one) for one in (plt.rcParams, rcParamsDefault))
    return bool(own[setting] == default[setting])


def panels(count: int, ax: Any = None) -> tuple[Any, list[Any]]:
    """Return a figure and `count` axes, or the given axes and their figure."""
    if ax is not None:
        if not hasattr(ax, "plot"):
            raise PLVCError(f"ax must be matplotlib axes; got {ax!r}. Pass figure.axes[0].")
        return ax.figure, [ax]
    across = 2 if count == 4 else min(count, 3)
    down, scale = math.ceil(count / across), 1.2 if count == 1 else 1.0
    size = (PANEL[0] * across * scale, PANEL[1] * down * scale)
    styled = count == 1 and not _is_default("figure.figsize")
    figure = plt.figure(figsize=None if styled else size, layout="constrained")
    axes = [figure.add_subplot(down, across, k + 1) for k in range(count)]
    for one in axes if _is_default("axes.edgecolor") and _is_default("axes.linewidth") else ():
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


def _marked(ax: Any, role: str) -> list[Any]:
    """Return what earlier curves drew on these axes in some role."""
    return [one for one in ax.get_children() if one.get_gid() == f"plvc {role}"]


def _axis_values(index: Any) -> Any:
    return index / pd.Timedelta(days=1) if isinstance(index, pd.TimedeltaIndex) else index


def _is_whole(values: Any) -> bool:
    return values.dtype.kind == "f" and bool((values == np.round(values)).all())


def _estimate(ax: Any, x: Any, frame: pd.DataFrame, label: str, look: Look, **usual: Any) -> Any:
    """Draw an estimate so that it differs from earlier ones in greyscale too; return its colour."""
    aliases = {"ls": "linestyle", "c": "color", "lw": "linewidth"}
    style = {"label": legend_label(label), **usual}
    style |= {aliases.get(name, name): value for name, value in look.style.items()}
    (line,) = ax.plot(x, frame["coef"].to_numpy(), **{**style, "gid": "plvc estimate"})
    return line.get_color()


def _line(ax: Any, z: Any, frame: pd.DataFrame, label: str, level: str, look: Look) -> None:
    dashes = DASHES[len(_marked(ax, "estimate")) % len(DASHES)]
    colour = _estimate(ax, z, frame, label, look, linestyle=dashes)
    for name in look.bands:
        column, shade, _ = _BANDS[name]
        ends = frame[f"{column}_lower"].to_numpy(), frame[f"{column}_upper"].to_numpy()
        style = {"alpha": shade, "linewidth": 0, "label": f"{level} {name}", "gid": "plvc band"}
        ax.fill_between(z, *ends, color=colour, **style)


def _foot(ax: Any, values: Any, limits: tuple[float, float], whole: bool, kind: str) -> None:
    """Show where the data lie, without moving the axes."""
    x = np.asarray(ax.convert_xunits(values), dtype=float)
    x, (low, high) = x[(x >= limits[0]) & (x <= limits[1])], limits
    style = {"color": plt.rcParams["text.color"], "transform": ax.get_xaxis_transform()}
    if kind == "rug":
        ticks = np.unique(x[:: max(len(x) // 150, 1)])
        marks = {"marker": "|", "markersize": 6, "markeredgewidth": 0.6, "linestyle": ""}
        ax.plot(ticks, np.full(len(ticks), 0.015), alpha=0.5, gid="plvc data", **marks, **style)
        return
    edges = np.linspace(low, high, 1 + int(np.clip(len(x) / 10, 10, 36)))
    if whole:
        step = math.ceil((high - low + 1) / 45)
        edges = np.arange(math.ceil(low) - 0.5, high + step, step)
    counts = np.histogram(x, edges)[0]
    heights = 0.9 * FOOT * counts / (counts.max() or 1)
    ax.add_artist(StepPatch(heights, edges, alpha=0.3, linewidth=0, gid="plvc data", **style))


def _lines(ax: Any, drawing: Drawing, level: str, look: Look) -> None:
    frame, along = drawing.frame, drawing.kinds.index("c")
    z, groups = frame.index.get_level_values(along), [(drawing.name, frame)]
    if len(drawing.kinds) > 1:
        keys, seen = frame.index.droplevel(along), pd.MultiIndex.from_arrays(drawing.sample)
        names = ", ".join(name for k, name in enumerate(drawing.axes) if k != along)
        groups = []
        for key in keys.unique():
            # Each level is drawn only where it has rows.
            own = seen[seen.droplevel(along).isin([key])].get_level_values(along)
            own = own if own.nunique() > 1 else z
            shown = keys.isin([key]) & (z >= own.min()) & (z <= own.max())
            groups.append((f"{names} = {key}", frame[shown]))
    shared = ax.get_xlim() if _marked(ax, "estimate") else ()
    for label, rows in groups:
        _line(ax, _axis_values(rows.index.get_level_values(along)), rows, label, level, look)
    ends = np.asarray(ax.convert_xunits(_axis_values(z.sort_values()[[0, -1]])), dtype=float)
    spread = _axis_values(drawing.spread)
    whole = _is_whole(spread)
    if look.data and not _marked(ax, "data"):
        _foot(ax, spread, (ends[0], ends[1]), whole, look.data)
    if whole:
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    margin = 0.5 * (whole and np.ptp(ends) < 45)
    ax.set_xlim(min([ends[0] - margin, *shared]), max([ends[1] + margin, *shared]))
    ax.set_xlabel(literal(drawing.axes[along]))


def _points(ax: Any, drawing: Drawing, level: str, look: Look) -> None:
    frame, earlier = drawing.frame, len(_marked(ax, "estimate"))
    places = np.arange(len(frame))
    shifted, marker = places + 0.15 * earlier, MARKERS[earlier % len(MARKERS)]
    colour = _estimate(ax, shifted, frame, drawing.name, look, marker=marker, linestyle="")
    for name in look.bands:
        column, _, width = _BANDS[name]
        style = {"alpha": 0.5, "linewidth": width, "label": f"{level} {name}", "gid": "plvc band"}
        ax.vlines(
            shifted, frame[f"{column}_lower"], frame[f"{column}_upper"], color=colour, **style
        )
    labels = [", ".join(map(str, key)) if isinstance(key, tuple) else key for key in frame.index]
    crowded = sum(len(str(label)) + 2 for label in labels) > 40
    ax.set_xticks(places, list(map(literal, labels)), rotation=90 * crowded)
    ax.set(xlabel=literal(", ".join(drawing.axes)), xlim=(-0.5, len(frame) - 0.5))


def _contours(ax: Any, drawing: Drawing, look: Look) -> None:
    first, second = [k for k, kind in enumerate(drawing.kinds) if kind == "c"][:2]
    across, up = (drawing.frame.index.get_level_values(k).unique() for k in (first, second))
    values = drawing.frame["coef"].to_numpy().reshape(len(across), len(up)).T
    filled = ax.contourf(_axis_values(across), _axis_values(up), values, levels=12)
    ax.figure.colorbar(filled, ax=ax, label=literal(drawing.label))
    ax.set(xlabel=literal(drawing.axes[first]), ylabel=literal(drawing.axes[second]))
    if look.data:
        points = (_axis_values(drawing.sample[k]) for k in (first, second))
        ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())
        ax.plot(*points, ".", color="white", markersize=2, alpha=0.6)
    for axis, k in ((ax.xaxis, first), (ax.yaxis, second)):
        if _is_whole(drawing.sample[k]):
            axis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))


def _frame_values(ax: Any, zero: bool) -> None:
    """Fit the vertical axis to all curves, with room for the foot and perhaps for zero."""
    low, high = ax.dataLim.intervaly
    if not np.isfinite([low, high]).all():
        return
    span = (high - low) or abs(high) or 1.0
    near = span * (0.5 if zero else 0.0)
    if low - near <= 0 <= high + near:
        low, high = min(low, 0), max(high, 0)
        if not _marked(ax, "zero"):
            style = {"color": plt.rcParams["text.color"], "linewidth": 0.7, "alpha": 0.6}
            ax.axhline(0, zorder=1.5, gid="plvc zero", **style)
    span, foot = max(high - low, span), FOOT * bool(_marked(ax, "data"))
    ax.set_ylim(low - span * (0.04 + 1.1 * foot), high + span * 0.04)


def _legend(ax: Any, own_figure: bool) -> None:
    """Name the bands, and the lines if there are several. In plvc's figures it stands above."""
    lines = _marked(ax, "estimate")
    bands = {band.get_label(): band for band in _marked(ax, "band")[::-1]}
    handles = lines[:12] if lines[1:] else []
    for label, band in bands.items():
        colour = plt.rcParams["text.color"] if lines[1:] else lines[0].get_color()
        if hasattr(band, "get_segments"):
            handles.append(
                Line2D([], [], color=colour, alpha=0.5, lw=band.get_linewidth()[0], label=label)
            )
        else:
            shade = band.get_alpha() + 0.1 * ("pointwise" in label and len(bands) > 1)
            handles.append(Patch(color=colour, alpha=shade, linewidth=0, label=label))
    above = {"loc": "lower left", "bbox_to_anchor": (0, 1), "ncols": 2, "borderaxespad": 0.2}
    if handles:
        place = above if own_figure else {}
        ax.legend(handles=handles, frameon=False, fontsize="small", columnspacing=1.2, **place)
        ax.get_legend().set_gid("plvc above" if own_figure else None)


def _draw(ax: Any, drawing: Drawing, look: Look) -> None:
    continuous, level = drawing.kinds.count("c"), f"{100 * (1 - drawing.alpha):g}%"
    if continuous > 1:
        _contours(ax, drawing, look)
    else:
        label = literal(drawing.label)
        mixed = _marked(ax, "estimate") and ax.get_ylabel() != label
        (_lines if continuous else _points)(ax, drawing, level, look)
        _frame_values(ax, drawing.zero)
        ax.set_ylabel("Coefficient" if mixed else label)
    if drawing.note:
        ax.set_title(literal(drawing.note), fontsize="medium")
    if isinstance(locator := ax.xaxis.get_major_locator(), dates.AutoDateLocator):
        locator.minticks, locator.maxticks = 3, dict.fromkeys(locator.maxticks, 7)
        concise: Any = dates.ConciseDateFormatter
        ax.xaxis.set_major_formatter(concise(locator, tz=locator.tz))


def curves(drawings: Sequence[Drawing], look: Look, ax: Any = None) -> Any:
    """Draw each curve in a panel, with one legend for each kind of panel."""
    figure, axes = panels(len(drawings), ax)
    seen, above = set(), ax is None or bool(_marked(ax, "above"))
    for one, drawing in zip(axes, drawings, strict=True):
        _draw(one, drawing, look)
        if drawing.kinds not in seen:
            _legend(one, above)
        seen.add(drawing.kinds)
    return figure
