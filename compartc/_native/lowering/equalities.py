"""Rewrite equality tests on time so that rounding cannot hide a solution.

`mod(t, 1) == 0.3` has the solution 2.3, but no double satisfies it there. Such a test is rewritten to hold
also at the double that is nearest to each crossing of its two sides. Where a double satisfies it exactly, it
still holds at that double alone, so `mod(t, 7) == 0 and t < 14` keeps its meaning.
"""

from __future__ import annotations

from collections.abc import Iterator, Set
from typing import NamedTuple

from compartc._base.errors import Span, warn
from compartc._model import expression as ex
from compartc._model.expression import Expr
from compartc._model.functions import apply_all, built_in
from compartc._model.rewriting import Site, map_formulas
from compartc._model.system import Compartment, Formula, System, When
from compartc._model.walk import children, inline_formulas, map_children, nodes, nodes_through_formulas

# Multiplying or dividing a positive double by this number gives the double next to it.
_ALMOST_ONE = ex.Add((ex.ONE, ex.Negate(ex.Power(ex.number(0.5), ex.number(53)))))
PREVIOUS_TIME, NEXT_TIME = ex.Product((ex.Time(), _ALMOST_ONE)), ex.Product((ex.Time(),), (_ALMOST_ONE,))
# Two step functions of time are equal if they differ by less than this, relatively.
_STEP_TOLERANCE = ex.number(1e-11)
# The rewriting inlines `let`s, so a formula that reads time more often than this is left as it is.
_MOST_OCCURRENCES = 32


class _TimeUse(NamedTuple):
    """How a formula reads time, through its `let`s."""

    # How often `t` occurs, and how many of those occurrences make the value change continuously.
    occurrences: int = 0
    continuous: int = 0
    # Whether the value may turn back or have a pole between two jumps, or follows interpolated data.
    irregular: bool = False


def locate_equalities(system: System, stop_when: Expr | None = None) -> tuple[System, Expr | None]:
    """Return the model and the stopping condition with their equality tests on time rewritten."""
    equalities, changed = _Equalities(system), False

    def change(node: Expr, site: Site) -> Expr:
        nonlocal changed
        if not equalities.needs_rewriting(node):
            return node
        changed = True
        return equalities.located(node, {binding.variable for binding in site.domain.bindings})

    located = map_formulas(system, change)
    if stop_when and equalities.needs_rewriting(stop_when):
        stop_when = equalities.located(stop_when, set())
    return located if changed else system, stop_when


def warn_of_unreliable_equality(system: System, stop_when: Expr | None = None, with_state: bool = False) -> None:
    """Warn if a condition has an equality test on time whose solutions may be missed or found twice.

    `with_state` says whether the simulator can locate those of a test that also reads a compartment.
    """
    key = "unreliable equality", stop_when, with_state
    if found := system.memo.get(key, lambda: _first_unreliable(system, stop_when, with_state)):
        subject, span = found
        message = f"{subject} tests with `==` a formula of time whose solutions cannot all be located exactly"
        warn("W502", message, span, "use `<` or `>`, or give the times with `at` or `every`")


def _first_unreliable(system: System, stop_when: Expr | None, with_state: bool) -> tuple[str, Span | None] | None:
    conditions = [
        (f"event `{e.name}`", e.span, e.trigger.condition) for e in system.events if isinstance(e.trigger, When)
    ]
    conditions += [("the stopping condition", system.span, stop_when)] if stop_when else []
    equalities = _Equalities(system)
    for subject, span, condition in conditions:
        for node in nodes_through_formulas(system, condition):
            if isinstance(node, ex.Compare) and _is_equality(node) and not equalities.is_reliable(node, with_state):
                return subject, span
    return None


