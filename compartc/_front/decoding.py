"""Reading text from a file, in whichever encoding its editor chose."""

from __future__ import annotations

import codecs
from pathlib import Path

from compartc._base.errors import Diagnostic, Source, Span, SpecError

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, limit: int, span: Span | None = None) -> bytes:
    """Return a file's bytes. If it cannot be read or has more than `limit` bytes, raise an error at `span`."""
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise SpecError._of("E120", f"cannot read `{path}`: {reason}", span) from None
    if len(data) > limit:
        raise too_long(str(path), limit, span)
    return data


def too_long(name: str, limit: int, span: Span | None = None) -> SpecError:
    message = f"`{name}` is larger than the limit of {limit // 1_000_000} MB"
    return SpecError._of("E230", message, span or Span(Source(name), 1), "use strata, and keep data in tables")


def decode(data: bytes, name: str, warnings: list[Diagnostic]) -> str:
    """Return the text of the file called `name`, with every kind of line end turned into a newline.

    Bytes that are not valid UTF-8 are read as Windows-1252, and a warning is added to `warnings`.
    """
    start = Span(Source(name), 1)
    marked = next((encoding for mark, encoding in _BYTE_ORDER_MARKS if data.startswith(mark)), None)
    encoding = marked or _unmarked_utf16(data) or "utf-8"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if marked or encoding != "utf-8":
            raise SpecError._of("E121", f"`{name}` is not valid {encoding.upper()} text", start) from None
        text = data.decode("cp1252", errors="replace")
        line = Span(start.source, data.count(b"\n", 0, error.start) + 1)
        message = f"`{name}` is not UTF-8, so it was read as Windows-1252, which gives `{text[error.start]}` here"
        warnings.append(Diagnostic("W104", message, line, "if that is not the character meant, save the file as UTF-8"))
    if "\0" in text:
        kind = "a workbook or an archive" if data.startswith((b"PK", b"\xd0\xcf")) else "binary"
        raise SpecError._of("E121", f"`{name}` is {kind}, not text", start, "save it as plain text, or a table as CSV")
    return unix_lines(text)


def unix_lines(text: str) -> str:
    """Turn every kind of line end into a newline, and remove a byte order mark."""
    # A DOS editor may end the file with Ctrl-Z.
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _unmarked_utf16(data: bytes) -> str | None:
    """Detect UTF-16 without a byte order mark: mostly Latin text has a zero in every other byte."""
    sample = data[:400]
    for first, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if sample[first::2].count(0) > len(sample) // 4 > sample[1 - first :: 2].count(0) * 4:
            return encoding
    return None


def is_xml(data: bytes) -> bool:
    """Tell whether a file starts with a tag, which no spec does."""
    return data[:4_000].replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n").startswith(b"<")
