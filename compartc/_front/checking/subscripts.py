"""Resolution of index variables, labels and the brackets that hold them."""

from __future__ import annotations

from collections.abc import Mapping

from compartc._base.errors import suggestion
from compartc._front.checking.literals import whole_number
from compartc._front.checking.symbol_table import CascadingError, SymbolTable, error_at
from compartc._front.syntax.grammar import Syntax
from compartc._model.expression import Binding, Domain, Subscript, canonical
from compartc._model.system import Index
from compartc._model.walk import unused_name

# The index variables that a formula may read, by the names that the spec gives them.
Scope = Mapping[str, Binding]


def bare_name(node: Syntax) -> Syntax | None:
    """Return the name token if `node` is a name without brackets, and otherwise None."""
    name: Syntax | None = node.parts[0] if node.kind == "reference" and node.parts[1] is None else None
    return name


def entries(brackets: Syntax | None) -> tuple[Syntax, ...]:
    """Return the comma-separated items in optional brackets."""
    return brackets.parts[0].parts if brackets else ()


def fresh_variable(names: SymbolTable, wanted: str, index: Index, scope: Scope) -> Binding:
    """Return a binding for a new variable, renamed if a declared name or a variable in `scope` has its name."""
    taken = {binding.variable for binding in scope.values()}
    return Binding(unused_name(wanted, lambda name: name in taken or name in names.kinds), index.name)


def bind(names: SymbolTable, entry: Syntax, scope: dict[str, Binding]) -> Binding:
    """Add to `scope` the variable of `a in age`. The short form `age` binds a variable with the name of the index."""
    if entry.kind != "binding":
        if not (name := bare_name(entry)):
            raise error_at("E205", "an index is expected here", entry, "write `[age]` or `[a in age]`")
        binding = fresh_variable(names, name.text, names.index(name), scope)
        scope[binding.variable] = binding
        return binding
    variable, index = entry.parts[0], names.index(entry.parts[1])
    if variable.text == "t" or variable.text in scope or variable.text in index.labels:
        what = "the time" if variable.text == "t" else "a variable" if variable.text in scope else "a label"
        raise error_at("E202", f"`{variable.text}` is already {what} here", variable, "choose another variable")
    scope[variable.text] = fresh_variable(names, variable.text, index, scope)
    return scope[variable.text]


def bind_all(names: SymbolTable, brackets: Syntax | None, scope: dict[str, Binding]) -> tuple[Binding, ...]:
    """Bind every entry of `brackets` in `scope`, and check the size of the domain that they span."""
    bindings = tuple(bind(names, entry, scope) for entry in entries(brackets))
    if brackets:
        names.size(Domain(bindings), brackets)
    return bindings


def check_subscript_count(name: Syntax, written: int, indices: tuple[str, ...]) -> None:
    """Raise unless the number of subscripts `written` equals the number of the name's indices."""
    if written == len(indices):
        return
    if not indices:
        raise error_at("E205", f"`{name.text}` has no index, so it takes no subscript", name, "remove the brackets")
    form = f"`{name.text}[{', '.join(indices)}]`"
    problem = "is missing a subscript" if written < len(indices) else "has too many subscripts"
    hint = f"give a label or a variable for each index, or write `sum({name.text})` for the total"
    raise error_at("E205", f"`{name.text}` {problem}: it is declared as {form}", name, hint)


def subscript(names: SymbolTable, entry: Syntax, index: Index, scope: Scope) -> Subscript:
    """Resolve a subscript over `index`: a label, or a variable plus or minus an optional whole number."""
    if found := position(entry, index, scope):
        return found
    name = bare_name(entry.parts[0] if entry.kind == "addition" else entry)
    if name and name.text in scope:
        if (other := scope[name.text].index) != index.name:
            message = f"`{name.text}` runs over `{other}`, but this subscript is over `{index.name}`"
            raise error_at("E206", message, name, "check the order of the subscripts")
    elif (label := _label(entry)) is not None:
        if label in names.unparsed:
            raise CascadingError
        hint = suggestion(label, index.labels) if len(index.labels) < 1_000 else None
        if name and label in names.indices:
            hint = f"`{label}` is an index: bind a variable, as in `flow name[a in {label}]: ...`, and write `[a]` here"
        elif name and not (hint or "").startswith("did you"):
            hint = f"to make it a variable, write `{label} in {index.name}` in the declaration's brackets or in a sum"
        raise error_at("E201", f"`{label}` is neither a label of `{index.name}` nor a variable here", entry, hint)
    raise error_at("E205", "a subscript is a label, a variable, or a variable plus or minus a whole number", entry)


def position(node: Syntax, index: Index, scope: Scope) -> Subscript | None:
    """Return `node` as a position along `index`, or None if it is not one."""
    name = bare_name(node)
    if name and name.text in scope and scope[name.text].index == index.name:
        return Subscript(scope[name.text].variable)
    if node.kind == "addition" and len(node.parts) == 2 + (subtracts := node.parts[1].kind == "MINUS"):
        base, step = position(node.parts[0], index, scope), whole_number(node.parts[-1])
        if base and base.variable and step is not None and abs(step) <= len(index.labels):
            return Subscript(base.variable, base.offset + (-step if subtracts else step))
    label = _label(node)
    return None if label is None or (at := index.positions.get(canonical(label))) is None else Subscript(None, at)


def _label(node: Syntax) -> str | None:
    """Return the text of `node` if it has the form of a label."""
    if (whole := whole_number(node)) is not None:
        return str(whole)
    token = bare_name(node) or node
    return token.text if token.kind in ("NAME", "STRING", "NUMBER") else None
