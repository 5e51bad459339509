"""Plot trajectories, as lines for a few runs and as quantile bands for many."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from compartc._document.tex import literal_label, plot_label
from compartc._model.expression import Floats
from compartc._plots.figure import COLOURS, INK, Figure, label_ticks, new_figure
from compartc._plots.style import figure_style
from compartc._plots.time_axis import TimeAxis

# More lines than this cannot be told apart, and make a vector file slow to open.
_MAX_LINES = 200


class Panel(NamedTuple):
    """The quantities that are drawn on one pair of axes."""

    # The name of the one quantity or family. It is empty if `labels` are the names of several quantities.
    name: str
    description: str
    labels: Sequence[str]
    # Its axes are path, time and quantity.
    paths: Floats
    # The lower and upper edge of each band, widest first. The axes of an edge are time and quantity.
    bands: Sequence[tuple[Floats, Floats]] = ()
    # The indices that a family's labels belong to, as the title of the legend.
    index_names: str = ""


@figure_style()
def plot_runs(time: Floats, panels: Sequence[Panel], time_axis: TimeAxis, caption: str, log: bool) -> Figure:
    """Draw the panels in a grid, with `caption` above it. `log` asks for logarithmic vertical axes."""
    columns = 1 if len(panels) == 1 else 2 if len(panels) in (2, 4) else 3 if len(panels) in (3, 5, 6, 9) else 4
    rows = math.ceil(len(panels) / columns)
    width, height = (6.4, 3.8) if columns == 1 else (max(8.0, 3.2 * columns), 0.7 + 2.4 * rows)
    figure, all_axes = new_figure(rows, columns, width=width, height=height)
    legends: set[tuple[str, ...]] = set()
    for position, (axes, panel) in enumerate(zip(all_axes, panels, strict=False)):
        if len(panel.labels) > len(COLOURS):
            _draw_with_colour_bar(axes, time, panel)
        else:
            # Families over one index have the same colours, so one legend serves them all.
            _draw_lines(axes, time, panel, legend=tuple(panel.labels) not in legends)
            legends.add(tuple(panel.labels))
        _set_scales_and_titles(axes, time, panel, log)
        time_axis.draw(axes, titled=position + columns >= len(panels), narrow=columns > 1)
    for unused in all_axes[len(panels) :]:
        unused.remove()
    if caption:
        figure.suptitle(literal_label(caption), fontsize=9, color=INK)
    return figure


def _draw_lines(axes: Axes, time: Floats, panel: Panel, legend: bool) -> None:
    """Draw each quantity's paths and bands in a colour of its own."""
    several = len(panel.paths) > 1
    style: dict[str, Any] = {"linewidth": 0.8, "alpha": 0.6} if several else {"linewidth": 1.6}
    handles = []
    for position, colour in enumerate(COLOURS[: len(panel.labels)]):
        for lower, upper in panel.bands:
            axes.fill_between(time, lower[:, position], upper[:, position], color=colour, alpha=0.18, linewidth=0)
        handles.append(axes.plot(time, panel.paths[:, :, position].T, color=colour, **style)[0])
    if legend and len(handles) > 1:
        labels = list(map(literal_label if panel.name else plot_label, panel.labels))
        title = literal_label(panel.index_names) or None
        axes.legend(handles, labels, title=title, loc="best", edgecolor="none", fontsize=9, title_fontsize=9)


def _draw_with_colour_bar(axes: Axes, time: Floats, panel: Panel) -> None:
    """Draw a large family, coloured by position along its index. Bands are left out, as they would hide the lines."""
    count = len(panel.labels)
    stride = math.ceil(count / _MAX_LINES)
    paths = panel.paths[:, :, ::stride].transpose(0, 2, 1).reshape(-1, len(time))
    positions = np.tile(np.arange(0, count, stride), len(panel.paths))
    segments = [np.column_stack((time, path)) for path in paths]
    lines = LineCollection(segments, array=positions, cmap="viridis", clim=(0, count - 1), linewidths=0.9)
    axes.add_collection(lines)
    axes.autoscale_view()
    bar = axes.figure.colorbar(lines, ax=axes, fraction=0.05, pad=0.02)
    ticks = np.linspace(0, count - 1, 5).round().astype(int)
    label_ticks(bar.ax.yaxis, ticks.tolist(), [literal_label(panel.labels[tick]) for tick in ticks], size=8)
    bar.set_label(literal_label(panel.index_names + (f" (one in {stride} drawn)" if stride > 1 else "")), fontsize=9)
    bar.ax.spines[:].set_visible(False)


def _set_scales_and_titles(axes: Axes, time: Floats, panel: Panel, log: bool) -> None:
    axes.set_xlim(time[0], time[-1])
    highest = max(panel.paths.max(), *(upper.max() for _, upper in panel.bands), 0)
    if log and highest > 0:
        axes.set_yscale("log", nonpositive="mask")
    elif axes.dataLim.y0 >= -1e-6 * highest and axes.dataLim.y0 < highest / 2:
        axes.set_ylim(bottom=0)
    # Long text goes above the panel, and never in the same string as mathtext.
    axes.set_ylabel(plot_label(panel.name) if panel.name else "", fontsize=11)
    text = panel.description if len(panel.description) <= 44 else panel.description[:41] + "..."
    axes.set_title(literal_label(text), loc="left", fontsize=9, color=INK)
