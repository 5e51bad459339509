"""Writes the SBML document, with a species for each compartment and a reaction for each flow."""

from __future__ import annotations

from dataclasses import replace
from xml.etree.ElementTree import Element, indent, tostring

from compartc._base.errors import listing, warn
from compartc._front.dates import SECONDS
from compartc._model import expression as ex
from compartc._model.expression import ZERO, Expr, Ref
from compartc._model.passes.expand import expand
from compartc._model.passes.following import follow_events
from compartc._model.passes.stage_values import unstage_scenarios
from compartc._model.system import (
    Assignment,
    Compartment,
    Event,
    Flow,
    Formula,
    Parameter,
    System,
    Term,
    When,
)
from compartc._model.walk import names, nodes, set_by_events
from compartc._sbml.annotation import DERIVED
from compartc._sbml.arithmetic import constant_value, time_between
from compartc._sbml.export.ids import Ids
from compartc._sbml.export.lowering import lagged_time, piecewise, starting_at_zero, with_plain_events
from compartc._sbml.export.mathml import MathML
from compartc._sbml.export.statements import statements
from compartc._sbml.export.xml import about, element, interval, list_of
from compartc._simulation.exporting import exportable


def sbml_text(system: System) -> str:
    """Return a model as the text of an SBML file."""
    unstaged = replace(exportable(system, "SBML"), scenarios=unstage_scenarios(system))
    scalars = with_plain_events(starting_at_zero(expand(follow_events(unstaged))))
    root = element(
        "sbml",
        _ModelWriter(system, scalars).model(),
        xmlns="http://www.sbml.org/sbml/level3/version2/core",
        level="3",
        version="2",
    )
    indent(root)
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{tostring(root, encoding="unicode")}\n'


