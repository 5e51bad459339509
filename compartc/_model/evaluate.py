"""Evaluation of formulas with NumPy, with families left as arrays."""

from __future__ import annotations

import functools
import pkgutil
from collections.abc import Mapping, Sequence
from typing import Any, assert_never

import numpy as np
from numpy.typing import NDArray

from compartc._base.errors import AnalysisError, SpecError, listing
from compartc._base.limits import HELD_NUMBERS, TESTED_TERMS
from compartc._model import expression as ex
from compartc._model.bands import band
from compartc._model.expression import Binding, Domain, Expr, Floats
from compartc._model.functions import built_in
from compartc._model.points import SCALAR, Ints, Pattern, Points, grid, guards
from compartc._model.series import series_value
from compartc._model.system import Formula, Parameter, System
from compartc._model.templates import template
from compartc._model.walk import free_variables, names, nodes, own_subscripts

# Points tested at once in the search for a sum's terms, which bounds the memory that it takes.
_CHUNK = 1 << 20


_COMPARISONS = {
    "<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal, "==": np.equal, "!=": np.not_equal,
}  # fmt: skip
_NO_MODEL = System("", (), ())


def function_value(name: str, arguments: Sequence[Floats]) -> Floats:
    """Apply a built-in function to arrays, element by element."""
    function = built_in(name)
    if function.numpy is None:
        assert function.definition is not None
        return template(function.definition).evaluate(
            arguments, lambda formula, names: Evaluator(_NO_MODEL, names).at(formula)[..., 0]
        )
    ufunc = _ufunc(function.numpy)
    return np.asarray(functools.reduce(ufunc, arguments) if function.variadic else ufunc(*arguments), np.float64)


@functools.cache
def _ufunc(path: str) -> Any:
    """Import a function on first use, because SciPy is slow to load."""
    return getattr(np, path.removeprefix("np.")) if path.startswith("np.") else pkgutil.resolve_name(path)


