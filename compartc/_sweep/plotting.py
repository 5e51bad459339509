"""Plots a sweep as curves or level sets, with the line on which R0 is 1."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from compartc._base.errors import CompartcError, captured_warnings
from compartc._base.files import StrPath
from compartc._document.tex import literal_label, plot_label
from compartc._model.expression import Floats
from compartc._plots.figure import COLOURS, INK, Figure, new_figure, save
from compartc._plots.style import figure_style
from compartc._sweep.evaluation import Evaluation, evaluate
from compartc._sweep.request import SweptQuantity, check_plottable

# A second name with no more values than this gives a curve for each.
_CURVES = 6
# R0 is computed at this many values along each axis, if only its line is wanted.
_LINE_POINTS = 25
_LABEL_PREFIXES = {
    "peak": "Peak of",
    "peak_time": "Time of the peak of",
    "final": "Final",
    "equilibrium": "Equilibrium",
}


def plot(result: Evaluation, path: StrPath | None) -> Figure:
    """Draw a panel for each quantity, and save the figure if `path` is given."""
    check_plottable(len(result.job.axes))
    quantities, sizes = result.job.quantities, [len(axis) for axis in result.job.axes.values()]
    columns = min(len(quantities), 2)
    rows = -(-len(quantities) // columns)
    level_sets = len(sizes) == 2 and min(sizes) > _CURVES
    r0 = _r0_for_line(result) if level_sets or len(sizes) == 1 else None
    with figure_style():
        figure, panels = new_figure(rows, columns, width=1 + 4.8 * columns, height=4 * rows)
        for spare in panels[len(quantities) :]:
            spare.remove()
        for axes, quantity in zip(panels, quantities, strict=False):
            (_level_sets if level_sets else _curves)(axes, result, quantity, r0)
    if path is not None:
        save(figure, path)
    return figure


def _r0_for_line(result: Evaluation) -> Evaluation | None:
    """Return a sweep that has R0 over the same ranges, on a coarser grid if need be, or None if there is no R0."""
    job = result.job
    if "R0" in result.values or all(quantity.kind == "threshold" for quantity in job.quantities):
        return result
    if job.period:
        return None
    most = _LINE_POINTS ** (3 - len(job.axes))
    coarse = {
        job.baselines.target(name): np.sort(axis)[np.linspace(0, len(axis) - 1, min(len(axis), most)).astype(int)]
        for name, axis in job.axes.items()
    }
    with captured_warnings():
        try:
            return evaluate(job.system, coarse, "R0", job.at)
        except CompartcError:
            return None


def _sorted(result: Evaluation, name: str) -> tuple[list[Floats], Floats]:
    """Return the axes in increasing order, and the values of the quantity `name` in that order."""
    orders = [np.argsort(axis) for axis in result.job.axes.values()]
    axes = [axis[order] for axis, order in zip(result.job.axes.values(), orders, strict=True)]
    return axes, result.values[name][np.ix_(*orders)]


def _curves(axes: Axes, result: Evaluation, quantity: SweptQuantity, r0: Evaluation | None) -> None:
    """Plot a quantity against the longer axis, with a curve for each value of the other."""
    grids, values = _sorted(result, quantity.name)
    names = list(result.job.axes)
    if len(grids) == 2 and len(grids[0]) < len(grids[1]):
        grids, names, values = grids[::-1], names[::-1], values.T
    labels = [f"{plot_label(names[1])} = {value:g}" for value in grids[1]] if len(grids) == 2 else [None]
    for curve, label in zip(values.reshape(len(values), -1).T, labels, strict=True):
        axes.plot(grids[0], curve, marker="o" if len(curve) <= 25 else None, markersize=3.5, label=label)
    style: dict[str, Any] = {"color": INK, "linestyle": "--", "linewidth": 0.9}
    if quantity.kind == "threshold":
        axes.axhline(1, label=f"{plot_label(quantity.name)} = 1", **style)
    elif r0 and "R0" in r0.values:
        (along,), numbers = _sorted(r0, "R0")
        for rank, place in enumerate(_crossings(along, numbers - 1)):
            axes.axvline(place, label=None if rank else f"{plot_label('R0')} = 1", **style)
    axes.set(xlabel=plot_label(names[0]), ylabel=_label(quantity), xscale=_scale(grids[0]))
    if axes.get_legend_handles_labels()[0]:
        axes.legend(frameon=False, fontsize=9)


def _crossings(along: Floats, gaps: Floats) -> Sequence[float]:
    """Return the places where `gaps` changes sign, by linear interpolation."""
    before = np.flatnonzero(((gaps[:-1] <= 0) & (gaps[1:] > 0)) | ((gaps[:-1] > 0) & (gaps[1:] <= 0)))
    share = gaps[before] / (gaps[before] - gaps[before + 1])
    return list(along[before] + share * (along[before + 1] - along[before]))


def _level_sets(axes: Axes, result: Evaluation, quantity: SweptQuantity, r0: Evaluation | None) -> None:
    """Plot a quantity over two axes as filled contours."""
    (x, y), values = _sorted(result, quantity.name)
    if np.isfinite(values).any():
        levels = MaxNLocator(12).tick_values(float(np.nanmin(values)), float(np.nanmax(values)))
        filled = axes.contourf(x, y, values.T, levels=levels, cmap="viridis")
        axes.figure.colorbar(filled, ax=axes, label=_label(quantity)).ax.tick_params(labelsize=9)
    name, source = (quantity.name, result) if quantity.kind == "threshold" else ("R0", r0)
    if source and name in source.values:
        (across, up), numbers = _sorted(source, name)
        if (numbers < 1).any() and (numbers > 1).any():
            axes.contour(across, up, numbers.T, [1], colors="white", linewidths=3.6)
            axes.contour(across, up, numbers.T, [1], colors=COLOURS[1], linewidths=1.8)
            key = Line2D([], [], color=COLOURS[1], linewidth=1.8, label=f"{plot_label(name)} = 1")
            axes.legend(
                handles=[key], loc="lower right", bbox_to_anchor=(1, 1), frameon=False, fontsize=9, borderaxespad=0.2
            )
    first, second = map(plot_label, result.job.axes)
    axes.set(xlabel=first, ylabel=second, xscale=_scale(x), yscale=_scale(y))


def _scale(values: Floats) -> str:
    """Return "log" for values in equal ratios that span at least a factor of 10, and "linear" otherwise."""
    if len(values) < 3 or values[0] <= 0 or values[-1] < 10 * values[0]:
        return "linear"
    return "log" if np.allclose(values[1:] / values[:-1], values[1] / values[0]) else "linear"


def _label(quantity: SweptQuantity) -> str:
    if quantity.kind in _LABEL_PREFIXES:
        is_name = re.fullmatch(r"\w+(\[[^][]*\])?", quantity.subject)
        return f"{_LABEL_PREFIXES[quantity.kind]} {(plot_label if is_name else literal_label)(quantity.subject)}"
    return "Probability of extinction" if quantity.kind == "extinction" else plot_label(quantity.name)
