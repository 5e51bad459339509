"""Infers the dimension of every name from the units that a spec states, and finds the formulas in which they clash.

A dimension is a pair of powers, of time and of people. Each name and each bare number has an unknown one, and
each formula gives linear equations for those, which are solved as they come by Gaussian elimination.
"""

from __future__ import annotations

import contextlib
from collections import defaultdict
from collections.abc import Hashable, Iterable
from fractions import Fraction

from compartc._base.errors import CompartcError, Diagnostic, Span
from compartc._model import expression as ex
from compartc._model.exact import exact_value
from compartc._model.expression import Expr
from compartc._model.functions import built_in
from compartc._model.notation import text
from compartc._model.system import Assignment, At, Compartment, Event, Every, Flow, Move, System
from compartc._model.units import Dimension, Unit, model_unit
from compartc._model.values import initial_state, parameter_values
from compartc._model.walk import children, names

# A linear combination of `_TIME`, `_PEOPLE` and unknown dimensions.
_Powers = dict[Hashable, Fraction]
_TIME, _PEOPLE = "#time", "#people"
_DURATION: _Powers = {_TIME: Fraction(1)}
_LONGEST_QUOTE = 50


class Dimensions:
    """The dimensions in one model. `clashes` has an error for each clash in time, and a warning for each other."""

    def __init__(self, system: System) -> None:
        self._system, self._solved = system, dict[Hashable, _Powers]()
        self.clashes: list[Diagnostic] = []
        for parameter in system.parameters:
            if parameter.unit:
                self._solved[parameter.name] = _of_unit(parameter.unit)
        self._declare_compartments()
        self._solved |= {noise.name: {} for noise in system.noises}
        for family in (*system.parameters, *system.lets):
            if value := getattr(family, "value", None):
                self._expect(value, self._named(family.name), f"`{family.name}`", family.span)
        for flow in system.flows:
            self._flow(flow)
        for event in system.events:
            self._event(event)
        for output in system.outputs:
            self._expect(output.value, self._named(output.name), f"`{output.name}`", output.span)
        for given in (*system.initial, *system.disease_free, *(a for s in system.scenarios for a in s.assignments)):
            self._assignment(given)

    def unit(self, name: str) -> Unit | None:
        """Return the unit in which the model holds the value of `name`, or None if its uses leave that open."""
        powers = self._reduced(self._named(name))
        is_known = powers.keys() <= {_TIME, _PEOPLE} and all(power.denominator == 1 for power in powers.values())
        return self._unit(powers) if is_known else None

    def clashes_of(self, node: Expr, like: Expr, span: Span | None) -> list[Diagnostic]:
        """Return the clashes of a further formula, which must have the dimension of a name or of `t`."""
        before = len(self.clashes)
        self._expect(node, self._of(like), f"`{like.name}`" if isinstance(like, ex.Ref) else "a time", span)
        return self.clashes[before:]

    def _assignment(self, given: Assignment) -> None:
        self._expect(given.value, self._named(given.target.name), f"`{given.target.name}`", given.span)

    def _duration(self, node: Expr, subject: str, span: Span | None) -> None:
        self._expect(node, _DURATION, subject, span)

    def _declare_compartments(self) -> None:
        """Make the compartments that individuals move between counts of people, or shares if they add up to 1.

        Any other, such as a reservoir or a total of person-time, has the dimension that its flows imply.
        """
        system, counts_people = self._system, True
        if not any(p.unit and p.unit.dimension.people for p in system.parameters):
            with contextlib.suppress(CompartcError):
                counts_people = bool(initial_state(system, parameter_values(system)).max(initial=0.0) > 1)
        for flow in system.flows:
            for term in (*flow.sources[:1], *flow.targets[:1]) if flow.sources and flow.targets else ():
                compartment = system.family[term.compartment.name]
                if isinstance(compartment, Compartment) and not compartment.signed:
                    self._solved[compartment.name] = {_PEOPLE: Fraction(1)} if counts_people else {}

    def _flow(self, flow: Flow) -> None:
        subject, first = f"`{flow.fork or flow.group or flow.name}`", (*flow.sources, *flow.targets)[0].compartment.name
        fork = next((fork for fork in self._system.forks if fork.name == flow.fork), None)
        for share in fork.shares if fork else ():
            self._expect(share, {}, f"a share of {subject}", flow.span)
        each = (fork.rate if fork.is_per_capita else None) if fork else flow.per_capita
        if flow.stay:
            self._duration(flow.stay.mean, f"the stay of {subject}", flow.span)
        elif each:
            self._expect(each, _sum((-1, _DURATION)), f"the rate per capita of {subject}", flow.span)
        else:
            wanted = _sum((1, self._named(first)), (-1, _DURATION))
            self._expect(fork.rate if fork else flow.rate, wanted, f"the rate of {subject}", flow.span)

    def _event(self, event: Event) -> None:
        match event.trigger:
            case At(times):
                timed: Iterable[Expr | None] = times
            case Every(period, start, end):
                timed = period, start, end
            case when:
                timed = ()
                self._of(when.condition)
        for time in filter(None, timed):
            self._duration(time, f"a time of event `{event.name}`", event.span)
        for action in event.actions:
            if isinstance(action, Move):
                self._expect(action.amount, self._named(action.source.name), f"`{action.source.name}`", event.span)
            else:
                self._assignment(action)

    def _named(self, name: str) -> _Powers:
        return {self._system.compartment_of(name): Fraction(1)}

    def _of(self, node: Expr) -> _Powers:
        """Return the dimension of a formula, and record what its parts require of each other."""
        match node:
            case ex.Number(unit=Unit() as unit) | ex.Table(unit=Unit() as unit):
                return _of_unit(unit)
            case ex.Ref(name):
                return self._named(name)
            case ex.Time():
                return _DURATION
            case ex.Negate(operand) | ex.Sum(_, operand):
                return self._of(operand)
            case ex.Add(parts) | ex.Listed(parts):
                return self._common(parts)
            case ex.Product(factors, divisors):
                return _sum(*((1, self._of(f)) for f in factors), *((-1, self._of(d)) for d in divisors))
            case ex.Power(base, exponent) if (
                power := exact_value(exponent, {})
            ) is not None and power.denominator == 1:
                return _sum((power, self._of(base)))
            case ex.If(knots=ex.Knots(_, times, values)):
                for time in times:
                    self._duration(time, "a time of a series", node.span)
                return self._common(values)
            case ex.If(condition, then, otherwise):
                self._of(condition)
                return self._common((then, otherwise))
            case ex.Compare(_, left, right):
                self._common((left, right))
                return {}
            case ex.Call(function, arguments) if built_in(function).dimension == "same":
                return self._common(arguments)
            case ex.Call(function, arguments) if built_in(function).dimension == "none":
                for argument in arguments:
                    self._expect(argument, {}, f"the argument of `{function}`", node.span, is_strict=False)
                return {}
            case ex.Series(lag=lag):
                self._duration(lag, "a lag", node.span)
            case ex.FlowCount(_, (first, *_)) if flow := self._system.flow.get(first.name):
                return self._named((*flow.sources, *flow.targets)[0].compartment.name)
            case _:
                for child in children(node):
                    self._of(child)
        return {} if isinstance(node, ex.Logic | ex.Not | ex.Pi) else {object(): Fraction(1)}

    def _common(self, parts: tuple[Expr, ...]) -> _Powers:
        """Return the one dimension that terms, branches or the sides of a comparison must share."""
        powers, first = self._of(parts[0]), parts[0]
        for part in parts[1:]:
            is_open = not self._reduced(powers).keys() <= {_TIME, _PEOPLE}
            self._expect(part, powers, first, part.span)
            first = part if is_open else first
        return powers

    def _expect(
        self, node: Expr, wanted: _Powers, owner: str | Expr, span: Span | None, is_strict: bool = True
    ) -> None:
        """Require `node` to have the dimension `wanted`, which is that of `owner`."""
        found = self._of(node)
        excess = self._reduced(_sum((1, found), (-1, wanted)))
        # The newest unknown is the likeliest to be a bare number, which nothing else reads.
        for unknown in reversed(excess):
            if unknown not in (_TIME, _PEOPLE):
                self._solved[unknown] = _sum((-1 / excess.pop(unknown), excess))
                return
        if excess:
            subject = owner if isinstance(owner, str) else self._quote(owner)
            message = f"{self._quote(node)} is {self._describe(found)}, but {subject} is {self._describe(wanted)}"
            code = "E143" if _TIME in excess and is_strict else "W143"
            self.clashes.append(Diagnostic(code, message, node.span or span, self._hint(node, excess)))

    def _hint(self, node: Expr, excess: _Powers) -> str:
        read = [name for name in self._system.family if name in names(node)]
        durations = [name for name in read if self._reduced(self._named(name)) == _DURATION]
        if excess.get(_TIME) == 2 and durations:
            return f"`{durations[0]}` is a duration, so divide by it to get a rate"
        if excess == {_PEOPLE: 1}:
            return "divide by the size of the population, as in `/ N`, or declare the coefficient `per person`"
        units = ((name, self.unit(name)) for name in read if not isinstance(self._system.family[name], Compartment))
        known = [f"`{name}` is {self._describe(_of_unit(unit))}" for name, unit in units if unit]
        return "; ".join(known[:4]) or "check the units; a bare number can have any"

    def _quote(self, node: Expr) -> str:
        written = text(node.operand if isinstance(node, ex.Negate) else node, self._system)
        return f"`{written}`" if len(written) <= _LONGEST_QUOTE else f"`{written[:_LONGEST_QUOTE].rstrip()} ...`"

    def _describe(self, powers: _Powers) -> str:
        powers = self._reduced(powers)
        if any(powers.get(base, Fraction(0)).denominator != 1 for base in (_TIME, _PEOPLE)):
            return "in a fractional power of a unit"
        unit = self._unit(powers).text()
        return "a pure number" if not unit else unit if unit.startswith("per ") else f"in {unit}"

    def _unit(self, powers: _Powers) -> Unit:
        return model_unit(Dimension(int(powers.get(_TIME, 0)), int(powers.get(_PEOPLE, 0))), self._system.time_unit)

    def _reduced(self, powers: _Powers) -> _Powers:
        """Return `powers` with every dimension that has been solved for substituted."""
        while solved := [key for key in powers if key in self._solved]:
            rest = {key: power for key, power in powers.items() if key not in self._solved}
            powers = _sum((1, rest), *((powers[key], self._solved[key]) for key in solved))
        return powers


def _of_unit(unit: Unit) -> _Powers:
    return {base: Fraction(power) for base, power in zip((_TIME, _PEOPLE), unit.dimension, strict=True) if power}


def _sum(*terms: tuple[int | Fraction, _Powers]) -> _Powers:
    total: _Powers = defaultdict(Fraction)
    for weight, powers in terms:
        for key, power in powers.items():
            total[key] += weight * power
    return {key: power for key, power in total.items() if power}
