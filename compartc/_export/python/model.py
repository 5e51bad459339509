"""Writes the part of the exported module that describes the model: its constants and its functions."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from compartc._export.python.body import FunctionBody, bracketed, comment
from compartc._export.python.formulas import Identifiers, NumPyPrinter
from compartc._export.python.switches import switches
from compartc._model import expression as ex
from compartc._model.elements import element_name
from compartc._model.expression import Binding, Domain, Expr, Floats
from compartc._model.passes.event_rounding import rounding_groups
from compartc._model.system import At, Compartment, Event, Every, Flow, Parameter, System, Term, When, stage_runs
from compartc._model.walk import depends_on_time, event_formulas, nodes, own_subscripts, set_by_events, unused_name

_SCALAR = Domain()


class ModelSource:
    """Writes the source of a model's constants and functions.

    `system` has no stays, and no parameters that follow events. `staged` is the model before it was lowered, which
    gives the stages and the initial values.
    """

    def __init__(self, system: System, names: Identifiers, staged: System) -> None:
        self._system, self._names, self._staged = system, names, staged
        self._recorded = [*staged.stages, *(output.name for output in system.outputs)]
        self._data: dict[Expr, str] = {}
        self._conditions = {e.name: e.trigger.condition for e in system.events if isinstance(e.trigger, When)}

    def sections(self) -> list[str]:
        """Return the blocks of top-level code, in order."""
        functions = [
            self._parameters(),
            self._initial(),
            *self._transitions(),
            self._rates(),
            *self._outputs(),
        ]
        functions += [*self._events(), self._event_times(), self._triggers(), *self._switches()]
        return [self._constants(), *functions, *(_array_constant(name, node) for node, name in self._data.items())]

    def _body(self, formulas: Iterable[Expr] = (), given: Sequence[Binding] = ()) -> FunctionBody:
        """Start a function that reads what `formulas` need. `given` is as in `FunctionBody`."""
        body = FunctionBody(self._system, self._names, self._data, given)
        body.read(formulas)
        return body

    def _constants(self) -> str:
        system = self._system
        labels = {i.name: [element_name("", [label])[1:-1] for label in i.labels] for i in system.indices}
        indices = (f"{family.name!r}: {family.indices!r}" for family in system.family.values() if family.indices)
        signed = (repr(f.name) for f in self._staged.family.values() if isinstance(f, Compartment) and f.signed)
        stages = (f"{name!r}: {list(stages)!r}" for name, stages in self._staged.stages.items())
        late = [e.name for e in system.events if isinstance(e.trigger, When) and not e.trigger.at_start]
        changing = set_by_events(system)
        ranges = (f"{p.name!r}: ({', '.join(_bounds(p))})" for p in system.parameters if p.name in changing)
        return "\n".join([
            f"NAME = {system.name!r}{comment(system.description)}",
            f"TIME = {unused_name('time', system.family.__contains__)!r}{comment(system.time_unit or '')}",
            *bracketed("COMPARTMENTS = [", map(repr, system.slots), "]"),
            *bracketed("STAGES = {", stages, "}  # the stages of each compartment that has a stay"),
            *bracketed("SIGNED = [", signed, "]  # compartments that may be negative"),
            *bracketed("RANGES = {", ranges, "}  # the bounds of the parameters that events set"),
            *bracketed("LABELS = {", (f"{name!r}: {each!r}" for name, each in labels.items()), "}  # by index"),
            *bracketed("INDICES = {", indices, "}  # the indices of each family"),
            f"START = {float(system.start_time)!r}  # the time at which runs begin",
            f"RATES_DEPEND_ON_TIME = {depends_on_time(system, *(flow.rate for flow in system.flows))}",
            f"TRIGGERS_DEPEND_ON_TIME = {depends_on_time(system, *self._conditions.values())}",
            f"NOT_AT_START = {late!r}  # events that wait for their condition to turn true",
        ])  # fmt: skip

    def _parameters(self) -> str:
        body, system = self._body(), self._system
        body.lines.append("given = dict(given or {})")
        for parameter in system.parameters:
            arguments = ["given", repr(parameter.name), self._default(body, parameter)]
            if parameter.lower != 0 or parameter.upper is not None:
                arguments += _bounds(parameter)
            local = self._names.of(parameter.name)
            body.lines.append(f"{local} = setting({', '.join(arguments)}){comment(parameter.description)}")
        body.lines += ["if given:", '    raise ValueError(f"not parameters that can be set: {list(given)}")']
        body.lines += bracketed("return {", (f"{p.name!r}: {self._names.of(p.name)}" for p in system.parameters), "}")
        return body.function("parameters(given=None)", "Return the value of every parameter. `given` replaces some.")

    def _default(self, body: FunctionBody, parameter: Parameter) -> str:
        """Return code for the value that a parameter has in the model."""
        value = parameter.value
        if isinstance(value, ex.Table) and value.subscripts == own_subscripts(parameter.domain):
            return repr(value.cells.tolist()) if value.cells.size < 10 else body.formulas().constant_name(value)
        return "None" if value is None else body.array(value, parameter.domain)

    def _initial(self) -> str:
        body = self._body(given.value for given in self._staged.initial)
        body.collect("values", (body.action(given) for given in self._staged.initial))
        return body.function(
            "initial_values(t, p)", "List the initial values in order. Compartments without one start at 0."
        )

    def _transitions(self) -> Iterator[str]:
        flows, body = self._system.flows, self._body()
        body.lines.append("MEMBERS = {}  # for each flow with a condition on its indices, which members exist")
        for flow in flows:
            if flow.domain.condition:
                mask = body.array(flow.domain.condition, flow.domain, truth=True)
                body.lines.append(f"MEMBERS[{flow.name!r}] = {mask}")
        rows = (f"    {self._transition(flow)},{comment(flow.description)}" for flow in flows)
        yield "\n".join([*body.lines, "TRANSITIONS = [", *rows, "]"])

    def _transition(self, flow: Flow) -> str:
        """Return the entry of TRANSITIONS for a flow, which for a family lists all its members."""
        formulas = NumPyPrinter(self._system, self._names, self._data)
        variables = formulas.enter(flow.domain)

        def term(part: Term) -> str:
            name, positions = repr(part.compartment.name), formulas.positions(part.compartment.subscripts)
            place = f"element({', '.join([name, *positions])})" if positions else name
            return place if part.count == 1 else f"({formulas.value(ex.number(part.count))}, {place})"

        sides = ", ".join(f"[{', '.join(map(term, side))}]" for side in (flow.sources, flow.targets))
        if not variables:
            return f"Transition({flow.name!r}, {sides})"
        indices = [index for _, index in flow.domain.bindings]
        return f"*family({flow.name!r}, {indices!r}, lambda {', '.join(variables)}: ({sides}))"

    def _rates(self) -> str:
        flows = self._system.flows
        body = self._body(flow.rate for flow in flows)

        def code(flow: Flow) -> str:
            members = f"[MEMBERS[{flow.name!r}]]" if flow.domain.condition else ""
            return body.array(flow.rate, flow.domain) + members

        joined = "flat({})" if any(flow.domain.bindings for flow in flows) else "np.array({}, dtype=float)"
        body.collect("flows", map(code, flows), [flow.name for flow in flows], result=joined)
        return body.function("rates(t, y, p)", "Return the total rate of each of TRANSITIONS.")

    def _outputs(self) -> Iterator[str]:
        system, body = self._system, self._body()
        counts = [node for output in system.outputs for node in nodes(output.value) if isinstance(node, ex.FlowCount)]
        counted = {flow.name for node in counts for flow in node.flows}
        shapes = (f"{f.name!r}: {system.shape(f.domain)!r}" for f in system.flows if f.name in counted)
        yield "\n".join([
            *bracketed("COUNTS = {", shapes, "}  # the shapes of the flows that outputs count"),
            'COUNTED = [i for i, each in enumerate(TRANSITIONS) if each.name.partition("[")[0] in COUNTS]',
        ])  # fmt: skip
        body.lines += [f"{kind} = by_flow({kind})" for kind in sorted({node.kind for node in counts})]
        body.read([ex.Ref(name) for name in self._recorded])
        body.lines += bracketed("return {", (f"{name!r}: {self._names.of(name)}" for name in self._recorded), "}")
        docstring = "Return the outputs, given the count of each transition since the start and since the last row."
        yield body.function("outputs(t, y, p, cumulative, incidence)", docstring)

    def _events(self) -> Iterator[str]:
        functions = {event.name: self._names.fresh(f"event_{event.name}") for event in self._system.events}
        for event in self._system.events:
            values = list(event_formulas(event))[-len(event.actions) :]
            body = self._body(values, event.domain.bindings)
            body.unpack_member()
            body.collect("actions", self._actions(body, event), result="apply_event({}, y, p, random)")
            signature = f"{functions[event.name]}(t, y, p, member, random)"
            yield body.function(
                signature, "Fire the event for one member of its family, changing `y` and `p` in place."
            )
        yield "\n".join(bracketed("EVENTS = {", (f"{name!r}: {f}" for name, f in functions.items()), "}"))

    def _actions(self, body: FunctionBody, event: Event) -> Iterator[str]:
        """Yield the code of each action of an event, with the group in which it is rounded."""
        groups = {
            action.number: [str(number), *map(self._names.variable, action.independent)]
            for number, group in enumerate(rounding_groups(self._system, event))
            for action in group
        }
        for number, (first, *later) in enumerate(stage_runs(event.actions)):
            stages = [body.action(first, groups.get(number, ())), *map(body.action, later)]
            yield "in_stages(\n" + "".join(f"    {code},\n" for code in stages) + ")" if later else stages[0]

    def _event_times(self) -> str:
        timed = [event for event in self._system.events if event.name not in self._conditions]
        body = self._body(f for event in timed for f in list(event_formulas(event))[: -len(event.actions)])
        body.collect("times", (self._times(body, event) for event in timed), keys=[e.name for e in timed])
        return body.function("event_times(p)", "Return the times of each timed event, in increasing order.")

    def _times(self, body: FunctionBody, event: Event) -> str:
        """Return code for the sorted times of a timed event."""
        match event.trigger:
            case At(times):
                return f"sorted(map(round_time, [{', '.join(body.array(time, _SCALAR) for time in times)}]))"
            case Every(period, start, end):
                last = "np.inf" if end is None else f"round_time({body.array(end, _SCALAR)})"
                return f"every({body.array(period, _SCALAR)}, {body.array(start, _SCALAR)}, {last})"
        raise TypeError("a conditional event has no times")

    def _triggers(self) -> str:
        body = self._body(self._conditions.values())
        domains = {event.name: event.domain for event in self._system.events}

        def holds(name: str) -> str:
            whole = ex.Logic("and", tuple(filter(None, (domains[name].condition, self._conditions[name]))))
            return body.array(whole if len(whole.operands) > 1 else whole.operands[0], domains[name], truth=True)

        body.collect("holds", map(holds, self._conditions), keys=list(self._conditions))
        return body.function("triggers(t, y, p)", "Return whether the condition of each `when` event holds.")

    def _switches(self) -> Iterator[str]:
        clocks, guards = switches(self._system)
        yield self._switch_function(clocks, "switches(t, p)", "Return values that change at each breakpoint in time.")
        yield self._switch_function(
            guards, "guards(t, y, p)", "Return values that change where a formula of the state jumps."
        )

    def _switch_function(self, found: Sequence[tuple[Domain, Expr]], signature: str, docstring: str) -> str:
        """Return a function that gives the values of the switches `found`."""
        body = self._body(level for _, level in found)

        def code(domain: Domain, level: Expr) -> str:
            if isinstance(level, ex.Series):
                printer = body.formulas()
                return f'np.searchsorted({printer.constant_name(level)}[0], {printer.lagged_time(level)}, "right")'
            return body.array(level, domain, truth=isinstance(level, ex.Compare))

        body.collect("values", (code(*each) for each in found))
        return body.function(signature, docstring)


def _bounds(parameter: Parameter) -> list[str]:
    """Return code for the lower and the upper bound of a parameter."""
    lower, upper = parameter.lower, parameter.upper
    return ["-np.inf" if lower is None else repr(float(lower)), "np.inf" if upper is None else repr(float(upper))]


def _array_constant(name: str, node: Expr) -> str:
    """Return the definition of a constant that holds a table, or the times and coefficients of a series."""
    if isinstance(node, ex.Series):
        arrays = (_array_literal(cells, "np.array([", "]),") for cells in (np.array(node.times), node.coefficients))
        return "\n".join([f"{name} = (", *(f"    {line}" for lines in arrays for line in lines), ")"])
    assert isinstance(node, ex.Table)
    return "\n".join(_array_literal(node.cells, f"{name} = np.array([", "])"))


def _array_literal(cells: Floats, opening: str, closing: str) -> list[str]:
    if cells.ndim == 1:
        return bracketed(opening, map(repr, cells.tolist()), closing)
    return [opening, *(f"    {line}" for row in cells for line in _array_literal(row, "[", "],")), closing]
