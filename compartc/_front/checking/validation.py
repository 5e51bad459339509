"""Checks that need the whole model: subscripts in range, sizes of numbers, stays, event times and values."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator
from fractions import Fraction
from functools import partial

import numpy as np
from numpy.typing import NDArray

from compartc._base.errors import Diagnostic, Span, SpecError
from compartc._base.limits import ELEMENTS, STAGE_CHOICES
from compartc._front.checking.literals import too_many_digits
from compartc._model import expression as ex
from compartc._model.evaluate import Evaluator
from compartc._model.exact import exact_value
from compartc._model.expression import Domain, Expr, Floats, Ref
from compartc._model.functions import is_draw
from compartc._model.notation import label_text
from compartc._model.points import Points
from compartc._model.priors import prior_errors
from compartc._model.rewriting import Site, map_formulas
from compartc._model.settings import unit_warning, with_scenario
from compartc._model.system import At, Compartment, Every, Flow, System
from compartc._model.values import assigned_state, parameter_values
from compartc._model.walk import children, free_variables, is_constant, is_static, names, nodes, subscripts_of


def validate(system: System, diagnostics: list[Diagnostic]) -> None:
    """Add to `diagnostics` what is wrong with a model whose formulas are already in dependency order."""
    before = len(diagnostics)
    checks = FormulaValidator(system)

    def check(node: Expr, site: Site) -> Expr:
        _collect(diagnostics, lambda: checks.check(node, site))
        return node

    map_formulas(system, check)
    diagnostics += _stay_errors(system)
    if len(diagnostics) == before:
        diagnostics += prior_errors(system)
    if len(diagnostics) == before:
        _check_values(system, diagnostics)


def _collect(diagnostics: list[Diagnostic], check: Callable[[], object]) -> None:
    """Call `check`, and add to `diagnostics` any errors that it raises."""
    try:
        check()
    except SpecError as error:
        diagnostics += error.diagnostics


class FormulaValidator:
    """Checks the size of a formula's numbers and sums, and that its subscripts stay within their indices."""

    def __init__(self, system: System) -> None:
        self.system = system
        self.evaluator = Evaluator(system, {})
        # The algebra substitutes `let`s, so a huge power must be found even if it is spread over several of them.
        self.constants: dict[str, Fraction] = {}
        for let in system.lets:
            with contextlib.suppress(OverflowError):
                if (value := exact_value(let.value, self.constants)) is not None:
                    self.constants[let.name] = value

    def check(self, node: Expr, site: Site) -> None:
        """Raise a `SpecError` if `node` is not valid at `site`."""
        try:
            exact_value(node, self.constants)
        except OverflowError:
            raise too_many_digits(node.span or site.span) from None
        if site.role == "event time" and not is_constant(self.system, node):
            message = "an event's times cannot read a parameter that an event sets"
            raise SpecError._of("E209", message, node.span or site.span, "write `when t >= ...`")
        for part in nodes(node):
            self._check_series(part, site)
            if isinstance(part, ex.Call) and is_draw(part) and site.role != "amount":
                message = f"`{part.function}` draws a random count, so it can stand only in an event's action"
                hint = "flows are random already in `ssa` and `tau`; for more variation in a rate, declare a `noise`"
                raise SpecError._of("E209", message, part.span or site.span, hint)
        if (
            site.role in ("setting", "initial")
            and (work := self.system.size(site.domain) * self._count_terms(node)) > ELEMENTS
        ):
            message = f"this value has {work:,} terms; the limit is {ELEMENTS:,}"
            raise SpecError._of("E232", message, site.span, "put a part of the sum in a `param` of its own")
        if _has_shifted_subscript(node):
            self._check_bounds(node, self.evaluator.members(site.domain), site)

    def _check_series(self, node: Expr, site: Site) -> None:
        """Raise if `node` is a series whose lag or whose times can change during a run."""
        if isinstance(node, ex.Series) and free_variables(node.lag):
            message = "a lag that differs by stratum cannot be passed to a function"
            raise SpecError._of("E209", message, node.span or site.span, "write the series in a `let` of its own")
        is_inline = isinstance(node, ex.If) and node.knots
        times = node.knots.times if isinstance(node, ex.If) and node.knots else children(node)
        for time in times if is_inline or isinstance(node, ex.Series) else ():
            if not is_constant(self.system, time):
                message = f"the {'times' if is_inline else 'lag'} of a series cannot change during a run"
                hint = "use a formula of parameters that no event sets"
                raise SpecError._of("E209", message, time.span or node.span or site.span, hint)

    def _count_terms(self, node: Expr) -> int:
        """Return the number of terms in the largest nest of sums in `node`."""
        most = max(map(self._count_terms, children(node)), default=1)
        return most * self.system.size(node.domain) if isinstance(node, ex.Sum) else most

    def _check_bounds(self, node: Expr, points: Points, site: Site) -> None:
        """Raise if a subscript such as `a + 1` leaves its index at a point where its value could be used."""
        if not _has_shifted_subscript(node):
            return
        match node:
            case ex.If(condition, then, otherwise):
                self._check_bounds(condition, points, site)
                self._check_bounds(then, self._where(condition, True, points), site)
                self._check_bounds(otherwise, self._where(condition, False, points), site)
            case ex.Logic(operator, operands):
                for operand in operands:
                    self._check_bounds(operand, self._where(node, operator == "and", points), site)
            case ex.Sum(domain, body):
                self._check_bounds(body, self.evaluator.terms(ex.Sum(domain, ex.ONE), points)[1], site)
            case Ref(name, subscripts):
                self._check_subscripts(name, subscripts, points, node.span or site.span)
            case ex.Series(origin=origin, subscripts=subscripts):
                self._check_subscripts(origin.path, subscripts, points, node.span or site.span)
            case ex.FlowCount(_, flows):
                for name, subscripts in flows:
                    self._check_subscripts(name, subscripts, points, node.span or site.span)
            case _:
                for child in children(node):
                    self._check_bounds(child, points, site)

    def _check_subscripts(
        self, name: str, subscripts: tuple[ex.Subscript, ...], points: Points, span: Span | None
    ) -> None:
        for variable, offset in subscripts:
            if variable is None or not offset:
                continue
            index = self.system.index[dict(points.bindings)[variable]]
            at = points.positions[variable]
            if len(outside := at[(at + offset < 0) | (at + offset >= len(index.labels))]):
                edge = label_text(index.labels[outside.min() if offset > 0 else outside.max()])
                shifted = f"{variable} {'+' if offset > 0 else '-'} {abs(offset)}"
                message = f"in `{name}`, `{shifted}` is outside `{index.name}` when `{variable}` is {edge}"
                guard = f"{variable} {'<' if offset > 0 else '>'} {edge}"
                hint = f"leave that case out: `[{variable} in {index.name} if {guard}]`"
                raise SpecError._of("E217", message, span, hint)

    def _where(self, condition: Expr, truth: bool, points: Points) -> Points:
        """Return the points at which `condition` may have the value `truth`."""
        return points.take(np.flatnonzero(self._may_be(condition, truth, points)))

    def _may_be(self, condition: Expr, truth: bool, points: Points) -> NDArray[np.bool_]:
        """Return a mask of the points at which `condition` may have the value `truth`.

        A condition that reads more than index variables may have either value anywhere.
        """
        if isinstance(condition, ex.Not):
            return self._may_be(condition.operand, not truth, points)
        if isinstance(condition, ex.Logic):
            parts = np.array([self._may_be(operand, truth, points) for operand in condition.operands])
            return np.asarray(parts.all(axis=0) if truth == (condition.operator == "and") else parts.any(axis=0))
        if is_static(condition):
            return np.asarray((self.evaluator.at(condition, points) != 0) == truth)
        return np.ones(points.count, np.bool_)


