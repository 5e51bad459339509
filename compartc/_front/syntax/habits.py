"""Habits from papers and other languages that one substitution mends."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import NamedTuple

_LOWERED = str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "-0123456789")


class _Habit(NamedTuple):
    # The statement that it is found in, or None for any.
    keyword: str | None
    pattern: str
    mend: str | Callable[[re.Match[str]], str]
    code: str
    message: str


_HABITS = (
    _Habit("flow", r"-\s+>", "->", "E104", "a flow's arrow is `->`"),
    _Habit("flow", r"(\w+)\s*(?:<-|←)\s*(\w+)(?=\s*@)", r"\2 -> \1", "E104", "a flow's arrow is `->`"),
    _Habit("flow", r"(?<=[\s>:])[0∅](?=\s*(?:@|->|→))", "", "E101", "the outside world is an empty side"),
    _Habit("flow", r"(->\s*\w+)\s*,(?=\s*\w+\s*@)", r"\1 +", "E101", "targets are joined by `+`, and each gets one"),
    _Habit("flow", r"\b([0-9]+)([eE][0-9]+)(?=\s*(?:->|@))", r"\1 \2", "E101", "this is read as one number"),
    _Habit("init", r"(\w)\(0\)", r"\1", "E101", "a starting value takes the compartment's name alone"),
    _Habit("event", r"\bat\s+t\s*==?", "at", "E101", "`at` takes the time alone"),
    _Habit("event", r"(\w+(?:\[[^\]]*\])?)\s*([-+*/])=\s*([\w.]+)", r"\1 = \1 \2 \3", "E101", "an action takes `=`"),
    _Habit("event", r":\s*(\w+)\s*->\s*(\w+).*", r": move AMOUNT from \1 to \2", "E101", "an event moves with `move`"),
    _Habit("scenario", r"^(\s*scenario\s+\w+)\s+(?=\w)", r"\1: ", "E101", "a scenario's name ends with `:`"),
    _Habit("model", r"(?<=model\s)\s*\w+(?:[- ]\w+)+", lambda m: re.sub("[- ]", "_", m[0].strip()), "E101",
           "a model's name is one word"),
    _Habit("compartments", r"compartments(\s+\w+\s*=)", r"init\1", "E101",
           "starting values have a line of their own"),
    *(
        _Habit(keyword, r"(?<=[\w\]])\s*(?:<-|:=|:)(?=[^=]*$)", " = ", "E101", "a value needs `=`")
        for keyword in ("param", "let", "init", "output")
    ),
    _Habit(None, r"(?<=[=@])\s*([^=@]+?)\s+if\s+(?!.*\bthen\b)(.+?)\s+else\b", r" if \2 then \1 else", "E101",
           "a choice starts with `if`"),
    _Habit(None, r"(?<![\w.])[0-9]{1,3}(?:\s[0-9]{3})+(?!\w)", lambda m: "".join(m[0].split()), "E105",
           "a number cannot hold a space"),
    _Habit(None, "[⁻⁰¹²³⁴⁵⁶⁷⁸⁹]+", lambda m: "^" + m[0].translate(_LOWERED), "E109", "a power takes `^`"),
)  # fmt: skip


def mended(keyword: str, line: str, column: int) -> tuple[str, str, str] | None:
    """The code, the message and the right line, where a habit explains why `line` stops at `column`."""
    for habit in _HABITS:
        if habit.keyword in (None, keyword):
            # The parser may stop one token after the habit, or anywhere in it.
            places = (range(m.start(), m.end() + 3) for m in re.finditer(habit.pattern, line))
            if any(column - 1 in place for place in places):
                return habit.code, habit.message, re.sub(habit.pattern, habit.mend, line)
    return None
