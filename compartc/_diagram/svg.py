"""Write a drawing as SVG. Its text stays text, so that users can search and edit it."""

from __future__ import annotations

from compartc._diagram.primitives import INK, Drawing, Primitive, TextRun
from compartc._document.html import text

_FONTS = "STIXGeneral, 'Times New Roman', 'Liberation Serif', Times, 'STIX Two Text', serif"


def to_svg(drawing: Drawing) -> str:
    left, top, size = drawing.bounds.left, drawing.bounds.top, drawing.bounds.size
    width, height = f"{size.real:.0f}", f"{size.imag:.0f}"
    lines = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}pt" height="{height}pt" role="img"'
        f' viewBox="{left:.1f} {top:.1f} {width} {height}" font-family="{_FONTS}" fill="{INK}">',
        f"<title>{text(drawing.title)}</title>",
        f'<rect x="{left:.1f}" y="{top:.1f}" width="{width}" height="{height}" fill="white"/>',
    ]
    for group in drawing.groups:
        title = f"<title>{text(group.title)}</title>" if group.title else ""
        lines += [f'<g class="{group.kind}">{title}', *map(_element, group.primitives), "</g>"]
    return "\n".join([*lines, "</svg>\n"])


def _element(primitive: Primitive) -> str:
    if isinstance(primitive, TextRun):
        slant = ' font-style="italic"' if primitive.italic else ""
        # Viewers drop ordinary spaces at the ends of a text.
        words = text(primitive.text).replace(" ", "\u00a0")
        place = f'x="{primitive.start.real:.2f}" y="{primitive.start.imag:.2f}"'
        return f'<text {place} font-size="{primitive.size:.3g}"{slant}>{words}</text>'
    first, *rest = (f"{point.real:.1f},{point.imag:.1f}" for point in primitive.curve.controls)
    dashes = f' stroke-dasharray="{" ".join(map(str, primitive.dashes))}"' if primitive.dashes else ""
    return (
        f'<path d="M{first}C{" ".join(rest)}{"Z" if primitive.fill else ""}" fill="{primitive.fill or "none"}"'
        f' stroke="{primitive.colour}" stroke-width="{primitive.width:.2g}"{dashes}/>'
    )
