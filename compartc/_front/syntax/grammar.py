"""The Lark parser for grammar/cmp.lark, and the syntax tree that it builds."""

from __future__ import annotations

import functools
import os
import re
import sys
from pathlib import Path
from typing import Any, NamedTuple

from lark import Lark, Transformer

from compartc._base.errors import Span
from compartc._base.files import shipped

# The tokens that begin and end these rules. Lark leaves them out of the tree, but they belong to the span.
_DELIMITERS = {
    "group": ("(", ")"),
    "list": ("[", "]"),
    "brackets": ("[", "]"),
    "range": ("[", "]"),
    "call": ("", ")"),
    "total": ("", ")"),
    "choice": ("if", ""),
    "denial": ("not", ""),
    "move": ("move", ""),
    "per": ("per", ""),
}
_LONGEST_GAP = 20


class Syntax(NamedTuple):
    """A node of the syntax tree: a rule of the grammar with its parts, or a token with its text.

    An optional part that was left out is None. `depth` is the height of the tree below the node. The span of a rule
    that runs over several lines covers only its first line.
    """

    kind: str
    parts: tuple[Any, ...]
    text: str
    # None only where nothing was written, as on the empty side of a flow.
    span: Span | None
    depth: int = 0


def span_of(token: Syntax) -> Span:
    """Return the span of a token, which always has one, although a rule may not."""
    assert token.span is not None
    return token.span


class _Builder(Transformer[Any, Syntax]):
    """Builds a `Syntax` node, with its span and depth, each time that Lark reduces a rule."""

    def __default__(self, data: str, children: list[Any], meta: object) -> Syntax:
        if data.startswith("_"):
            # Lark splices a repetition into its parent, from a tree of its own.
            return super().__default__(data, children, meta)  # type: ignore[no-any-return, no-untyped-call]
        parts = tuple([getattr(child, "value", child) for child in children])
        span, depth = None, 0
        for part in filter(None, parts):
            depth = max(depth, part.depth)
            if span is None:
                span = part.span
            elif part.span and part.span.line == span.line:
                span = Span(span.source, span.line, span.column, part.span.column + part.span.length - span.column)
        if span and data in _DELIMITERS:
            span = _with_delimiters(span, *_DELIMITERS[data])
        node = Syntax(str(data), parts, "", span, depth + 1)
        if data == "range":
            return _with_unit(node._replace(parts=parts[:2]), parts[2]) if parts[2] else node._replace(parts=parts[:2])
        return _with_unit(*parts) if data == "quantity" and parts[0].kind == "list" else node


def _with_unit(node: Syntax, unit: Syntax) -> Syntax:
    """Give the unit that follows a list or a range to each of its items."""
    if node.kind in ("list", "range"):
        return node._replace(parts=tuple(_with_unit(part, unit) for part in node.parts), depth=node.depth + 1)
    return Syntax("quantity", (node, unit), "", node.span, node.depth + 1)


def _with_delimiters(span: Span, opening: str, closing: str) -> Span:
    """Widen a span to the word or bracket before it and the bracket after it, if they are on its line."""
    line = span.source.lines[span.line - 1]
    start, end = span.column - 1, span.column - 1 + span.length
    if opening and (found := line.rfind(opening, max(0, start - _LONGEST_GAP), start)) >= 0:
        start = start if line[found + len(opening) : start].strip(" \t+") else found
    if closing and (found := line.find(closing, end, end + _LONGEST_GAP)) >= 0:
        end = end if line[end:found].strip(" \t,(") else found + 1
    return Span(span.source, span.line, start + 1, end - start)


@functools.cache
def lark() -> Lark:
    """Return the LALR parser for the grammar, which is built once in each process."""
    return Lark(
        (shipped("grammar") / "cmp.lark").read_text(encoding="utf-8"),
        start=["statement", "expression"],
        parser="lalr",
        lexer="basic",
        transformer=_Builder(),
        cache=_cache_file() or False,
    )


def _cache_file() -> str | None:
    """Return the file where Lark caches its parse tables, or None if there is no place for one.

    Building the tables would take a third of the time of `check`, and Lark notices a stale file. Its default is the
    shared temporary folder, where another user could plant a pickle.
    """
    try:
        base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or Path.home() / ".cache"
        folder = Path(base, "compartc")
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return str(folder / f"grammar-{sys.implementation.cache_tag}")


@functools.cache
def token_pattern() -> re.Pattern[str]:
    """Return a pattern for every terminal except the keywords, which only the parser can tell from names."""
    terminals = [terminal for terminal in lark().terminals if terminal.name not in keywords().values()]
    terminals.sort(key=lambda terminal: (-terminal.priority, -len(terminal.pattern.value)))
    return re.compile("|".join(f"(?P<{terminal.name}>{terminal.pattern.to_regexp()})" for terminal in terminals))


@functools.cache
def keywords() -> dict[str, str]:
    """Map each keyword of the grammar to the name of its terminal."""
    return {t.pattern.value: t.name for t in lark().terminals if t.pattern.value.isidentifier()}
