"""The `let`s behind formulas: listed for a reader, or substituted for a program."""

from __future__ import annotations

from collections.abc import Sequence

from compartc._base.limits import EXPANDED_NODES
from compartc._document.blocks import Block, Equation, Math, Paragraph, Table
from compartc._model.expression import Expr, Ref
from compartc._model.notation import text
from compartc._model.system import Family, Formula, System
from compartc._model.walk import inlined, nodes, nodes_through_formulas, own_subscripts, rebuilt


def member(family: Family) -> Ref:
    """`N[a]`: the name with its own variables."""
    return Ref(family.name, own_subscripts(family.domain))


def used_lets(system: System, formulas: Sequence[Expr]) -> list[Formula]:
    read = {node.name for node in nodes_through_formulas(system, *formulas) if isinstance(node, Ref)}
    return [let for let in (*system.lets, *system.outputs) if let.name in read]


def let_equations(system: System, lets: Sequence[Formula]) -> list[Block]:
    return [Equation([Math(member(let), system), Math(let.value, system)], let.description) for let in lets]


def where_blocks(system: System, formulas: Sequence[Expr]) -> list[Block]:
    lets = used_lets(system, formulas)
    return [Paragraph("where"), *let_equations(system, lets)] if lets else []


def substituted(system: System, formulas: Sequence[Expr]) -> tuple[list[Expr], dict[str, str]]:
    """The formulas without `let`s; or, if that would make them huge, as they are and with the `let`s."""
    lets = used_lets(system, formulas)
    sizes: dict[str, int] = {}

    def size(root: Expr) -> int:
        return sum(sizes.get(node.name, 1) if isinstance(node, Ref) else 1 for node in nodes(root))

    def written_out(node: Expr) -> Expr:
        if isinstance(node, Ref) and isinstance(let := system.family[node.name], Formula):
            return written_out(inlined(node, let) if node.subscripts else let.value)
        return rebuilt(node, written_out)

    for let in lets:
        sizes[let.name] = size(let.value)
    if sum(map(size, formulas)) > EXPANDED_NODES // 4:
        return list(formulas), {text(member(let), system): text(let.value, system) for let in lets}
    return [written_out(formula) for formula in formulas] if lets else list(formulas), {}


def let_table(lets: dict[str, str]) -> list[Block]:
    return [Table(["let", "formula"], list(lets.items()))] if lets else []
