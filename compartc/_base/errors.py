"""Errors and warnings, each with a code and a place in the source, and the exceptions that carry them."""

from __future__ import annotations

import contextlib
import difflib
import inspect
import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Self

_EXCERPT_WIDTH = 100
_LONGEST_NAME = 200


@dataclass(frozen=True)
class Source:
    """A spec or a table that diagnostics can point into, with its file name and text."""

    name: str
    text: str = field(default="", repr=False)

    @cached_property
    def lines(self) -> list[str]:
        return self.text.split("\n")


class Span(NamedTuple):
    """A place in a source. Lines and columns count from 1."""

    source: Source
    line: int
    column: int = 1
    length: int = 1


@dataclass(frozen=True)
class Diagnostic:
    """One error or warning. `compartc explain CODE` describes its code."""

    code: str
    message: str
    _span: Span | None = field(default=None, repr=False)
    hint: str | None = None

    @property
    def severity(self) -> str:
        return "warning" if self.code.startswith("W") else "error"

    @property
    def file(self) -> str | None:
        return self._span.source.name if self._span else None

    @property
    def line(self) -> int | None:
        return self._span.line if self._span else None

    @property
    def column(self) -> int | None:
        return self._span.column if self._span else None

    def to_dict(self) -> dict[str, Any]:
        keys = ("code", "severity", "file", "line", "column", "message", "hint")
        return {key: getattr(self, key) for key in keys}

    def __str__(self) -> str:
        place = f"{self.file}:{self.line}:{self.column}: " if self._span else ""
        lines = [f"{place}{self.severity}[{self.code}]: {self.message}"]
        if self._span:
            lines += _excerpt(self._span)
        if self.hint:
            lines.append(f"  hint: {self.hint}")
        return "\n".join(printable(_shorten_long_names(line)) for line in lines)


def _shorten_long_names(line: str) -> str:
    """Cut very long names short, so that they cannot flood the terminal."""
    return re.sub(rf"\b(\w{{{_LONGEST_NAME}}})\w+", r"\1...", line)


def printable(text: str) -> str:
    """Replace control characters with spaces, so that a spec's text cannot send commands to the terminal."""
    return text if text.isprintable() else "".join(c if c.isprintable() else " " for c in text)


def _excerpt(span: Span) -> list[str]:
    """Give the source line of a span and a line of carets under it, or nothing if the text is not known."""
    if not span.source.text or not 1 <= span.line <= len(span.source.lines):
        return []
    text, caret = span.source.lines[span.line - 1].rstrip(), span.column - 1
    if len(text) > _EXCERPT_WIDTH:
        first = max(0, caret - _EXCERPT_WIDTH // 2)
        last = first + _EXCERPT_WIDTH
        opening = "..." if first else ""
        text = opening + text[first:last] + ("..." if last < len(text) else "")
        caret += len(opening) - first
    gutter = str(span.line)
    carets = "^" * max(1, min(span.length, len(text) - caret))
    return [f"  {gutter} | {text}", f"  {' ' * len(gutter)} | {' ' * caret}{carets}"]


class CompartcError(Exception):
    """An error in a model, its data or a call. `diagnostics` lists every one that was found."""

    def __init__(self, *diagnostics: Diagnostic) -> None:
        super().__init__(*diagnostics)
        self.diagnostics = diagnostics

    @classmethod
    def _of(cls, code: str, message: str, span: Span | None = None, hint: str | None = None) -> Self:
        """Make an error with a single diagnostic."""
        return cls(Diagnostic(code, message, span, hint))

    def __str__(self) -> str:
        return "\n".join(map(str, self.diagnostics))


class SpecError(CompartcError):
    """The spec, a table that it reads or a value given to it is wrong."""


class AnalysisError(CompartcError):
    """The analysis is not defined for this model."""


class SimulationError(CompartcError):
    """A simulation cannot continue."""


class UsageError(CompartcError, ValueError):
    """The call is wrong, whatever the model."""


class CompartcWarning(UserWarning):
    """A result was computed, but it may not be what was intended. `diagnostic` says why."""

    def __init__(self, diagnostic: Diagnostic) -> None:
        super().__init__(diagnostic)
        self.diagnostic = diagnostic


_HANDLER: ContextVar[Callable[[Diagnostic], None] | None] = ContextVar("warning handler", default=None)


@contextlib.contextmanager
def handling_warnings(handler: Callable[[Diagnostic], None]) -> Iterator[None]:
    """Pass the warnings of this thread, and of the threads that work for it, to `handler` and not to Python.

    `warnings.catch_warnings` cannot do this, because it changes the filters of the whole process.
    """
    token = _HANDLER.set(handler)
    try:
        yield
    finally:
        _HANDLER.reset(token)


@contextlib.contextmanager
def captured_warnings() -> Iterator[list[Diagnostic]]:
    """Collect the warnings of the block in a list, so that the caller can report or drop them."""
    collected: list[Diagnostic] = []
    with handling_warnings(collected.append):
        yield collected


def warn(code: str, message: str, span: Span | None = None, hint: str | None = None) -> None:
    """Issue a warning with this code."""
    issue_warning(Diagnostic(code, message, span, hint))


def issue_warning(diagnostic: Diagnostic) -> None:
    """Issue a diagnostic as a warning, to the current handler or else through Python's `warnings`."""
    if (handler := _HANDLER.get()) is not None:
        handler(diagnostic)
    else:
        warnings.warn(CompartcWarning(diagnostic), stacklevel=_caller_stack_level())


def _caller_stack_level() -> int:
    """Find the `stacklevel` of the line that called into the package, which is where a warning belongs."""
    frame, level = inspect.currentframe(), 0
    while frame and frame.f_globals.get("__name__", "").startswith(("compartc.", "contextlib")):
        frame, level = frame.f_back, level + 1
    return level


def suggestion(name: str, known: Iterable[str]) -> str | None:
    """Give a hint with the nearest known spelling, or with all the choices if they are few, or else None."""
    choices = list(known)
    folded = {choice.casefold(): choice for choice in reversed(choices)}
    nearest = difflib.get_close_matches(name[:_LONGEST_NAME].casefold(), folded, n=1, cutoff=0.6)
    if nearest:
        return f"did you mean `{folded[nearest[0]]}`?"
    return f"choose from {listing(choices, most=12)}" if 0 < len(choices) <= 12 else None


def listing(names: Iterable[str], most: int = 8) -> str:
    """Quote and join names for a message, leaving out those past the first `most`."""
    quoted = [f"`{name}`" for name in names]
    rest = f" and {len(quoted) - most:,} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest
