"""Writes out `for X in S, E, I`, so that the checker sees one flow or one action for each name listed."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from compartc._base.errors import SpecError
from compartc._front.syntax.grammar import Syntax


def expand_repeats(statement: Syntax) -> list[Syntax]:
    """Return the statements that `statement` stands for, none of which has a `for X in`.

    Each copy has the span of its name in the list, so that an error shows which copy it is in.
    """
    if statement.kind == "event":
        head, trigger, actions, text = statement.parts
        return [statement._replace(parts=(head, trigger, actions._replace(parts=tuple(_actions(actions))), text))]
    if statement.kind != "flow":
        return [statement]
    *parts, repeat, text = statement.parts
    flow = statement._replace(parts=(*parts, text))
    if repeat is None:
        return [flow]
    variable, *listed = repeat.parts
    return [_renamed(copy, name) for copy, name in zip(_copies(flow, variable, listed), listed, strict=True)]


def _renamed(flow: Syntax, member: Syntax) -> Syntax:
    """Name the copy of a flow for `member`, as in `ageing.S`."""
    head, *rest = flow.parts
    if head is None or head.kind != "reference":
        return flow
    name, brackets = head.parts
    name = name._replace(text=f"{name.text}.{member.text}", span=member.span)
    return flow._replace(parts=(head._replace(parts=(name, brackets)), *rest))


def _actions(actions: Syntax) -> Iterator[Syntax]:
    """Yield an event's actions. The parser gives the later names of a `for X in` list as entries of their own."""
    groups: list[list[Syntax]] = []
    for entry in actions.parts:
        if entry.kind != "NAME":
            groups.append([entry])
        elif groups and groups[-1][0].kind == "repeated_action":
            groups[-1].append(entry)
        else:
            hint = f"write `{entry.text} = VALUE`, or `move AMOUNT from {entry.text} to OTHER`"
            raise SpecError._of("E101", f"`{entry.text}` alone is not an action", entry.span, hint)
    for first, *others in groups:
        if first.kind == "repeated_action":
            action, variable, name = first.parts
            yield from _copies(action, variable, [name, *others])
        else:
            yield first


def _copies(template: Syntax, variable: Syntax, listed: Sequence[Syntax]) -> Iterator[Syntax]:
    seen = set()
    for name in listed:
        if name.text in seen or name.text == variable.text:
            problem = "is listed twice" if name.text in seen else "is both the variable and a name in its list"
            raise SpecError._of("E202", f"`{name.text}` {problem}", name.span, "write `for X in S, E, I, R`")
        seen.add(name.text)
        if (copy := _substitute(template, variable.text, name)) is template:
            message = f"this is repeated for each `{variable.text}`, but does not use it"
            raise SpecError._of("E207", message, variable.span, f"write `{variable.text}` in place of a compartment")
        yield copy._replace(span=name.span)


def _substitute(node: Syntax, variable: str, name: Syntax) -> Syntax:
    """Replace the references to `variable`, also in a flow's name such as `death.X`. Without any, return `node`."""
    parts = [part and _substitute(part, variable, name) for part in node.parts]
    if node.kind == "reference" and variable in (pieces := parts[0].text.split(".")):
        parts[0] = name._replace(text=".".join(name.text if piece == variable else piece for piece in pieces))
    return (
        node
        if all(new is old for new, old in zip(parts, node.parts, strict=True))
        else node._replace(parts=tuple(parts))
    )
