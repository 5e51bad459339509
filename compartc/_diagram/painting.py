"""A scene as PNG or PDF, painted by matplotlib with the fonts embedded."""

from __future__ import annotations

import math

from matplotlib.font_manager import FontProperties
from matplotlib.patches import PathPatch
from matplotlib.path import Path

from compartc._diagram.marks import INK, Letters, Scene, Stroke
from compartc._plots.figure import Figure, image
from compartc._plots.style import figure_style

_DPI = 300
_MOST_PIXELS = 16e6
_POINTS_AN_INCH = 72


# Hinting would widen small text beyond the room that was measured for it.
@figure_style({"text.hinting": "no_hinting"})
def painted(scene: Scene, form: str) -> bytes:
    inches = scene.bounds.size / _POINTS_AN_INCH
    figure = Figure(figsize=(inches.real, inches.imag), facecolor="white", layout=None)
    axes = figure.add_axes((0, 0, 1, 1))
    axes.set(xlim=(scene.bounds.left, scene.bounds.right), ylim=(scene.bounds.bottom, scene.bounds.top))
    axes.set_axis_off()
    for mark in (mark for part in scene.parts for mark in part.marks):
        if isinstance(mark, Letters):
            font = FontProperties(fname=mark.font, size=mark.size)
            axes.text(
                mark.start.real,
                mark.start.imag,
                mark.text,
                font=font,
                color=INK,
                parse_math=False,
                usetex=False,
            )
        else:
            axes.add_artist(_patch(mark))
    return image(figure, form, dpi=int(min(_DPI, math.sqrt(_MOST_PIXELS / (inches.real * inches.imag)))))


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
