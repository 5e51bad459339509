"""Diagnostics for statements that do not parse, with the line that was probably meant as the hint.

Each function that takes an `_ErrorContext` recognises one common mistake, and returns None for any other.
"""

from __future__ import annotations

import difflib
import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

from compartc._base.errors import Diagnostic, Span
from compartc._front.syntax.fix_its import find_fix
from compartc._front.syntax.grammar import Syntax, span_of
from compartc._front.syntax.tokens import CLOSING, OPENING, QUOTES, STATEMENTS
from compartc._model.notation import RESERVED
from compartc._model.units import ABBREVIATIONS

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
    "function": "function hill(x, k) = x / (x + k)",
    "noise": "noise w with sd 0.1",
    "observe": "observe cases ~ poisson(incidence(infection))",
    "prior": "prior beta ~ normal(2, 1)",
    "reproduction": "reproduction R0 of I, W by infection",
}
_SYNONYMS = {
    **dict.fromkeys(("parameter", "parameters", "const", "constant"), "param"),
    **dict.fromkeys(("state", "states", "species", "var"), "compartments"),
    **dict.fromkeys(("reaction", "transition"), "flow"),
    **dict.fromkeys(("def", "fn", "func", "define"), "function"),
    "initial": "init",
}
_SYMBOLS = {"&&": " and ", "&": " and ", "||": " or ", "|": " or ", "{": "(", "}": ")"}
_LONGEST_HINT = 200
_OPERANDS = {"NAME", "NUMBER", "RPAR", "RSQB"}


@dataclass(frozen=True)
class _ErrorContext:
    """A statement's tokens, the position of the one that the parser rejected, and the terminals that it expected.

    The position is past the last token if the statement ended too early.
    """

    tokens: list[Syntax]
    position: int
    expected: frozenset[str]

    def token(self, step: int = 0) -> Syntax:
        """Return the token `step` places after the rejected one, or an END token outside the statement."""
        inside = 0 <= self.position + step < len(self.tokens)
        return self.tokens[self.position + step] if inside else Syntax("END", (), "", None)

    @property
    def span(self) -> Span:
        last = span_of(self.tokens[-1])
        return self.token().span or last._replace(column=last.column + last.length, length=1)

    @property
    def line(self) -> str:
        return self.span.source.lines[self.span.line - 1]

    @property
    def keyword(self) -> str:
        return self.tokens[0].text

    def has(self, kind: str) -> bool:
        return any(token.kind == kind for token in self.tokens)

    def error(self, code: str, message: str, line: str | None = None) -> Diagnostic:
        """Return an error at the rejected token. Its hint is the corrected `line`, or else the statement's form."""
        if line is not None and len(line) < _LONGEST_HINT:
            return Diagnostic(code, message, self.span, f"write `{' '.join(line.split())}`")
        form = _FORMS.get(self.keyword)
        return Diagnostic(code, message, self.span, form and f"the form is `{form}`")

    def replace_tokens(self, *edits: tuple[Syntax, str]) -> str:
        """Return the line with tokens replaced. In a replacement, `{}` stands for the token as it was written."""
        line = self.line
        for token, new in sorted(edits, key=lambda edit: -span_of(edit[0]).column):
            _, number, column, length = span_of(token)
            if number == self.span.line:
                line = line[: column - 1] + new.replace("{}", line[column - 1 :][:length]) + line[column - 1 + length :]
        return line


def _touching(left: Syntax, right: Syntax) -> bool:
    return bool(left.span and right.span and left.span.column + left.span.length == right.span.column)


def diagnose(tokens: list[Syntax], position: int, expected: frozenset[str], *, statement: bool) -> Diagnostic:
    """Return the most specific error for a failed parse. `statement` is false for a formula that was parsed alone."""
    context = _ErrorContext(tokens, position, expected)
    for recognise in ((_differential_equation, _missing_keyword) if statement else ()) + _COMMON_MISTAKES:
        if found := recognise(context):
            return found
    if context.token().kind == "END":
        return context.error("E101", "the statement ends too early" if statement else "the formula ends too early")
    shown = context.line[context.span.column - 1 :][: min(context.span.length, 40)]
    return context.error("E101", f"`{shown}` is not expected here")


def _differential_equation(context: _ErrorContext) -> Diagnostic | None:
    """Recognise `dS/dt = ...` and its variants."""
    derivative = r"d\s*\(?(\w+)\)?\s*/\s*dt|d/dt\s*\(?(\w+)\)?|(\w+)\s*['’′]|deriv\((\w+)\)"
    if not (found := re.match(rf"\s*(?:(?:let|flow)\s+)?(?:{derivative})\s*(?:=|<-)", context.line[:200])):
        return None
    name = next(group for group in found.groups() if group)
    hint = (
        f"write each term once, as a flow: `flow {name} -> OTHER @ rate` for a loss, `flow -> {name} @ rate` for a gain"
    )
    return Diagnostic(
        "E103", "a spec lists flows, and the equations are derived from them", context.tokens[0].span, hint
    )


