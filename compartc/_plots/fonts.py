"""Installed fonts, for the scripts that matplotlib's own lack."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Iterator
from functools import cache

from matplotlib.figure import Figure
from matplotlib.font_manager import FontEntry, findfont, fontManager, get_font
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text

from compartc._base.errors import warn


@cache
def installed_font(character: str) -> FontEntry | None:
    """A font that has the character, if any has."""
    for font in sorted(fontManager.ttflist, key=lambda font: (font.weight != 400, font.style != "normal", font.fname)):
        with contextlib.suppress(OSError, RuntimeError):
            if "Last Resort" not in font.name and FT2Font(font.fname).get_char_index(ord(character)):
                return font
    return None


@contextlib.contextmanager
def lettered(figure: Figure) -> Iterator[None]:
    """Give each text the fonts that it needs, and one warning of ours in place of one a letter from matplotlib."""
    lacking: set[str] = set()
    for text in figure.findobj(Text):
        if text.get_text().isascii():
            continue
        face = get_font(findfont(text.get_fontproperties()))
        fonts = {c: installed_font(c) for c in text.get_text() if c.isprintable() and not face.get_char_index(ord(c))}
        lacking |= {character for character, font in fonts.items() if font is None}
        if names := [font.name for font in fonts.values() if font]:
            text.set_fontfamily(list(dict.fromkeys([*text.get_fontfamily(), *names])))
    if lacking:
        shown = ", ".join(f"`{character}`" for character in sorted(lacking)[:5]) + " and others" * (len(lacking) > 5)
        warn("W704", f"no installed font has {shown}, so the figure shows boxes there", hint="install one that does")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"Glyph \d+ .* missing from|Matplotlib currently does not support")
        yield