class _Equalities:
    def __init__(self, system: System) -> None:
        self._system = system
        self._uses: dict[str, _TimeUse] = {}

    def needs_rewriting(self, formula: Expr) -> bool:
        """Whether a formula has an equality test that rounding could defeat.

        `mod` itself makes sure that it is 0 once in each period, which is enough if nothing else reads time.
        """
        tests = [
            n for n in nodes(formula) if isinstance(n, ex.Compare) and _is_equality(n) and self._use(n).occurrences
        ]
        match tests:
            case [ex.Compare(_, left, ex.ZERO)] if self._use(formula).occurrences == 1:
                return not (isinstance(side := self._resolved(left), ex.Call) and side.function == "mod")
        return bool(tests)

    def located(self, node: Expr, scope: Set[str]) -> Expr:
        """Rewrite every equality test in `node`. `scope` has the index variables that are bound around it."""
        if isinstance(node, ex.Sum):
            scope = scope | {binding.variable for binding in node.domain.bindings}
        exact = map_children(node, lambda child: self.located(child, scope))
        if not (isinstance(node, ex.Compare) and isinstance(exact, ex.Compare) and _is_equality(node)):
            return exact
        if not (tests := list(self._inexact_tests(node.left, node.right, scope))):
            return exact
        equal = ex.Logic("or", (self._exact_test(exact.left, exact.right, scope), *tests))
        return equal if node.operator == "==" else ex.Not(equal)

    def is_reliable(self, test: ex.Compare, with_state: bool) -> bool:
        """Whether the rewritten test holds exactly once at each solution.

        Sides that touch without crossing can be missed. Where time occurs twice, rounding can make the sides
        cross several times in a row. A bare sine or cosine is safe, as it rounds to exactly 1 near its peak.
        """
        sides = [self._resolved(side) for side in (test.left, test.right)]
        sides = [s.arguments[0] if isinstance(s, ex.Call) and s.function in ("sin", "cos") else s for s in sides]
        use = self._use(ex.Add(tuple(sides)))
        if use.continuous and not with_state:
            read = (n.name for n in nodes_through_formulas(self._system, test) if isinstance(n, ex.Ref))
            if any(isinstance(self._system.family[name], Compartment) for name in read):
                return False
        return not use.irregular and use.continuous <= (use.occurrences <= _MOST_OCCURRENCES)

    def _exact_test(self, left: Expr, right: Expr, scope: Set[str]) -> Expr:
        """Return `left == right`, except that `mod(t, period) == 0` holds at one double in each period.

        `mod` rounds a tiny remainder to 0, which would make `mod(t, 7) == 0 and t > 7` hold just after 7.
        """
        equal = ex.Compare("==", left, right)
        for side, other in (left, right), (right, left):
            if isinstance(side, ex.Ref) and not side.subscripts:
                side = self._resolved(side)
            match side, other:
                case ex.Call("mod", (ex.Time(), period)), ex.ZERO if not self._use(period).occurrences:
                    periods = (_whole_periods(t, period) for t in (PREVIOUS_TIME, ex.Time()))
                    previous = ex.Compare("<", self._at(side, PREVIOUS_TIME, scope), ex.ZERO)
                    is_first = previous, ex.Compare("<", *periods), ex.Compare("<=", ex.Time(), ex.ZERO)
                    return ex.Logic("and", (equal, ex.Logic("or", is_first)))
        return equal

    def _inexact_tests(self, left: Expr, right: Expr, scope: Set[str]) -> Iterator[Expr]:
        """Yield the conditions under which two sides count as equal though their doubles differ."""
        difference = ex.Add((left, ex.Negate(right)))
        use = self._use(difference)
        if not 0 < use.occurrences <= _MOST_OCCURRENCES:
            return
        if not use.continuous:
            gap, size = (ex.Call("abs", (self.located(part, scope),)) for part in (difference, right))
            yield ex.Compare("<", gap, ex.Product((_STEP_TOLERANCE, size)))
            return
        for side, other in (left, right), (right, left):
            if isinstance(self._resolved(side), ex.Time) and not self._use(other).occurrences:
                return
        previous, present, following = (self._at(difference, t, scope) for t in (PREVIOUS_TIME, ex.Time(), NEXT_TIME))
        # These have the signs of the difference halfway to each neighbouring double.
        before, after = ex.Add((previous, present)), ex.Add((present, following))
        # The sign also changes at a pole, where the difference is huge.
        finite = (ex.Compare("<", ex.Call("abs", (present,)), ex.ONE),) if use.irregular else ()
        yield ex.Logic("and", (ex.Compare("<", before, ex.ZERO), ex.Compare(">=", after, ex.ZERO), *finite))
        yield ex.Logic("and", (ex.Compare(">", before, ex.ZERO), ex.Compare("<=", after, ex.ZERO), *finite))

    def _at(self, node: Expr, time: Expr, scope: Set[str], jumps: bool = False) -> Expr:
        """Return `node` at `time`, which is `t` or a double next to it.

        Unless `jumps` is set, the parts that jump have the same value at all three times, so that a jump over
        the other side is not taken for a crossing.
        """
        if not self._use(node).occurrences or isinstance(node, ex.Compare | ex.Logic | ex.Not):
            return self.located(node, scope)
        match node:
            case ex.Time():
                return time
            case ex.Ref(name) if isinstance(let := self._system.family[name], Formula):
                return self._at(inline_formulas(node, let, scope), time, scope, jumps)
            case ex.Sum(domain):
                scope = scope | {binding.variable for binding in domain.bindings}
            case ex.If(condition, then, otherwise):
                branches = (self._at(branch, time, scope, jumps) for branch in (then, otherwise))
                return ex.If(self.located(condition, scope), *branches)
            case ex.Call("mod", (dividend, period)) if not jumps:
                periods = self.located(_whole_periods(dividend, period), scope)
                whole = ex.Product((self._at(period, time, scope), periods))
                return ex.Add((self._at(dividend, time, scope), ex.Negate(whole)))
            case ex.Call("floor" | "ceil" as function, (operand,)) if not jumps:
                # In `x == floor(x)` the solution is at the jump, and the nearest double may lie on either side.
                ends = tuple(self._at(operand, t, scope, jumps=True) for t in (PREVIOUS_TIME, NEXT_TIME))
                return ex.Call(function, (ex.Call("max" if function == "floor" else "min", ends),))
        return map_children(node, lambda child: self._at(child, time, scope, jumps))

    def _resolved(self, node: Expr) -> Expr:
        """Follow a name to the formula that it stands for."""
        while isinstance(node, ex.Ref) and isinstance(let := self._system.family[node.name], Formula):
            node = let.value
        return node

    def _use(self, node: Expr) -> _TimeUse:
        match node:
            case ex.Time():
                return _TimeUse(1, 1)
            case ex.Series():
                return _TimeUse(irregular=node.degree > 0)
            case ex.Ref(name) if isinstance(let := self._system.family[name], Formula):
                if name not in self._uses:
                    self._uses[name] = self._use(let.value)
                return self._uses[name]
        parts = [self._use(child) for child in children(node)]
        occurrences, continuous = sum(p.occurrences for p in parts), sum(p.continuous for p in parts)
        irregular = any(part.irregular for part in parts)
        match node:
            case ex.Compare() | ex.Logic() | ex.Not():
                return _TimeUse(occurrences)
            case ex.Call(function) if built_in(function).is_piecewise_constant:
                return _TimeUse(occurrences)
            case ex.If():
                continuous = max(part.continuous for part in parts[1:])
            case ex.Sum():
                continuous *= 2
            case ex.Call(function):
                irregular |= continuous > 0 and function != "mod" and not built_in(function).monotone
            case ex.Power(base):
                irregular |= parts[0].continuous > 0 and not isinstance(base, ex.Time)
            case ex.Product(factors):
                irregular |= any(part.continuous for part in parts[len(factors) :])
        return _TimeUse(occurrences, continuous, irregular)


def _whole_periods(dividend: Expr, period: Expr) -> Expr:
    """Return how many periods `mod` takes away."""
    return apply_all(built_in("mod").jumps, (dividend, period))[0]


def _is_equality(node: Expr) -> bool:
    return isinstance(node, ex.Compare) and node.operator in ("==", "!=")