def _missing_keyword(context: _ErrorContext) -> Diagnostic | None:
    """Recognise a line that does not start with a statement's keyword."""
    if context.position:
        return None
    first, second = context.token(), context.token(1)
    if first.kind == "NAME" and second.kind != "EQUAL" and first.text not in RESERVED:
        close = difflib.get_close_matches(first.text.lower(), STATEMENTS, n=1, cutoff=0.7)
        if keyword := _SYNONYMS.get(first.text.lower()) or next(iter(close), None):
            return context.error("E102", f"`{first.text}` is not a statement", context.replace_tokens((first, keyword)))
    if context.has("ARROW") or (context.has("_AT_SIGN") and first.kind != "_AT_SIGN"):
        return context.error("E102", "a flow starts with `flow`", f"flow {context.line}")
    if first.kind == "NAME" and second.kind == "LPAR" and context.token(2).kind == "NAME" and context.has("EQUAL"):
        return context.error("E102", "a function starts with `function`", f"function {context.line}")
    if first.kind == "NAME" and second.kind in ("EQUAL", "LSQB"):
        keyword = "let" if any(token.kind == "NAME" for token in context.tokens[1:]) else "param"
        return context.error("E102", "a declaration starts with `param`, `let` or `init`", f"{keyword} {context.line}")
    if context.line.lstrip().startswith(("//", "%", "--", "/*", ";")):
        return context.error("E102", "a comment starts with `#`", "# " + context.line.lstrip().lstrip("/%-*;"))
    if first.kind in ("_PLUS", "MINUS", "TIMES", "SLASH", "_AT_SIGN") or first.text in RESERVED:
        hint = f"to continue the line above, end it with `{first.text}`, or put the formula in brackets"
        return Diagnostic("E102", f"a statement cannot start with `{first.text}`", first.span, hint)
    hint = "a statement starts with one of " + ", ".join(STATEMENTS)
    return Diagnostic("E102", f"`{first.text[:40]}` is not a statement", first.span, hint)


def _fix_it(context: _ErrorContext) -> Diagnostic | None:
    found = find_fix(context.keyword, context.line, context.span.column) if len(context.line) < _LONGEST_HINT else None
    return context.error(*found) if found else None


def _wrong_arrow(context: _ErrorContext) -> Diagnostic | None:
    if context.keyword != "flow" or context.token().kind == "END":
        return None
    start = context.span.column - 1
    if context.line[start:].startswith(("<->", "<=>", "↔", "⇌", "⇄")):
        return Diagnostic("E104", "a flow goes one way", context.span, "write two flows, one for each direction")
    if "ARROW" in context.expected and (found := re.match(r"=+>|[-−–—]+>+|~>|>+|[⇒⟹➔➝]|to\b", context.line[start:])):
        return context.error(
            "E104", "a flow's arrow is `->`", f"{context.line[:start]} -> {context.line[start + found.end() :]}"
        )
    return None


def _malformed_branch(context: _ErrorContext) -> Diagnostic | None:
    """Recognise a mistake among the branches of a flow, between its arrow and its rate."""
    texts = [token.text for token in context.tokens]
    if context.keyword != "flow" or "->" not in texts:
        return None
    start = texts.index("->")
    end = next((at for at in range(start, len(texts)) if texts[at] in ("@", "after")), len(texts))
    if "with" not in texts[start + 1 : end] and "otherwise" not in texts[start + 2 : end]:
        return None
    if not start < context.position <= end or end == len(texts):
        return None
    if context.token(-1).kind == "NAME" and context.token(-2).text == "," and context.position == end:
        corrected = context.replace_tokens((context.token(-1), "{} otherwise"))
        return context.error("E101", "each branch needs `with` and a share, or `otherwise`", corrected)
    if context.token().kind == "NAME" and context.token(1).text in ("with", "otherwise"):
        return context.error("E101", "branches need commas", context.replace_tokens((context.token(-1), "{},")))
    if context.token().text == "else":
        corrected = context.replace_tokens((context.token(), "otherwise"))
        return (
            context.error("E101", "the last branch ends with `otherwise`", corrected)
            if context.position + 1 == end
            else None
        )
    message = "each branch needs `with` and a share, and only the last may have `otherwise`"
    hint = "the form is `flow I -> H with p, D with q, R otherwise @ gamma * I`"
    return Diagnostic("E101", message, context.span, hint) if context.token().kind != "STRAY" else None


