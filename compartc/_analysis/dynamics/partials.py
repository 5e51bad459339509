"""The chain rule inside one formula: its exact derivatives with respect to the elements that it names."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from compartc._model import expression as ex
from compartc._model.evaluate import UFUNCS, Evaluator
from compartc._model.expression import Expr, Floats
from compartc._model.points import Ints, Points

_SLOPES: dict[str, Callable[[Floats], Any]] = {
    "exp": np.exp,
    "log": lambda x: 1 / x,
    "log10": lambda x: 1 / (x * np.log(10)),
    "sqrt": lambda x: 0.5 / np.sqrt(x),
    "factorial": lambda x: UFUNCS["factorial"](x) * _digamma(x + 1),
    "sin": np.cos,
    "cos": lambda x: -np.sin(x),
    "tan": lambda x: np.cos(x) ** -2,
    "asin": lambda x: (1 - x * x) ** -0.5,
    "acos": lambda x: -((1 - x * x) ** -0.5),
    "atan": lambda x: 1 / (1 + x * x),
    "sinh": np.cosh,
    "cosh": np.sinh,
    "tanh": lambda x: np.cosh(x) ** -2,
    "asinh": lambda x: (x * x + 1) ** -0.5,
    "acosh": lambda x: (x * x - 1) ** -0.5,
    "atanh": lambda x: 1 / (1 - x * x),
}


def _digamma(x: Floats) -> Any:
    from scipy.special import digamma

    return digamma(x)


class Entries(NamedTuple):
    """Derivatives at the points `rows`, or at each point in turn if that is None. Repeats add up."""

    rows: Ints | None
    columns: Ints | int
    slopes: Floats | float


Derived = tuple[Floats, list[Entries]]


class Partials:
    """Differentiates with respect to the families in `columns`, which gives the column of each one's start.

    `inside` evaluates just inside the positive orthant. It settles which branch applies at a tie, so that
    `max(I, 0)` and `if I > 0 then ...` have, at I = 0, the slope that a few cases would meet.
    """

    def __init__(self, evaluator: Evaluator, inside: Callable[[], Evaluator], columns: Mapping[str, int]):
        self._evaluator = evaluator
        self._inside = functools.cache(inside)
        self._columns = columns

    def of(self, node: Expr, points: Points) -> Derived:
        """The value of `node` at `points`, and its derivatives."""
        match node:
            case ex.Ref(name, subscripts):
                value = self._evaluator._value(node, points)
                if (first := self._columns.get(name)) is None:
                    return value, []
                system = self._evaluator.system
                at = points.offsets(subscripts, system.shape(system.family[name].domain)) if subscripts else 0
                return value, [Entries(None, first + at, 1.0)]
            case ex.Product():
                return self._product(node, points)
            case ex.Add(terms):
                parts = [self.of(term, points) for term in terms]
                return functools.reduce(np.add, (p[0] for p in parts)), [e for p in parts for e in p[1]]
            case ex.Negate(operand):
                value, entries = self.of(operand, points)
                return -value, [Entries(rows, columns, -slopes) for rows, columns, slopes in entries]
            case ex.Power():
                return self._power(node, points)
            case ex.Call():
                return self._call(node, points)
            case ex.If(condition, then, otherwise):
                holds = self._inside().at(condition, points) != 0
                (first_value, one), (second_value, other) = self.of(then, points), self.of(otherwise, points)
                entries = _scaled(one, 1.0 * holds) + _scaled(other, 1.0 * ~holds)
                return np.where(holds, first_value, second_value), entries
            case ex.Sum():
                return self._sum(node, points)
        return self._evaluator._value(node, points), []

    def _product(self, node: ex.Product, points: Points) -> Derived:
        factors = [self.of(factor, points) for factor in node.factors]
        values = [value for value, _ in factors]
        above = functools.reduce(np.multiply, values) if values else np.ones(1)
        divisors = [self.of(divisor, points) for divisor in node.divisors]
        if divisors:
            below = functools.reduce(np.multiply, (value for value, _ in divisors))
            # 0/0 is 0, and is taken to stay so.
            values.append(np.where((above == 0) & (below == 0), 0.0, 1 / below))
            above = above * values[-1]
        entries: list[Entries] = []
        for position, (_, own) in enumerate(factors):
            if own:
                others = values[:position] + values[position + 1 :]
                entries += _scaled(own, functools.reduce(np.multiply, others)) if others else own
        for value, own in divisors:
            if own:
                entries += _scaled(own, np.where(above == 0, 0.0, -above / value))
        return above, entries

    def _power(self, node: ex.Power, points: Points) -> Derived:
        (base, of_base), (power, of_power) = self.of(node.base, points), self.of(node.exponent, points)
        value = np.power(base, power)
        entries = _scaled(of_base, np.where(power == 0, 0.0, power * base ** (power - 1))) if of_base else []
        if of_power:
            entries += _scaled(of_power, np.where(value == 0, 0.0, value * np.log(base)))
        return value, entries

    def _call(self, node: ex.Call, points: Points) -> Derived:
        values, entries = zip(*(self.of(argument, points) for argument in node.arguments), strict=True)
        value = UFUNCS[node.function](*values)
        if not any(entries) or node.function in ("floor", "ceil"):
            return value, []
        if node.function in _SLOPES:
            return value, _scaled(entries[0], _SLOPES[node.function](values[0]))
        if node.function == "mod":
            return value, entries[0] + _scaled(entries[1], -np.floor(values[0] / values[1]))
        near = np.array(np.broadcast_arrays(*(self._inside().at(part, points) for part in node.arguments)))
        if node.function == "abs":
            return value, _scaled(entries[0], np.where(near[0] < 0, -1.0, 1.0))
        chosen = near.argmin(axis=0) if node.function == "min" else near.argmax(axis=0)
        return value, [e for k, own in enumerate(entries) for e in _scaled(own, 1.0 * (chosen == k))]

    def _sum(self, node: ex.Sum, points: Points) -> Derived:
        owners, terms = self._evaluator.terms(node, points)
        _, entries = self.of(node.body, terms)
        moved = [Entries(owners if e.rows is None else owners[e.rows], e.columns, e.slopes) for e in entries]
        return self._evaluator._value(node, points), moved


def _scaled(entries: list[Entries], factor: Floats) -> list[Entries]:
    """0 wins over infinity, as in a branch that is not taken."""
    result = []
    for rows, columns, slopes in entries:
        by = factor if rows is None or factor.shape[-1] == 1 else factor[..., rows]
        scaled = by * slopes if isinstance(slopes, float) else np.where((by == 0) | (slopes == 0), 0.0, by * slopes)
        result.append(Entries(rows, columns, scaled))
    return result
