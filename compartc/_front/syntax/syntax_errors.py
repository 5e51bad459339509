"""What went wrong in a statement that does not parse, and the line that was probably meant."""

from __future__ import annotations

import difflib
import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

from compartc._base.errors import Diagnostic, Span
from compartc._front.syntax.grammar import Syntax, span_of
from compartc._front.syntax.habits import mended
from compartc._front.syntax.tokens import CLOSING, OPENING, QUOTES, STATEMENTS
from compartc._model.notation import RESERVED

_FORMS = {
    "model": 'model sir "A description"',
    "time": "time day from 2024-01-01",
    "index": 'index age = child, adult   or   index age = "0-4", "5-9"   or   index patch = 1..10',
    "compartments": "compartments S, I, R",
    "infected": "infected E, I",
    "param": 'param beta = 0.3 in [0, 1] "A description"',
    "let": "let N = S + I + R",
    "flow": "flow infection: S -> I @ beta * S * I / N",
    "init": "init S = 999, I = 1",
    "output": "output cases = incidence(infection)",
    "event": "event campaign at 30: move 0.4 * S from S to V",
    "scenario": "scenario vaccine: coverage = 0.8",
    "disease_free": "disease_free S = N0, V = 0",
    "reproduction": "reproduction R0 of I, W by infection",
}
_SYNONYMS = {
    **dict.fromkeys(("parameter", "parameters", "const", "constant"), "param"),
    **dict.fromkeys(("state", "states", "species", "var"), "compartments"),
    **dict.fromkeys(("reaction", "transition"), "flow"),
    "initial": "init",
}
_SYMBOLS = {"&&": " and ", "&": " and ", "||": " or ", "|": " or ", "{": "(", "}": ")"}
_LONGEST_HINT = 200
_OPERANDS = {"NAME", "NUMBER", "RPAR", "RSQB"}


@dataclass(frozen=True)
class _Place:
    """A statement and the token at which it stopped making sense; past the last one if it ended early."""

    tokens: list[Syntax]
    position: int
    expected: frozenset[str]

    def at(self, step: int = 0) -> Syntax:
        inside = 0 <= self.position + step < len(self.tokens)
        return self.tokens[self.position + step] if inside else Syntax("END", (), "", None)

    @property
    def span(self) -> Span:
        last = span_of(self.tokens[-1])
        return self.at().span or last._replace(column=last.column + last.length, length=1)

    @property
    def line(self) -> str:
        return self.span.source.lines[self.span.line - 1]

    @property
    def keyword(self) -> str:
        return self.tokens[0].text

    def has(self, kind: str) -> bool:
        return any(token.kind == kind for token in self.tokens)

    def fault(self, code: str, message: str, line: str | None = None) -> Diagnostic:
        """A diagnostic here, whose hint is the mended line or else the statement's general form."""
        if line is not None and len(line) < _LONGEST_HINT:
            return Diagnostic(code, message, self.span, f"write `{' '.join(line.split())}`")
        form = _FORMS.get(self.keyword)
        return Diagnostic(code, message, self.span, form and f"the form is `{form}`")

    def edited(self, *edits: tuple[Syntax, str]) -> str:
        """This line with tokens replaced; `{}` in a replacement is the token as it was written."""
        line = self.line
        for token, new in sorted(edits, key=lambda edit: -span_of(edit[0]).column):
            _, number, column, length = span_of(token)
            if number == self.span.line:
                line = line[: column - 1] + new.replace("{}", line[column - 1 :][:length]) + line[column - 1 + length :]
        return line


def _touching(left: Syntax, right: Syntax) -> bool:
    return bool(left.span and right.span and left.span.column + left.span.length == right.span.column)


def slip(tokens: list[Syntax], position: int, expected: frozenset[str], *, statement: bool) -> Diagnostic:
    place = _Place(tokens, position, expected)
    for near_miss in ((_equation, _opening) if statement else ()) + _NEAR_MISSES:
        if found := near_miss(place):
            return found
    if place.at().kind == "END":
        return place.fault("E101", "the statement ends too early" if statement else "the formula ends too early")
    shown = place.line[place.span.column - 1 :][: min(place.span.length, 40)]
    return place.fault("E101", f"`{shown}` is not expected here")


def _equation(place: _Place) -> Diagnostic | None:
    derivative = r"d\s*\(?(\w+)\)?\s*/\s*dt|d/dt\s*\(?(\w+)\)?|(\w+)\s*['’′]|deriv\((\w+)\)"
    if not (found := re.match(rf"\s*(?:(?:let|flow)\s+)?(?:{derivative})\s*(?:=|<-)", place.line[:200])):
        return None
    name = next(group for group in found.groups() if group)
    hint = (
        f"write each term once, as a flow: `flow {name} -> OTHER @ rate` for a loss, `flow -> {name} @ rate` for a gain"
    )
    return Diagnostic("E103", "a spec lists flows, and the equations are derived from them", place.tokens[0].span, hint)


