"""What every result can do: print, show itself in a notebook, and be saved in any format."""

from __future__ import annotations

import json
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

from compartc._base import files
from compartc._document.blocks import Block

FORMATS = ("txt", "md", "tex", "html", "csv", "json")


class Result(ABC):
    """A subclass gives `to_dict` and `_blocks`."""

    def __init_subclass__(cls) -> None:
        # A dataclass writes its own repr unless the class itself has one.
        if "__repr__" not in vars(cls):
            cls.__repr__ = Result.__repr__  # type: ignore[method-assign]

    @abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """The document that `--json` prints. Formulas are strings in `.cmp` syntax."""

    @abstractmethod
    def _blocks(self) -> list[Block]:
        """What a reader sees."""

    def _csv_blocks(self) -> list[Block]:
        """What a spreadsheet gets, where that should be one flat table."""
        return self._blocks()

    def to_latex(self) -> str:
        """LaTeX to paste into a document that loads amsmath."""
        from compartc._document.latex import to_latex

        return to_latex(self._blocks())

    def save(self, path: files.StrPath) -> None:
        """Write a .txt, .md, .tex, .html, .csv or .json file. A .tex file is a whole document."""
        files.write(path, self._rendered(files.extension(path, FORMATS)))

    def _rendered(self, form: str) -> str:
        """The text of a file in one of `FORMATS`."""
        if form == "txt":
            return f"{self}\n"
        if form == "json":
            return json_text(self.to_dict()) + "\n"
        from compartc._document import html, latex, markdown, spreadsheet

        if form == "csv":
            return spreadsheet.to_csv(self._csv_blocks())
        if form == "tex":
            return latex.latex_document(self.to_latex())
        if form == "md":
            return markdown.to_markdown(self._blocks())
        return html.page(type(self).__name__, html.to_html(self._blocks()))

    def __str__(self) -> str:
        from compartc._document.terminal import to_text

        return to_text(self._blocks())

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        from compartc._document import html

        return html.fragment(html.to_html(self._blocks()))


def json_text(document: Any) -> str:
    """Strict JSON, which has no infinity or NaN: those become null."""
    return json.dumps(_portable(document), indent=2, allow_nan=False)


def _portable(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _portable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_portable(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
