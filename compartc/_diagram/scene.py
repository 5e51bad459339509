"""A layout in ink: the colours, dashes and arrowheads of a diagram."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from compartc._diagram.arrows import Arrow
from compartc._diagram.geometry import DOWN, STEP, UP, Curve, Rect, unit
from compartc._diagram.layout import LABEL_SIZE, Layout
from compartc._diagram.lettering import Lettering, paragraph
from compartc._diagram.marks import INK, Mark, Part, Scene, Stroke
from compartc._diagram.router import Drawn
from compartc._model.notation import text
from compartc._model.system import Compartment, System

# Infected boxes are darker and heavier as well as red, so that they stand out in greyscale too.
FILL, INFECTED_FILL, INFECTED_INK = "#f5f7fa", "#f9d9d2", "#a8321f"
_LINE = 1.1
_HEAD_LENGTH, _HEAD_WIDTH = 8.0, 5.6
_DASHED, _DOTTED = (4.0, 2.6), (1.2, 2.4)
_SHEET = 2.5
_MARGIN = 8.0


def scene(layout: Layout) -> Scene:
    system = layout.content.shape.system
    parts = [_arrow(each, label, system) for each, label in zip(layout.drawn, layout.labels, strict=True)]
    infected = set(system.infected)
    parts += [_box(each, layout, each.name in infected) for each in system.compartments]
    extents = [rect for each in layout.drawn for rect in (each.label, *(c.bounds for c in each.curves)) if rect]
    bounds = Rect.union([*layout.boxes.values(), *extents])
    if layout.content.key:
        key = paragraph(layout.content.key, LABEL_SIZE, centred=False)
        left = min(box.left for box in layout.boxes.values())
        place = Rect.around(complex(left, bounds.bottom + 18) + key.size / 2, key.size)
        parts.append(Part("key", "", list(key.centred(place.centre))))
        bounds = Rect.union([bounds, place])
    return Scene(system.description or system.name, bounds.grown(_MARGIN), parts)


def _box(compartment: Compartment, layout: Layout, infected: bool) -> Part:
    """A family is a pile of sheets."""
    rect, name = layout.boxes[compartment.name], layout.names[compartment.name]
    step = _SHEET * (1 - 1j)
    shifts, size = ([step, 0, -step], rect.size - 2 * _SHEET * (1 + 1j)) if compartment.indices else ([0j], rect.size)
    style = (1.6, INFECTED_INK, INFECTED_FILL) if infected else (_LINE, INK, FILL)
    marks: list[Mark] = [Stroke(_outline(Rect.around(rect.centre + shift, size)), *style) for shift in shifts]
    # One line is centred on its capitals, whatever hangs below them.
    drop = 0.4 * name.ascent if name.descent < name.ascent else (name.ascent - name.descent) / 2
    marks += name.moved(rect.centre + shifts[-1] + complex(-name.width / 2, drop)).marks
    title = f"{compartment.name}: {compartment.description}".removesuffix(": ")
    return Part("node infected" if infected else "node", title, marks)


def _outline(rect: Rect) -> Curve:
    corners = [rect.port(UP, 1), rect.port(DOWN, 1), rect.port(DOWN, -1), rect.port(UP, -1)]
    return Curve.through([rect.port(UP), *corners, rect.port(UP)], 4)


def _arrow(drawn: Drawn, label: Lettering, system: System) -> Part:
    kind = drawn.arrow.kind
    assert drawn.curve is not None
    line = Stroke(drawn.curve, _LINE, dashes={"production": _DASHED, "event": _DOTTED}.get(kind, ()))
    marks: list[Mark] = [*_pointed(line)]
    for role, curve in drawn.branches:
        if role == "driver":
            marks += _pointed(Stroke(curve, 0.9, INFECTED_INK, dashes=_DASHED), clearance=1.5)
        else:
            marks += (
                [replace(line, curve=curve)] if role == "source" else _pointed(replace(line, curve=curve.reversed()))
            )
            marks.append(Stroke(_outline(Rect.around(curve.controls[-1], 3 + 3j)), 1, fill=INK))
    if drawn.label:
        marks += label.centred(drawn.label.centre)
    return Part(f"edge {kind}", _title(drawn.arrow, system), marks)


def _pointed(line: Stroke, clearance: float = 0.8) -> Iterator[Stroke]:
    """The line, ending under a head whose tip is where the line ended."""
    samples = line.curve.samples
    heading = unit(complex(samples[-1] - samples[max(0, len(samples) - 1 - int(_HEAD_LENGTH / STEP))]))
    tip = complex(samples[-1]) - clearance * heading
    base, half = tip - _HEAD_LENGTH * heading, heading * 0.5j * _HEAD_WIDTH
    notch = base + 1.6 * heading
    *rest, last_control, end = line.curve.controls
    yield replace(line, curve=Curve((*rest, last_control + (notch - end) / 2, notch + heading)))
    yield Stroke(Curve.through([tip, base + half, notch, base - half, tip]), 0.3, line.colour, line.colour)


def _title(arrow: Arrow, system: System) -> str:
    lines = [f"{flow.name}: {text(flow.rate, system)}"[:300] for flow in arrow.flows[:5]]
    return "; ".join([*lines, *arrow.events])