def _opening(place: _Place) -> Diagnostic | None:
    """A line that does not start with a keyword."""
    if place.position:
        return None
    first, second = place.at(), place.at(1)
    if first.kind == "NAME" and second.kind != "EQUAL" and first.text not in RESERVED:
        close = difflib.get_close_matches(first.text.lower(), STATEMENTS, n=1, cutoff=0.7)
        if keyword := _SYNONYMS.get(first.text.lower()) or next(iter(close), None):
            return place.fault("E102", f"`{first.text}` is not a statement", place.edited((first, keyword)))
    if place.has("ARROW") or (place.has("AT") and first.kind != "AT"):
        return place.fault("E102", "a flow starts with `flow`", f"flow {place.line}")
    if first.kind == "NAME" and second.kind in ("EQUAL", "LSQB"):
        keyword = "let" if any(token.kind == "NAME" for token in place.tokens[1:]) else "param"
        return place.fault("E102", "a declaration starts with `param`, `let` or `init`", f"{keyword} {place.line}")
    if place.line.lstrip().startswith(("//", "%", "--", "/*", ";")):
        return place.fault("E102", "a comment starts with `#`", "# " + place.line.lstrip().lstrip("/%-*;"))
    if first.kind in ("_PLUS", "MINUS", "TIMES", "SLASH", "AT") or first.text in RESERVED:
        hint = f"to continue the line above, end it with `{first.text}`, or put the formula in brackets"
        return Diagnostic("E102", f"a statement cannot start with `{first.text}`", first.span, hint)
    hint = "a statement starts with one of " + ", ".join(STATEMENTS)
    return Diagnostic("E102", f"`{first.text[:40]}` is not a statement", first.span, hint)


def _habit(place: _Place) -> Diagnostic | None:
    found = mended(place.keyword, place.line, place.span.column) if len(place.line) < _LONGEST_HINT else None
    return place.fault(*found) if found else None


def _arrow(place: _Place) -> Diagnostic | None:
    if place.keyword != "flow" or place.at().kind == "END":
        return None
    start = place.span.column - 1
    if place.line[start:].startswith(("<->", "<=>", "↔", "⇌", "⇄")):
        return Diagnostic("E104", "a flow goes one way", place.span, "write two flows, one for each direction")
    if "ARROW" in place.expected and (found := re.match(r"=+>|[-−–—]+>+|~>|>+|[⇒⟹➔➝]|to\b", place.line[start:])):
        return place.fault(
            "E104", "a flow's arrow is `->`", f"{place.line[:start]} -> {place.line[start + found.end() :]}"
        )
    return None


def _decimal_comma(place: _Place) -> Diagnostic | None:
    for shift in (-1, 0):
        whole, comma, rest = (place.at(shift + step) for step in (-1, 0, 1))
        kinds = whole.kind, comma.kind, rest.kind
        if kinds == ("NUMBER", "COMMA", "NUMBER") and _touching(whole, comma) and _touching(comma, rest):
            if len(rest.text) == 3 and whole.text != "0":
                both = f"`{whole.text}{rest.text}` for thousands, or `{whole.text}.{rest.text}` for a decimal"
                return Diagnostic("E105", "a number cannot hold a comma", comma.span, f"write {both}")
            return place.fault("E105", "decimals take a point, not a comma", place.edited((comma, ".")))
    return None


def _missing_rate(place: _Place) -> Diagnostic | None:
    if place.keyword != "flow" or not place.has("ARROW") or place.has("AT"):
        return None
    if any(token.text == "after" for token in place.tokens):
        return Diagnostic(
            "E106",
            "a stay needs its mean and stages",
            place.span,
            "the form is `flow E -> I after 5 in 3 stages`",
        )
    message, here, before = "a flow needs `@` before its rate", place.at(), place.at(-1)
    if here.kind == "END":
        return place.fault("E106", message, f"{place.line[: place.span.column - 1]} @ RATE")
    if here.text in (":", ",", ";", "=", "at", "rate", "with") and place.at(1).kind != "END":
        return place.fault("E106", message, place.edited((here, " @ ")))
    # In `I -> mu * I` the rate's first name was taken for a target.
    taken = before.kind == "NAME" and (here.kind in ("TIMES", "SLASH") or here.text == "per")
    return place.fault("E106", message, place.edited((before if taken else here, " @ {}")))


def _reserved(place: _Place) -> Diagnostic | None:
    here = place.at()
    if here.kind != "NAME" or here.text not in RESERVED or "NAME" not in place.expected:
        return None
    if here.text == "if" and "NUMBER" in place.expected and place.at(-1).text not in STATEMENTS:
        return Diagnostic(
            "E101", "an `if` inside a formula needs brackets", here.span, "write `2 * (if c then a else b)`"
        )
    if "NUMBER" in place.expected and place.keyword != "flow":
        return None
    return reserved_word(here)


