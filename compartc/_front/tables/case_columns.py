"""Finds the columns of a table of case data that hold the time, each observation and the labels of strata."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import NamedTuple

from compartc._base.errors import UsageError, listing, suggestion
from compartc._front.dates import Calendar
from compartc._front.tables.body import TableBody, find_body
from compartc._front.tables.matching import label_keys, label_position
from compartc._front.tables.text_table import TextRow, TextTable, is_number, match_key
from compartc._front.tables.times import is_date
from compartc._model.elements import element_name, element_names, element_positions, split_element
from compartc._model.system import Index, Observation, System

_UNITS = ("hour", "day", "week", "month", "year")
_HEADER_ROWS = 50


class StreamColumns(NamedTuple):
    """Where an observation is in a table.

    In wide form, `members` gives the column of each element that has one, by its offset in the family. In long
    form, `value` is the only column of values, and `labels` has a column for each of the observation's indices.
    """

    members: dict[int, int]
    value: int | None = None
    labels: tuple[int, ...] = ()


class ColumnFinder:
    """Matches the observations of `system` to the headings of `sheet`. `chosen` gives headings by observation."""

    def __init__(self, sheet: TextTable, system: System, chosen: Mapping[str, str]) -> None:
        self._system = system
        self._chosen = {self._canonical(name): heading for name, heading in chosen.items()}
        header = next((row for row in sheet.rows[:_HEADER_ROWS] if self._is_header(row)), None)
        if header is None:
            header = next((row for row in sheet.rows if row.filled >= sheet.width), sheet.rows[0])
            if self._chosen:
                raise sheet.missing_heading_error(next(iter(self._chosen.values())), header)
            names = [observation.name for observation in system.observations]
            hint = f"say which to read, as in --column {names[0]}=HEADING; the table has {listing(header.cells)}"
            raise sheet.error("E123", f"no column is headed {listing(names)}", header, 0, hint)
        self.header = header
        labels = {match_key(label) for index in system.indices for label in index.labels}
        self.table: TableBody = find_body(sheet, None, labels, lambda row: row.line > header.line)

    def stream(self, observation: Observation) -> StreamColumns | None:
        """Return the columns of `observation`, or None if the table has none."""
        members = {}
        for offset, element in enumerate(element_names(self._system, observation.name, observation.domain)):
            if (column := self._column(element, self._spellings(element))) is not None:
                members[offset] = column
        if not observation.indices or (members and observation.name not in self._chosen):
            return StreamColumns(members) if members else None
        if (value := self._column(observation.name, [observation.name])) is None:
            return None
        labels: list[int] = []
        for variable, index in observation.domain.bindings:
            labels.append(self._label_column(observation, variable, self._system.index[index], [value, *labels]))
        return StreamColumns({}, value, tuple(labels))

    def time(self, wanted: str | None, taken: set[int]) -> int:
        """Return the column of times, which is none of those `taken` unless the user names it."""
        if wanted is not None:
            return self._require(wanted)
        free = [column for column in range(len(self.header.cells)) if column not in taken]
        first, unit = self.table.rows[0], (self._system.time_unit or "").removesuffix("s")

        def headed(*words: str) -> list[int]:
            return [column for column in free if match_key(self.header.cell(column)).removesuffix("s") in words]

        are_serial = self.table.sheet.conventions.dates == "excel dates"
        dates = headed("date") if are_serial else [column for column in free if is_date(first.cell(column))]
        dates = [column for column in dates if column in headed("date")] or dates
        in_units = headed(unit) if unit else headed(*_UNITS)
        by_preference = (dates, in_units) if Calendar.of(self._system).has_dates else (in_units, dates)
        found = next(filter(None, (headed("time", "t"), *by_preference)), [])
        if len(found) != 1:
            problem = "several columns could hold the time" if found else "no column is known to hold the time"
            hint = "name it with --time, and for numbers that are dates give --date-format; the table has "
            hint += listing(self.header.cells)
            raise self.table.sheet.error("E123", problem, self.header, found[0] if found else 0, hint)
        return found[0]

    def other_unit(self, column: int) -> str | None:
        """Return the unit of time that a column's heading names, if that is not the model's."""
        unit, own = match_key(self.header.cell(column)).removesuffix("s"), self._system.time_unit
        is_numeric = not is_date(self.table.rows[0].cell(column))
        return unit if is_numeric and own and unit in _UNITS and unit != own.removesuffix("s") else None

    def _canonical(self, given: str) -> str:
        """Return the name of the observation, or of the element of one, that the user gave."""
        name, labels = split_element(given.strip())
        observations = {observation.name: observation for observation in self._system.observations}
        if name not in observations:
            raise UsageError._of("E804", f"there is no observation `{name}`", hint=suggestion(name, observations))
        if not labels:
            return name
        observation = observations[name]
        positions = element_positions(self._system, name, labels, observation.domain)
        return element_name(name, self._system.labels(observation.domain, positions))

    def _spellings(self, element: str) -> list[str]:
        """Return the headings that stand for an element. Its labels are enough if no other observation has strata."""
        name, labels = split_element(element)
        joined = [mark.join(labels) for mark in ("_", ".", " ", ",")] if labels else []
        is_only_family = sum(bool(observation.indices) for observation in self._system.observations) == 1
        stems = {name, self._chosen.get(name, name)}
        prefixed = [f"{stem}{mark}{text}" for stem in stems for mark in ("_", ".", " ") for text in joined]
        return [element, *prefixed, *(joined if is_only_family else ())]

    def _is_header(self, row: TextRow) -> bool:
        if row.filled < 2:
            return False
        headings = set(map(_key, row.cells))
        if self._chosen:
            return _key(next(iter(self._chosen.values()))) in headings
        for observation in self._system.observations:
            elements = element_names(self._system, observation.name, observation.domain)
            spellings = (observation.name, *(text for element in elements for text in self._spellings(element)))
            # One number that happens to be a label does not make a header.
            found = headings & set(map(_key, spellings))
            if len(found) > 1 or any(not is_number(key) for key in found):
                return True
        return False

    def _column(self, name: str, spellings: list[str]) -> int | None:
        if name in self._chosen:
            return self._require(self._chosen[name])
        return next((column for text in spellings if (column := self._find(text)) is not None), None)

    def _find(self, heading: str) -> int | None:
        cells = self.header.cells
        found = [column for column, cell in enumerate(cells) if cell == heading]
        found = found or [column for column, cell in enumerate(cells) if _key(cell) == _key(heading)]
        if len(found) > 1:
            message = f"two columns are headed `{heading}`"
            raise self.table.sheet.error("E123", message, self.header, found[1], "rename one of them")
        return found[0] if found else None

    def _require(self, heading: str) -> int:
        if (column := self._find(heading)) is None:
            raise self.table.sheet.missing_heading_error(heading, self.header)
        return column

    def _label_column(self, observation: Observation, variable: str, index: Index, taken: list[int]) -> int:
        """Return the column that is headed like an index or its variable, or else the one that holds its labels."""
        for heading in (variable, index.name) if observation.indices.count(index.name) > 1 else (index.name,):
            if (named := self._find(heading)) is not None and named not in taken:
                return named
        keys = label_keys(index)
        found = [
            column
            for column in range(len(self.header.cells))
            if column not in taken
            and all(label_position(keys, row.cell(column)) is not None for row in self.table.rows)
        ]
        if len(found) != 1 or index.is_numeric or observation.indices.count(index.name) > 1:
            example = element_names(self._system, observation.name, observation.domain)[0]
            message = f"`{observation.name}` has a value for each `{index.name}`, but no column says which a row is for"
            hint = f"head the column of labels `{index.name}`, or give each label a column, such as `{example}`"
            raise self.table.sheet.error("E123", message, self.header, taken[0], hint)
        return found[0]


def _key(heading: str) -> str:
    """Return the form in which headings are compared, so that `Total cases` is `total_cases`."""
    return re.sub("(?<=[^0-9])_(?=[^0-9])", "", match_key(heading))
