"""Turn a layout into graphics primitives, with the diagram's colours, dashes and arrowheads."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from compartc._diagram.arrows import Arrow
from compartc._diagram.geometry import DOWN, LEFT, RIGHT, SAMPLE_SPACING, UP, Curve, Rect, unit
from compartc._diagram.layout import LABEL_SIZE, DiagramLayout
from compartc._diagram.primitives import INK, Drawing, Primitive, PrimitiveGroup, Stroke
from compartc._diagram.router import RoutedArrow
from compartc._diagram.typesetting import TypesetText, typeset_lines
from compartc._model.notation import text
from compartc._model.system import Compartment, System

# Infected boxes are darker and heavier as well as red, so that they stand out in greyscale too.
FILL, INFECTED_FILL, INFECTED_INK = "#f5f7fa", "#f9d9d2", "#a8321f"
_LINE_WIDTH = 1.1
_HEAD_LENGTH, _HEAD_WIDTH = 8.0, 5.6
_DASHED, _DOTTED = (4.0, 2.6), (1.2, 2.4)
_STACK_OFFSET = 2.5
_JUNCTION_RADIUS = 4.0
_MARGIN = 8.0


def draw(layout: DiagramLayout) -> Drawing:
    """Draw the arrows, the boxes over them, and the key below."""
    system = layout.graph.flows.system
    groups = [_arrow(each, label, system) for each, label in zip(layout.routed, layout.labels, strict=True)]
    groups += [_junction(each.curve.controls[-1]) for each in layout.routed if each.arrow.is_trunk and each.curve]
    infected = set(system.infected)
    groups += [_box(each, layout, each.name in infected) for each in system.compartments]
    extents = [rect for each in layout.routed for rect in (each.label, *(c.bounds for c in each.curves)) if rect]
    bounds = Rect.union([*layout.boxes.values(), *extents])
    if layout.graph.key:
        key = typeset_lines(layout.graph.key, LABEL_SIZE, centred=False)
        left = min(box.left for box in layout.boxes.values())
        place = Rect.around(complex(left, bounds.bottom + 18) + key.size / 2, key.size)
        groups.append(PrimitiveGroup("key", "", list(key.centred(place.centre))))
        bounds = Rect.union([bounds, place])
    return Drawing(system.description or system.name, bounds.padded(_MARGIN), groups)


def _box(compartment: Compartment, layout: DiagramLayout, infected: bool) -> PrimitiveGroup:
    """Draw a compartment's box, or a stack of three boxes for a family."""
    rect, name = layout.boxes[compartment.name], layout.names[compartment.name]
    step = _STACK_OFFSET * (1 - 1j)
    shifts, size = (
        ([step, 0, -step], rect.size - 2 * _STACK_OFFSET * (1 + 1j)) if compartment.indices else ([0j], rect.size)
    )
    style = (1.6, INFECTED_INK, INFECTED_FILL) if infected else (_LINE_WIDTH, INK, FILL)
    primitives: list[Primitive] = [
        Stroke(_rounded_rectangle(Rect.around(rect.centre + shift, size)), *style) for shift in shifts
    ]
    # A single line of text is centred on its capitals, so that subscripts do not move it.
    baseline = 0.4 * name.ascent if name.descent < name.ascent else (name.ascent - name.descent) / 2
    primitives += name.translated(rect.centre + shifts[-1] + complex(-name.width / 2, baseline)).primitives
    title = f"{compartment.name}: {compartment.description}".removesuffix(": ")
    return PrimitiveGroup("node infected" if infected else "node", title, primitives)


def _junction(centre: complex) -> PrimitiveGroup:
    """Draw the open diamond at which an arrow forks."""
    corners = [centre + _JUNCTION_RADIUS * side for side in (UP, RIGHT, DOWN, LEFT, UP)]
    return PrimitiveGroup("junction", "", [Stroke(Curve.through(corners), _LINE_WIDTH, fill="#ffffff")])


def _rounded_rectangle(rect: Rect) -> Curve:
    corners = [rect.port(UP, 1), rect.port(DOWN, 1), rect.port(DOWN, -1), rect.port(UP, -1)]
    return Curve.through([rect.port(UP), *corners, rect.port(UP)], 4)


def _arrow(routed: RoutedArrow, label: TypesetText, system: System) -> PrimitiveGroup:
    """Draw an arrow with its connectors and its label."""
    kind = routed.arrow.kind
    assert routed.curve is not None
    line = Stroke(routed.curve, _LINE_WIDTH, dashes={"production": _DASHED, "event": _DOTTED}.get(kind, ()))
    primitives: list[Primitive] = [line] if routed.arrow.is_trunk else [*_with_arrowhead(line)]
    for role, curve in routed.connectors:
        if role == "driver":
            primitives += _with_arrowhead(Stroke(curve, 0.9, INFECTED_INK, dashes=_DASHED), clearance=1.5)
        else:
            primitives += (
                [replace(line, curve=curve)]
                if role == "source"
                else _with_arrowhead(replace(line, curve=curve.reversed()))
            )
            primitives.append(Stroke(_rounded_rectangle(Rect.around(curve.controls[-1], 3 + 3j)), 1, fill=INK))
    if routed.label:
        primitives += label.centred(routed.label.centre)
    part = " trunk" * routed.arrow.is_trunk + " branch" * routed.arrow.is_branch
    return PrimitiveGroup(f"edge {kind}{part}", _tooltip(routed.arrow, system), primitives)


def _with_arrowhead(line: Stroke, clearance: float = 0.8) -> Iterator[Stroke]:
    """Yield the line, shortened, and an arrowhead whose tip is `clearance` short of where the line ended."""
    samples = line.curve.samples
    heading = unit(complex(samples[-1] - samples[max(0, len(samples) - 1 - int(_HEAD_LENGTH / SAMPLE_SPACING))]))
    tip = complex(samples[-1]) - clearance * heading
    base, half = tip - _HEAD_LENGTH * heading, heading * 0.5j * _HEAD_WIDTH
    notch = base + 1.6 * heading
    *rest, last_control, end = line.curve.controls
    yield replace(line, curve=Curve((*rest, last_control + (notch - end) / 2, notch + heading)))
    yield Stroke(Curve.through([tip, base + half, notch, base - half, tip]), 0.3, line.colour, line.colour)


def _tooltip(arrow: Arrow, system: System) -> str:
    prefix = "share " * arrow.is_branch
    lines = [f"{flow.name}: {prefix}{text(flow.rate, system)}"[:300] for flow in arrow.flows[:5]]
    return "; ".join([*lines, *arrow.events])
