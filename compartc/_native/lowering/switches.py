"""Find where the formulas of a model jump, bend or pulse, so that a solver can stop there."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from compartc._base.errors import Span
from compartc._model import expression as ex
from compartc._model.expression import Domain, Expr
from compartc._model.functions import apply_all, built_in
from compartc._model.system import Formula, System
from compartc._model.walk import children, conjuncts, free_variables
from compartc._native.lowering.hoisting import domain_of, scope_of
from compartc._native.lowering.reads import Dependence, Reads


class Switch(NamedTuple):
    """For each member of `domain`, something happens whenever `level`, a whole number, changes."""

    domain: Domain
    level: Expr


class Owner(NamedTuple):
    """The declaration that a switch was first found in, for messages."""

    subject: str
    span: Span | None
    # Whether the switch is in a rate, and in the condition of an event or of stopping. It may be in both.
    is_rate: bool = False
    is_condition: bool = False


class Switches:
    """`clocks` depend on time alone, and can be foreseen. `guards` depend on the state.

    With `pulses`, the clocks include a landmark inside each smooth rise and fall. A solver that stops there
    samples the pulse, however narrow it is, and its error control does the rest.
    """

    def __init__(self, system: System, reads: Dependence, pulses: bool) -> None:
        self.clocks: dict[Switch, Owner] = {}
        self.guards: dict[Switch, Owner] = {}
        self._system, self._reads, self._pulses = system, reads, pulses
        self._seen: set[tuple[str, bool]] = set()

    def search(self, root: Expr, domain: Domain, owner: Owner) -> None:
        pending: list[tuple[Expr, tuple[Domain, ...]]] = [(root, (domain,))]
        while pending:
            node, domains = pending.pop()
            reads = self._reads(node)
            if not reads & (Reads.TIME | Reads.STATE):
                continue
            for level in self._jumps(node):
                self._add(level, domains, owner)
            for level in (*self._bends(node), *(self._pulse_breakpoints(node) if self._pulses else ())):
                if not self._reads(level) & Reads.STATE:
                    self._add(level, domains, owner)
            inner = (*domains, node.domain) if isinstance(node, ex.Sum) else domains
            pending += [(child, inner) for child in children(node)]
            if isinstance(node, ex.Ref) and (node.name, owner.is_rate) not in self._seen:
                self._seen.add((node.name, owner.is_rate))
                if isinstance(let := self._system.family[node.name], Formula):
                    pending.append((let.value, (let.domain,)))

    def _add(self, level: Expr, domains: tuple[Domain, ...], owner: Owner) -> None:
        reads = self._reads(level)
        if reads & (Reads.TIME | Reads.STATE):
            bindings = domain_of(level, scope_of(*domains)).bindings
            own = {binding.variable for binding in bindings}
            tests = [test for d in domains for test in conjuncts(d.condition) if free_variables(test) <= own]
            condition = ex.Logic("and", (ex.ONE, *tests)) if tests else None
            found = self.guards if reads & Reads.STATE else self.clocks
            first = found.setdefault(switch := Switch(Domain(bindings, condition), level), owner)
            found[switch] = first._replace(is_condition=first.is_condition or owner.is_condition)

    def _jumps(self, node: Expr) -> Iterator[Expr]:
        match node:
            case ex.Compare():
                yield node
            case ex.Call(function, arguments):
                yield from apply_all(built_in(function).jumps, arguments)
            case ex.Product(_, divisors):
                # `x / abs(x)` is how a spec writes a sign.
                yield from (
                    _negative(d.arguments[0]) for d in divisors if isinstance(d, ex.Call) and d.function == "abs"
                )
            case ex.If(condition) | ex.Not(condition):
                yield from self._tests(condition)
            case ex.Logic(_, operands):
                yield from self._tests(*operands)

    def _tests(self, *conditions: Expr) -> Iterator[Expr]:
        """The comparisons that are implied where a number stands as a condition."""
        for condition in conditions:
            plain = condition
            while isinstance(plain, ex.Ref) and isinstance(let := self._system.family[plain.name], Formula):
                plain = let.value
            if not isinstance(plain, ex.Compare | ex.Logic | ex.Not):
                yield ex.Compare("!=", condition, ex.ZERO)

    def _bends(self, node: Expr) -> Iterator[Expr]:
        if not isinstance(node, ex.Call):
            return
        function = built_in(node.function)
        if not function.variadic:
            yield from apply_all(function.kinks, node.arguments)
            return
        others = [a for a in node.arguments if not self._reads(a) & Reads.STATE]
        for count, argument in enumerate(others[1:], 1):
            earlier = ex.Call(node.function, tuple(others[:count])) if count > 1 else others[0]
            yield from apply_all(function.kinks, (earlier, argument))

    def _pulse_breakpoints(self, node: Expr) -> Iterator[Expr]:
        match node:
            case ex.Call(function, arguments):
                yield from apply_all(built_in(function).pulses, arguments)
            case ex.Power(base, exponent):
                yield _negative(base)
                yield _negative(exponent)
                if not isinstance(exponent, ex.Number) or exponent.value > 2:
                    # A high power, as in a Hill function, turns on where it passes 1.
                    yield ex.Compare("<", base, ex.ONE)
            case ex.Product(factors, divisors):
                for side in factors, divisors:
                    timed = [factor for factor in side if self._reads(factor) & Reads.TIME]
                    yield from map(_negative, timed if len(timed) > 1 else ())


def _negative(operand: Expr) -> Expr:
    return ex.Compare("<", operand, ex.ZERO)
