"""Position the boxes, arrows and labels of a diagram."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate

import numpy as np

from compartc._base.errors import AnalysisError, warn
from compartc._diagram.arrows import Arrow, FlowGraph, merge_parallel
from compartc._diagram.forks import fork_arrows, is_part_of_fork
from compartc._diagram.geometry import Rect
from compartc._diagram.grid import Placement, place_boxes
from compartc._diagram.junctions import column_gaps_for_forks, place_junctions
from compartc._diagram.labels import ArrowLabels, LabelMode, box_label
from compartc._diagram.router import DENSE_ARROW_COUNT, RoutedArrow, Router
from compartc._diagram.typesetting import TypesetText, typeset_lines
from compartc._document.boxes import Atom, Box
from compartc._model.system import System

MAX_BOXES, MAX_ARROWS = 200, 600
# With more dashed arrows than this, they hide more than they show, and all are left out.
_MAX_DRIVER_ARROWS, _MAX_DRIVERS_OF_ONE_FLOW = 24, 7
NAME_SIZE, LABEL_SIZE = 16.0, 12.0
_SPACING_FACTORS = (1.0, 1.25, 1.6, 2.1)


@dataclass(frozen=True)
class LabelledGraph:
    """The arrows to draw, the lines of each arrow's label, and the lines of the key under the figure."""

    flows: FlowGraph
    arrows: list[Arrow]
    label_lines: list[list[Box]]
    key: list[Box]


@dataclass(frozen=True)
class DiagramLayout:
    """A graph with positions. `names` is the text in each box, and `labels` is in the order of `routed`."""

    graph: LabelledGraph
    boxes: dict[str, Rect]
    names: dict[str, TypesetText]
    routed: list[RoutedArrow]
    labels: list[TypesetText]


def check_size(system: System, boxes: int, arrows: int = 0) -> None:
    """Raise E701 if the diagram would be too large to read."""
    for count, limit, noun in ((boxes, MAX_BOXES, "boxes"), (arrows, MAX_ARROWS, "arrows")):
        if count > limit:
            message = f"the diagram would have {count:,} {noun}, and the most is {limit}"
            hint = "write groups as strata and draw them without --expand, or use `model.graph()`"
            raise AnalysisError._of("E701", message, system.span, hint)


def label_graph(flows: FlowGraph, labels: LabelMode, births_and_deaths: bool) -> LabelledGraph:
    """Choose the arrows to draw, and write their labels."""
    plain = [arrow for arrow in flows.arrows if not is_part_of_fork(arrow) and (arrow.pairs or births_and_deaths)]
    arrows = merge_parallel([*plain, *fork_arrows(flows, births_and_deaths)])
    check_size(flows.system, len(flows.system.compartments), len(arrows))
    writer = ArrowLabels(flows.system, labels)
    lines = [writer.of(arrow) for arrow in arrows]
    key = writer.key
    counts = [len(arrow.drivers) for arrow in arrows if arrow.pairs]
    if (dashed := sum(counts)) > _MAX_DRIVER_ARROWS or max(counts, default=0) > _MAX_DRIVERS_OF_ONE_FLOW:
        arrows = [replace(arrow, drivers=()) for arrow in arrows]
        key.append(Atom("text", f"The {dashed:,} dashed arrows from the drivers of infection are left out."))
    return LabelledGraph(flows, arrows, lines, key)