def reserved_word(name: Syntax) -> Diagnostic:
    meaning = "the time" if name.text == "t" else "a reserved word"
    return Diagnostic(
        "E108", f"`{name.text}` is {meaning}, so it cannot be a name here", name.span, "choose another name"
    )


def _side_by_side(place: _Place) -> Diagnostic | None:
    def adjacent(left: Syntax, right: Syntax) -> bool:
        words = RESERVED - {"t"} | {"capita", "after", "stages", "from", "to", "until", "move"}
        opens = right.kind in ("NAME", "NUMBER") or (right.kind == "LPAR" and left.kind != "NAME")
        return left.kind in _OPERANDS and opens and not {left.text, right.text} & words

    if not adjacent(place.at(-1), place.at()):
        return None
    if place.at().text == "percapita" or place.at().text == "per_capita":
        return place.fault("E101", "`per capita` is two words", place.edited((place.at(), "per capita")))
    listing = place.keyword in ("compartments", "infected", "index") or place.at(1).kind == "EQUAL"
    if not listing and not any(token.kind in ("AT", "EQUAL") for token in place.tokens[: place.position]):
        if place.keyword == "flow" and place.position == 2:
            return place.fault("E101", "a flow's name ends with `:`", place.edited((place.at(-1), "{}:")))
        if place.keyword == "param":
            return place.fault("E101", "a value needs `=`", place.edited((place.at(), "= {}")))
        if place.keyword in STATEMENTS and place.keyword != "event":
            return None
    rest = place.tokens[place.position - 1 :]
    pairs = [(left, right) for left, right in pairwise(rest) if adjacent(left, right)]
    if listing:
        return place.fault("E101", "a list needs commas", place.edited(*((left, "{},") for left, _ in pairs)))
    return place.fault("E107", "a product needs `*`", place.edited(*((right, " * {}") for _, right in pairs)))


def _character(place: _Place) -> Diagnostic | None:
    here = place.at()
    testing = place.keyword not in STATEMENTS or any(t.text in ("if", "when") for t in place.tokens[: place.position])
    if here.kind == "EQUAL" and "RELATION" in place.expected and testing:
        return place.fault("E101", "a comparison takes `==`", place.edited((here, "==")))
    if place.keyword == "index" and (place.has("MINUS") or place.has("_PLUS")):
        return Diagnostic(
            "E101", "a label with a dash or a plus needs quotes", place.span, 'write `index age = "0-4", "5-9"`'
        )
    if here.kind != "STRAY":
        return None
    if here.text in QUOTES:
        return Diagnostic("E109", "this quote is never closed", here.span, 'end the text with `"` on the same line')
    if here.text in "'‘’":
        return place.fault("E109", "text takes double quotes", re.sub("['‘’]", '"', place.line))
    mended = None
    if here.text in _SYMBOLS:
        mended = re.sub(r"&&?|\|\|?|[{}]", lambda found: _SYMBOLS[found[0]], place.line)
    elif here.text == ";":
        return Diagnostic("E109", "`;` is not part of the language", here.span, "write one statement a line")
    elif here.text == "%":
        return Diagnostic("E109", "`%` is not part of the language", here.span, "write 0.05 for 5%, or mod(a, b)")
    name = unicodedata.name(here.text[0], "an unnamed character").lower()
    return place.fault("E109", f"`{here.text}` ({name}) is not part of the language", mended)


def _bracket(place: _Place) -> Diagnostic | None:
    opened: list[Syntax] = []
    for token in place.tokens[: place.position]:
        if token.kind in OPENING:
            opened.append(token)
        elif token.kind in CLOSING and opened:
            opened.pop()
    here = place.at()
    if opened and (here.kind in ("END", "STRING", *CLOSING) or here.text == "per") and place.at(-1).kind in _OPERANDS:
        closing = ")" if opened[-1].kind == "LPAR" else "]"
        if here.text != closing:
            return Diagnostic("E110", f"this `{opened[-1].text}` is never closed", opened[-1].span, f"add `{closing}`")
    if not opened and here.kind in CLOSING:
        return Diagnostic(
            "E110", f"this `{here.text}` closes nothing", here.span, "remove it, or add its opening bracket"
        )
    if (
        "ELSE" in place.expected
        and here.kind in ("END", "STRING", *CLOSING)
        and any(t.text == "then" for t in place.tokens)
    ):
        return Diagnostic("E101", "this `if` has no `else`", place.span, "the form is `if c then a else b`")
    return None


_NEAR_MISSES: tuple[Callable[[_Place], Diagnostic | None], ...] = (
    _arrow,
    _habit,
    _decimal_comma,
    _missing_rate,
    _character,
    _reserved,
    _side_by_side,
    _bracket,
)
