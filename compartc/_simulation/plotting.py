"""Which columns of a result share a panel."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from compartc._base.errors import listing, warn
from compartc._base.files import StrPath
from compartc._model.expression import Floats
from compartc._plots.figure import COLOURS, Figure, save
from compartc._plots.runs import Panel, plot_runs
from compartc._simulation.columns import Column, column_names
from compartc._simulation.options import wrong
from compartc._simulation.recorded import Setting

_MOST_PANELS = 20
_MOST_TOGETHER = 4
# A curve that peaks this far below another's would lie flat beside it.
_LEAST_SHARE = 0.05


def plot(
    setting: Setting,
    paths: Floats,
    bands: Sequence[tuple[Floats, Floats]],
    caption: str,
    path: StrPath | None,
    wanted: str | Sequence[str] | None,
    log: bool,
    ranges: str = "",
) -> Figure:
    """`paths` is (paths, time, width), each edge of a band is (time, width), and `ranges` names the bands."""
    layout = setting.layout
    columns = [layout.find(name) for name in (layout.columns if wanted is None else column_names(wanted))]
    if not columns:
        raise wrong("there are no `columns` to plot")
    groups = _groups(columns, paths, log)
    if len(groups) > _MOST_PANELS:
        left = listing((group[0].name for group in groups[_MOST_PANELS:]), 4)
        warn(
            "W560",
            f"a plot has {_MOST_PANELS} panels, which leaves out {left}",
            hint="choose with `--columns`",
        )
    panels = [_panel(group, paths, bands) for group in groups[:_MOST_PANELS]]
    if ranges and any(len(panel.labels) <= len(COLOURS) for panel in panels):
        caption += f", with the {ranges} quantiles"
    if setting.stops and caption:
        caption += "; a run that stops is held there"
    figure = plot_runs(setting.time, panels, _time_label(setting), caption, log)
    if path is not None:
        save(figure, path)
    return figure


def _groups(columns: list[Column], paths: Floats, log: bool) -> list[list[Column]]:
    """A few scalar compartments of like size go together. Anything else has a panel to itself."""
    counts = [column for column in columns if column.is_compartment and not column.indices]
    if 1 < len(counts) <= _MOST_TOGETHER:
        peaks = [np.abs(paths[:, :, column.place]).max() for column in counts]
        if log or min(peaks) >= _LEAST_SHARE * max(peaks):
            return [counts, *([column] for column in columns if column not in counts)]
    return [[column] for column in columns]


def _panel(group: list[Column], paths: Floats, bands: Sequence[tuple[Floats, Floats]]) -> Panel:
    first = group[0]
    at = first.place if len(group) == 1 else [column.place.start for column in group]
    data = paths[:, :, at], [(lower[:, at], upper[:, at]) for lower, upper in bands]
    if len(group) > 1:
        shared = all(column.description == first.description for column in group)
        return Panel("", first.description if shared else "", [column.name for column in group], *data)
    index = ", ".join(index.name for index in first.indices)
    return Panel(first.name, first.description, [", ".join(labels) for labels in first.labels], *data, index)


def _time_label(setting: Setting) -> str:
    unit, start = setting.layout.time_unit, setting.layout.start_date
    if unit is None:
        return "Time"
    plural = unit if unit.endswith("s") or len(unit) < 3 else f"{unit}s"
    return f"Time ({plural} from {start})" if start else f"Time ({plural})"
