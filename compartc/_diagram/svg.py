"""A scene as SVG. Its text stays text, to be searched and edited."""

from __future__ import annotations

from compartc._diagram.marks import INK, Letters, Mark, Scene
from compartc._document.html import text

_FONTS = "STIXGeneral, 'Times New Roman', 'Liberation Serif', Times, 'STIX Two Text', serif"


def to_svg(scene: Scene) -> str:
    left, top, size = scene.bounds.left, scene.bounds.top, scene.bounds.size
    width, height = f"{size.real:.0f}", f"{size.imag:.0f}"
    lines = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}pt" height="{height}pt" role="img"'
        f' viewBox="{left:.1f} {top:.1f} {width} {height}" font-family="{_FONTS}" fill="{INK}">',
        f"<title>{text(scene.title)}</title>",
        f'<rect x="{left:.1f}" y="{top:.1f}" width="{width}" height="{height}" fill="white"/>',
    ]
    for part in scene.parts:
        title = f"<title>{text(part.title)}</title>" if part.title else ""
        lines += [f'<g class="{part.kind}">{title}', *map(_mark, part.marks), "</g>"]
    return "\n".join([*lines, "</svg>\n"])


def _mark(mark: Mark) -> str:
    if isinstance(mark, Letters):
        slant = ' font-style="italic"' if mark.italic else ""
        # Viewers drop ordinary spaces at the ends of a text.
        words = text(mark.text).replace(" ", "\u00a0")
        place = f'x="{mark.start.real:.2f}" y="{mark.start.imag:.2f}"'
        return f'<text {place} font-size="{mark.size:.3g}"{slant}>{words}</text>'
    first, *rest = (f"{point.real:.1f},{point.imag:.1f}" for point in mark.curve.controls)
    dashes = f' stroke-dasharray="{" ".join(map(str, mark.dashes))}"' if mark.dashes else ""
    return (
        f'<path d="M{first}C{" ".join(rest)}{"Z" if mark.fill else ""}" fill="{mark.fill or "none"}"'
        f' stroke="{mark.colour}" stroke-width="{mark.width:.2g}"{dashes}/>'
    )
