"""Places for everything in a diagram. The grid is spread until no label is touched."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate

import numpy as np

from compartc._base.errors import AnalysisError, warn
from compartc._diagram.arrows import Arrow, Structure, merged
from compartc._diagram.captions import Captions, Labels, box_caption
from compartc._diagram.geometry import Rect
from compartc._diagram.grid import Grid, grid
from compartc._diagram.lettering import Lettering, paragraph
from compartc._diagram.router import CROWD, Drawn, Router
from compartc._document.boxes import Atom, Box
from compartc._model.system import System

MOST_BOXES, MOST_ARROWS = 200, 600
# Past this many, in all or onto one arrow, dashed arrows hide more than they show.
_MOST_DASHED, _MOST_DRIVERS = 24, 7
NAME_SIZE, LABEL_SIZE = 16.0, 12.0
_SPREADS = (1.0, 1.25, 1.6, 2.1)


@dataclass(frozen=True)
class Content:
    """What is to be drawn: arrows, the lines of each one's label, and the lines under the figure."""

    shape: Structure
    arrows: list[Arrow]
    captions: list[list[Box]]
    key: list[Box]


@dataclass(frozen=True)
class Layout:
    content: Content
    boxes: dict[str, Rect]
    names: dict[str, Lettering]
    drawn: list[Drawn]
    labels: list[Lettering]


def check_size(system: System, boxes: int, arrows: int = 0) -> None:
    for count, most, noun in ((boxes, MOST_BOXES, "boxes"), (arrows, MOST_ARROWS, "arrows")):
        if count > most:
            message = f"the diagram would have {count:,} {noun}, and the most is {most}"
            hint = "write groups as strata and draw them without --expand, or use `model.graph()`"
            raise AnalysisError._of("E701", message, system.span, hint)


def content(shape: Structure, labels: Labels, births_and_deaths: bool) -> Content:
    arrows = [arrow for arrow in merged(shape.arrows) if arrow.pairs or births_and_deaths]
    check_size(shape.system, len(shape.system.compartments), len(arrows))
    captions = Captions(shape.system, labels)
    lines = [captions.of(arrow) for arrow in arrows]
    key = captions.key
    counts = [len(arrow.drivers) for arrow in arrows if arrow.pairs]
    if (dashed := sum(counts)) > _MOST_DASHED or max(counts, default=0) > _MOST_DRIVERS:
        arrows = [replace(arrow, drivers=()) for arrow in arrows]
        key.append(Atom("text", f"The {dashed:,} dashed arrows from the drivers of infection are left out."))
    return Content(shape, arrows, lines, key)


def lay_out(shown: Content) -> Layout:
    compartments = shown.shape.system.compartments
    names = {each.name: paragraph(box_caption(each), NAME_SIZE) for each in compartments}
    labels = [paragraph(lines, LABEL_SIZE) for lines in shown.captions]
    cells = grid(shown.shape, shown.arrows)
    margin = 130 + max((label.width for label in labels), default=0)
    attempts: list[tuple[int, Layout]] = []
    joining = sum(bool(arrow.pairs) for arrow in shown.arrows)
    for spread in _SPREADS[: max(1, round(CROWD / max(joining, 1)))]:
        drawn = [Drawn(arrow, label.size) for arrow, label in zip(shown.arrows, labels, strict=True)]
        boxes, gaps = _boxes(cells, names, drawn, spread)
        Router(boxes, gaps, margin).settle(drawn)
        layout = Layout(shown, boxes, names, drawn, labels)
        if not (score := clashes(layout)):
            return layout
        attempts.append((score, layout))
    hint = "try --labels none, --no-births-and-deaths or strata without --expand, or restyle the dot file"
    warn("W702", "the diagram is too dense for every label and line to stand clear", shown.shape.system.span, hint)
    return min(attempts, key=lambda attempt: attempt[0])[1]


def clashes(layout: Layout) -> int:
    """A score that is 0 when no label touches anything and no line runs through a box."""
    rects = [*(each.label for each in layout.drawn if each.label), *layout.boxes.values()]
    overlaps = sum(a.overlaps(b) for i, a in enumerate(rects) for b in rects[:i])
    curves = [curve for each in layout.drawn for curve in each.curves]
    points = np.concatenate([np.empty(0, complex), *(curve.samples for curve in curves)])
    return 100 * overlaps + sum(bool(rect.grown(-1).holds(points).any()) for rect in rects)


def _boxes(
    cells: Grid, names: dict[str, Lettering], drawn: Sequence[Drawn], spread: float
) -> tuple[dict[str, Rect], complex]:
    """The boxes, and the least room between columns and between rows."""
    height = max(38.0, *(name.size.imag + 16 for name in names.values()))
    widths = [0.0] * (1 + max(column for column, _ in cells.values()))
    usual = min(76, max(48, *(name.width + 22 for name in names.values())))
    for name, (column, _) in cells.items():
        widths[column] = max(widths[column], usual, names[name].width + 22)
    gaps = [spread * gap for gap in _column_gaps(cells, drawn, widths)]
    tallest = max((each.label_size.imag for each in drawn), default=0)
    stubs = any(not each.arrow.pairs for each in drawn)
    row_gap = spread * (38 + 24 * stubs + min(tallest, 44) * 0.7)
    lefts = [0, *accumulate(width + gap for width, gap in zip(widths, gaps, strict=True))]
    boxes = {
        name: Rect.around(complex(lefts[x] + widths[x] / 2, y * (height + row_gap) / 2), complex(widths[x], height))
        for name, (x, y) in cells.items()
    }
    return boxes, complex(min(gaps), row_gap)


def _column_gaps(cells: Grid, drawn: Sequence[Drawn], widths: Sequence[float]) -> list[float]:
    """The room to the right of each column, for the labels that will stand there."""
    gaps = [54.0] * len(widths)
    for each in drawn:
        ends = [cells[name] for name in (*each.arrow.sources[:1], *each.arrow.targets[:1])]
        (left, y0), (right, y1) = min(ends), max(ends)
        width = each.label_size.real
        if right == left + 1:
            gaps[left] = max(gaps[left], width + (28 if y0 == y1 else 40), 72 * bool(each.arrow.drivers))
        elif right == left:
            for column in {max(left - 1, 0), left}:
                gaps[column] = max(gaps[column], width - widths[left] + (14 if y0 == y1 else 50))
    least = min(0.8 * max(gaps), 76)
    return [max(gap, least) for gap in gaps]
