"""Measure characters in the fonts that come with matplotlib, so that a diagram is the same on every machine."""

from __future__ import annotations

from functools import cache
from pathlib import Path

import matplotlib
from matplotlib.ft2font import FT2Font

from compartc._plots.fonts import installed_font
from compartc._plots.style import MATPLOTLIB_LOCK, figure_style

_FOLDER = Path(matplotlib.get_data_path(), "fonts", "ttf")
# STIX has the widths of Times, which an SVG viewer will have if it lacks STIX.
_UPRIGHT, _ITALIC, _FALLBACK = (str(_FOLDER / f"{n}.ttf") for n in ("STIXGeneral", "STIXGeneralItalic", "DejaVuSans"))


@cache
def _face(path: str) -> FT2Font:
    with figure_style():
        return FT2Font(path)


@cache
def glyph(character: str, italic: bool) -> tuple[str, float]:
    """Give the path of a font that has the character, and its advance width as a fraction of the font size."""
    code = ord(character)
    # A font object holds the glyph that was last loaded, so two threads cannot share one.
    with MATPLOTLIB_LOCK:
        for path in (_ITALIC if italic else _UPRIGHT, _UPRIGHT, _FALLBACK):
            if (face := _face(path)).get_char_index(code):
                face.set_size(100, 72)
                return path, face.load_char(code).linearHoriAdvance / 65536 / 100
        font = installed_font(character)
    return font.fname if font else _FALLBACK, 1.0
