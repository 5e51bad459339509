"""Fallback fonts, for the scripts that matplotlib's own fonts lack."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from functools import cache

from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.font_manager import FontEntry, findfont, fontManager, get_font
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text
from matplotlib.ticker import Formatter, FuncFormatter

from compartc._base.errors import warn

_BOX = "□"


@cache
def installed_font(character: str) -> FontEntry | None:
    """Find an installed font that has the character, preferring a regular upright one."""
    for font in sorted(fontManager.ttflist, key=lambda font: (font.weight != 400, font.style != "normal", font.fname)):
        with contextlib.suppress(OSError, RuntimeError):
            if "Last Resort" not in font.name and FT2Font(font.fname).get_char_index(ord(character)):
                return font
    return None


@contextlib.contextmanager
def fallback_fonts(figure: Figure) -> Iterator[None]:
    """Add to each text the fonts that it needs, and draw a box for each character that no font has.

    There is one warning for the whole figure, where matplotlib would give one for each missing character.
    The texts get their characters back when the block ends.
    """
    missing = {text: _add_fonts(text) for text in figure.findobj(Text) if not text.get_text().isascii()}
    characters = sorted(set[str]().union(*missing.values()))
    boxes = dict.fromkeys(map(ord, characters), _BOX)
    with contextlib.ExitStack() as undo:
        # Tick labels are written again by their axis's formatter each time the figure is drawn.
        for axis in figure.findobj(Axis):
            if any(missing.get(label) for label in axis.findobj(Text) if label is not axis.label):
                undo.callback(axis.set_major_formatter, axis.get_major_formatter())
                axis.set_major_formatter(_translating(axis.get_major_formatter(), boxes))
        for text in filter(missing.get, missing):
            undo.callback(text.set_text, text.get_text())
            text.set_text(text.get_text().translate(boxes))
        if characters:
            shown = ", ".join(f"`{character}`" for character in characters[:5]) + " and others" * (len(characters) > 5)
            message = f"no installed font has {shown}, so the figure shows boxes there"
            warn("W704", message, hint="install one that does")
        yield


def _add_fonts(text: Text) -> set[str]:
    """Add fonts for the characters that the text's own font lacks, and return those that no font has."""
    face = get_font(findfont(text.get_fontproperties()))
    fonts = {c: installed_font(c) for c in text.get_text() if c.isprintable() and not face.get_char_index(ord(c))}
    if names := [font.name for font in fonts.values() if font]:
        text.set_fontfamily(list(dict.fromkeys([*text.get_fontfamily(), *names])))
    return {character for character, font in fonts.items() if font is None}


def _translating(formatter: Formatter, table: dict[int, str]) -> Formatter:
    return FuncFormatter(lambda value, position: formatter(value, position).translate(table))
