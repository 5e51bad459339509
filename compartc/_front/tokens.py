"""A spec's text as tokens, grouped into statements."""

from __future__ import annotations

from collections.abc import Iterator

from compartc._base.errors import Source, Span
from compartc._front.grammar import Syntax, keywords, lark
from compartc._model.elements import unescaped
from compartc._model.expression import canonical
from compartc._model.notation import RESERVED

STATEMENTS = (
    *("model", "time", "index", "compartments", "infected", "param", "let", "flow", "init", "output"),
    *("event", "scenario", "disease_free", "reproduction"),
)
OPENING, CLOSING = {"LPAR", "LSQB"}, {"RPAR", "RSQB"}

_SIGNS = {"ARROW": "->", "MINUS": "-", "TIMES": "*", "SLASH": "/", "STARS": "^"}
_RELATIONS = {"≤": "<=", "⩽": "<=", "≥": ">=", "⩾": ">=", "≠": "!="}
_CONTINUING = {
    "->",
    "+",
    "-",
    "*",
    "/",
    "^",
    ",",
    "=",
    ":",
    "@",
    "<",
    "<=",
    ">",
    ">=",
    "==",
    "!=",
} | RESERVED - {"t"}


def tokenise(source: Source) -> Iterator[Syntax]:
    """Every token, spaces and comments too, with its text in plain spelling. Any word is a NAME."""
    words = set(keywords().values())
    for token in lark().lex(source.text, dont_ignore=True):
        kind, text = token.type, str(token)
        span = Span(source, token.line or 1, token.column or 1, len(text))
        if kind == "NAME" or kind in words:
            text = canonical(text)
            kind = "NAME" if all(part.isidentifier() for part in text.split(".")) else "STRAY"
        elif kind == "STRING":
            text = unescaped(text[1:-1])
        elif kind == "NUMBER":
            text = text.replace("−", "-").replace("–", "-")
        elif kind == "RELATION":
            text = _RELATIONS.get(text, text)
        elif text == "∞":
            kind, text = "NAME", "inf"
        yield Syntax("CIRCUMFLEX" if kind == "STARS" else kind, (), _SIGNS.get(kind, text), span)


def lines(source: Source) -> Iterator[list[Syntax]]:
    """The tokens of each line, without spaces."""
    line: list[Syntax] = []
    for token in tokenise(source):
        if token.kind == "NEWLINE":
            yield line
            line = []
        elif token.kind != "SPACE":
            line.append(token)
    yield line


def statements(source: Source) -> Iterator[list[Syntax]]:
    """The tokens of each statement, which goes on inside brackets and after an operator or comma."""
    statement: list[Syntax] = []
    depth = 0
    for line in lines(source):
        code = [token for token in line if token.kind != "COMMENT"]
        if statement and _starts_statement(code):
            # A bracket left open must not swallow the rest of the file.
            yield statement
            statement, depth = [], 0
        statement += code
        depth += sum((token.kind in OPENING) - (token.kind in CLOSING) for token in code)
        if statement and depth <= 0 and (statement[-1].kind == "STRING" or statement[-1].text not in _CONTINUING):
            yield statement
            statement, depth = [], 0
    if statement:
        yield statement


def _starts_statement(code: list[Syntax]) -> bool:
    """Whether a line cannot be the rest of a formula, in which two names never stand side by side."""
    if len(code) < 2 or code[0].kind != "NAME" or code[0].text not in STATEMENTS:
        return False
    return code[1].kind == "NAME" and code[1].text not in keywords()
