"""The bifurcation diagram: solid where an equilibrium is stable, and dashed where it is not."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from matplotlib.lines import Line2D

from compartc._base.files import StrPath
from compartc._document.tex import plot_label
from compartc._plots.figure import COLOURS, INK, Figure, new_figure, save
from compartc._plots.style import figure_style

if TYPE_CHECKING:
    from compartc._analysis.bifurcation.result import Bifurcation

_LINES: dict[bool, tuple[str, str, Any]] = {
    True: ("stable", COLOURS[0], "solid"),
    False: ("unstable", COLOURS[1], "dashed"),
}
_MARKERS = {"transcritical": ("transcritical", "o"), "fold": ("fold", "s"), "hopf": ("Hopf", "^")}


def plot(result: Bifurcation, path: StrPath | None) -> Figure:
    against_r0 = any(branch.r0 is not None for branch in result.branches)
    with figure_style():
        figure, (axes,) = new_figure()
        shown = {}
        for branch in result.branches:
            across = branch.at if branch.r0 is None else branch.r0
            for part, stable in branch._stretches():
                label, colour, style = _LINES[bool(stable)]
                # White gaps keep two dashed lines that coincide from looking like a solid one.
                order, gaps = (3, None) if stable else (2, "white")
                axes.plot(
                    across[part],
                    branch.measured[part],
                    color=colour,
                    linestyle=style,
                    zorder=order,
                    gapcolor=gaps,
                    clip_on=False,
                )
                shown[label] = Line2D([], [], color=colour, linestyle=style)
        for point, value in zip(result.points, result._measured, strict=True):
            label, marker = _MARKERS[point.kind]
            if (across_at := point.r0 if against_r0 else point.at) is not None:
                (shown[label],) = axes.plot(
                    [across_at], [value], marker=marker, color=INK, markerfacecolor="white", linestyle="", zorder=4
                )
        low, high = result.range
        if not against_r0 and 0 < low * 50 < high:
            axes.set_xscale("log")
        quantity = plot_label(result.of) + " (share)" * result.proportions
        axes.set(xlabel=plot_label(result._number if against_r0 else result.parameter), ylabel=quantity)
        if shown:
            labels = [own[0] for own in (*_LINES.values(), *_MARKERS.values()) if own[0] in shown]
            figure.legend(
                [shown[label] for label in labels],
                labels,
                loc="outside upper center",
                ncols=5,
                frameon=False,
                fontsize=9,
            )
    if path is not None:
        save(figure, path)
    return figure