def _malformed_repeat(context: _ErrorContext) -> Diagnostic | None:
    """Recognise a mistake in the `for X in S, E, I` at the end of a flow or an action."""
    depth, start = 0, None
    for position, token in enumerate(context.tokens[: context.position + 1]):
        depth += (token.kind in OPENING) - (token.kind in CLOSING)
        start = position if token.text == "for" and token.kind == "NAME" and not depth else start
    if context.keyword not in ("flow", "event") or start is None:
        return None
    if context.token(-1).kind == context.token().kind == "NAME" and context.position > start + 3:
        return context.error("E101", "a list needs commas", context.replace_tokens((context.token(-1), "{},")))
    message = "`for` ends a flow or an action, and lists whole compartments without brackets"
    example = "flow death: X -> @ mu * X" if context.keyword == "flow" else "event cull at 10: X = X / 2"
    return Diagnostic("E101", message, context.span, f"the form is `{example} for X in S, E, I`")


def _decimal_comma(context: _ErrorContext) -> Diagnostic | None:
    for shift in (-1, 0):
        whole, comma, rest = (context.token(shift + step) for step in (-1, 0, 1))
        kinds = whole.kind, comma.kind, rest.kind
        if kinds == ("NUMBER", "COMMA", "NUMBER") and _touching(whole, comma) and _touching(comma, rest):
            if len(rest.text) == 3 and whole.text != "0":
                both = f"`{whole.text}{rest.text}` for thousands, or `{whole.text}.{rest.text}` for a decimal"
                return Diagnostic("E105", "a number cannot hold a comma", comma.span, f"write {both}")
            return context.error("E105", "decimals take a point, not a comma", context.replace_tokens((comma, ".")))
    return None


def _missing_rate(context: _ErrorContext) -> Diagnostic | None:
    """Recognise a flow that has neither `@` nor a complete stay."""
    if context.keyword != "flow" or not context.has("ARROW") or context.has("_AT_SIGN"):
        return None
    if any(token.text == "after" for token in context.tokens):
        return Diagnostic(
            "E106",
            "a stay needs its mean and stages",
            context.span,
            "the form is `flow E -> I after 5 in 3 stages`",
        )
    message, here, before = "a flow needs `@` before its rate", context.token(), context.token(-1)
    if here.kind == "END":
        return context.error("E106", message, f"{context.line[: context.span.column - 1]} @ RATE")
    if here.text in (":", ",", ";", "=", "at", "rate", "with") and context.token(1).kind != "END":
        return context.error("E106", message, context.replace_tokens((here, " @ ")))
    # In `I -> mu * I` the rate's first name was taken for a target.
    taken = before.kind == "NAME" and (here.kind in ("TIMES", "SLASH") or here.text == "per")
    return context.error("E106", message, context.replace_tokens((before if taken else here, " @ {}")))


def _reserved_as_name(context: _ErrorContext) -> Diagnostic | None:
    here = context.token()
    if here.kind != "NAME" or here.text not in RESERVED or "NAME" not in context.expected:
        return None
    if here.text == "if" and "NUMBER" in context.expected and context.token(-1).text not in STATEMENTS:
        return Diagnostic(
            "E101", "an `if` inside a formula needs brackets", here.span, "write `2 * (if c then a else b)`"
        )
    if "NUMBER" in context.expected and context.keyword != "flow":
        return None
    return reserved_word(here)


def reserved_word(name: Syntax) -> Diagnostic:
    """Return the error for a reserved word that is used as a name."""
    meaning = "the time" if name.text == "t" else "a reserved word"
    return Diagnostic(
        "E108", f"`{name.text}` is {meaning}, so it cannot be a name here", name.span, "choose another name"
    )


