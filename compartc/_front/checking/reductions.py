"""`min`, `max` and `product` over an index, which are written out with one operand for each member."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

from compartc._front.checking.symbol_table import SymbolTable, error_at
from compartc._front.checking.user_functions import count_generated
from compartc._front.syntax.grammar import Syntax
from compartc._model import expression as ex
from compartc._model.evaluate import Evaluator
from compartc._model.expression import Domain, Expr, Ref, Subscript
from compartc._model.system import System
from compartc._model.walk import (
    conjunction,
    conjuncts,
    free_variables,
    is_static,
    nodes,
    substitute_children,
    substitute_variables,
)

_INFINITY = ex.Product((ex.ONE,), (ex.ZERO,))
# The value of a member that a condition leaves out. The language has no literal for infinity.
NEUTRAL: dict[str, Expr] = {"min": _INFINITY, "max": ex.Negate(_INFINITY), "product": ex.ONE}


def reduce_over(names: SymbolTable, function: Syntax, domain: Domain, term: Expr) -> Expr:
    """Apply `function` to `term` at each member of `domain`, whose condition may also read values."""
    count_generated(names, names.size(domain, function) * sum(1 for _ in nodes(term)), function)
    evaluator = Evaluator(System("", (), (), indices=tuple(names.indices.values())), {})

    def decide(condition: Expr | None) -> Expr | None:
        """Return the part of a condition that is still open: None if it holds, and `ZERO` if it fails."""
        open_parts = []
        for part in conjuncts(condition):
            if not is_static(part) or free_variables(part):
                open_parts.append(part)
            elif not evaluator.number(part):
                return ex.ZERO
        return conjunction(open_parts)

    def prune(node: Expr) -> Expr:
        """Drop the branches that this member does not take, and check the subscripts in the rest."""
        if isinstance(node, ex.If) and (rest := decide(node.condition)) in (None, ex.ZERO):
            return prune(node.then if rest is None else node.otherwise)
        if isinstance(node, Ref | ex.FlowCount):
            for name, at in [ex.FlowRef(node.name, node.subscripts)] if isinstance(node, Ref) else node.flows:
                indices = [index for _, index in names.domain_of(name, node).bindings]
                _check_positions(names, name, at, indices, function, node)
        if isinstance(node, ex.Series):
            _check_positions(names, node.origin.path, node.subscripts, node.indices, function, node)
        return substitute_children(node, prune)

    operands = []
    for positions in itertools.product(*(range(len(names.indices[index].labels)) for _, index in domain.bindings)):
        fixed = {b.variable: Subscript(None, at) for b, at in zip(domain.bindings, positions, strict=True)}
        if (condition := decide(domain.condition and substitute_variables(domain.condition, fixed))) != ex.ZERO:
            operand = prune(substitute_variables(term, fixed))
            operands.append(operand if condition is None else ex.If(condition, operand, NEUTRAL[function.text]))
    if function.text == "product":
        return ex.Product(tuple(operands)) if operands[1:] else next(iter(operands), ex.ONE)
    if not operands:
        raise error_at("E213", f"the condition leaves `{function.text}` no member", function, "check the condition")
    return ex.Call(function.text, tuple(operands)) if operands[1:] else operands[0]


def _check_positions(
    names: SymbolTable, name: str, at: Sequence[Subscript], indices: Sequence[str], function: Syntax, node: Expr
) -> None:
    """Raise if a subscript of `name`, such as `p + 1`, has left its index at this member."""
    for (variable, offset), index in zip(at, indices, strict=False):
        if variable is None and not 0 <= offset < len(names.indices[index].labels):
            hint = f"leave that member out, as in `{function.text}(x[p + 1] for p in {index} if p != LAST)`"
            place = function._replace(span=node.span or function.span)
            raise error_at("E217", f"a subscript of `{name}` is outside `{index}` for some member", place, hint)
