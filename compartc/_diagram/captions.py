"""What is written on boxes and arrows. A rate too long for its arrow goes to a key under the figure."""

from __future__ import annotations

import re
from typing import Literal

from compartc._diagram.arrows import Arrow
from compartc._document import boxes as bx
from compartc._document.blocks import Math
from compartc._document.boxes import Atom, Box
from compartc._document.names import name_box
from compartc._document.typeset import EQUALS, Typesetter, cell_box
from compartc._model import expression as ex
from compartc._model.stoichiometry import net_changes
from compartc._model.system import Compartment, Flow, System
from compartc._model.walk import unused_name

Labels = Literal["rates", "names", "none"]

# Widths in characters, and counts of lines.
_LINE = 22
_NAME_LINE = 14
_LONGEST_LINE = 30
_MOST_LINES = 3
_KEY_LINE = 90
_LONGEST_IN_KEY = 400
_MOST_IN_KEY = 48


def box_caption(compartment: Compartment) -> list[Box]:
    """The lines in a box. A long name is broken after its underscores."""
    indices = [Atom("word", index) for index in compartment.indices]
    if len(compartment.name) <= _NAME_LINE or name_box(compartment.name) != Atom("word", compartment.name):
        return [name_box(compartment.name, indices)]
    width = max(_NAME_LINE, len(compartment.name) // 2.5)
    lines = [""]
    for word in re.findall("[^_]*_+|[^_]+", compartment.name):
        if lines[-1] and len(lines[-1] + word) > width:
            lines.append("")
        lines[-1] += word
    *first, last = (Atom("word", line) for line in lines)
    return [*first, bx.Scripted(last, bx.joined(list(indices), bx.COMMA)) if indices else last]


class Captions:
    def __init__(self, system: System, labels: Labels) -> None:
        self._system = system
        self._labels = labels
        self._typesetter = Typesetter(system)
        self._entries = 0
        self._letter = unused_name("r", lambda r: any(name.startswith(f"{r}_") for name in system.family))
        self.key: list[Box] = []

    def of(self, arrow: Arrow) -> list[Box]:
        """The lines of an arrow's label."""
        if self._labels == "none":
            return []
        if self._labels == "names" or arrow.kind == "event":
            return self._names(arrow)
        plain = [flow for flow in arrow.flows if not flow.stay and not self._remarks(flow)]
        lines = self._rate(ex.add(*(flow.rate for flow in plain)), arrow) if plain else []
        for flow in arrow.flows:
            if remarks := self._remarks(flow):
                lines += [*([] if flow.stay else self._rate(flow.rate, arrow)), *remarks]
        return lines if len(lines) <= 2 * _MOST_LINES else self._names(arrow)

    def _names(self, arrow: Arrow) -> list[Box]:
        names = [*dict.fromkeys(flow.group for flow in arrow.flows if flow.group), *arrow.events]
        if len(names) > _MOST_LINES:
            names[_MOST_LINES - 1 :] = [f"and {len(names) - _MOST_LINES + 1:,} more"]
        return [Atom("text", name.replace("_", " ")) for name in names]

    def _rate(self, rate: ex.Expr, arrow: Arrow) -> list[Box]:
        box = cell_box(Math(rate, self._system))
        lines = bx.lines(box, _LINE)
        if len(lines) <= _MOST_LINES and max(map(bx.width, lines)) <= _LONGEST_LINE:
            return lines
        if self._entries == _MOST_IN_KEY or bx.width(box) > _LONGEST_IN_KEY:
            return self._names(arrow) or [Atom("text", "…")]
        self._entries += 1
        symbol = name_box(f"{self._letter}_{self._entries}")
        self.key += bx.lines(bx.row(symbol, EQUALS, box), max(_KEY_LINE, bx.width(bx.pieces(box)[0]) + 8))
        return [symbol]

    def _remarks(self, flow: Flow) -> list[Box]:
        """What the rate leaves unsaid: stages, counts, a change of stratum, and which members flow."""
        remarks: list[Box] = []
        if flow.stay:
            remarks.append(bx.row(Atom("text", "mean stay: "), self._typesetter.value(flow.stay.mean)))
            remarks.append(Atom("text", f"{flow.stay.stages} stage{'s' * (flow.stay.stages != 1)}"))
        change = net_changes(flow)
        if (
            any(abs(amount) != 1 for amount in change.values())
            or len({r.subscripts for r in change if r.subscripts}) > 1
        ):
            sides = [
                ex.add(*(ex.multiply(ex.number(sign * n), ref) for ref, n in change.items() if sign * n > 0))
                for sign in (-1, 1)
            ]
            left, right = (bx.row() if side == ex.ZERO else self._typesetter.value(side) for side in sides)
            remarks.append(bx.row(left, Atom("operator", "→"), right))
        if flow.domain.condition is not None:
            members = bx.row(Atom("text", "if "), self._typesetter.condition(flow.domain.condition))
            remarks.append(members if bx.width(members) <= _LONGEST_LINE else Atom("text", "some members"))
        return remarks