def _missing_operator(context: _ErrorContext) -> Diagnostic | None:
    """Recognise two operands side by side, which lack a `*`, a comma, a colon or an equals sign between them."""

    def adjacent(left: Syntax, right: Syntax) -> bool:
        words = RESERVED - {"t"} | {"capita", "with", "otherwise", "after", "stages", "from", "to", "until", "move"}
        opens = right.kind in ("NAME", "NUMBER") or (right.kind == "LPAR" and left.kind != "NAME")
        return left.kind in _OPERANDS and opens and not {left.text, right.text} & words

    if not adjacent(context.token(-1), context.token()):
        return None
    if context.token().text == "percapita" or context.token().text == "per_capita":
        return context.error(
            "E101", "`per capita` is two words", context.replace_tokens((context.token(), "per capita"))
        )
    word = context.token().text
    if word in ABBREVIATIONS and len(word) > 1 and context.token(-1).kind == "NUMBER":
        unit = ABBREVIATIONS[word] + "s" * (context.token(-1).text != "1")
        return context.error("E140", f"`{word}` is not a unit", context.replace_tokens((context.token(), f" {unit}")))
    is_list = context.keyword in ("compartments", "infected", "index") or context.token(1).kind == "EQUAL"
    if not is_list and not any(token.kind in ("_AT_SIGN", "EQUAL") for token in context.tokens[: context.position]):
        if context.keyword == "flow" and context.position == 2:
            return context.error(
                "E101", "a flow's name ends with `:`", context.replace_tokens((context.token(-1), "{}:"))
            )
        if context.keyword == "param":
            return context.error("E101", "a value needs `=`", context.replace_tokens((context.token(), "= {}")))
        if context.keyword in STATEMENTS and context.keyword != "event":
            return None
    rest = context.tokens[context.position - 1 :]
    pairs = [(left, right) for left, right in pairwise(rest) if adjacent(left, right)]
    if is_list:
        return context.error(
            "E101", "a list needs commas", context.replace_tokens(*((left, "{},") for left, _ in pairs))
        )
    return context.error(
        "E107", "a product needs `*`", context.replace_tokens(*((right, " * {}") for _, right in pairs))
    )


def _wrong_character(context: _ErrorContext) -> Diagnostic | None:
    """Recognise `=` in a comparison, an unquoted label such as `0-4`, and characters that the language lacks."""
    here = context.token()
    testing = context.keyword not in STATEMENTS or any(
        t.text in ("if", "when") for t in context.tokens[: context.position]
    )
    if here.kind == "EQUAL" and "RELATION" in context.expected and testing:
        return context.error("E101", "a comparison takes `==`", context.replace_tokens((here, "==")))
    if context.keyword == "index" and (context.has("MINUS") or context.has("_PLUS")):
        return Diagnostic(
            "E101", "a label with a dash or a plus needs quotes", context.span, 'write `index age = "0-4", "5-9"`'
        )
    if here.kind != "STRAY":
        return None
    if here.text in QUOTES:
        return Diagnostic("E109", "this quote is never closed", here.span, 'end the text with `"` on the same line')
    if here.text in "'‘’":
        return context.error("E109", "text takes double quotes", re.sub("['‘’]", '"', context.line))
    corrected = None
    if here.text in _SYMBOLS:
        corrected = re.sub(r"&&?|\|\|?|[{}]", lambda found: _SYMBOLS[found[0]], context.line)
    elif here.text == ";":
        return Diagnostic("E109", "`;` is not part of the language", here.span, "write one statement a line")
    elif here.text == "%":
        return Diagnostic("E109", "`%` is not part of the language", here.span, "write 0.05 for 5%, or mod(a, b)")
    name = unicodedata.name(here.text[0], "an unnamed character").lower()
    return context.error("E109", f"`{here.text}` ({name}) is not part of the language", corrected)


def _unbalanced(context: _ErrorContext) -> Diagnostic | None:
    """Recognise a bracket without its partner, or an `if` without its `else`."""
    opened: list[Syntax] = []
    for token in context.tokens[: context.position]:
        if token.kind in OPENING:
            opened.append(token)
        elif token.kind in CLOSING and opened:
            opened.pop()
    here = context.token()
    if (
        opened
        and (here.kind in ("END", "STRING", *CLOSING) or here.text == "per")
        and context.token(-1).kind in _OPERANDS
    ):
        closing = ")" if opened[-1].kind == "LPAR" else "]"
        if here.text != closing:
            return Diagnostic("E110", f"this `{opened[-1].text}` is never closed", opened[-1].span, f"add `{closing}`")
    if not opened and here.kind in CLOSING:
        return Diagnostic(
            "E110", f"this `{here.text}` closes nothing", here.span, "remove it, or add its opening bracket"
        )
    if (
        "ELSE" in context.expected
        and here.kind in ("END", "STRING", *CLOSING)
        and any(t.text == "then" for t in context.tokens)
    ):
        return Diagnostic("E101", "this `if` has no `else`", context.span, "the form is `if c then a else b`")
    return None


_COMMON_MISTAKES: tuple[Callable[[_ErrorContext], Diagnostic | None], ...] = (
    _wrong_arrow,
    _fix_it,
    _decimal_comma,
    _malformed_branch,
    _malformed_repeat,
    _missing_rate,
    _wrong_character,
    _reserved_as_name,
    _missing_operator,
    _unbalanced,
)
