"""The formatter, which makes spacing and signs regular and keeps comments, order and line breaks."""

from __future__ import annotations

import re
from collections.abc import Iterator

from compartc._base.errors import Source, SpecError, issue_warning
from compartc._front.syntax import tokens
from compartc._front.syntax.grammar import Syntax, span_of
from compartc._front.syntax.parser import parse
from compartc._front.syntax.tokens import CLOSING, OPENING, statements
from compartc._model.elements import quoted

_INDENT = "    "


def formatted(source: Source) -> str:
    """Return the text of a spec in the standard layout. Only its syntax has to be right."""
    parsed = parse(source)
    if any(found.severity == "error" for found in parsed.diagnostics):
        raise SpecError(*parsed.diagnostics)
    # The new spacing will hide what these warn of.
    for found in parsed.diagnostics:
        issue_warning(found)
    # Whether a word is a keyword depends on its place, and the syntax tree keeps only the names.
    names = {span_of(name)[1:3] for tree in parsed.written for name in _name_tokens(tree)}
    lines = [""] * len(source.lines)
    for statement in statements(source):
        _lay_out(statement, names, lines)
    for token in (line[-1] for line in tokens.lines(source) if line):
        if token.kind == "COMMENT":
            row = span_of(token).line - 1
            code = lines[row]
            lines[row] = (f"{code}  " if code.strip() else code) + token.text.rstrip()
    return re.sub(r"\n{3,}", "\n\n", "\n".join(line.rstrip() for line in lines)).strip("\n") + "\n"


def _name_tokens(tree: Syntax) -> Iterator[Syntax]:
    stack = [tree]
    while stack:
        node = stack.pop()
        stack += filter(None, node.parts)
        if node.kind in ("NAME", "UNIT"):
            yield node


def _lay_out(statement: list[Syntax], names: set[tuple[int, int]], lines: list[str]) -> None:
    """Write a statement into its rows of `lines`. `names` holds the line and column of each word that is a name."""
    first, last = span_of(statement[0]).line, span_of(statement[-1]).line
    lines[first:last] = [_INDENT] * (last - first)
    ends_value = [
        token.kind in ("NUMBER", "STRING", "DATE", *CLOSING) or span_of(token)[1:3] in names for token in statement
    ]
    for position, token in enumerate(statement):
        row = span_of(token).line - 1
        if not lines[row].strip():
            lines[row] = "" if token.kind in CLOSING else lines[row]
        elif not _touches_previous(statement, ends_value, position):
            lines[row] += " "
        lines[row] += _spelling(token, is_name=token.kind == "NAME" and ends_value[position])


def _touches_previous(statement: list[Syntax], ends_value: list[bool], position: int) -> bool:
    """Tell whether the token at `position` is written with no space before it.

    `ends_value` says of each token whether an operand ends there, which tells a binary minus from a unary one.
    """
    left, right = statement[position - 1], statement[position]
    if left.kind in OPENING or right.kind in (*CLOSING, "COMMA", "COLON") or "CIRCUMFLEX" in (left.kind, right.kind):
        return True
    if right.kind in OPENING:
        return left.kind == "NAME" and (ends_value[position - 1] or left.text == "labels")
    if left.kind in ("MINUS", "_PLUS"):
        return not ends_value[position - 2]
    if left.kind != "STRING" and right.kind != "STRING" and ".." in (left.text, right.text):
        return not left.text.endswith(".") or left.text == ".."
    # A plain fraction, such as 1/7, reads as one number.
    slash = position - (left.kind == "SLASH")
    kinds = [token.kind for token in statement[slash - 1 : slash + 2]]
    near_power = any(token.kind == "CIRCUMFLEX" for token in statement[max(slash - 2, 0) : slash + 3])
    return kinds == ["NUMBER", "SLASH", "NUMBER"] and not near_power


def _spelling(token: Syntax, *, is_name: bool) -> str:
    """Return the text to write for a token. Names and plainly quoted strings keep the spelling that they had."""
    source, line, column, length = span_of(token)
    written = source.lines[line - 1][column - 1 : column - 1 + length]
    if token.kind == "STRING":
        return written if written.startswith('"') else quoted(token.text)
    return written if is_name and written != "∞" else token.text
