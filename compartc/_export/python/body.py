"""Builds the body of a generated function, which reads the values that its formulas need and then computes them."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Sequence

from compartc._base.errors import printable
from compartc._export.python.formulas import Identifiers, NumPyPrinter
from compartc._model import expression as ex
from compartc._model.expression import Binding, Domain, Expr
from compartc._model.system import Assignment, Move, System
from compartc._model.walk import nodes_through_formulas

_WIDTH = 100


def comment(words: str) -> str:
    """Return `words` as a comment for the end of a line, or nothing if there are none."""
    return f"  # {printable(words)}" if words else ""


def bracketed(opening: str, items: Iterable[str], closing: str) -> list[str]:
    """Return lines that list `items` between `opening` and `closing`, on one line if they fit."""
    items = list(items)
    if len(line := f"{opening}{', '.join(items)}{closing}") <= _WIDTH:
        return [line]
    lines = [""]
    for item in items:
        if lines[-1] and len(lines[-1]) + len(item) > _WIDTH - 10:
            lines.append("")
        lines[-1] += f" {item},"
    return [opening, *(f"   {line}" for line in lines), closing]


class FunctionBody:
    """The lines of one generated function.

    `data` is as in `NumPyPrinter`. `given` lists the index variables of an event, whose function is called for one
    member at a time.
    """

    def __init__(
        self, system: System, names: Identifiers, data: dict[Expr, str], given: Sequence[Binding] = ()
    ) -> None:
        self.system, self.names = system, names
        self._data, self._given = data, given
        self._grid: list[Binding] = []
        self.lines: list[str] = []

    def function(self, signature: str, docstring: str) -> str:
        """Return the source of the finished function."""
        body = textwrap.indent("\n".join([f'"""{docstring}"""', *self.lines]), "    ")
        # NumPy's warnings would be about branches that are not taken; callers check what comes out.
        decorator = '@np.errstate(all="ignore")\n' * (len(self.lines) > 1 or "(" in self.lines[0])
        return f"{decorator}def {signature}:\n{body}"

    def read(self, formulas: Iterable[Expr]) -> None:
        """Give a local name to each compartment, parameter and `let` that `formulas` read."""
        system, local = self.system, self.names.of
        needed = {node.name for node in nodes_through_formulas(system, *formulas) if isinstance(node, ex.Ref)}
        if needed & system.slots.keys():
            self.lines += bracketed("[", map(local, system.slots), "] = unpack(y)")
        self.lines += [f"{local(p.name)} = p[{p.name!r}]" for p in system.parameters if p.name in needed]
        for let in (*system.lets, *system.outputs):
            if let.name in needed:
                self.define(let.name, let.value, let.domain, let.description)

    def unpack_member(self) -> None:
        """Assign the event's variables from `member`. Call it after `read`, which may use their names for grids."""
        if self._given:
            self.lines.append(f"[{', '.join(map(self.names.variable, self._given))}] = member")
            self._grid = []

    def define(self, name: str, value: Expr, domain: Domain, description: str) -> None:
        """Add a line that computes the family `name`."""
        code = self.array(value, domain)
        self.lines.append(f"{self.names.of(name)} = {code}{comment(description)}")

    def array(self, node: Expr, domain: Domain, truth: bool = False) -> str:
        """Return code for `node` in the shape of `domain`, as True or False if `truth` is set.

        This may add a line that declares index variables, so the code must go on the next line.
        """
        formulas = self.formulas()
        variables = formulas.enter(domain)
        code = formulas.condition(node) if truth else formulas.value(node)
        self._declare_grid(formulas)
        return f"over({', '.join([code, *variables])})" if formulas.bindings else code

    def action(self, action: Assignment | Move, group: Sequence[str] = ()) -> str:
        """Return code that lists the members of an action. As with `array`, it must go on the next line.

        `group` is the code of the key under which a stochastic run rounds amounts together.
        """
        formulas = self.formulas()
        variables = formulas.enter(action.domain)

        def place(ref: ex.Ref) -> str:
            return (
                f"({', '.join([repr(ref.name), *formulas.positions(ref.subscripts)])})"
                if ref.subscripts
                else repr(ref.name)
            )

        if isinstance(action, Move):
            call, arguments = (
                "move",
                [formulas.value(action.amount), place(action.source), place(action.target)],
            )
        else:
            call, arguments = "assign", [place(action.target), formulas.value(action.value)]
        arguments += [f"each=[{', '.join(variables)}]"] if variables else []
        arguments += [f"where={formulas.condition(action.domain.condition)}"] if action.domain.condition else []
        arguments += [f"group=[{', '.join(group)}]"] if group else []
        self._declare_grid(formulas)
        return f"{call}({', '.join(arguments)})"

    def collect(
        self,
        name: str,
        codes: Iterable[str],
        comments: Sequence[str] = (),
        keys: Sequence[str] | None = None,
        result: str = "{}",
    ) -> None:
        """Add a return statement for a list of `codes`, or a dict with `keys`, placed in the template `result`.

        `codes` is lazy, because producing one may add a line that declares its variables. In that case the items
        are added one at a time to a local variable called `name`.
        """
        entries = [(len(self.lines), code) for code in codes]
        opening, closing = "[]" if keys is None else "{}"
        notes = [comment(words) for words in comments] or [""] * len(entries)
        if not entries:
            self.lines.append(f"return {result.format(opening + closing)}")
        elif entries[0][0] == entries[-1][0]:
            before, after = result.split("{}")
            heads = [f"{key!r}: " for key in keys] if keys else [""] * len(entries)
            items = zip(heads, entries, notes, strict=True)
            rows = (textwrap.indent(f"{head}{code},{note}", "    ") for head, (_, code), note in items)
            self.lines += [f"return {before}{opening}", *rows, f"{closing}{after}"]
        else:
            for i, (line, code) in reversed(list(enumerate(entries))):
                statement = f"{name}[{keys[i]!r}] = {code}" if keys else f"{name}.append({code})"
                self.lines.insert(line, statement + notes[i])
            self.lines.insert(entries[0][0], f"{name} = {opening}{closing}")
            self.lines.append(f"return {result.format(name)}")

    def formulas(self) -> NumPyPrinter:
        return NumPyPrinter(self.system, self.names, self._data, self._given)

    def _declare_grid(self, formulas: NumPyPrinter) -> None:
        """Declare the index variables that `formulas` used, unless the last declaration covers them.

        A domain's own variables come first and in its order, which is the order of its axes.
        """
        needed = list(formulas.bindings)
        if needed and self._grid[: len(needed)] != needed:
            self._grid = needed
            variables, indices = map(self.names.variable, needed), (repr(index) for _, index in needed)
            self.lines.append(f"[{', '.join(variables)}] = grid({', '.join(indices)})")