class _ModelWriter:
    """Builds the `<model>` element. `system` is the model `original` with its strata, stages and events written out."""

    def __init__(self, original: System, system: System) -> None:
        self._original, self._system = original, system
        self._ids = Ids(system)
        self._math = MathML(self._ids, self._symbol)
        self._compartment_id = self._ids.fresh("population")
        self._helper_ids: dict[ex.Series | ex.FlowCount, str] = {}
        self._parameters: list[Element] = []
        self._assignments: list[Element] = []
        self._rules: list[Element] = []
        self._constraints: list[Element] = []

    def model(self) -> Element:
        system = self._system
        starts = {given.target.name: given.value for given in system.initial}
        species = [self._species(c, starts.get(c.name, ZERO)) for c in system.compartments]
        changed = set_by_events(system)
        for parameter in system.parameters:
            self._parameter(parameter, constant=parameter.name not in changed)
        for formula in system.lets:
            self._let(formula)
        counting = self._outputs()
        reactions = [self._reaction(flow) for flow in system.flows]
        events = [self._event(event, len(system.events) - n) for n, event in enumerate(system.events)]
        compartment = element(
            "compartment",
            *about(kind=DERIVED),
            id=self._compartment_id,
            spatialDimensions="3",
            size="1",
            constant=True,
        )
        unit = self._time_unit()
        facts = {
            "name": system.name,
            "description": system.description,
            "time": system.time_unit,
            "from": system.start_date,
        }
        return element(
            "model",
            *about(*statements(system, counting, self._ids, self._symbol), **facts),
            list_of("FunctionDefinitions", self._math.definitions()),
            list_of("UnitDefinitions", [] if unit is None else [unit]),
            list_of("Compartments", [compartment]),
            list_of("Species", species),
            list_of("Parameters", self._parameters),
            list_of("InitialAssignments", self._assignments),
            list_of("Rules", self._rules),
            list_of("Constraints", self._constraints),
            list_of("Reactions", reactions),
            list_of("Events", events),
            id=self._ids.fresh(system.name or "model"),
            name=system.description or system.name,
            substanceUnits="item",
            extentUnits="item",
            timeUnits=None if unit is None else unit.get("id"),
        )

    def _time_unit(self) -> Element | None:
        name = (self._system.time_unit or "").removesuffix("s")
        if name not in SECONDS:
            return None
        unit = element("unit", kind="second", exponent="1", scale="0", multiplier=str(SECONDS[name]))
        return element("unitDefinition", list_of("Units", [unit]), id="time" if name == "second" else name)

    def _named_element(
        self, tag: str, name: str, facts: dict[str, str | None], **attributes: str | bool | None
    ) -> Element:
        """Return the element for a name of the model. `facts` go into its annotation."""
        sid = self._ids.family[name]
        original = name if name != sid else None
        facts |= {"description": self._system.family[name].description, "name": original}
        return element(tag, *about(**facts), id=sid, name=original, **attributes)

    def _initial_value(self, name: str, value: Expr) -> str | None:
        """Return a number as the text of an attribute. For a formula, add an initial assignment and return None."""
        match value:
            case ex.Number(number):
                return repr(float(number)).removesuffix(".0")
            case ex.Negate(ex.Number() as size):
                return f"-{self._initial_value(name, size)}"
        self._assignments.append(element("initialAssignment", self._math.number(value), symbol=self._ids.family[name]))
        return None

    def _species(self, compartment: Compartment, start: Expr) -> Element:
        return self._named_element(
            "species", compartment.name, {"range": interval(None, None) if compartment.signed else None},
            compartment=self._compartment_id, initialAmount=self._initial_value(compartment.name, start),
            hasOnlySubstanceUnits=True, boundaryCondition=False, constant=False,
        )  # fmt: skip

    def _parameter(self, parameter: Parameter, constant: bool) -> None:
        value = self._initial_value(parameter.name, parameter.value) if parameter.value else None
        facts: dict[str, str | None] = {"range": interval(parameter.lower, parameter.upper)}
        self._parameters.append(self._named_element("parameter", parameter.name, facts, value=value, constant=constant))

    def _let(self, formula: Formula) -> None:
        # A parameter that follows one which an event sets has become a `let`, but is imported as a parameter.
        declared = self._original.family.get(formula.name.partition("[")[0])
        self._rule(
            formula,
            {"range": interval(declared.lower, declared.upper)} if isinstance(declared, Parameter) else {"kind": "let"},
        )

    def _rule(self, formula: Formula, facts: dict[str, str | None]) -> None:
        """Add a parameter and the assignment rule that gives it the formula's value."""
        math = self._math.number(formula.value)
        self._parameters.append(self._named_element("parameter", formula.name, facts, constant=False))
        self._rules.append(element("assignmentRule", math, variable=self._ids.family[formula.name]))

    def _outputs(self) -> list[Formula]:
        """Add a rule for each output that SBML can express.

        Return the outputs that count flows, because the import restores those from statements in the annotation.
        """
        counting: dict[str, Formula] = {}
        with_incidence: dict[str, Formula] = {}
        for output in self._system.outputs:
            read = names(output.value)
            kinds = {node.kind for node in nodes(output.value) if isinstance(node, ex.FlowCount)}
            if kinds or read & counting.keys():
                counting[output.name] = output
            if "incidence" in kinds or read & with_incidence.keys():
                with_incidence[output.name] = output
                for node in nodes(output.value):
                    if isinstance(node, ex.FlowCount):
                        self._symbol(node)
            else:
                self._rule(output, {"kind": DERIVED if output.name in counting else "output"})
        if with_incidence:
            totals = listing(sid for node, sid in self._helper_ids.items() if isinstance(node, ex.FlowCount))
            message = f"SBML cannot express `incidence`, so other tools will not see {listing(with_incidence)}"
            warn(
                "W603",
                message,
                next(iter(with_incidence.values())).span,
                f"take differences between rows of {totals}",
            )
        return list(counting.values())

    def _symbol(self, node: Ref | ex.Series | ex.FlowCount) -> str:
        """Return the id for a name, a series or a flow's running total. The last two get a parameter when
        first used.
        """
        if isinstance(node, Ref):
            return self._ids.family[node.name]
        if isinstance(node, ex.FlowCount):
            node = ex.FlowCount("cumulative", node.flows)
        if node not in self._helper_ids:
            self._helper_ids[node] = self._series(node) if isinstance(node, ex.Series) else self._counter(node)
        return self._helper_ids[node]

    def _counter(self, flowed: ex.FlowCount) -> str:
        """Add a parameter with a rate rule that accumulates these flows, and return its id."""
        first = self._system.flow[flowed.flows[0].name]
        sid = self._ids.fresh(f"cumulative_{first.name if len(flowed.flows) == 1 else first.group}")
        self._parameters.append(element("parameter", *about(kind=DERIVED), id=sid, value="0", constant=False))
        rate = self._math.total([self._ids.flow[flow.name] for flow in flowed.flows])
        self._rules.append(element("rateRule", rate, variable=sid))
        return sid

    def _series(self, series: ex.Series) -> str:
        """Add a parameter that follows a series, with a constraint on the time, and return its id."""
        sid = self._ids.fresh(f"data_{series.origin.title}")
        first, last = (lagged_time(series, series.times[end]) for end in (0, -1))
        is_fixed = constant_value(series.lag) is not None
        notes = about(kind="let", times=interval(constant_value(first), constant_value(last)) if is_fixed else None)
        self._parameters.append(element("parameter", *notes, id=sid, constant=False))
        self._rules.append(element("assignmentRule", self._math.number(piecewise(series)), variable=sid))
        self._constraints.append(
            element("constraint", *about(kind=DERIVED), self._math.truth(time_between(first, last)))
        )
        return sid

    def _reaction(self, flow: Flow) -> Element:
        def references(terms: tuple[Term, ...]) -> list[Element]:
            return [
                element(
                    "speciesReference",
                    species=self._ids.family[ref.name],
                    stoichiometry=repr(float(count)).removesuffix(".0"),
                    constant=True,
                )
                for count, ref in terms
            ]

        read = dict.fromkeys(node.name for node in nodes(flow.rate) if isinstance(node, Ref))
        changed = {ref.name for _, ref in (*flow.sources, *flow.targets)}
        modifiers = [n for n in read if n not in changed and isinstance(self._system.family[n], Compartment)]
        sid = self._ids.flow[flow.name]
        return element(
            "reaction",
            *about(description=flow.description, kind="flow" if sid != flow.name else None),
            list_of("Reactants", references(flow.sources)),
            list_of("Products", references(flow.targets)),
            list_of(
                "Modifiers",
                [element("modifierSpeciesReference", species=self._ids.family[n]) for n in modifiers],
            ),
            element("kineticLaw", self._math.number(flow.rate)),
            id=sid,
            name=flow.name if sid != flow.name else None,
            reversible=False,
        )

    def _event(self, event: Event, priority: int) -> Element:
        """Return an event whose attributes make events of one instant fire in order, each seeing what the last one
        left.
        """
        assert isinstance(event.trigger, When)
        condition = self._math.truth(event.trigger.condition)
        assignments = [
            element(
                "eventAssignment",
                self._math.number(action.value),
                variable=self._ids.family[action.target.name],
            )
            for action in event.actions
            if isinstance(action, Assignment)
        ]
        return element(
            "event",
            *about(description=event.description),
            element("trigger", condition, initialValue=not event.trigger.at_start, persistent=True),
            element("priority", self._math.number(ex.number(priority))) if len(self._system.events) > 1 else None,
            list_of("EventAssignments", assignments),
            id=self._ids.fresh(event.name),
            useValuesFromTriggerTime=False,
        )
