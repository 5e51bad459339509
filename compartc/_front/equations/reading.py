"""Reads a file of differential equations as a model in which each equation is one net inflow.

Each line is rewritten as a statement of a spec, so that the parser and the checker do the rest. Their errors
are then moved back to the place in the file that caused them.
"""

from __future__ import annotations

import re
from bisect import bisect
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Literal, NamedTuple

from compartc._base.errors import Diagnostic, Source, Span, SpecError
from compartc._front.loading import parse_spec
from compartc._front.syntax.grammar import Syntax, span_of
from compartc._front.syntax.tokens import CLOSING, OPENING, STATEMENTS, lines
from compartc._model.elements import quoted
from compartc._model.functions import FUNCTIONS
from compartc._model.notation import RESERVED
from compartc._model.system import System

Tokens = list[Syntax]
Kind = Literal["equation", "initial value", "definition", "statement"]

# The left sides, written without spaces and with `(t)` removed.
_LEFT_SIDES: dict[Kind, str] = {
    "equation": r"d(\w+)/dt|d\((\w+)\)/dt|d/dt\(?(\w+)\)?|(\w+)['′’]",
    "initial value": r"(\w+)\(0\)",
    "definition": r"(\w+)",
}
_FORM = "write an equation as `dS/dt = ...`, a definition as `N = S + I + R`, and an initial value as `S(0) = 999`"
_OPERATORS = {"+", "-", "*", "/", "^", "="}


class _Entry(NamedTuple):
    """One statement of the file. `name` is what its left side names, and `tokens` the rest."""

    kind: Kind
    name: str
    tokens: Tokens
    span: Span


def read_equations(source: Source, folder: Path) -> System:
    """Return the model of a file of equations. A name that the file does not define is a parameter with no value."""
    entries = [entry for tokens in _statements(source) for entry in _entries(_plain_names(tokens))]
    variables: dict[str, _Entry] = {}
    for entry in (entry for entry in entries if entry.kind == "equation"):
        if (first := variables.setdefault(entry.name, entry)) is not entry:
            message = f"`{entry.name}` already has an equation, on line {first.span.line}"
            raise SpecError._of("E202", message, entry.span, "join the two, or rename one compartment")
    if not variables:
        raise SpecError._of("E130", f"`{source.name}` has no differential equation", Span(source, 1), _FORM)
    _check_element_names(source, entries)
    changing = _changing_names(entries, {*variables, "t"})
    rewritten: list[tuple[str, Tokens, Span]] = [
        (f"compartments {name}", [], entry.span) for name, entry in variables.items()
    ]
    rewritten += [(_opening(entry, changing), entry.tokens, entry.span) for entry in entries]
    rewritten += [(f"param {name}", [], span) for name, span in _undefined_names(entries).items()]
    texts, places = zip(*(_spec_line(*statement) for statement in rewritten), strict=True)
    try:
        return parse_spec("\n".join(texts), source.name, folder)
    except SpecError as error:
        errors = (fault for fault in error.diagnostics if fault.severity == "error")
        raise SpecError(*(_relocate(fault, places) for fault in errors)) from None


def _statements(source: Source) -> Iterator[Tokens]:
    """Group tokens into statements. A line also continues if the next one starts with an operator."""
    statement: Tokens = []
    for line in lines(source):
        code = [token for token in line if token.kind != "COMMENT"]
        # A paper introduces its definitions with such a word.
        if code and code[0].text in ("where", "with", "and") and all(t.text not in _OPERATORS for t in code[1:2]):
            code = code[2:] if code[1:] and code[1].text == ":" else code[1:]
        if not code:
            continue
        unclosed = sum((token.kind in OPENING) - (token.kind in CLOSING) for token in statement) > 0
        starts_anew = any(token.text == "=" for token in code[1:]) or code[0].text in STATEMENTS
        continues = code[0].text in _OPERATORS or (statement and statement[-1].text in _OPERATORS) or unclosed
        if statement and (starts_anew or not continues):
            yield statement
            statement = []
        statement += code
    if statement:
        yield statement


def _plain_names(tokens: Tokens) -> Tokens:
    """Write `S(t)` as `S`, and an element such as `beta[1, 2]` or `S_{h}` as one name, `beta_1_2` or `S_h`."""
    result, position = list[Syntax](), 0
    while position < len(tokens):
        token, rest = tokens[position], [later.text for later in tokens[position + 1 : position + 12]]
        position += 1
        if token.kind == "NAME" and token.text not in RESERVED:
            closing = {"[": "]", "{": "}"}.get(rest[0], "") if rest else ""
            if closing in rest and all(re.fullmatch(r"\w+|,", text) for text in rest[1 : rest.index(closing)]):
                labels = [text for text in rest[1 : rest.index(closing)] if text != ","]
                token = token._replace(text="_".join([token.text.removesuffix("_"), *labels]))
                position += (used := rest.index(closing) + 1)
                rest = rest[used:]
            position += 3 * (rest[:3] == ["(", "t", ")"] and token.text not in FUNCTIONS)
        result.append(token)
    return result


def _entries(tokens: Tokens) -> Iterator[_Entry]:
    """Split a statement at the commas and semicolons between its equations, and classify each."""
    # Equations in a paper end with punctuation.
    while tokens[1:] and tokens[-1].kind != "STRING" and tokens[-1].text in (",", ".", ";"):
        tokens = tokens[:-1]
    first = tokens[0]
    if first.text in STATEMENTS and tokens[1:] and tokens[1].kind in ("NAME", "STRING"):
        if first.text in ("flow", "compartments", "index", "reproduction"):
            hint = "make the spec first, and then edit it"
            raise SpecError._of("E130", f"a file of equations cannot hold a `{first.text}` line", first.span, hint)
        yield _Entry("statement", first.text, tokens, span_of(first))
        return
    separators = [i for i in _top_level(tokens) if tokens[i].text in (",", ";") and _is_new_entry(tokens, i + 1)]
    for before, end in pairwise([-1, *separators, len(tokens)]):
        yield _entry(tokens[before + 1 : end])


