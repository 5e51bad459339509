"""What trajectories and summaries share: their setting, their tables and their files."""

from __future__ import annotations

import math
import os
from abc import abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from compartc._base import files
from compartc._document.blocks import Block, Cell, Note, Paragraph, Table
from compartc._document.result import FORMATS, Result
from compartc._model.expression import Floats
from compartc._native.runtime.request import Method
from compartc._simulation.capacity import require_memory
from compartc._simulation.columns import ResultLayout
from compartc._simulation.documents import json_pieces, plain
from compartc._simulation.sheets import (
    STREAMED,
    Part,
    Positions,
    Sheet,
    csv_pieces,
    repeated,
    to_frame,
    write_sheets,
)

if TYPE_CHECKING:
    import pandas

    from compartc._native.runtime.request import Outcome
    from compartc._simulation.plan import Plan
    from compartc._simulation.state import State

TABLE_FORMATS = (*STREAMED, *(form for form in FORMATS if form not in STREAMED))
_METHODS = {"ode": "ODE solution", "ssa": "exact run", "tau": "tau-leap run"}
# A number as a Python object and as text, with the lists that hold them.
_BYTES_AS_TEXT = 200


class RunSettings(NamedTuple):
    """How an ensemble was made."""

    layout: ResultLayout
    time: Floats
    method: Method
    seed: int | None
    dt: float | None
    runs: int
    # A row for each set, which `repeats` consecutive runs share.
    samples: dict[str, Floats]
    repeats: int
    stops: bool
    dated: bool

    @property
    def has_runs(self) -> bool:
        """Whether arrays have an axis of runs. A lone ODE solution has none."""
        return self.method != "ode" or bool(self.samples) or self.runs > 1

    @property
    def facts(self) -> dict[str, Any]:
        return {
            "model": self.layout.model,
            "method": self.method,
            "runs": self.runs,
            "seed": self.seed,
            "dt": self.dt,
        }

    @property
    def described(self) -> str:
        return f"{self.runs:,} {_METHODS[self.method]}{'s' * (self.runs > 1)}"


class Ending:
    """How the runs of a plan ended. The `State` is built on first use, as most callers never ask for it."""

    def __init__(self, plan: Plan, outcomes: list[Outcome]) -> None:
        # A result can be pickled, and a client cannot.
        self._plan, self._outcomes = plan if plan.client is None else plan._replace(client=None), outcomes

    @cached_property
    def state(self) -> State:
        from compartc._simulation.continuation import final_state
        from compartc._simulation.execution import repeat_for_states

        return final_state(self._plan, self._outcomes or repeat_for_states(self._plan))


