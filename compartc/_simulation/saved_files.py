"""Opens the JSON files that compartc saves for itself, and says why one cannot be used."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any, NamedTuple

from compartc._base.errors import UsageError
from compartc._base.files import StrPath
from compartc._simulation.capacity import require_memory


class SavedKind(NamedTuple):
    """A kind of file: its `format` key, its latest version, its name and error code, and what writes it."""

    format: str
    version: int
    noun: str
    code: str
    writer: str

    def error(self, message: str, hint: str | None = None) -> UsageError:
        return UsageError._of(self.code, message, hint=hint)

    def damaged(self, path: StrPath, cause: str) -> UsageError:
        return self.error(f"the {self.noun} `{path}` is damaged: {cause}", self._save_again)

    @property
    def _save_again(self) -> str:
        return f"restore it from a copy, or make it again with {self.writer}"

    def read(self, path: StrPath) -> dict[str, Any]:
        """Return the JSON in a file, once it is known to be of this kind and of a version that this release reads."""
        subject = f"the {self.noun} `{path}`"
        try:
            require_memory(8.0 * Path(path).stat().st_size, f"reading `{path}`", "continue it on a larger machine")
            data = Path(path).read_bytes()
        except (OSError, ValueError) as error:
            raise self.error(f"cannot read {subject}: {getattr(error, 'strerror', None) or error}") from None
        try:
            # Given bytes, `json` finds the encoding itself. An old editor may end a file with Ctrl-Z.
            document = json.loads(data.rstrip(b"\x1a"))
        except (ValueError, RecursionError) as error:
            if not data.strip():
                raise self.error(f"{subject} is empty", self._save_again) from None
            if self.format.encode() in (plain := data.replace(b"\0", b""))[:200]:
                is_whole = b'"checksum"' in plain[-200:]
                raise self.damaged(path, f"it is not valid JSON ({error})" if is_whole else "it is cut short") from None
            document = None
        if not isinstance(document, dict) or document.get("format") != self.format:
            raise self.error(f"`{path}` is not a saved {self.noun}", f"give a file that {self.writer} wrote")
        if isinstance(version := document.get("version"), int | float) and version > self.version:
            message = f"{subject} has version {version} of the format, and this compartc reads up to {self.version}"
            raise self.error(message, "upgrade compartc")
        return document
