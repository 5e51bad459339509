"""Numbers that parse as something else than their writer meant, such as `0·5` or a pasted `3×10−5`."""

from __future__ import annotations

import re
from collections.abc import Iterator

from compartc._base.errors import Diagnostic, Span
from compartc._front.syntax.grammar import Syntax
from compartc._front.syntax.tokens import CLOSING, OPENING

_RAISED_POINT = re.compile(r"([0-9]+)[·⋅∙]([0-9]+)(?![0-9.]|\s*(?:\^|\*\*))")
_LOST_EXPONENT = re.compile(r"([0-9.]+)\s*[×·⋅∙*∗]\s*10([-−–][0-9]{1,2})(?![0-9.])|([0-9.]+)\s*×\s*10([1-9])(?![0-9.])")
_LOST_POWER = re.compile(r"10([−–][0-9]{1,2})(?![0-9.])")
_DAY, _YEAR = "(?:0?[1-9]|[12][0-9]|3[01])", "(?:19|20)[0-9]{2}"
_DATE = re.compile(rf"(?:{_YEAR}([-/]){_DAY}\1{_DAY}|{_DAY}([-/]){_DAY}\2{_YEAR})(?![0-9.eE])")
_COMMA = re.compile(r"([0-9]+),([0-9]+)(?![0-9.])")
# Longer than any of the patterns needs.
_REACH = 60


def misprints(tokens: list[Syntax]) -> Iterator[Diagnostic]:
    """What is doubtful about the numbers of a statement that parses."""
    # For each open bracket, the commas between digits, and whether any other comma has a space after it.
    tight: list[list[tuple[Span, re.Match[str]]]] = [[]]
    spaced = [False]
    skipped = 0
    for position, token in enumerate(tokens):
        if token.kind in OPENING:
            tight.append([])
            spaced.append(False)
        elif token.kind in CLOSING:
            yield from _commas(tight.pop(), spaced.pop())
        elif token.kind == "COMMA" and token.span:
            spaced[-1] |= _rest(token.span).startswith(", ")
        elif token.kind == "NUMBER" and token.span and position >= skipped:
            rest = _rest(token.span)
            if comma := _COMMA.match(rest):
                tight[-1].append((token.span._replace(length=comma.end()), comma))
            elif found := _sign(rest, token.span):
                skipped = position + 3
                yield found
    yield from _commas(tight.pop(), spaced.pop())


def _rest(span: Span) -> str:
    return span.source.lines[span.line - 1][span.column - 1 : span.column + _REACH]


def _sign(rest: str, span: Span) -> Diagnostic | None:
    if found := _DATE.match(rest):
        hint = "write a date as 2024-01-05, or put spaces between the numbers"
        return Diagnostic("W107", f"`{found[0]}` is read as arithmetic", span._replace(length=found.end()), hint)
    if found := _LOST_EXPONENT.match(rest) or _LOST_POWER.match(rest):
        *mantissa, exponent = (part for part in found.groups() if part)
        meant = f"{next(iter(mantissa), '1')}e{re.sub('[−–]', '-', exponent)}"
        hint = f"write `{meant}` for a power of ten, or put spaces and plain signs between the numbers"
        message = f"`{found[0]}` is read as it stands, without an exponent"
        return Diagnostic("W107", message, span._replace(length=found.end()), hint)
    if found := _RAISED_POINT.match(rest):
        hint = f"write `{found[1]}.{found[2]}` for a decimal, or `{found[1]} * {found[2]}` for a product"
        return Diagnostic(
            "E105", f"`{found[0]}` could be a decimal or a product", span._replace(length=found.end()), hint
        )
    return None


def _commas(tight: list[tuple[Span, re.Match[str]]], others_spaced: bool) -> Iterator[Diagnostic]:
    for span, found in tight:
        whole, rest = found.groups()
        # In `01,02` both are labels, but no list has `1,000` or `0,05`.
        padded = len(rest) > 1 and rest[0] == "0" and not (len(whole) > 1 and whole[0] == "0")
        if padded or others_spaced:
            one = whole + rest if len(rest) == 3 and whole != "0" else f"{whole}.{rest}"
            hint = f"write `{one}` for one number, or `{whole}, {rest}` for two"
            yield Diagnostic("W107", f"`{found[0]}` is read as two numbers", span, hint)
            return
