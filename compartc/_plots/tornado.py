"""The tornado plot of sensitivity indices."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from compartc._document.tex import plot_label
from compartc._plots.figure import COLOURS, INK, Figure, label_ticks, new_figure
from compartc._plots.style import figure_style

_MAX_BARS = 25


@figure_style()
def plot_tornado(
    names: Sequence[str],
    series: Mapping[str, Sequence[float]],
    of: str,
    kind: str = "Sensitivity index",
    intervals: Mapping[str, Sequence[tuple[float, float]]] | None = None,
) -> Figure:
    """Draw a bar for each name and series, with the first name on top.

    `of` names the result that they affect, and `kind` the index. With `intervals`, a bar has those and no label.
    """
    count = min(len(names), _MAX_BARS)
    figure, (axes,) = new_figure(height=1.2 + max(count, 2) * (0.16 + 0.1 * len(series)))
    thickness = 0.72 / len(series)
    for place, (label, values) in enumerate(series.items()):
        rows = np.arange(count) + (place - (len(series) - 1) / 2) * thickness
        bars = axes.barh(rows, values[:count], thickness, color=COLOURS[place], label=label)
        if intervals:
            axes.hlines(rows, *np.transpose(intervals[label][:count]), color=INK, linewidth=1)
            continue
        texts = [f"{value:+.3g}".replace("-", "−") if value else "0" for value in values[:count]]
        axes.bar_label(bars, texts, padding=3, fontsize=7.5, color=INK)
    limit = 1.25 * (np.nanmax(np.abs([*series.values()]), initial=0.0) or 1.0)
    # Correlations and shares of the variance have scales of their own.
    limits = (-limit, limit) if not intervals else (-1.0, 1.0) if len(series) == 1 else (-0.03, min(limit, 1.03))
    axes.set(xlim=limits, ylim=(max(count, 1) - 0.5, -0.5))
    label_ticks(axes.yaxis, range(count), [plot_label(name) for name in names[:count]], size=10)
    axes.axvline(0, color=INK, linewidth=0.7)
    rest = f" (the largest {count} of {len(names)})" if count < len(names) else ""
    axes.set_xlabel(f"{kind} {'with' if kind.endswith('correlation') else 'of'} {plot_label(of)}{rest}")
    if len(series) > 1:
        figure.legend(loc="outside upper center", ncols=len(series), frameon=False, fontsize=9)
    return figure
