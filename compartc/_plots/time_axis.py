"""Labels the horizontal axis of a plot against time, with dates if the model has them."""

from __future__ import annotations

import datetime
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, num2date

from compartc._document.tex import literal_label
from compartc._plots.figure import label_ticks


class TimeAxis(NamedTuple):
    """The title of the axis. With dates, it also has the first and the last, and a function from a date to `t`.

    The data stay in values of `t`, so that a user who adds to a figure need not convert them.
    """

    title: str
    ends: tuple[np.datetime64, np.datetime64] | None = None
    time_of: Callable[[datetime.datetime], float] | None = None

    def draw(self, axes: Axes, titled: bool = True, narrow: bool = False) -> None:
        """Label `axes`, whose limits are set already. `narrow` asks for fewer ticks."""
        title = self.title
        if self.ends and self.time_of:
            first, last = (end.astype("datetime64[s]").item().replace(tzinfo=datetime.UTC) for end in self.ends)
            locator = AutoDateLocator(datetime.UTC, minticks=2 if narrow else 4, maxticks=5 if narrow else 9)  # type: ignore[no-untyped-call]
            formatter = ConciseDateFormatter(locator, datetime.UTC, usetex=False)  # type: ignore[no-untyped-call]
            moments = {tick: num2date(tick, datetime.UTC) for tick in locator.tick_values(first, last)}  # type: ignore[no-untyped-call]
            ticks = [tick for tick, moment in moments.items() if first <= moment <= last]
            places = [self.time_of(moments[tick].replace(tzinfo=None)) for tick in ticks]
            label_ticks(axes.xaxis, places, formatter.format_ticks(ticks) if ticks else [], size=9)  # type: ignore[no-untyped-call]
            title += f" (from {first.day} {first:%B} {first.year})"
        if titled:
            axes.set_xlabel(literal_label(title), fontsize=10)
