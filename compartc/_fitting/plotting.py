"""Plots of a fit: the data against the predictive bands, the residuals, the profiles and the pairs of draws."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from compartc._base.errors import listing, warn
from compartc._base.files import StrPath
from compartc._document.tex import literal_label, plot_label
from compartc._fitting.forecast import thinned
from compartc._fitting.uncertainty import Z
from compartc._front.dates import Calendar
from compartc._plots.figure import COLOURS, INK, Figure, new_figure, save
from compartc._plots.style import figure_style
from compartc._simulation.options import choice, option_error
from compartc._simulation.plotting import time_axis

if TYPE_CHECKING:
    from compartc._fitting.result import Fit

KINDS = ("data", "residuals", "profiles", "pairs")
_MOST_PANELS, _MOST_PAIRED, _MOST_POINTS = 36, 8, 1500


def plot(fit: Fit, path: StrPath | None, kind: str, log: bool) -> Figure:
    """Draw one of `KINDS`. The figure is saved if `path` is given."""
    if choice("kind", kind, KINDS) == "profiles" and not fit.profiles:
        raise option_error("this fit has no profiles to plot", "fit with --profile, or `profile=True`")
    with figure_style():
        if kind in ("data", "residuals"):
            figure = _over_time(fit, kind, log)
        else:
            figure = _profiles(fit) if kind == "profiles" else _pairs(fit)
    if path is not None:
        save(figure, path)
    return figure


def _first(names: list[str], most: int) -> list[str]:
    if omitted := names[most:]:
        warn("W560", f"this plot has room for {most} quantities, which leaves out {listing(omitted, 4)}")
    return names[:most]


def _panels(count: int, most_columns: int) -> tuple[Figure, list[Axes], int]:
    """Return a figure with `count` axes in a grid, and its number of columns."""
    columns = min(most_columns, math.ceil(math.sqrt(count)))
    rows = math.ceil(count / columns)
    figure, axes = new_figure(rows, columns, width=max(6.4, 2.7 * columns), height=max(3.8, 0.5 + 2.1 * rows))
    for unused in axes[count:]:
        unused.remove()
    return figure, axes[:count], columns


def _over_time(fit: Fit, kind: str, log: bool) -> Figure:
    names = _first(list(fit.predictions), _MOST_PANELS)
    figure, panels, columns = _panels(len(names), 1 if len(names) < 4 else 4)
    every_time = np.concatenate([fit.predictions[name]["time"] for name in names])
    span = np.array([every_time.min(), every_time.max()])
    axis = time_axis(Calendar.of(fit._system), span)
    for number, (axes, name) in enumerate(zip(panels, names, strict=True)):
        rows = fit.predictions[name]
        if kind == "data":
            _bands(axes, rows, "" if fit.method == "ode" else ", one step ahead")
            if log:
                axes.set_yscale("log" if min(rows["data"]) > 0 else "symlog")
        else:
            for level, style in (0, "-"), (Z, ":"), (-Z, ":"):
                axes.axhline(level, color=INK, linewidth=0.7, linestyle=style)
            axes.plot(rows["time"], rows["residuals"], "o", color=COLOURS[0], markersize=_marker_size(rows))
            axes.set_ylim(-3.6, 3.6)
        axes.set_ylabel(literal_label(name))
        if span[1] > span[0]:
            axes.set_xlim(*span + np.array([-0.02, 0.02]) * (span[1] - span[0]))
        axis.draw(axes, titled=number >= len(names) - columns, narrow=columns > 1)
    if kind == "data":
        figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    else:
        figure.suptitle("Quantile residuals, which are standard normal if the model is right", fontsize=10)
    return figure


def _bands(axes: Axes, rows: dict[str, Any], remark: str) -> None:
    lowest, low, median, high, highest = (np.array(values, float) for values in rows["quantiles"].values())
    axes.plot(rows["time"], rows["data"], "o", color=INK, markersize=_marker_size(rows), label="data", zorder=3)
    axes.plot(rows["time"], median, color=COLOURS[0], linewidth=1.3, label=f"median{remark}")
    axes.fill_between(rows["time"], low, high, color=COLOURS[0], alpha=0.35, linewidth=0, label="50%")
    axes.fill_between(rows["time"], lowest, highest, color=COLOURS[0], alpha=0.18, linewidth=0, label="95%")


def _marker_size(rows: dict[str, Any]) -> float:
    return float(np.clip(22 / math.sqrt(len(rows["time"])), 1.2, 4.0))


def _profiles(fit: Fit) -> Figure:
    names = _first(list(fit.profiles), _MOST_PANELS)
    figure, panels, _ = _panels(len(names), 4)
    for axes, name in zip(panels, names, strict=True):
        values, heights = (np.array(fit.profiles[name][key], float) for key in ("values", "log_likelihood"))
        axes.plot(values, heights - np.nanmax(heights), "o-", color=COLOURS[0], markersize=3)
        axes.axhline(-(Z**2) / 2, color=INK, linewidth=0.7, linestyle=":")
        axes.set_ylim(max(axes.get_ylim()[0], -8.0), 0.3)
        for end in filter(math.isfinite, (fit.estimates.get(name) or fit.derived[name]).interval):
            axes.axvline(end, color=INK, linewidth=0.7, linestyle="--")
        if values.min() > 0 and values.max() > 100 * values.min():
            axes.set_xscale("log")
        else:
            axes.xaxis.set_major_locator(MaxNLocator(4))
        axes.set_xlabel(plot_label(name))
    figure.supylabel("Profile log-likelihood, from its maximum", fontsize=10)
    return figure


def _pairs(fit: Fit) -> Figure:
    names = _first(list(fit.estimates), _MOST_PAIRED)
    size = len(names)
    figure, panels = new_figure(size, size, width=max(5.0, 1.6 * size), height=max(4.5, 1.5 * size))
    some = thinned(len(fit.draws[names[0]]), _MOST_POINTS)
    for number, axes in enumerate(panels):
        row, column = divmod(number, size)
        across, up = fit.draws[names[column]], fit.draws[names[row]]
        if column > row:
            axes.remove()
            continue
        if column == row:
            axes.hist(across, bins=30, color=COLOURS[0])
            axes.set_yticks([])
            axes.xaxis.set_major_locator(MaxNLocator(3))
        else:
            axes.plot(across[some], up[some], ".", color=COLOURS[0], markersize=2, alpha=0.4)
            axes.yaxis.set_major_locator(MaxNLocator(3))
            axes.sharex(panels[column * (size + 1)])
        axes.tick_params(labelbottom=row == size - 1, labelleft=column == 0, labelsize=8)
        axes.set_xlabel(plot_label(names[column]) if row == size - 1 else "")
        axes.set_ylabel(plot_label(names[row]) if column == 0 < row else "")
    figure.suptitle("Posterior draws" if fit.chains else "Draws from the normal approximation", fontsize=10)
    return figure
