"""Diagnostics for numbers that parse, but probably not as their writer meant, such as `0·5` or a pasted `3×10−5`."""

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
# This many characters are enough for any of the patterns to match.
_LOOKAHEAD = 60


def ambiguous_numbers(tokens: list[Syntax]) -> Iterator[Diagnostic]:
    """Yield a diagnostic for each ambiguous number in the tokens of a statement that parses."""
    # For each open bracket, the commas between digits, and whether any other comma has a space after it.
    digit_commas: list[list[tuple[Span, re.Match[str]]]] = [[]]
    has_spaced_comma = [False]
    resume_at = 0
    for position, token in enumerate(tokens):
        if token.kind in OPENING:
            digit_commas.append([])
            has_spaced_comma.append(False)
        elif token.kind in CLOSING:
            yield from _misread_comma(digit_commas.pop(), has_spaced_comma.pop())
        elif token.kind == "COMMA" and token.span:
            has_spaced_comma[-1] |= _text_from(token.span).startswith(", ")
        elif token.kind == "NUMBER" and token.span and position >= resume_at:
            rest = _text_from(token.span)
            if comma := _COMMA.match(rest):
                digit_commas[-1].append((token.span._replace(length=comma.end()), comma))
            elif found := _misread_operator(rest, token.span):
                resume_at = position + 3
                yield found
    yield from _misread_comma(digit_commas.pop(), has_spaced_comma.pop())


def _text_from(span: Span) -> str:
    return span.source.lines[span.line - 1][span.column - 1 : span.column + _LOOKAHEAD]


def _misread_operator(rest: str, span: Span) -> Diagnostic | None:
    """Diagnose a date, a power of ten or a raised decimal point at the start of `rest` that parses as arithmetic."""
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


def _misread_comma(digit_commas: list[tuple[Span, re.Match[str]]], others_spaced: bool) -> Iterator[Diagnostic]:
    """Warn of the first comma between digits, in one pair of brackets, that is probably part of a number.

    `others_spaced` says whether other commas there have a space after them, which makes one without it suspect.
    """
    for span, found in digit_commas:
        whole, rest = found.groups()
        # In `01,02` both are labels, but no list has `1,000` or `0,05`.
        padded = len(rest) > 1 and rest[0] == "0" and not (len(whole) > 1 and whole[0] == "0")
        if padded or others_spaced:
            one = whole + rest if len(rest) == 3 and whole != "0" else f"{whole}.{rest}"
            hint = f"write `{one}` for one number, or `{whole}, {rest}` for two"
            yield Diagnostic("W107", f"`{found[0]}` is read as two numbers", span, hint)
            return
