"""What a simulation records, and where each element lies in a row."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from compartc._base.errors import UsageError, suggestion
from compartc._front.dates import Calendar, Dates
from compartc._model.elements import element_name, element_positions, split_element
from compartc._model.expression import ZERO, Domain, Expr, Floats, Ref, Subscript, add, canonical
from compartc._model.flow_rates import rate_let
from compartc._model.passes.stages import unstage
from compartc._model.system import Compartment, Family, Formula, Index, System
from compartc._model.walk import counts_flows, inline_formulas
from compartc._simulation.observed import DrawnColumn, is_observed, observed_arguments
from compartc._simulation.options import option_error
from compartc._simulation.times import split_at_commas

_QUOTED = re.compile(r'"(?:[^"\\]|\\.)*"')


class Column(NamedTuple):
    """A scalar or a whole family."""

    name: str
    indices: tuple[Index, ...]
    place: slice
    description: str
    is_compartment: bool

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(index.labels) for index in self.indices)

    @property
    def labels(self) -> list[tuple[str, ...]]:
        return list(itertools.product(*(index.labels for index in self.indices)))


@dataclass(frozen=True)
class ResultLayout:
    """All that a result needs to know of its model."""

    model: str
    calendar: Calendar
    columns: dict[str, Column]
    width: int
    # Whether a column counts flows since the previous row, and so depends on the step.
    has_incidence: bool = False
    # The columns of new observations. A run records their further arguments as the `hidden` columns, after the others.
    draws: tuple[DrawnColumn, ...] = ()
    hidden: tuple[str, ...] = ()

    @cached_property
    def elements(self) -> list[str]:
        return [element_name(c.name, labels) for c in self.columns.values() for labels in c.labels]

    @cached_property
    def _places(self) -> dict[str, int]:
        return {element: place for place, element in enumerate(self.elements)}

    def find(self, name: str) -> Column:
        """A column, or one element of a family as a scalar column."""
        if not isinstance(name, str):
            raise option_error(f"a column is named by a string, not by {name!r}")
        if column := self.columns.get(name) or self.columns.get(canonical(name)):
            return column
        family, labels = split_element(name)
        element = element_name(canonical(family), labels)
        if (place := self._places.get(element)) is None:
            whole = self.columns.get(canonical(family))
            known = self.elements[whole.place] if whole else self.columns
            hint = " ".join(filter(None, (suggestion(name, known), "(`columns` chooses what a run records)")))
            raise UsageError._of("E804", f"`{name}` is not among the recorded columns", hint=hint)
        owner = self.columns.get(element) or self.columns[canonical(family)]
        return owner._replace(name=element, indices=(), place=slice(place, place + 1))

    def dates(self, time: Floats) -> Dates:
        """Return the times as dates, or raise an error if they have none."""
        if not self.calendar.has_dates:
            hint = "give it one, as in `time day from 2024-01-01` or `time year from 1950`"
            raise option_error("the model has no calendar for `dates`", hint)
        if (dates := self.calendar.dates(time)) is None:
            raise option_error("`dates` end with the year 9999, and the run goes on past it")
        return dates


def recording(system: System, wanted: str | Sequence[str] | None) -> tuple[System, ResultLayout]:
    """The layout of the wanted columns, and the model with an output for each that is a formula."""
    names = None if wanted is None else column_names(wanted)
    shape, layout = system.memo.get(("recording", names), lambda: _recording(system, names))
    return system if shape is None else shape.revalued(system.parameters, system.initial), layout


def column_names(wanted: str | Iterable[str]) -> tuple[str, ...]:
    """Names from a list, or from text with commas between them, as in `S,I[child,north]`."""
    if not isinstance(wanted, str):
        names = tuple(wanted) if isinstance(wanted, Iterable) else (wanted,)
        if not all(isinstance(name, str) for name in names):
            raise option_error(f"`columns` must be names, not {wanted!r}")
        return names
    if not all(found := split_at_commas(wanted)):
        raise option_error(f"`columns` has an empty name: `{wanted}`")
    return tuple(found)


def _recording(system: System, names: tuple[str, ...] | None) -> tuple[System | None, ResultLayout]:
    drawn = {name: observed_arguments(system, name) for name in names or () if is_observed(system, name)}
    families: list[Family] = [*system.compartments, *system.outputs]
    if names is not None:
        families = [drawn[name][1][0] if name in drawn else _family(system, name) for name in names]
    columns: dict[str, Column] = {}
    width = 0
    for family in families:
        whole = split_element(family.name)[0]
        # An element of a family that is recorded whole would give two columns one name.
        if family.name in columns or (whole != family.name and any(f.name == whole for f in families)):
            continue
        indices = tuple(system.index[index] for index in family.indices)
        place = slice(width, width := width + math.prod(len(index.labels) for index in indices))
        counted = isinstance(system.family.get(whole), Compartment)
        columns[family.name] = Column(family.name, indices, place, family.description, counted)
    draws, hidden, end = [], [], width
    for name, (distribution, (_, *others)) in {found[1][0].name: found for found in drawn.values()}.items():
        places = [slice(end, end := end + system.size(other.domain)) for other in others]
        draws.append(DrawnColumn(name, distribution, (columns[name].place, *places)))
        hidden += others
    families += hidden
    added = {f.name: f for f in families if isinstance(f, Formula) and f.name not in system.family}
    shape = replace(system, outputs=(*system.outputs, *added.values())) if added else None
    has_incidence = counts_flows(system, "incidence", *(f.value for f in families if isinstance(f, Formula)))
    layout = ResultLayout(system.name, Calendar.of(system), columns, width, has_incidence)
    return shape, replace(layout, draws=tuple(draws), hidden=tuple(output.name for output in hidden))


def _family(system: System, text: str) -> Family:
    """A name's own family, which may be a stage such as `E_1`, or else an output that is made for it."""
    name = text if text in system.family else canonical(text)
    stage = unstage(system).family.get(name)
    return system.family.get(name) or (stage if isinstance(stage, Compartment) else _output(system, text))