def lay_out(graph: LabelledGraph) -> DiagramLayout:
    """Route the arrows with ever wider spacing until nothing collides, or else warn and give the best attempt."""
    compartments = graph.flows.system.compartments
    names = {each.name: typeset_lines(box_label(each), NAME_SIZE) for each in compartments}
    labels = [typeset_lines(lines, LABEL_SIZE) for lines in graph.label_lines]
    # Boxes are placed as if each branch were an arrow from the source of its trunk.
    links = [arrow for arrow in graph.arrows if not arrow.junction]
    cells = place_boxes(graph.flows, [*links, *filter(is_part_of_fork, graph.flows.arrows)])
    margin = 130 + max((label.width for label in labels), default=0)
    attempts: list[tuple[int, DiagramLayout]] = []
    between_boxes = sum(bool(arrow.pairs) for arrow in graph.arrows)
    for spacing in _SPACING_FACTORS[: max(1, round(DENSE_ARROW_COUNT / max(between_boxes, 1)))]:
        routed = [RoutedArrow(arrow, label.size) for arrow, label in zip(graph.arrows, labels, strict=True)]
        boxes, gaps = _box_rectangles(cells, names, routed, spacing)
        junctions = place_junctions(boxes, routed, gaps.imag, spacing)
        Router(boxes, junctions, gaps, margin).route_all(routed)
        layout = DiagramLayout(graph, boxes, names, routed, labels)
        if not (score := collision_score(layout)):
            return layout
        attempts.append((score, layout))
    hint = "try --labels none, --no-births-and-deaths or strata without --expand, or restyle the dot file"
    warn("W702", "the diagram is too dense for every label and line to stand clear", graph.flows.system.span, hint)
    return min(attempts, key=lambda attempt: attempt[0])[1]


def collision_score(layout: DiagramLayout) -> int:
    """Give a score that is 0 when no label touches anything and no line runs through a box."""
    rects = [*(each.label for each in layout.routed if each.label), *layout.boxes.values()]
    overlaps = sum(a.overlaps(b) for i, a in enumerate(rects) for b in rects[:i])
    curves = [curve for each in layout.routed for curve in each.curves]
    points = np.concatenate([np.empty(0, complex), *(curve.samples for curve in curves)])
    return 100 * overlaps + sum(bool(rect.padded(-1).contains(points).any()) for rect in rects)


def _box_rectangles(
    cells: Placement, names: dict[str, TypesetText], routed: Sequence[RoutedArrow], spacing: float
) -> tuple[dict[str, Rect], complex]:
    """Turn grid cells into rectangles.

    The second result holds the smallest gap between columns as its real part, and the gap between rows as its
    imaginary part.
    """
    height = max(38.0, *(name.size.imag + 16 for name in names.values()))
    widths = [0.0] * (1 + max(column for column, _ in cells.values()))
    common_width = min(76, max(48, *(name.width + 22 for name in names.values())))
    for name, (column, _) in cells.items():
        widths[column] = max(widths[column], common_width, names[name].width + 22)
    gaps = [spacing * gap for gap in _column_gaps(cells, routed, widths)]
    tallest = max((each.label_size.imag for each in routed), default=0)
    has_stubs = any(not each.arrow.pairs for each in routed)
    row_gap = spacing * (38 + 24 * has_stubs + min(tallest, 44) * 0.7)
    lefts = [0, *accumulate(width + gap for width, gap in zip(widths, gaps, strict=True))]
    boxes = {
        name: Rect.around(complex(lefts[x] + widths[x] / 2, y * (height + row_gap) / 2), complex(widths[x], height))
        for name, (x, y) in cells.items()
    }
    return boxes, complex(min(gaps), row_gap)


def _column_gaps(cells: Placement, routed: Sequence[RoutedArrow], widths: Sequence[float]) -> list[float]:
    """Give the gap to the right of each column, wide enough for the labels that will stand there."""
    gaps = [54.0] * len(widths)
    for each in routed:
        if each.arrow.junction:
            continue
        ends = [cells[name] for name in (*each.arrow.sources[:1], *each.arrow.targets[:1])]
        (left, y0), (right, y1) = min(ends), max(ends)
        width = each.label_size.real
        if right == left + 1:
            gaps[left] = max(gaps[left], width + (28 if y0 == y1 else 40), 72 * bool(each.arrow.drivers))
        elif right == left:
            for column in {max(left - 1, 0), left}:
                gaps[column] = max(gaps[column], width - widths[left] + (14 if y0 == y1 else 50))
    for column, width in column_gaps_for_forks(cells, routed):
        gaps[column] = max(gaps[column], width)
    least = min(0.8 * max(gaps), 76)
    return [max(gap, least) for gap in gaps]
