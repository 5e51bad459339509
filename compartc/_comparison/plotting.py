"""Plots a comparison, with one colour for each scenario."""

from __future__ import annotations

from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np

from compartc._base.errors import listing, warn
from compartc._base.files import StrPath
from compartc._comparison.evaluation import LEVELS
from compartc._comparison.scenarios import BASELINE
from compartc._document.tex import literal_label, plot_label
from compartc._plots.figure import COLOURS, INK, Figure, label_ticks, new_figure, save
from compartc._plots.runs import Panel, plot_runs
from compartc._plots.style import figure_style
from compartc._simulation.plotting import MAX_PANELS, time_axis

if TYPE_CHECKING:
    from compartc._comparison.result import Comparison


def plot(comparison: Comparison, path: StrPath | None, log: bool) -> Figure:
    """Draw the runs if there are any, and otherwise the intervals. The figure is saved if `path` is given."""
    figure = _courses(comparison, log) if comparison._evaluation.summaries else _intervals(comparison)
    if path is not None:
        save(figure, path)
    return figure


def _courses(comparison: Comparison, log: bool) -> Figure:
    """Draw a panel for each recorded element, with every scenario's median and band."""
    summaries, plan = comparison._evaluation.summaries, comparison._evaluation.plan
    assert plan is not None
    layout, panels = plan.layout, []
    if omitted := layout.elements[MAX_PANELS:]:
        warn(
            "W560",
            f"a plot has {MAX_PANELS} panels, which leaves out {listing(omitted, 4)}",
            hint="choose with `--columns`",
        )
    for element in layout.elements[:MAX_PANELS]:
        lower, median, upper = np.stack(
            [[each.quantile(element, level) for level in LEVELS] for each in summaries.values()], axis=-1
        )
        bands = [(lower, upper)] if plan.runs > 1 else []
        panels.append(Panel(element, layout.find(element).description, list(summaries), median[None], bands))
    caption = f"The median and the middle 95% of {plan.runs:,} runs of each scenario" * (plan.runs > 1)
    return plot_runs(plan.request.times, panels, time_axis(layout.calendar, plan.request.times), caption, log)


@figure_style()
def _intervals(comparison: Comparison) -> Figure:
    """Draw a panel for each quantity, with every scenario's mean and interval."""
    names, quantities = list(comparison.values), list(comparison.values[BASELINE])
    figure, panels = new_figure(len(quantities), height=len(quantities) * (0.9 + 0.35 * len(names)))
    for axes, quantity in zip(panels, quantities, strict=True):
        axes.axvline(comparison[BASELINE, quantity].mean, color=INK, linewidth=0.7, linestyle="--")
        for row, (name, colour) in enumerate(zip(names, cycle(COLOURS))):
            result = comparison[name, quantity]
            axes.plot(result.interval, (row, row), color=colour, linewidth=2)
            axes.plot(result.mean, row, "o", color=colour)
        label_ticks(axes.yaxis, range(len(names)), [literal_label(name) for name in names], size=9)
        axes.set_ylim(len(names) - 0.5, -0.5)
        axes.set_xlabel(plot_label(quantity))
    return figure
