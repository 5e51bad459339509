"""Write a diagram as Graphviz source, for users who want to restyle it and lay it out with `dot`."""

from __future__ import annotations

from collections.abc import Sequence
from html import escape

import graphviz

from compartc._base.errors import printable
from compartc._diagram.arrows import Arrow
from compartc._diagram.drawing import FILL, INFECTED_FILL, INFECTED_INK
from compartc._diagram.labels import box_label
from compartc._diagram.layout import LabelledGraph
from compartc._document import boxes as bx
from compartc._document.boxes import Atom, Box

_STYLES = {"production": "dashed", "event": "dotted"}


def to_dot(labelled: LabelledGraph) -> str:
    system, font = labelled.flows.system, {"fontname": "Times"}
    graph = graphviz.Digraph(
        _identifier(system.name),
        graph_attr={"rankdir": "LR", "label": _label(labelled.key), "labeljust": "l", **font},
        node_attr={"shape": "box", "style": "rounded,filled", "fillcolor": FILL, **font},
        edge_attr={"fontsize": "12", "arrowsize": "0.7", **font},
    )
    infected = {"fillcolor": INFECTED_FILL, "color": INFECTED_INK, "penwidth": "1.6"}
    for each in system.compartments:
        style = (infected if each.name in system.infected else {}) | ({"peripheries": "2"} if each.indices else {})
        graph.node(_identifier(each.name), _label(box_label(each)), **style)
    for number, (arrow, lines) in enumerate(zip(labelled.arrows, labelled.label_lines, strict=True)):
        _add_arrow(graph, arrow, _label(lines), f"flow {number}")
    return str(graph.source)


def _add_arrow(graph: graphviz.Digraph, arrow: Arrow, label: str, hub: str) -> None:
    """Add an arrow's edges. Unless it joins exactly two boxes, they meet at an extra node named `hub`."""
    sources, targets = ([_identifier(name) for name in side] for side in (arrow.sources, arrow.targets))
    style = {"style": _STYLES[arrow.kind]} if arrow.kind in _STYLES else {}
    if arrow.is_trunk:
        graph.node(targets[0], "", shape="diamond", width="0.11", height="0.11", style="solid")
        style["arrowhead"] = "none"
    if len(arrow.pairs) == 1:
        graph.edge(sources[0], targets[0], label, **style)
    else:
        graph.node(hub, "", shape="point", width="0.04", style="filled" if arrow.pairs else "invis")
        for i, source in enumerate(sources):
            graph.edge(source, hub, "" if i else label, **style | {"arrowhead": "none" if targets else "normal"})
        for target in targets:
            graph.edge(hub, target, "" if sources else label, **style)
    for driver in arrow.drivers if arrow.pairs else ():
        graph.edge(_identifier(driver), sources[0], style="dashed", color=INFECTED_INK, constraint="false")


def _identifier(name: str) -> str:
    """Escape a name for Graphviz, in which a colon starts a port, and backslashes and angle brackets are markup."""
    return "".join(f"%{ord(c):02X}" if c in ':\\<>%"' else c for c in printable(name))


def _label(lines: Sequence[Box]) -> str:
    return f"<{'<br/>'.join(map(_markup, lines))}>" if lines else ""


def _markup(box: Box) -> str:
    """Write a formula in Graphviz's HTML-like label syntax."""
    match box:
        case Atom(kind, text):
            # Graphviz expands backslash escapes even in HTML labels.
            words = escape(printable(text)).replace("\\", "\\\\").replace("]", "&#93;")
            return {"letters": f"<i>{words}</i>", "operator": f" {words} ", "space": "&#8201;"}.get(kind, words)
        case bx.Row(items):
            return "".join(map(_markup, items))
        case bx.Fraction(above, below):
            top = bx.Fenced(above) if len(bx.pieces(above)) > 1 else above
            bottom = bx.Fenced(below) if isinstance(below, bx.Row | bx.Fraction) else below
            return f"{_markup(top)}/{_markup(bottom)}"
        case bx.Scripted(base, below, above):
            low, high = (_markup(part) if part else "" for part in (below, above))
            # Graphviz has one level of scripts.
            raised = f"^({high})" if "<su" in high else f"<sup>{high}</sup>" * bool(high)
            return _markup(base) + f"<sub>{low}</sub>" * bool(low) + raised
        case bx.Fenced(body, opening, closing):
            return _markup(bx.row(Atom("sign", opening), body, Atom("sign", closing)))
        case bx.Root(body):
            return f"√({_markup(body)})"
        case bx.Summation(below):
            return f"∑<sub>{_markup(below)}</sub> "
    return "(" + ", ".join(" ".join(map(_markup, cells)) for cells in box.rows) + ")"