def _has_shifted_subscript(root: Expr) -> bool:
    return any(variable and offset for node in nodes(root) for variable, offset in subscripts_of(node))


def _stay_errors(system: System) -> Iterator[Diagnostic]:
    """Yield the errors of stays that conflict with each other, or with other flows out of their compartment."""
    evaluator = Evaluator(system, {})
    first: dict[str, Flow] = {}
    forks: dict[str, Flow] = {}
    covered: dict[str, set[int]] = {}
    for flow in system.flows:
        # The branches of a fork share one stay.
        if not flow.stay or (flow.fork and forks.setdefault(flow.fork, flow) is not flow):
            continue
        source = flow.sources[0].compartment
        shape = system.shape(system.family[source.name].domain)
        elements = evaluator.members(flow.domain).offsets(source.subscripts, shape).tolist()
        seen, other = covered.setdefault(source.name, set()), first.setdefault(source.name, flow)
        if seen.intersection(elements) or len(set(elements)) < len(elements):
            hint = f"to branch after a stay, write `{source.name} -> A with p, B otherwise after 5 in 3 stages`"
            yield Diagnostic("E216", f"`{source.name}` has two stays, and only one can set its length", flow.span, hint)
        elif other.stay and other.stay.stages != flow.stay.stages:
            yield Diagnostic("E216", f"every element of `{source.name}` needs the same number of stages", flow.span)
        seen.update(elements)
    for flow in system.flows if first else ():
        stays = (first[source.name].stay for _, source in flow.sources if source.name in first)
        if (choices := math.prod(stay.stages for stay in stays if stay)) > STAGE_CHOICES:
            message = f"the stages of its sources make {choices:,} flows of this one; the limit is {STAGE_CHOICES:,}"
            yield Diagnostic("E232", message, flow.span, "use fewer stages")
        for count, source in flow.sources:
            if source.name in first and count != 1:
                message = f"`{source.name}` has stages, so a flow takes from it one at a time"
                yield Diagnostic("E216", message, source.span, "write the stages as compartments of their own")


