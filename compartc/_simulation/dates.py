"""Output times as dates."""

from __future__ import annotations

import datetime

import numpy as np
from numpy.typing import NDArray

from compartc._front.dates import elapsed
from compartc._model.expression import Floats
from compartc._simulation.columns import Layout
from compartc._simulation.options import wrong


def calendar(layout: Layout, time: Floats) -> NDArray[np.datetime64]:
    """Days where every time falls on one, and seconds otherwise."""
    if layout.start_date is None:
        raise wrong("the model has no calendar for `dates`", "give it one, as in `time day from 2024-01-01`")
    start, second = datetime.datetime.fromisoformat(layout.start_date), datetime.timedelta(seconds=1)
    seconds = np.round(time * float(1 / elapsed(start + second, layout.start_date, layout.time_unit, None)))
    if seconds[-1] > (datetime.datetime.max - start) / second:
        raise wrong("`dates` end with the year 9999, and the run goes on past it")
    dates: NDArray[np.datetime64] = np.datetime64(start, "s") + seconds.astype("timedelta64[s]")
    days = dates.astype("datetime64[D]")
    return days if (days == dates).all() else dates
