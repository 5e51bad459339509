"""From tokens to syntax trees, with a diagnostic for each statement that does not parse."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

from lark import Token, UnexpectedToken

from compartc._base.errors import Diagnostic, Source, Span, announce
from compartc._base.limits import NESTING
from compartc._front.syntax.grammar import Syntax, keywords, lark
from compartc._front.syntax.misprints import misprints
from compartc._front.syntax.syntax_errors import slip
from compartc._front.syntax.tokens import lines, statements
from compartc._model.notation import RESERVED

# Readings of one statement that are tried, where its words could be keywords or names.
_READINGS = 20


@dataclass
class Parsed:
    statements: list[Syntax] = field(default_factory=list)
    faults: list[Diagnostic] = field(default_factory=list)
    # Names in statements that did not parse. They may be declared there, so they are not called unknown.
    unparsed_names: set[str] = field(default_factory=set)


class _Stuck(NamedTuple):
    position: int
    expected: frozenset[str]


def parse(source: Source) -> Parsed:
    parsed = Parsed()
    for tokens in statements(source):
        result = _parsed(tokens, "statement")
        if isinstance(result, Diagnostic):
            parsed.faults.append(result)
            parsed.unparsed_names.update(token.text for token in tokens if token.kind == "NAME")
        else:
            parsed.statements.append(result._replace(span=tokens[0].span))
            parsed.faults += misprints(tokens)
    return parsed


def parse_formula(source: Source) -> Syntax | Diagnostic:
    tokens = [token for line in lines(source) for token in line if token.kind != "COMMENT"]
    if not tokens:
        return Diagnostic("E101", f"{source.name} is empty")
    result = _parsed(tokens, "expression")
    for found in misprints(tokens) if isinstance(result, Syntax) else ():
        if found.severity == "error":
            return found
        announce(found)
    return result


def _parsed(tokens: list[Syntax], start: str) -> Syntax | Diagnostic:
    # Each choice is the position of a word that could be either, and whether it is read as a keyword.
    choices: dict[int, bool] = {}
    furthest = _Stuck(-1, frozenset())
    for _ in range(_READINGS):
        result = _reading(tokens, start, choices)
        if isinstance(result, Syntax):
            # Brackets add a level to the syntax that the formula does not have.
            return result if result.depth <= 3 * NESTING else too_deep(tokens[0].span)
        furthest = result if result.position > furthest.position else furthest
        while choices and not next(reversed(choices.values())):
            choices.popitem()
        if not choices:
            break
        choices[next(reversed(choices))] = False
    return slip(tokens, *furthest, statement=start == "statement")


def too_deep(span: Span | None) -> Diagnostic:
    message = f"this formula is nested more than {NESTING} levels deep, counting the formulas that it reads"
    return Diagnostic("E231", message, span, "flatten it, or put a long list of cases in a table")


def _reading(tokens: list[Syntax], start: str, choices: dict[int, bool]) -> Syntax | _Stuck:
    parser, words = lark().parse_interactive(start=start), keywords()
    position = 0
    try:
        for position, token in enumerate(tokens):
            terminal = token.kind
            if terminal == "NAME" and (keyword := words.get(token.text)):
                acceptable = parser.choices()  # type: ignore[no-untyped-call]
                if token.text in RESERVED or (
                    keyword in acceptable and ("NAME" not in acceptable or choices.setdefault(position, True))
                ):
                    terminal = keyword
            carrier = Token(terminal, "")
            carrier.value = token
            parser.feed_token(carrier)
        position = len(tokens)
        result = parser.feed_token(Token("$END", ""))
    except UnexpectedToken as error:
        return _Stuck(position, frozenset(error.expected))
    tree: Syntax = getattr(result, "value", result)
    return tree
