"""The `let`s that formulas read, either listed for a reader or substituted for a program."""

from __future__ import annotations

from collections.abc import Sequence

from compartc._base.limits import EXPANDED_NODES
from compartc._document.blocks import Block, Equation, Math, Paragraph, Table
from compartc._model.expression import Expr, Ref
from compartc._model.notation import text
from compartc._model.system import Family, Formula, System
from compartc._model.walk import inline_formulas, map_children, nodes, nodes_through_formulas, own_subscripts


def general_element(family: Family) -> Ref:
    """Return the family's name subscripted by its own variables, such as `N[a]`."""
    return Ref(family.name, own_subscripts(family.domain))


def used_lets(system: System, formulas: Sequence[Expr]) -> list[Formula]:
    """Return the `let`s and outputs that `formulas` read, directly or through each other."""
    read = {node.name for node in nodes_through_formulas(system, *formulas) if isinstance(node, Ref)}
    return [let for let in (*system.lets, *system.outputs) if let.name in read]


def let_equations(system: System, lets: Sequence[Formula]) -> list[Block]:
    return [Equation([Math(general_element(let), system), Math(let.value, system)], let.description) for let in lets]


def where_blocks(system: System, formulas: Sequence[Expr]) -> list[Block]:
    """Return the word "where" and the definitions that `formulas` need, or nothing if they need none."""
    lets = used_lets(system, formulas)
    return [Paragraph("where"), *let_equations(system, lets)] if lets else []


def substitute_lets(system: System, formulas: Sequence[Expr]) -> tuple[list[Expr], dict[str, str]]:
    """Return the formulas with their `let`s substituted, and an empty mapping.

    If that would make them huge, return them unchanged, with the text of each `let` that they read.
    """
    lets = used_lets(system, formulas)
    sizes: dict[str, int] = {}

    def size(root: Expr) -> int:
        return sum(sizes.get(node.name, 1) if isinstance(node, Ref) else 1 for node in nodes(root))

    def substitute(node: Expr) -> Expr:
        if isinstance(node, Ref) and isinstance(let := system.family[node.name], Formula):
            return substitute(inline_formulas(node, let) if node.subscripts else let.value)
        return map_children(node, substitute)

    for let in lets:
        sizes[let.name] = size(let.value)
    if sum(map(size, formulas)) > EXPANDED_NODES // 4:
        return list(formulas), {text(general_element(let), system): text(let.value, system) for let in lets}
    return [substitute(formula) for formula in formulas] if lets else list(formulas), {}


def let_table(lets: dict[str, str]) -> list[Block]:
    return [Table(["let", "formula"], list(lets.items()))] if lets else []
