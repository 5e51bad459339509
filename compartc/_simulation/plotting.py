"""Arrange the columns of a simulation's result into panels, and plot them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from compartc._base.errors import listing, warn
from compartc._base.files import StrPath
from compartc._front.dates import Calendar
from compartc._model.expression import Floats
from compartc._plots.figure import COLOURS, Figure, save
from compartc._plots.runs import Panel, plot_runs
from compartc._plots.time_axis import TimeAxis
from compartc._simulation.columns import Column, column_names
from compartc._simulation.options import option_error
from compartc._simulation.recorded import RunSettings

MAX_PANELS = 20
_MAX_IN_ONE_PANEL = 4
# Over this many years or more, a decimal year is its own label.
_YEARS_AS_NUMBERS = 8
# A curve whose peak is less than this fraction of another's would look flat in the same panel.
_MIN_PEAK_RATIO = 0.05


def plot(
    setting: RunSettings,
    paths: Floats,
    bands: Sequence[tuple[Floats, Floats]],
    caption: str,
    path: StrPath | None,
    wanted: str | Sequence[str] | None,
    log: bool,
    ranges: str = "",
) -> Figure:
    """Plot the `wanted` columns, or all of them, and save the figure if `path` is given.

    The axes of `paths` are path, time and element. Each band is a lower and an upper edge, whose axes are time and
    element. `ranges` names the bands' quantiles for the caption.
    """
    layout = setting.layout
    columns = [layout.find(name) for name in (layout.columns if wanted is None else column_names(wanted))]
    if not columns:
        raise option_error("there are no `columns` to plot")
    groups = _groups(columns, paths, log)
    if len(groups) > MAX_PANELS:
        omitted = listing((group[0].name for group in groups[MAX_PANELS:]), 4)
        warn(
            "W560",
            f"a plot has {MAX_PANELS} panels, which leaves out {omitted}",
            hint="choose with `--columns`",
        )
    panels = [_panel(group, paths, bands) for group in groups[:MAX_PANELS]]
    if ranges and any(len(panel.labels) <= len(COLOURS) for panel in panels):
        caption += f", with the {ranges} quantiles"
    if setting.stops and caption:
        caption += "; a run that stops is held there"
    figure = plot_runs(setting.time, panels, time_axis(layout.calendar, setting.time), caption, log)
    if path is not None:
        save(figure, path)
    return figure


def _groups(columns: list[Column], paths: Floats, log: bool) -> list[list[Column]]:
    """Put a few scalar compartments of similar size into one panel, and give every other column its own."""
    counts = [column for column in columns if column.is_compartment and not column.indices]
    if 1 < len(counts) <= _MAX_IN_ONE_PANEL:
        peaks = [np.abs(paths[:, :, column.place]).max() for column in counts]
        if log or min(peaks) >= _MIN_PEAK_RATIO * max(peaks):
            return [counts, *([column] for column in columns if column not in counts)]
    return [[column] for column in columns]


def _panel(group: list[Column], paths: Floats, bands: Sequence[tuple[Floats, Floats]]) -> Panel:
    """Select the data and the labels for one group of columns."""
    first = group[0]
    at = first.place if len(group) == 1 else [column.place.start for column in group]
    data = paths[:, :, at], [(lower[:, at], upper[:, at]) for lower, upper in bands]
    if len(group) > 1:
        shared = all(column.description == first.description for column in group)
        return Panel("", first.description if shared else "", [column.name for column in group], *data)
    index = ", ".join(index.name for index in first.indices)
    return Panel(first.name, first.description, [", ".join(labels) for labels in first.labels], *data, index)


def time_axis(calendar: Calendar, time: Floats) -> TimeAxis:
    """Return how to label these times: by their dates if the model has them, and otherwise in its unit."""
    if (dates := calendar.dates(time[[0, -1]])) is not None and time[-1] > time[0]:
        if calendar.is_decimal_year and time[-1] - time[0] >= _YEARS_AS_NUMBERS:
            return TimeAxis("Year")
        return TimeAxis("Date", (dates[0], dates[1]), lambda moment: float(calendar.time(moment)))
    if (unit := calendar.time_unit) is None:
        return TimeAxis("Time")
    return TimeAxis(f"Time ({unit if unit.endswith('s') or len(unit) < 3 else f'{unit}s'})")
