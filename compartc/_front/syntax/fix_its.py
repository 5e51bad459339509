"""Fix-its: notation from papers and other languages that one regular-expression substitution corrects."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import NamedTuple

_FROM_SUPERSCRIPT = str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "-0123456789")


class _FixIt(NamedTuple):
    """A pattern that is a syntax error, its correction, and the code and message to report."""

    # The keyword of the statements that it applies to, or None for all statements.
    keyword: str | None
    pattern: str
    replacement: str | Callable[[re.Match[str]], str]
    code: str
    message: str


_FIX_ITS = (
    _FixIt("flow", r"-\s+>", "->", "E104", "a flow's arrow is `->`"),
    _FixIt("flow", r"(\w+)\s*(?:<-|←)\s*(\w+)(?=\s*@)", r"\2 -> \1", "E104", "a flow's arrow is `->`"),
    _FixIt("flow", r"(?<=[\s>:])[0∅](?=\s*(?:@|->|→))", "", "E101", "the outside world is an empty side"),
    _FixIt("flow", r"(->\s*\w+)\s*,(?=\s*\w+\s*@)", r"\1 +", "E101", "targets are joined by `+`, and each gets one"),
    _FixIt("flow", r"\b([0-9]+)([eE][0-9]+)(?=\s*(?:->|@))", r"\1 \2", "E101", "this is read as one number"),
    _FixIt("init", r"(\w)\(0\)", r"\1", "E101", "a starting value takes the compartment's name alone"),
    _FixIt("event", r"\bat\s+t\s*==?", "at", "E101", "`at` takes the time alone"),
    _FixIt("event", r"(\w+(?:\[[^\]]*\])?)\s*([-+*/])=\s*([\w.]+)", r"\1 = \1 \2 \3", "E101", "an action takes `=`"),
    _FixIt("event", r":\s*(\w+)\s*->\s*(\w+).*", r": move AMOUNT from \1 to \2", "E101", "an event moves with `move`"),
    _FixIt("let", r"let(\s+\w+\()", r"function\1", "E101", "a formula with arguments is a `function`"),
    _FixIt("function", r"(?<=\))\s*(?:<-|:=|:|->)(?=[^=]*$)", " = ", "E101", "a function's body follows `=`"),
    _FixIt("function", r"function(\s+\w+\s*=)", r"let\1", "E101", "a formula without arguments is a `let`"),
    _FixIt("scenario", r"^(\s*scenario\s+\w+)\s+(?=\w)", r"\1: ", "E101", "a scenario's name ends with `:`"),
    _FixIt("model", r"(?<=model\s)\s*\w+(?:[- ]\w+)+", lambda m: re.sub("[- ]", "_", m[0].strip()), "E101",
           "a model's name is one word"),
    _FixIt("compartments", r"compartments(\s+\w+\s*=)", r"init\1", "E101",
           "starting values have a line of their own"),
    *(
        _FixIt(keyword, r"(?<=[\w\]])\s*(?:<-|:=|:)(?=[^=]*$)", " = ", "E101", "a value needs `=`")
        for keyword in ("param", "let", "init", "output")
    ),
    _FixIt(None, r"(?<=[=@])\s*([^=@]+?)\s+if\s+(?!.*\bthen\b)(.+?)\s+else\b", r" if \2 then \1 else", "E101",
           "a choice starts with `if`"),
    _FixIt(None, r"(?<![\w.])[0-9]{1,3}(?:\s[0-9]{3})+(?!\w)", lambda m: "".join(m[0].split()), "E105",
           "a number cannot hold a space"),
    _FixIt(None, "[⁻⁰¹²³⁴⁵⁶⁷⁸⁹]+", lambda m: "^" + m[0].translate(_FROM_SUPERSCRIPT), "E109", "a power takes `^`"),
)  # fmt: skip


def find_fix(keyword: str, line: str, column: int) -> tuple[str, str, str] | None:
    """Return the code, the message and the corrected line, if a fix-it explains a syntax error at `column`."""
    for fix in _FIX_ITS:
        if fix.keyword in (None, keyword):
            # The parser may stop one token after the match, or anywhere in it.
            places = (range(m.start(), m.end() + 3) for m in re.finditer(fix.pattern, line))
            if any(column - 1 in place for place in places):
                return fix.code, fix.message, re.sub(fix.pattern, fix.replacement, line)
    return None
