"""Statistics over the runs of an ensemble, at each time."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from compartc._base.files import StrPath
from compartc._document.blocks import Note
from compartc._model.expression import Floats
from compartc._simulation.datasets import dataset
from compartc._simulation.options import option_error, real
from compartc._simulation.recorded import Recorded, RunSettings
from compartc._simulation.sheets import Part, Positions, Sheet, repeated
from compartc._simulation.statistics import Statistics

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure

    from compartc._simulation.trajectories import Trajectories


@dataclass(frozen=True, eq=False, repr=False)
class Summary(Recorded):
    """What `Model.simulate(summary=True)` returns. Arrays have the axis time, then a family's indices.

    A run that has stopped counts, at every later time, with its state at the stop.
    """

    quantiles: tuple[float, ...]
    """The levels that `quantile` has."""
    rank_error: float
    """The quantile at level p lies between the exact ones at p minus this and p plus this. 0 is exact."""
    # The runs themselves, if they are too few for bands, so that the command can plot them instead.
    _paths: Trajectories | None = field(default=None, kw_only=True)

    @classmethod
    def _of(cls, setting: RunSettings, stop_times: Floats, found: Statistics, levels: tuple[float, ...]) -> Summary:
        values = found.values.reshape(len(found.values), len(setting.time), setting.layout.width)
        return cls(setting, stop_times, values, levels, found.rank_error)

    def mean(self, name: str) -> Floats:
        return self._shaped(name)[0, ...]

    def sd(self, name: str) -> Floats:
        """The sample standard deviation, which is NaN for a single run."""
        return self._shaped(name)[1, ...]

    def quantile(self, name: str, level: float) -> Floats:
        if (position := self._position(real(level))) is None:
            hint = f"it has {', '.join(map(str, self.quantiles))}; ask for others with `quantiles`"
            raise option_error(f"this summary has no quantile at {level!r}", hint)
        return self._shaped(name)[position, ...]

    @property
    def stopped(self) -> Floats:
        """The share of the runs that have stopped by each time."""
        if not self._setting.stops:
            return np.zeros_like(self.time)
        return np.searchsorted(np.sort(self.stop_times), self.time, side="right") / self.runs

    def plot(
        self, path: StrPath | None = None, *, columns: str | Sequence[str] | None = None, log: bool = False
    ) -> Figure:
        """A matplotlib figure, also saved to `path` (.png, .svg or .pdf) if that is given.

        It shows the median, or else the mean, and a band between each pair of quantiles from the outside in.
        """
        from compartc._simulation.plotting import plot

        median = self._position(0.5)
        sides = (
            [level for level in self.quantiles if level < 0.5],
            [level for level in self.quantiles if level > 0.5],
        )
        pairs = list(zip(sides[0], reversed(sides[1]), strict=False))
        bands = [(self._values[self._position(low)], self._values[self._position(high)]) for low, high in pairs]
        caption = f"{'Mean' if median is None else 'Median'} of {self._setting.described}"
        ranges = " and ".join(f"{100 * low:.6g}–{100 * high:.6g}%" for low, high in reversed(pairs))
        return plot(self._setting, self._values[None, median or 0], bands, caption, path, columns, log, ranges)

    def to_xarray(self) -> xarray.Dataset:
        """A dataset with a variable for each column, over `statistic`, `time` and the model's indices."""
        stops = {"stopped": ("time", self.stopped), "stop_time": ("run", self.stop_times)}
        found = dataset(self, ("statistic", self._statistics), stops, {})
        found.attrs["rank_error"] = self.rank_error
        return found

    def _document(self) -> dict[str, Any]:
        document = super()._document() | {"quantiles": list(self.quantiles), "rank_error": self.rank_error}
        if self._setting.stops:
            document["stopped"] = self.stopped
        return document | {
            "summary": {
                element: dict(zip(self._statistics, self._values[:, :, place], strict=True))
                for place, element in enumerate(self._setting.layout.elements)
            }
        }

    @property
    def _statistics(self) -> list[str]:
        return ["mean", "sd", *(f"q{100 * level:.12g}" for level in self.quantiles)]

    def _position(self, level: float) -> int | None:
        return next((at for at, own in enumerate(self.quantiles, 2) if math.isclose(own, level)), None)

    def _sheet(self) -> Sheet:
        setting, stopped, width = self._setting, self.stopped, self._setting.layout.width
        elements = np.array(setting.layout.elements, dtype=object)

        def parts(chosen: Positions) -> list[Part]:
            time, element = np.divmod(chosen, max(1, width))
            found = [repeated(self.time, time)]
            if width:
                found += [repeated(elements, element), Part(self._values[:, time, element].T)]
            return found + [repeated(stopped, time)] * setting.stops + self._date_parts(time)

        header = ["time"] + ["variable", *self._statistics] * (width > 0)
        header += ["stopped"] * setting.stops + ["date"] * setting.dated
        return Sheet(header, len(self.time) * max(1, width), parts)

    def _notes(self) -> list[Note]:
        if not self.rank_error:
            return super()._notes()
        points = f"{math.ceil(1e4 * self.rank_error) / 100:g}"
        text = f"Quantiles were accumulated in batches. Each is within {points} percentage points of its level"
        return [*super()._notes(), Note(f"{text}; means and standard deviations are exact.")]
