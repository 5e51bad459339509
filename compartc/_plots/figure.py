"""Create and save figures in one style, without pyplot."""

from __future__ import annotations

import io
from collections.abc import Sequence

import matplotlib.figure
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import FixedFormatter

from compartc._base.files import IMAGE_FORMATS, StrPath, extension, write
from compartc._plots.fonts import fallback_fonts
from compartc._plots.style import figure_style

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart, without its
# yellow, which is faint on white.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#8C8C8C")
INK = "#333333"
# Without a date, the same figure gives the same file.
_METADATA: dict[str, dict[str, None]] = {"png": {}, "svg": {"Date": None}, "pdf": {"CreationDate": None}}


class Figure(matplotlib.figure.Figure):
    """A matplotlib figure that shows in a notebook even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        return image(self, "png", dpi=110)


def new_figure(
    rows: int = 1, columns: int = 1, *, width: float = 6.4, height: float = 3.8, sharex: bool = False
) -> tuple[Figure, list[Axes]]:
    """Make a figure of that size in inches, and its axes row by row. Call it inside `figure_style`."""
    figure = Figure(figsize=(width, height), layout="constrained", facecolor="white")
    panels: list[Axes] = list(figure.subplots(rows, columns, sharex=sharex, squeeze=False).flat)
    for axes in panels:
        axes.set_prop_cycle(color=COLOURS)
        axes.spines[["top", "right"]].set_visible(False)
        axes.spines[:].set(color=INK, linewidth=0.7)
        axes.tick_params(colors=INK, labelsize=9, length=3, width=0.7)
        # An offset such as "+1e3" in a corner is easily missed, and the axis then misleads.
        axes.ticklabel_format(useOffset=False, useMathText=True, scilimits=(-4, 6))
    return figure, panels


def image(figure: matplotlib.figure.Figure, file_format: str, dpi: int = 200) -> bytes:
    """Render a figure as the content of a file in one of `IMAGE_FORMATS`."""
    content = io.BytesIO()
    with figure_style(), fallback_fonts(figure):
        figure.savefig(content, format=file_format, dpi=dpi, metadata=_METADATA[file_format])
    return content.getvalue()


def label_ticks(axis: Axis, positions: Sequence[float], labels: Sequence[str], size: float) -> None:
    """Put labels at fixed positions. matplotlib's `set_ticklabels` would alter the process's warning filters."""
    axis.set_ticks(positions)
    axis.set_major_formatter(FixedFormatter(labels))
    axis.set_tick_params(labelsize=size)
    # This creates the label texts, so that `fallback_fonts` finds them.
    axis.get_ticklabels()


def save(figure: matplotlib.figure.Figure, path: StrPath) -> None:
    """Write a figure in the format that the file's extension names."""
    write(path, image(figure, extension(path, IMAGE_FORMATS)))