def _top_level(tokens: Tokens) -> Iterator[int]:
    """Yield the positions of the tokens that are outside all brackets."""
    depth = 0
    for position, token in enumerate(tokens):
        depth += (token.kind in OPENING) - (token.kind in CLOSING)
        if not depth and token.kind != "STRING":
            yield position


def _is_new_entry(tokens: Tokens, position: int) -> bool:
    """Whether a name follows, so that the comma in `1,000` is left for the parser to report."""
    return position < len(tokens) and tokens[position].kind == "NAME"


def _entry(tokens: Tokens) -> _Entry:
    texts, span = [token.text for token in tokens], span_of(tokens[0])
    if "=" in texts:
        left, right = tokens[: texts.index("=")], tokens[texts.index("=") + 1 :]
        for kind, pattern in _LEFT_SIDES.items():
            found = re.fullmatch(pattern, "".join(token.text for token in left))
            if (
                found
                and (name := found[found.lastindex or 0]).isidentifier()
                and (kind != "definition" or not left[1:])
            ):
                if not right:
                    raise SpecError._of("E130", f"the {kind} of `{name}` has no right side", span, _FORM)
                if loop := next((token for token in right if token.text == "for"), None):
                    hint = "write one equation for each group; `compartc equations --expand` prints that form"
                    raise SpecError._of("E130", "equations cannot have sums over an index", loop.span, hint)
                return _Entry(kind, name, right, span)
    latex = "LaTeX is not read; " if "\\" in texts else ""
    raise SpecError._of("E130", "this is not an equation, a definition or an initial value", span, latex + _FORM)


def _check_element_names(source: Source, entries: list[_Entry]) -> None:
    """Refuse a file in which `S[1]` and `S_1`, which may be two things, would become one name."""
    spellings: dict[str, str] = {}
    for token in (token for entry in entries for token in entry.tokens if token.kind == "NAME"):
        _, line, column, length = span_of(token)
        following = source.lines[line - 1][column - 1 + length :].lstrip()[:1]
        if spellings.setdefault(token.text, own := "[" * (following == "[")) != own:
            message = f"`{token.text}` is written both with and without square brackets"
            raise SpecError._of("E130", message, token.span, "use one spelling, or rename one of the two")


def _read_names(tokens: Tokens) -> Iterator[Syntax]:
    """Yield the names that a formula reads, leaving out functions and keywords."""
    for token, following in zip(tokens, [*tokens[1:], None], strict=True):
        is_call = token.text in FUNCTIONS and following is not None and following.text == "("
        if token.kind == "NAME" and token.text not in RESERVED - {"t"} and not is_call:
            yield token


def _changing_names(entries: list[_Entry], changing: set[str]) -> set[str]:
    """Add the definitions that read `changing`, directly or not, and those that `let` lines make."""
    changing = changing | {name for entry in entries if entry.name == "let" for name in _declared(entry)}
    reads = {e.name: {token.text for token in _read_names(e.tokens)} for e in entries if e.kind == "definition"}
    while more := {name for name, read in reads.items() if name not in changing and read & changing}:
        changing |= more
    return changing


def _declared(entry: _Entry) -> list[str]:
    if entry.kind != "statement":
        return [entry.name] if entry.kind != "initial value" else []
    commas = [position for position in _top_level(entry.tokens[:-1]) if entry.tokens[position].text == ","]
    return [entry.tokens[position + 1].text for position in (0, *commas)] if entry.name in ("param", "let") else []


def _undefined_names(entries: list[_Entry]) -> dict[str, Span]:
    known = {"t", "pi", "inf", *(name for entry in entries for name in _declared(entry))}
    found: dict[str, Span] = {}
    for token in (token for entry in entries if entry.kind != "statement" for token in _read_names(entry.tokens)):
        if token.text not in known:
            found.setdefault(token.text, span_of(token))
    return found


def _opening(entry: _Entry, changing: set[str]) -> str:
    """Return the words that make a statement of a spec out of an entry's tokens."""
    keyword = "let" if entry.name in changing else "param"
    openings = {"equation": f"flow equation_{entry.name}: -> {entry.name} @", "initial value": f"init {entry.name} ="}
    return {**openings, "definition": f"{keyword} {entry.name} =", "statement": ""}[entry.kind]


def _spec_line(opening: str, tokens: Tokens, span: Span) -> tuple[str, dict[int, Span]]:
    """Write a statement on one line, and return with it the place in the file of each of its columns."""
    text, places, end = opening, {1: span}, None
    for token in tokens:
        own = span_of(token)
        text += " " * (bool(text) and (own.line, own.column) != end)
        places[len(text) + 1], end = own, (own.line, own.column + own.length)
        text += quoted(token.text) if token.kind == "STRING" else token.text
    is_negative_value = opening.startswith("param") and [token.text for token in tokens[:1]] == ["-"]
    return text + " in [-inf, inf]" * (is_negative_value and tokens[-1].kind != "STRING"), places


def _relocate(fault: Diagnostic, places: tuple[dict[int, Span], ...]) -> Diagnostic:
    if fault.line is None or fault.column is None or fault.line > len(places):
        return fault
    own = places[fault.line - 1]
    columns = list(own)
    # A hint that shows the mended line must not show the words that were put in front of it.
    hint = fault.hint and re.sub(r"flow equation_\w+: -> (\w+) @", r"d\1/dt =", fault.hint)
    return replace(fault, _span=own[columns[bisect(columns, fault.column) - 1]], hint=hint)
