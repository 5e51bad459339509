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


class Syntax(NamedTuple):
    """A rule of the grammar with its parts, or a token with its text. A part that was left out is None."""

    kind: str
    parts: tuple[Any, ...]
    text: str
    # None only where nothing was written, as on the empty side of a flow.
    span: Span | None
    depth: int = 0


def span_of(token: Syntax) -> Span:
    """The place of a token, which unlike a rule always has one."""
    assert token.span is not None
    return token.span


class _Builder(Transformer[Any, Syntax]):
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
        return Syntax(str(data), parts, "", span, depth + 1)


@functools.cache
def lark() -> Lark:
    return Lark(
        (shipped("grammar") / "cmp.lark").read_text(encoding="utf-8"),
        start=["statement", "expression"],
        parser="lalr",
        lexer="basic",
        transformer=_Builder(),
        cache=_cache_file() or False,
    )


def _cache_file() -> str | None:
    """Where Lark keeps its tables, as building them would be a third of `check`. It notices a stale file.

    Lark's own choice is the shared temporary folder, where another user could plant a pickle.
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
    """The grammar's terminals but its keywords, which only the parser can tell from names."""
    terminals = [terminal for terminal in lark().terminals if terminal.name not in keywords().values()]
    terminals.sort(key=lambda terminal: (-terminal.priority, -len(terminal.pattern.value)))
    return re.compile("|".join(f"(?P<{terminal.name}>{terminal.pattern.to_regexp()})" for terminal in terminals))


@functools.cache
def keywords() -> dict[str, str]:
    """The terminal for each word that the grammar quotes."""
    return {t.pattern.value: t.name for t in lark().terminals if t.pattern.value.isidentifier()}
