"""The parser, which turns tokens into syntax trees and gives a diagnostic for each statement that does not parse."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

from lark import Token, UnexpectedToken

from compartc._base.errors import Diagnostic, Source, Span, SpecError, issue_warning
from compartc._base.limits import NESTING
from compartc._front.syntax.ambiguous_numbers import ambiguous_numbers
from compartc._front.syntax.grammar import Syntax, keywords, lark
from compartc._front.syntax.repetition import expand_repeats
from compartc._front.syntax.syntax_errors import diagnose
from compartc._front.syntax.tokens import lines, statements
from compartc._model.notation import RESERVED
from compartc._model.units import base_unit

# The most ways to parse one statement that are tried, when some of its words could be keywords or names.
_MOST_ATTEMPTS = 20
# Keywords that the first release lacked. They are tried as names first, so that its specs keep their meaning.
_LATER_KEYWORDS = frozenset({"with", "otherwise"})


@dataclass
class ParseResult:
    """The statements of a spec that parse, and the diagnostics for its syntax."""

    # The statements as they are written, and with each `for X in` written out.
    written: list[Syntax] = field(default_factory=list)
    statements: list[Syntax] = field(default_factory=list)
    diagnostics: list[Diagnostic] = field(default_factory=list)
    # Names in statements that did not parse. They may be declared there, so they are not called unknown.
    unparsed_names: set[str] = field(default_factory=set)


class _ParseFailure(NamedTuple):
    """The position of the token that the parser rejected, and the terminals that it would have accepted."""

    position: int
    expected: frozenset[str]


def parse(source: Source) -> ParseResult:
    """Parse each statement on its own, so that one syntax error does not hide the next."""
    parsed = ParseResult()
    split = list(statements(source))
    time_unit = next((tokens[1].text for tokens in split if tokens[0].text == "time" and tokens[1:]), None)
    for tokens in split:
        result = _parse_with_backtracking(tokens, "statement", time_unit)
        if isinstance(result, Diagnostic):
            parsed.diagnostics.append(result)
            parsed.unparsed_names.update(token.text for token in tokens if token.kind == "NAME")
        else:
            parsed.diagnostics += ambiguous_numbers(tokens)
            parsed.written.append(statement := result._replace(span=tokens[0].span))
            try:
                parsed.statements += expand_repeats(statement)
            except SpecError as error:
                parsed.diagnostics += error.diagnostics
                parsed.unparsed_names.update(token.text for token in tokens if token.kind == "NAME")
    return parsed


def parse_formula(source: Source, time_unit: str | None = None) -> Syntax | Diagnostic:
    """Parse a single formula, or return its first error. Any warnings are issued at once."""
    tokens = [token for line in lines(source) for token in line if token.kind != "COMMENT"]
    if not tokens:
        return Diagnostic("E101", f"{source.name} is empty")
    result = _parse_with_backtracking(tokens, "expression", time_unit)
    for found in ambiguous_numbers(tokens) if isinstance(result, Syntax) else ():
        if found.severity == "error":
            return found
        issue_warning(found)
    return result


def _parse_with_backtracking(tokens: list[Syntax], start: str, time_unit: str | None) -> Syntax | Diagnostic:
    """Parse `tokens` as the grammar rule `start`, or diagnose the attempt that got furthest.

    Most keywords are also valid names. Each such word is tried in its usual role first, and then in the other.
    `time_unit` is the word of the `time` line, which is a unit too.
    """
    # For the position of each word that could be a keyword or a name, this holds whether it has its usual role.
    choices: dict[int, bool] = {}
    furthest = _ParseFailure(-1, frozenset())
    for _ in range(_MOST_ATTEMPTS):
        result = _parse_once(tokens, start, choices, time_unit)
        if isinstance(result, Syntax):
            # Brackets add a level to the syntax that the formula does not have.
            return result if result.depth <= 3 * NESTING else too_deep(tokens[0].span)
        furthest = result if result.position > furthest.position else furthest
        while choices and not next(reversed(choices.values())):
            choices.popitem()
        if not choices:
            break
        choices[next(reversed(choices))] = False
    return diagnose(tokens, *furthest, statement=start == "statement")


def too_deep(span: Span | None) -> Diagnostic:
    """Return the error for a formula that exceeds the limit on nesting."""
    message = f"this formula is nested more than {NESTING} levels deep, counting the formulas that it reads"
    return Diagnostic("E231", message, span, "flatten it, or put a long list of cases in a table")


def _parse_once(
    tokens: list[Syntax], start: str, choices: dict[int, bool], time_unit: str | None
) -> Syntax | _ParseFailure:
    """Parse with the given `choices`. An ambiguous word that is not in them yet is added in its usual role."""
    parser, words = lark().parse_interactive(start=start), keywords()
    position = 0
    try:
        for position, token in enumerate(tokens):
            terminal = token.kind
            if terminal == "NAME" and (keyword := words.get(token.text)):
                acceptable = parser.choices()  # type: ignore[no-untyped-call]
                if token.text in RESERVED or (
                    keyword in acceptable
                    and (
                        "NAME" not in acceptable
                        or choices.setdefault(position, True) != (token.text in _LATER_KEYWORDS)
                    )
                ):
                    terminal = keyword
            if terminal == "PER" and [after.text for after in tokens[position + 1 : position + 2]] != ["capita"]:
                terminal = "_PER_UNIT"
            # No place in a statement takes both a unit and a name.
            elif terminal == "NAME" and base_unit(token.text, time_unit) and "NAME" not in parser.choices():  # type: ignore[no-untyped-call]
                terminal = "UNIT"
            lark_token = Token(terminal, "")
            lark_token.value = token
            parser.feed_token(lark_token)
        position = len(tokens)
        result = parser.feed_token(Token("$END", ""))
    except UnexpectedToken as error:
        return _ParseFailure(position, frozenset(error.expected))
    tree: Syntax = getattr(result, "value", result)
    return tree
