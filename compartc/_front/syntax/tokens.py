"""The tokeniser, which splits a spec's text into tokens and groups them into statements."""

from __future__ import annotations

from collections.abc import Iterator

from compartc._base.errors import Source, Span
from compartc._front.syntax.grammar import Syntax, keywords, token_pattern
from compartc._model.elements import unescaped
from compartc._model.expression import canonical
from compartc._model.notation import RESERVED

STATEMENTS = (
    *("model", "time", "index", "compartments", "infected", "param", "let", "flow", "init", "output"),
    *("event", "scenario", "disease_free", "reproduction", "function", "noise", "observe", "prior"),
)
OPENING, CLOSING = {"LPAR", "LSQB"}, {"RPAR", "RSQB"}
QUOTES = {'"', "“", "”", "„"}

_SIGNS = {"ARROW": "->", "MINUS": "-", "TIMES": "*", "SLASH": "/", "STARS": "^"}
_RELATIONS = {"≤": "<=", "⩽": "<=", "≥": ">=", "⩾": ">=", "≠": "!="}
# A line that ends with one of these continues on the next.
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


def lines(source: Source) -> Iterator[list[Syntax]]:
    """Yield the tokens of each line, including comments. Every word has the kind NAME, even a keyword."""
    pattern = token_pattern()
    for number, line in enumerate(source.lines, 1):
        tokens = []
        for found in pattern.finditer(line):
            if found.lastgroup != "SPACE":
                span = Span(source, number, found.start() + 1, len(found[0]))
                tokens.append(_token(found.lastgroup or "", found[0], span))
            if found[0] in QUOTES:
                # This quote is never closed. Stop here, or each later quote would scan the rest of the line again.
                break
        yield tokens


def _token(kind: str, text: str, span: Span) -> Syntax:
    """Make a token, with typographic signs and Unicode variants replaced by their plain spelling."""
    if kind == "NAME" and not text.isascii():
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
    return Syntax("CIRCUMFLEX" if kind == "STARS" else kind, (), _SIGNS.get(kind, text), span)


def statements(source: Source) -> Iterator[list[Syntax]]:
    """Yield the tokens of each statement. A statement continues inside brackets and after an operator or comma."""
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
    """Tell whether a line starts with a statement's keyword and a name, which cannot continue a formula."""
    if len(code) < 2 or code[0].kind != "NAME" or code[0].text not in STATEMENTS:
        return False
    return code[1].kind == "NAME" and code[1].text not in keywords()
