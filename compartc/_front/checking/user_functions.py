"""Functions that a spec defines. Each call is replaced by the function's body, so no back end sees one."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from compartc._base.errors import SpecError
from compartc._base.limits import EXPANDED_NODES, NESTING
from compartc._front.checking.subscripts import Scope
from compartc._front.checking.symbol_table import CascadingError, SymbolTable, description, error_at
from compartc._front.syntax.grammar import Syntax
from compartc._front.syntax.parser import too_deep
from compartc._model import expression as ex
from compartc._model.expression import Expr, Ref
from compartc._model.functions import is_draw
from compartc._model.system import UserFunction
from compartc._model.walk import children, nodes, substitute_children, substitute_variables

_LONGEST_CHAIN = 50


def declare_functions(names: SymbolTable, statements: Sequence[Syntax]) -> None:
    """Record the `function` statements. A body is checked when the function is first needed."""
    for statement in statements:
        with names.declaring("function", [statement.parts[0].text]):
            names.functions[names.declare(statement.parts[0], "function")] = statement


def checked_function(names: SymbolTable, name: Syntax, resolve: Callable[[Syntax], Expr]) -> UserFunction:
    """Return the function called `name`, after checking its body with `resolve` if that has not been done."""
    found = names.functions[name.text]
    if found is None:
        raise CascadingError
    if isinstance(found, UserFunction):
        return found
    if name.text in names.open_functions:
        chain = list(names.open_functions)
        cycle = " -> ".join([*chain[chain.index(name.text) :], name.text])
        hint = "a function cannot be recursive, and it hides a built-in function of the same name, so rename it"
        raise error_at("E203", f"`{name.text}` calls itself: {cycle}", name, hint)
    if len(names.open_functions) == _LONGEST_CHAIN:
        raise error_at("E231", f"functions call each other more than {_LONGEST_CHAIN} levels deep", name)
    declared, listed, body, text = found.parts
    names.open_functions[name.text] = arguments = tuple(token.text for token in listed.parts) if listed else ()
    try:
        _check_arguments(listed.parts if listed else ())
        function = UserFunction(name.text, arguments, resolve(body), description=description(text), span=declared.span)
    except (SpecError, CascadingError):
        names.functions[name.text] = None
        raise
    finally:
        del names.open_functions[name.text]
    read = {node.name for node in nodes(function.body) if isinstance(node, Ref)}
    for token in listed.parts if listed else ():
        if argument_name(token.text) not in read:
            names.report("W101", f"the argument `{token.text}` is never used", token, "use it, or remove it")
    names.functions[name.text] = function
    return function


def argument_name(argument: str) -> str:
    """Return the name under which a body reads an argument. No declared name can hold a space."""
    return f"argument {argument}"


def _check_arguments(tokens: Sequence[Syntax]) -> None:
    for position, token in enumerate(tokens):
        if token.text == "t":
            raise error_at(
                "E108", "`t` is the time, so it cannot be an argument", token, "a function can read `t` itself"
            )
        if token.text in (earlier.text for earlier in tokens[:position]):
            raise error_at("E202", f"the argument `{token.text}` is listed twice", token, "rename one of them")


def inline_call(names: SymbolTable, function: UserFunction, call: Syntax, values: Sequence[Expr], scope: Scope) -> Expr:
    """Return the body of `function` with `values` for its arguments, to stand among the variables of `scope`."""
    if len(values) != len(function.arguments):
        wanted = f"{len(function.arguments)} argument{'s' * (len(function.arguments) != 1)}"
        hint = f"write `{function.name}({', '.join(function.arguments)})`"
        raise error_at("E204", f"`{function.name}` takes {wanted}, not {len(values)}", call, hint)
    given = dict(zip(map(argument_name, function.arguments), values, strict=True))
    reads = [node.name for node in nodes(function.body) if isinstance(node, Ref)]
    if any(reads.count(name) > 1 and any(map(is_draw, nodes(value))) for name, value in given.items()):
        message = f"`{function.name}` reads its argument more than once, and each reading would be another draw"
        raise error_at("E209", message, call, "move the individuals to a compartment of their own first")
    extents = {name: _extent(value, {}) for name, value in given.items()}
    size, depth = _extent(function.body, extents)
    if depth > NESTING:
        raise SpecError(too_deep(call.span))
    count_generated(names, size, call)
    # A sum in the body must not bind a variable that an argument reads or binds.
    sums = (node for node in nodes(*values) if isinstance(node, ex.Sum))
    taken = {binding.variable for binding in (*scope.values(), *(b for total in sums for b in total.domain.bindings))}

    def substitute(node: Expr) -> Expr:
        return given.get(node.name, node) if isinstance(node, Ref) else substitute_children(node, substitute)

    return substitute(substitute_variables(function.body, {}, taken | names.kinds.keys()))


def count_generated(names: SymbolTable, size: int, place: Syntax) -> None:
    """Raise if the formulas that the checker writes out have grown too large, as nested calls soon do."""
    if (total := names.generated_nodes + size) > EXPANDED_NODES // 4:
        message = f"written out, this takes the spec's formulas past the limit of {EXPANDED_NODES // 4:,} terms"
        raise error_at("E232", message, place, "give a repeated part a name with `let`, or use fewer groups")
    names.generated_nodes = total


def _extent(node: Expr, arguments: dict[str, tuple[int, int]]) -> tuple[int, int]:
    """Return the number of nodes in a formula and its depth, given those of the arguments that it reads."""
    if isinstance(node, Ref):
        return arguments.get(node.name, (1, 1))
    parts = [_extent(child, arguments) for child in children(node)]
    return 1 + sum(size for size, _ in parts), 1 + max((depth for _, depth in parts), default=0)
