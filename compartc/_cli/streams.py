"""The program's stdout and stderr: their encoding, and what happens when they cannot be written."""

from __future__ import annotations

import codecs
import errno
import io
import os
import sys
import unicodedata
from typing import Any, TextIO


class StdoutFailed(BaseException):
    """A write to stdout failed. It is no `OSError`, because click would turn a closed pipe into exit code 1."""

    def __init__(self, error: OSError) -> None:
        self.error = error
        # Windows reports a closed pipe as an invalid argument.
        self.reader_left = error.errno == errno.EPIPE or (sys.platform == "win32" and error.errno == errno.EINVAL)


class _Output(io.FileIO):
    """A file or pipe that discards everything after a write has failed, so that the flush at exit is quiet.

    A failure of stdout stops the command. A failure of stderr does not, and leaves the exit code as it would be.
    """

    _failed = False

    def write(self, data: Any) -> int:
        if not self._failed:
            try:
                return super().write(data)
            except OSError as error:
                self._failed = True
                if self.fileno() == 1:
                    raise StdoutFailed(error) from None
        return len(data)


def set_up_streams() -> None:
    """Replace `sys.stdout` and `sys.stderr` with streams that can take any text."""
    codecs.register_error("compartc.spell", _spell)
    sys.stdout, sys.stderr = _prepared(sys.stdout), _prepared(sys.stderr)


def _prepared(stream: TextIO | None) -> TextIO:
    """Files and pipes get UTF-8 whatever the locale, as files from `-o` do. A terminal keeps its encoding."""
    if stream is None:
        return open(os.devnull, "w", encoding="utf-8", errors="replace")
    if stream is not sys.__stdout__ and stream is not sys.__stderr__:
        return stream
    assert isinstance(stream, io.TextIOWrapper)
    if stream.isatty():
        stream.reconfigure(errors="compartc.spell")
        return stream
    buffer = io.BufferedWriter(_Output(stream.fileno(), "w", closefd=False))
    return io.TextIOWrapper(buffer, "utf-8", "backslashreplace", line_buffering=stream is sys.__stderr__)


def _spell(error: UnicodeError) -> tuple[str, int]:
    """Write a Greek letter that the terminal lacks as its name, and any other character as an escape."""
    assert isinstance(error, UnicodeEncodeError)
    character = error.object[error.start]
    match unicodedata.name(character, "").replace("LAMDA", "LAMBDA").split():
        case ["GREEK", size, "LETTER", name]:
            return name.lower() if size == "SMALL" else name.title(), error.start + 1
        case _:
            return character.encode("ascii", "backslashreplace").decode(), error.start + 1
