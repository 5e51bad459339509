"""The base class of results, which can be printed, shown in a notebook and saved in any format."""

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
    """A result of an analysis. A subclass defines `to_dict` and `_blocks`, and every format follows from those."""

    def __init_subclass__(cls) -> None:
        # A dataclass writes its own repr unless the class itself has one.
        if "__repr__" not in vars(cls):
            cls.__repr__ = Result.__repr__  # type: ignore[method-assign]

    @abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """Return the document that `--json` prints. Formulas are strings in `.cmp` syntax."""

    @abstractmethod
    def _blocks(self) -> list[Block]:
        """Return the blocks that every format but JSON displays."""

    def _csv_blocks(self) -> list[Block]:
        """Return the blocks for CSV. A subclass overrides this if a spreadsheet should get one flat table."""
        return self._blocks()

    def to_latex(self) -> str:
        """Return LaTeX to paste into a document that loads amsmath."""
        from compartc._document.latex import to_latex

        return to_latex(self._blocks())

    def save(self, path: files.StrPath) -> None:
        """Write a .txt, .md, .tex, .html, .csv or .json file. A .tex file is a whole document."""
        files.write(path, self._rendered(files.extension(path, FORMATS)))

    def _rendered(self, form: str) -> str:
        """Return the text of a file in one of `FORMATS`."""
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
    """Return strict JSON, in which infinity and NaN become null."""
    return json.dumps(_json_value(document), indent=2, allow_nan=False)


def _json_value(value: Any) -> Any:
    """Convert NumPy values to plain Python ones, and numbers that are not finite to None."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _json_value(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_json_value(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