def _check_values(system: System, diagnostics: list[Diagnostic]) -> None:
    """Evaluate parameters, initial values, durations and scenarios, as far as the spec gives values for them."""
    found: list[Diagnostic] = []
    values = parameter_values(system, faults=found)
    if not found:
        for assignments in (system.initial, system.disease_free):
            # A compartment or stage whose declaration has an error is a parameter in the partial model.
            of_compartments = (
                given for given in assignments if isinstance(system.family[given.target.name], Compartment)
            )
            known = [given for given in of_compartments if names(given.value) <= values.keys()]
            _collect(found, partial(assigned_state, system, known, values))
        found += _timing_diagnostics(system, values)
    if not found:
        for scenario in system.scenarios:
            _collect(found, partial(with_scenario, system, scenario.name))
            found += filter(None, (unit_warning(system, a.target.name, a.value, a.span) for a in scenario.assignments))
    diagnostics += found


def _timing_diagnostics(system: System, values: dict[str, Floats]) -> Iterator[Diagnostic]:
    """Yield errors for stays and periods that are not positive, and warnings for event times that never come."""
    evaluator = Evaluator(system, values)

    def minimum(node: Expr, domain: Domain) -> float:
        """Return the least value of `node` over `domain`, or infinity if it is not known before a run."""
        known = names(node) <= values.keys() and is_constant(system, node)
        return float(evaluator.at(node, evaluator.members(domain)).min(initial=np.inf)) if known else np.inf

    for flow in system.flows:
        if flow.stay and not minimum(flow.stay.mean, flow.domain) > 0:
            yield Diagnostic("E210", "the mean of a stay must be above 0", flow.stay.mean.span or flow.span)
    for event in system.events:
        if isinstance(event.trigger, Every) and not minimum(event.trigger.period, Domain()) > 0:
            span = event.trigger.period.span or event.span
            yield Diagnostic("E210", f"the period of `{event.name}` must be above 0", span)
        if isinstance(event.trigger, Every) and (end := event.trigger.end):
            start = event.trigger.start
            if minimum(end, Domain()) < minimum(start, Domain()) < np.inf:
                yield Diagnostic("W105", f"`{event.name}` ends before it starts, so it will not fire", event.span)
        first = float(system.start_time)
        if isinstance(event.trigger, At) and not all(minimum(time, Domain()) >= first for time in event.trigger.times):
            message = f"`{event.name}` has a time before t = {first:.10g}, at which it will not fire"
            yield Diagnostic("W105", message, event.span)
