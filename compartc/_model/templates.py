"""Formulas that the compiler itself holds as text, such as the derivative of a built-in function.

A template is written in Python's syntax, because the parser of specs belongs to a later layer. Its
arguments are `x` and `y`, and `pi` and `nan` are constants. Lines before the last one name intermediate values.
"""

from __future__ import annotations

import ast
import functools
import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import Literal, NamedTuple, TypeVar

from compartc._model import expression as ex
from compartc._model.expression import Expr
from compartc._model.walk import map_children

T = TypeVar("T")

ARGUMENTS = ("x", "y")
# The language has no literal for "not a number".
UNDEFINED = ex.Call("sqrt", (ex.Negate(ex.ONE),))
_RELATIONS: dict[type, Literal["<", "<=", "=="]] = {ast.Lt: "<", ast.LtE: "<=", ast.Eq: "=="}


class Template(NamedTuple):
    """A formula of `ARGUMENTS`. Each of `steps` names a value that later steps and `result` may read."""

    steps: tuple[tuple[str, Expr], ...]
    result: Expr

    def evaluate(self, arguments: Sequence[T], value_of: Callable[[Expr, Mapping[str, T]], T]) -> T:
        """Compute the result, where `value_of(formula, names)` computes one formula from the names so far."""
        return self._result(dict(zip(ARGUMENTS, arguments, strict=False)), value_of)

    def _result(self, names: dict[str, T], value_of: Callable[[Expr, Mapping[str, T]], T]) -> T:
        for name, formula in self.steps:
            names[name] = value_of(formula, names)
        return value_of(self.result, names)

    def apply(self, arguments: Sequence[Expr]) -> Expr:
        """Return the template as one formula of `arguments`."""
        return self.evaluate(arguments, _substitute)

    def apply_named(self, arguments: Mapping[str, Expr]) -> Expr:
        """Do as `apply` does, for a template whose arguments have other names than `x` and `y`."""
        return self._result(dict(arguments), _substitute)


@functools.cache
def template(text: str) -> Template:
    *assignments, last = ast.parse(textwrap.dedent(text)).body
    steps = []
    for statement in assignments:
        assert isinstance(statement, ast.Assign) and isinstance(statement.targets[0], ast.Name)
        steps.append((statement.targets[0].id, _translate(statement.value)))
    assert isinstance(last, ast.Expr)
    return Template(tuple(steps), _translate(last.value))


def _substitute(node: Expr, names: Mapping[str, Expr]) -> Expr:
    return names[node.name] if isinstance(node, ex.Ref) else map_children(node, lambda child: _substitute(child, names))


def _translate(node: ast.expr) -> Expr:
    match node:
        case ast.Constant(int() | float() as value):
            return ex.number(value)
        case ast.Name(name):
            return ex.Pi() if name == "pi" else UNDEFINED if name == "nan" else ex.Ref(name)
        case ast.UnaryOp(ast.USub(), operand):
            return ex.Negate(_translate(operand))
        case ast.BinOp(left, ast.Add() | ast.Sub() as operator, right):
            term = _translate(right)
            return ex.Add((_translate(left), term if isinstance(operator, ast.Add) else ex.Negate(term)))
        case ast.BinOp(left, ast.Mult(), right):
            return ex.Product((_translate(left), _translate(right)))
        case ast.BinOp(left, ast.Div(), right):
            return ex.Product((_translate(left),), (_translate(right),))
        case ast.BinOp(left, ast.Pow(), right):
            return ex.Power(_translate(left), _translate(right))
        case ast.Call(ast.Name(name), arguments):
            return ex.Call(name, tuple(map(_translate, arguments)))
        case ast.IfExp(condition, then, otherwise):
            return ex.If(_translate(condition), _translate(then), _translate(otherwise))
        case ast.Compare(left, [relation], [right]):
            return ex.Compare(_RELATIONS[type(relation)], _translate(left), _translate(right))
    raise ValueError(f"a template cannot hold `{ast.unparse(node)}`")