@dataclass(frozen=True, eq=False, repr=False)
class Recorded(Result):
    _setting: RunSettings
    stop_times: Floats
    """For each run, when `stop_when` first held, or NaN if it never did."""
    # (runs or statistics, time, width)
    _values: Floats
    # The most rows and columns that a reader is shown.
    _window: tuple[float, float] = field(default=(20, 12), kw_only=True)
    _ending: Ending | None = field(default=None, kw_only=True)

    @property
    def state(self) -> State:
        """Where the runs ended. Pass it to `Model.simulate(state=...)` to continue them, or `save` it.

        A very large ensemble does not keep its states unless it is given `save_state`, and is run again here.
        """
        assert self._ending is not None
        return self._ending.state

    @property
    def time(self) -> Floats:
        return self._setting.time

    @property
    def dates(self) -> NDArray[np.datetime64]:
        """`time` on the calendar, for a spec with `time day from 2024-01-01` or the like."""
        return self._setting.layout.dates(self.time)

    @property
    def columns(self) -> tuple[str, ...]:
        """The names that were recorded. A family has one."""
        return tuple(self._setting.layout.columns)

    @property
    def method(self) -> str:
        return self._setting.method

    @property
    def runs(self) -> int:
        return self._setting.runs

    @property
    def seed(self) -> int | None:
        """The seed that gives these runs again, whether given or drawn. None if nothing was random."""
        return self._setting.seed

    @property
    def dt(self) -> float | None:
        """The step of the method `tau`."""
        return self._setting.dt

    @property
    def samples(self) -> dict[str, Floats]:
        """For each name that `samples` or `vary` gave, its value in each run."""
        return {name: sets.repeat(self._setting.repeats, axis=0) for name, sets in self._setting.samples.items()}

    def to_pandas(self) -> pandas.DataFrame:
        """A data frame with the rows and columns of the CSV file, and a `date` column if the model has dates."""
        setting = self._setting
        # A column of the model keeps its name, so it is not made to give way unless `dates` asked for that.
        has_room = "date" not in (*setting.layout.columns, *setting.samples)
        is_dated = setting.dated or (has_room and setting.layout.calendar.dates(self.time) is not None)
        sheet = replace(self, _setting=setting._replace(dated=is_dated))._sheet()
        require_memory(24.0 * sheet.length * len(sheet.header), "the data frame", "use the arrays themselves")
        return to_frame(sheet)

    def to_dict(self) -> dict[str, Any]:
        """The document that `--json` prints."""
        _require_text(self._values.size + self.runs * (self._setting.stops + len(self._setting.samples)))
        document: dict[str, Any] = plain(self._document())
        return document

    def save(self, path: files.StrPath) -> None:
        """Write every row to a .csv, .parquet, .json, .txt, .md, .tex or .html file."""
        form = files.extension(path, TABLE_FORMATS)
        if form in STREAMED:
            write_sheets(path, [self._sheet()], self._setting.facts)
        elif form == "json":
            with files.replacing(path) as scratch, scratch.open("wb") as file:
                file.writelines(json_pieces(self._document()))
        else:
            Result.save(replace(self, _window=(math.inf, math.inf)), path)

    def _write(self, output: files.StrPath | BinaryIO) -> None:
        """Save to a path, or write CSV to an open file."""
        if isinstance(output, str | os.PathLike):
            self.save(output)
        else:
            output.writelines(csv_pieces([self._sheet()]))

    @abstractmethod
    def _sheet(self) -> Sheet:
        """The flat table."""

    def _notes(self) -> list[Note]:
        if not self._setting.stops:
            return []
        stopped = self.stop_times[~np.isnan(self.stop_times)]
        if not len(stopped):
            return [Note("The stopping condition never held.")]
        if self.runs == 1:
            return [Note(f"The run stopped at t = {stopped[0]:.6g}. Later rows hold its state then.")]
        return [
            Note(
                f"{len(stopped):,} of {self.runs:,} runs stopped, at a mean time of {stopped.mean():.6g} "
                f"(median {np.median(stopped):.6g}). Each counts in later rows with its state at the stop."
            )
        ]

    def _blocks(self) -> list[Block]:
        sheet, setting = self._sheet(), self._setting
        rows, columns = min(sheet.length, self._window[0]), int(min(len(sheet.header), self._window[1]))
        _require_text(rows * columns)
        shown = np.arange(sheet.length) if rows == sheet.length else np.r_[:10, sheet.length - 10 : sheet.length]
        body = [row[:columns] for row in _cells(sheet.parts(shown))]
        blocks: list[Block] = [Table(sheet.header[:columns], body)]
        if len(body) < sheet.length:
            body.insert(10, [None] * columns)
        if (len(shown), columns) != (sheet.length, len(sheet.header)):
            parts = [f"the first and last 10 of {sheet.length:,} rows"] * (len(shown) < sheet.length)
            parts += [f"{columns} of {len(sheet.header):,} columns"] * (columns < len(sheet.header))
            blocks.append(Paragraph(f"Shown: {' and '.join(parts)}. A .csv or .parquet file has them all."))
        if setting.seed is not None:
            leap = f" with dt {setting.dt:g}" if setting.dt else ""
            blocks.append(Paragraph(f"{setting.described}{leap}, seed {setting.seed}."))
        return [*blocks, *self._notes()]

    def _document(self) -> dict[str, Any]:
        """The JSON document with arrays for its lists. A subclass adds its values."""
        setting = self._setting
        document = setting.facts | {"time": self.time}
        if setting.dated:
            document["dates"] = self.dates.astype(str)
        if setting.stops:
            document["stop_times"] = self.stop_times
        if setting.samples:
            document["samples"] = self.samples
        return document

    def _shaped(self, name: str) -> Floats:
        column = self._setting.layout.find(name)
        return self._values[:, :, column.place].reshape(self._values.shape[:2] + column.shape)

    def _date_parts(self, times: Positions) -> list[Part]:
        return [repeated(self.dates, times)] if self._setting.dated else []


def _require_text(numbers: float) -> None:
    require_memory(_BYTES_AS_TEXT * numbers, f"{numbers:,.0f} numbers as text", "write a .csv or .parquet file")


def distinct_names(names: Iterable[str], reserved: Sequence[str]) -> list[str]:
    """The names, with an underscore after any that a column of ours has, such as a compartment `time`."""
    given = list(names)
    taken = {*given, *reserved}

    def moved(name: str) -> str:
        while name in taken:
            name += "_"
        taken.add(name)
        return name

    return [moved(name) if name in reserved else name for name in given]


def _cells(parts: list[Part]) -> list[list[Cell]]:
    def cell(value: Any) -> Cell:
        return None if value != value else value if isinstance(value, int | float) else str(value)

    tables = [part.filled.tolist() for part in parts]
    return [[cell(value) for piece in pieces for value in piece] for pieces in zip(*tables, strict=True)]
