"""Every row of every run."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from compartc._base.files import StrPath
from compartc._model.expression import Floats
from compartc._simulation import statistics
from compartc._simulation.datasets import dataset
from compartc._simulation.options import QUANTILES, probabilities
from compartc._simulation.recorded import Recorded, distinct_names
from compartc._simulation.sheets import Part, Positions, Sheet, repeated
from compartc._simulation.summary import Summary
from compartc._simulation.threads import cores

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure

# With fewer runs than this, quantiles say less than the paths do.
FEWEST_FOR_BANDS = 20


@dataclass(frozen=True, eq=False, repr=False)
class Trajectories(Recorded):
    """What `Model.simulate` returns. `runs["I"]` is an array, and `runs["I[adult]"]` one element's.

    Its axes are (time,) for an ODE, and (runs, time) for a stochastic method or with `samples`. A
    family's indices follow. After a run stops, its rows hold its state at the stop.
    """

    # The number of the first run, which is above 0 only in a batch on its way to a file.
    _first: int = 0

    def __getitem__(self, name: str) -> Floats:
        values = self._shaped(name)
        return values if self._setting.has_runs else values[0, ...]

    def __iter__(self) -> Iterator[str]:
        return iter(self.columns)

    def summary(self, quantiles: Sequence[float] = QUANTILES) -> Summary:
        """The mean, standard deviation and exact quantiles over the runs, at each time."""
        levels = probabilities(quantiles)
        found = statistics.exact(self._values.reshape(self.runs, -1), levels, cores())
        return replace(Summary._of(self._setting, self.stop_times, found, levels), _ending=self._ending)

    def plot(
        self, path: StrPath | None = None, *, columns: str | Sequence[str] | None = None, log: bool = False
    ) -> Figure:
        """A matplotlib figure, also saved to `path` (.png, .svg or .pdf) if that is given.

        From 20 runs on it shows the median with 50% and 95% bands, and below that each path.
        """
        from compartc._simulation.plotting import plot

        if self.runs >= FEWEST_FOR_BANDS:
            return self.summary().plot(path, columns=columns, log=log)
        caption = self._setting.described if self._setting.has_runs else ""
        return plot(self._setting, self._values, [], caption, path, columns, log)

    def to_xarray(self) -> xarray.Dataset:
        """A dataset with a variable for each column, over `run`, `time` and the model's indices."""
        if not self._setting.has_runs:
            return dataset(self, None, {"stop_time": ((), self.stop_times[0])}, {})
        stops = {"stop_time": ("run", self.stop_times)}
        return dataset(self, ("run", np.arange(self.runs)), stops, self._sampled(0, self.runs))

    def _document(self) -> dict[str, Any]:
        values = self._values if self._setting.has_runs else self._values[0]
        elements = enumerate(self._setting.layout.elements)
        return super()._document() | {"values": {name: values[..., place] for place, name in elements}}

    def _sampled(self, first: int, stop: int) -> dict[str, Floats]:
        """The sampled scalars and elements of these runs. One that is also recorded is marked `(0)`."""
        setting = self._setting
        sets = np.arange(first, stop) // setting.repeats
        recorded = set(setting.layout.elements) if setting.samples else set()
        return {
            f"{name}(0)" if name in recorded else name: values[sets]
            for name, values in setting.samples.items()
            if values.ndim == 1
        }

    def _sheet(self) -> Sheet:
        setting, (runs, rows, width) = self._setting, self._values.shape
        numbers = np.arange(self._first, self._first + runs)
        sampled = self._sampled(self._first, self._first + runs)
        before = ["run"] * setting.has_runs + ["time"]
        after = ["stop_time"] * setting.stops + ["date"] * setting.dated
        names = distinct_names([*setting.layout.elements, *sampled], before + after)
        table = self._values.reshape(runs * rows, width)

        def parts(chosen: Positions) -> list[Part]:
            run, time = np.divmod(chosen, rows)
            found = [repeated(numbers, run)] * setting.has_runs + [repeated(self.time, time)]
            found += [Part(table[chosen])] * (width > 0) + [repeated(self.stop_times, run)] * setting.stops
            return found + self._date_parts(time) + [repeated(values, run) for values in sampled.values()]

        return Sheet([*before, *names[:width], *after, *names[width:]], runs * rows, parts)