class Evaluator:
    """Evaluates formulas at one time, given arrays for the parameters and compartments that they read.

    An array may have leading axes before those of its family, such as runs or times, and so may `time`;
    results then have them too. A value that is not finite is returned, for the caller to report. As in
    native code, a NaN passes through comparisons and choices, unless the other side of `and` or `or` decides.
    """

    def __init__(self, system: System, values: Mapping[str, Floats], time: float | Floats = 0.0) -> None:
        self.system = system
        self.values = values
        self.time = np.asarray(time, dtype=np.float64)[..., None]
        self._formulas: dict[str, Floats] = {}

    def family(self, name: str) -> Floats:
        """Return the value of a name, in the shape of its family."""
        if name in self.values:
            return np.asarray(self.values[name], dtype=np.float64)
        if name not in self._formulas:
            family = self.system.family[name]
            if not isinstance(family, Formula):
                raise missing_values(self.system, [name])
            self._formulas[name] = self.over(family.value, family.domain)
        return self._formulas[name]

    def over(self, node: Expr, domain: Domain) -> Floats:
        """Evaluate `node` at every position of `domain`, ignoring its condition. The result has the domain's shape."""
        flat = self.at(node, grid(self.system, domain.bindings) if domain.bindings else SCALAR)
        return flat.reshape(flat.shape[:-1] + self.system.shape(domain))

    def number(self, node: Expr) -> float:
        return float(self.at(node).item())

    def at(self, node: Expr, points: Points = SCALAR) -> Floats:
        """Evaluate `node` at each point. The points lie along the last axis of the result."""
        with np.errstate(all="ignore"):
            value = self._value(node, points)
        if value.shape[-1] == points.count:
            return value
        return np.broadcast_to(value, (*value.shape[:-1], points.count))

    def members(self, domain: Domain, body: Expr = ex.ONE) -> Points:
        """List the members of `domain` in order, without those at which a constant factor of `body` is 0."""
        pattern = self.pattern(domain, body, ())
        return grid(self.system, domain.bindings, pattern.inner if pattern else None)

    def pattern(self, domain: Domain, body: Expr, scope: tuple[Binding, ...]) -> Pattern | None:
        """Find the terms of a sum of `body` over `domain` that can differ from 0, or return None if all can.

        `scope` holds the index variables around the sum.
        """
        tests = guards(self.system, domain, body)
        if not tests:
            return None
        read = set().union(*map(free_variables, tests))
        outer = tuple(binding for binding in scope if binding.variable in read)
        rows, width = self.system.size(Domain(outer)), self.system.size(domain)
        both = outer + domain.bindings
        near = band(tests, both, self.system.shape(Domain(both)), self._holds)
        tested = rows * width if near is None else len(near)
        self._check_size(tested, TESTED_TERMS, body)
        found, count = [np.zeros(0, np.int64)], 0
        for first in range(0, tested, _CHUNK):
            last = min(first + _CHUNK, tested)
            kept = np.arange(first, last, dtype=np.int64) if near is None else near[first:last]
            for test in tests:
                kept = kept[self._holds(test, grid(self.system, both, kept))]
            found.append(kept)
            self._check_size(count := count + len(kept), HELD_NUMBERS, body)
        row, inner = np.divmod(np.concatenate(found), width)
        return Pattern(outer, np.searchsorted(row, np.arange(rows + 1)).astype(np.int64), inner)

    def _holds(self, test: Expr, points: Points) -> NDArray[np.bool_]:
        """Whether `test` is true at each point, in any run."""
        truth = self.at(test, points) != 0
        return np.asarray(truth.any(axis=tuple(range(truth.ndim - 1))))

    def terms(self, total: ex.Sum, points: Points) -> tuple[Ints, Points]:
        """List the terms of a sum at `points`: the point that each belongs to, and the values of its variables."""
        pattern = self.pattern(total.domain, total.body, points.bindings)
        if pattern is None:
            width = self.system.size(total.domain)
            self._check_size(points.count * width, HELD_NUMBERS, total.body)
            rows, inner = np.divmod(np.arange(points.count * width, dtype=np.int64), width)
        else:
            outer = Domain(pattern.outer)
            row = points.offsets(own_subscripts(outer), self.system.shape(outer))
            first, counts = pattern.starts[row], np.diff(pattern.starts)[row]
            self._check_size(int(counts.sum()), HELD_NUMBERS, total.body)
            rows = np.repeat(np.arange(points.count, dtype=np.int64), counts)
            inner = pattern.inner[np.arange(len(rows)) + (first - (np.cumsum(counts) - counts))[rows]]
        return rows, points.take(rows).beside(grid(self.system, total.domain.bindings, inner))

    def _check_size(self, terms: int, limit: int, body: Expr) -> None:
        if terms > limit:
            span = next((part.span for part in nodes(body) if isinstance(part, ex.Ref)), None) or self.system.span
            message = f"this sum has more than the limit of {limit:,} terms over all its members"
            hint = "name neighbours by their distance, as in `abs(p - q) == 1`, or use fewer groups"
            raise SpecError._of("E232", message, span, hint)

    def _value(self, node: Expr, points: Points) -> Floats:
        """Evaluate as `at` does, except that the last axis has length 1 where the value is the same at all points."""

        def value(child: Expr) -> Floats:
            return self._value(child, points)

        match node:
            case ex.Number(number):
                return np.array([float(number)])
            case ex.Ref(name, subscripts):
                array = self.family(name)
                return _gather(array, subscripts, points) if subscripts else array[..., None]
            case ex.Product(factors, divisors):
                above = functools.reduce(np.multiply, map(value, factors)) if factors else np.ones(1)
                if not divisors:
                    return above
                below = functools.reduce(np.multiply, map(value, divisors))
                return np.where((above == 0) & (below == 0), 0.0, above / below)
            case ex.Add(terms):
                return functools.reduce(np.add, map(value, terms))
            case ex.Negate(operand):
                return -value(operand)
            case ex.Power(base, exponent):
                return np.power(value(base), value(exponent))
            case ex.Call(function, arguments):
                return function_value(function, [value(argument) for argument in arguments])
            case ex.Compare(operator, left, right):
                a, b = value(left), value(right)
                return np.where(np.isnan(a) | np.isnan(b), np.nan, _COMPARISONS[operator](a, b))
            case ex.Logic("and", operands):
                truths = (_truth(value(operand)) for operand in operands)
                return functools.reduce(lambda a, b: np.where((a == 0) | (b == 0), 0.0, a * b), truths)
            case ex.Logic(_, operands):
                truths = (_truth(value(operand)) for operand in operands)
                return functools.reduce(lambda a, b: np.where((a == 1) | (b == 1), 1.0, a + b), truths)
            case ex.Not(operand):
                return 1.0 - _truth(value(operand))
            case ex.If(condition, then, otherwise):
                test = self._condition(condition, points)
                return np.where(np.isnan(test), np.nan, np.where(test != 0, value(then), value(otherwise)))
            case ex.Sum():
                return self._sum(node, points)
            case ex.Pi():
                return np.array([np.pi])
            case ex.Time():
                return self.time
            case ex.IndexValue(variable, index):
                return points.positions[variable] + np.float64(self.system.index[index].first)
            case ex.Label(index, position):
                return np.array([float(self.system.index[index].first + position)])
            case ex.Table(cells, subscripts):
                return _gather(cells, subscripts, points)
            case ex.Listed(items, subscript):
                chosen, result = points.offsets((subscript,), (len(items),)), np.zeros(1)
                for position, item in enumerate(items):
                    result = np.where(chosen == position, value(item), result)
                return result
            case ex.Series(subscripts=subscripts, lag=lag):
                members = points.offsets(subscripts, node.coefficients.shape[2:]) if subscripts else 0
                return series_value(node, self.time - value(lag), members)
            case ex.FlowCount(kind):
                message = f"`{kind}` counts what flows during a run, so it has no value at a single state"
                raise AnalysisError._of("E221", message, self.system.span)
        assert_never(node)

    def _condition(self, condition: Expr, points: Points) -> Floats:
        """Evaluate the condition of an `If`. A subclass may choose branches at another state."""
        return self._value(condition, points)

    def _sum(self, total: ex.Sum, points: Points) -> Floats:
        rows, inner = self.terms(total, points)
        terms = self.at(total.body, inner)
        result = np.zeros((*terms.shape[:-1], points.count))
        if len(rows):
            firsts = np.flatnonzero(np.diff(rows, prepend=-1))
            result[..., rows[firsts]] = np.add.reduceat(terms, firsts, axis=-1)
        return result


def _truth(value: Floats) -> Floats:
    """Return 1 for a number other than 0, and keep 0 and NaN."""
    return np.sign(np.abs(value))


def _gather(array: Floats, subscripts: tuple[ex.Subscript, ...], points: Points) -> Floats:
    leading = array.ndim - len(subscripts)
    flat = array.reshape((*array.shape[:leading], -1))
    return flat[..., points.offsets(subscripts, array.shape[leading:])]


def missing_values(system: System, wanted: list[str]) -> SpecError:
    """Build the error for numeric work that needs `wanted`. It names the parameters behind them with no value."""
    needed, missing = set(wanted), []
    for parameter in reversed(system.parameters):
        if parameter.name in needed:
            if parameter.value is None:
                missing.append(parameter)
            else:
                needed |= names(parameter.value)
    lacking: list[Parameter] = missing[::-1]
    lacking_names = [parameter.name for parameter in lacking] or wanted
    verb = "has" if len(lacking_names) == 1 else "have"
    return SpecError._of(
        "E220",
        f"{listing(lacking_names, most=20)} {verb} no value, and this needs numbers",
        lacking[0].span if lacking else system.span,
        f"give a value in the spec, or with --set {lacking_names[0]}=...",
    )
