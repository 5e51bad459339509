"""Render a drawing as PNG or PDF with matplotlib, which embeds the fonts."""

from __future__ import annotations

import math

from matplotlib.font_manager import FontProperties
from matplotlib.patches import PathPatch
from matplotlib.path import Path

from compartc._diagram.primitives import INK, Drawing, Stroke, TextRun
from compartc._plots.figure import Figure, image
from compartc._plots.style import figure_style

_DPI = 300
_MAX_PIXELS = 16e6
_POINTS_PER_INCH = 72


# Hinting would widen small text beyond the room that was measured for it.
@figure_style({"text.hinting": "no_hinting"})
def render_image(drawing: Drawing, file_format: str) -> bytes:
    """Give the content of the file. A very large PNG gets a lower resolution."""
    inches = drawing.bounds.size / _POINTS_PER_INCH
    figure = Figure(figsize=(inches.real, inches.imag), facecolor="white", layout=None)
    axes = figure.add_axes((0, 0, 1, 1))
    axes.set(xlim=(drawing.bounds.left, drawing.bounds.right), ylim=(drawing.bounds.bottom, drawing.bounds.top))
    axes.set_axis_off()
    for primitive in (primitive for group in drawing.groups for primitive in group.primitives):
        if isinstance(primitive, TextRun):
            font = FontProperties(fname=primitive.font, size=primitive.size)
            axes.text(
                primitive.start.real,
                primitive.start.imag,
                primitive.text,
                font=font,
                color=INK,
                parse_math=False,
                usetex=False,
            )
        else:
            axes.add_artist(_patch(primitive))
    return image(figure, file_format, dpi=int(min(_DPI, math.sqrt(_MAX_PIXELS / (inches.real * inches.imag)))))


def _patch(stroke: Stroke) -> PathPatch:
    points = [(point.real, point.imag) for point in stroke.curve.controls]
    codes = [Path.MOVETO, *[Path.CURVE4] * (len(points) - 1)]
    path = Path([*points, points[0]], [*codes, Path.CLOSEPOLY]) if stroke.fill else Path(points, codes)
    # Matplotlib measures dashes in line widths.
    dashes = tuple(length / stroke.width for length in stroke.dashes)
    return PathPatch(
        path,
        facecolor=stroke.fill or "none",
        edgecolor=stroke.colour,
        linewidth=stroke.width,
        linestyle=(0, dashes) if dashes else "solid",
        snap=False,
    )