def _output(system: System, text: str) -> Formula:
    """A flow's rate, an element such as `S[0-4]`, whose labels need no quotes, or any formula."""
    name, labels = split_element(text)
    name = canonical(name)
    family = system.family.get(name) or _rate(system, name)
    if family and _QUOTED.sub("", text).count("[") < 2:
        if isinstance(family, Formula) and not labels and name not in system.family:
            return family
        known = (
            system
            if name in system.family
            else replace(system, outputs=(*system.outputs, Formula(name, family.domain, ZERO)))
        )
        at = tuple(Subscript(None, position) for position in element_positions(known, name, labels))
        value: Expr = Ref(name, at)
        if isinstance(family, Formula) and name not in system.family:
            value = inline_formulas(Ref(name, at), family)
        return Formula(element_name(name, labels), Domain(), value, description=family.description)
    if text.isidentifier() and name not in ("t", "pi"):
        message = f"there is no compartment, output, `let`, parameter or flow `{name}` to record"
        hint = "the time is always recorded; leave it out" if name == "time" else None
        raise UsageError._of("E804", message, hint=hint or suggestion(name, [*system.family, *system.flow]))
    return Formula(text, Domain(), parsed(system, text, "--columns"))


def _rate(system: System, name: str) -> Formula | None:
    """The rate of a flow, or the total rate of the flows of one statement."""
    flows = [flow for flow in system.flows if name in (flow.name, flow.group)]
    if not flows:
        return None
    rates = [rate_let(system, flow) for flow in flows]
    return replace(rates[0], name=name, value=add(*(rate.value for rate in rates)), description=flows[0].description)


def parsed(system: System, text: str, origin: str) -> Expr:
    def parse() -> Expr:
        from compartc._front.loading import formula

        return formula(system, text, origin)

    return system.memo.get(("formula", text), parse)
