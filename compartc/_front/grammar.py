"""The Lark parser for grammar/cmp.lark, and the syntax tree that it builds."""

from __future__ import annotations

import functools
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


class _Builder(Transformer[Any, Syntax]):
    def __default__(self, data: str, children: list[Any], meta: object) -> Syntax:
        if data.startswith("_"):
            # Lark splices a repetition into its parent, from a tree of its own.
            return super().__default__(data, children, meta)  # type: ignore[no-any-return, no-untyped-call]
        parts = tuple([getattr(child, "value", child) for child in children])
        spans = [part.span for part in parts if part and part.span]
        span = spans[0] if spans else None
        if span and spans[-1].line == span.line:
            span = span._replace(length=spans[-1].column + spans[-1].length - span.column)
        depth = max([part.depth for part in parts if part], default=0)
        return Syntax(str(data), parts, "", span, depth + 1)


@functools.cache
def lark() -> Lark:
    return Lark(
        (shipped("grammar") / "cmp.lark").read_text(encoding="utf-8"),
        start=["statement", "expression"],
        parser="lalr",
        lexer="basic",
        transformer=_Builder(),
    )


@functools.cache
def keywords() -> dict[str, str]:
    """The terminal for each word that the grammar quotes."""
    return {t.pattern.value: t.name for t in lark().terminals if t.pattern.value.isidentifier()}
