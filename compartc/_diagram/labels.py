"""The text on boxes and arrows. A rate that is too long for its arrow goes into a key under the figure."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Literal

from compartc._diagram.arrows import Arrow
from compartc._document import boxes as bx
from compartc._document.blocks import Math
from compartc._document.boxes import Atom, Box
from compartc._document.names import name_box
from compartc._document.typeset import EQUALS, Typesetter, cell_box
from compartc._model import expression as ex
from compartc._model.polynomials import fraction, signed_terms
from compartc._model.stoichiometry import net_changes
from compartc._model.system import Compartment, Flow, System, Term
from compartc._model.walk import unused_name

LabelMode = Literal["rates", "names", "none"]

# Widths are in characters.
_WRAP_WIDTH = 22
_NAME_WRAP_WIDTH = 14
_MAX_WIDTH = 30
_MAX_LINES = 3
_KEY_WRAP_WIDTH = 90
_MAX_KEY_WIDTH = 400
_MAX_KEY_ENTRIES = 48


def box_label(compartment: Compartment) -> list[Box]:
    """Give the lines of text in a compartment's box. A long name is broken after its underscores."""
    indices = [Atom("word", index) for index in compartment.indices]
    if len(compartment.name) <= _NAME_WRAP_WIDTH or name_box(compartment.name) != Atom("word", compartment.name):
        return [name_box(compartment.name, indices)]
    width = max(_NAME_WRAP_WIDTH, len(compartment.name) // 2.5)
    lines = [""]
    for word in re.findall("[^_]*_+|[^_]+", compartment.name):
        if lines[-1] and len(lines[-1] + word) > width:
            lines.append("")
        lines[-1] += word
    *first, last = (Atom("word", line) for line in lines)
    return [*first, bx.Scripted(last, bx.joined(list(indices), bx.COMMA)) if indices else last]


class ArrowLabels:
    """Writes the labels of a diagram's arrows, and collects the lines of its key in `key`."""

    def __init__(self, system: System, mode: LabelMode) -> None:
        self._system = system
        self._mode = mode
        self._typesetter = Typesetter(system)
        self._key_entries = 0
        self._key_symbol = unused_name("r", lambda r: any(name.startswith(f"{r}_") for name in system.family))
        self.key: list[Box] = []

    def of(self, arrow: Arrow) -> list[Box]:
        """Give the lines of an arrow's label."""
        if self._mode == "none":
            return []
        if arrow.is_branch:
            return self._shares(arrow) if self._mode == "rates" else []
        if self._mode == "names" or arrow.kind == "event":
            return self._names(arrow)
        plain = [flow for flow in arrow.flows if not flow.stay and not self._annotations(flow)]
        lines = self._rate(ex.add(*(flow.rate for flow in plain)), arrow) if plain else []
        for flow in arrow.flows:
            if annotations := self._annotations(flow):
                lines += [*([] if flow.stay else self._rate(flow.rate, arrow)), *annotations]
        return lines if len(lines) <= 2 * _MAX_LINES else self._names(arrow)

    def _names(self, arrow: Arrow) -> list[Box]:
        names = [*dict.fromkeys(flow.group for flow in arrow.flows if flow.group), *arrow.events]
        if len(names) > _MAX_LINES:
            names[_MAX_LINES - 1 :] = [f"and {len(names) - _MAX_LINES + 1:,} more"]
        return [Atom("text", name.replace("_", " ")) for name in names]

    def _shares(self, arrow: Arrow) -> list[Box]:
        """Give the share of each flow of a branch, and its target where the box does not say enough."""
        lines: list[Box] = []
        for flow in arrow.flows[: 2 * _MAX_LINES]:
            *first, last = self._share(flow.rate, arrow)
            if _needs_naming(flow.targets):
                last = bx.row(last, Atom("text", " to "), self._side(flow.targets))
            lines += [*first, last]
        return lines + [Atom("text", "…")] * (len(arrow.flows) > 2 * _MAX_LINES)

    def _share(self, share: ex.Expr, arrow: Arrow) -> list[Box]:
        """Give the lines of one share. `1 - 0.2 - 0.1` becomes one number, and a long `otherwise` becomes words."""
        terms = list(signed_terms(share))
        numbers = [sign * term.value for sign, term in terms if isinstance(term, ex.Number)]
        if len(numbers) == len(terms):
            return self._rate(ex.number(sum(numbers)), arrow)
        others = [fraction(f.rate)[0][0] for f in self._system.flows if f.fork == arrow.flows[0].fork]
        is_rest = share == ex.Add((ex.ONE, *map(ex.Negate, others[:-1])))
        if is_rest and bx.width(cell_box(Math(share, self._system))) > _WRAP_WIDTH:
            return [Atom("text", "the rest")]
        return self._rate(share, arrow)

    def _side(self, terms: Iterable[Term]) -> Box:
        side = ex.add(*(ex.multiply(ex.number(count), ref) for count, ref in terms))
        return bx.row() if side == ex.ZERO else self._typesetter.value(side)

    def _rate(self, rate: ex.Expr, arrow: Arrow) -> list[Box]:
        """Give a rate's lines if they fit, or else a symbol that the key defines, or else the flow's name."""
        box = cell_box(Math(rate, self._system))
        lines = bx.lines(box, _WRAP_WIDTH)
        if len(lines) <= _MAX_LINES and max(map(bx.width, lines)) <= _MAX_WIDTH:
            return lines
        if self._key_entries == _MAX_KEY_ENTRIES or bx.width(box) > _MAX_KEY_WIDTH:
            return self._names(arrow) or [Atom("text", "…")]
        self._key_entries += 1
        symbol = name_box(f"{self._key_symbol}_{self._key_entries}")
        self.key += bx.lines(bx.row(symbol, EQUALS, box), max(_KEY_WRAP_WIDTH, bx.width(bx.pieces(box)[0]) + 8))
        return [symbol]

    def _annotations(self, flow: Flow) -> list[Box]:
        """Describe what the rate does not show: stages, counts, a change of stratum, and which members flow."""
        annotations: list[Box] = []
        if flow.stay:
            annotations.append(bx.row(Atom("text", "mean stay: "), self._typesetter.value(flow.stay.mean)))
            annotations.append(Atom("text", f"{flow.stay.stages} stage{'s' * (flow.stay.stages != 1)}"))
        change = net_changes(flow)
        if flow.fork:
            if _needs_naming(flow.sources):
                annotations.append(bx.row(Atom("text", "from "), self._side(flow.sources)))
        elif (
            any(abs(amount) != 1 for amount in change.values())
            or len({r.subscripts for r in change if r.subscripts}) > 1
        ):
            left, right = (
                self._side(Term(sign * n, ref) for ref, n in change.items() if sign * n > 0) for sign in (-1, 1)
            )
            annotations.append(bx.row(left, Atom("operator", "→"), right))
        if flow.domain.condition is not None:
            members = bx.row(Atom("text", "if "), self._typesetter.condition(flow.domain.condition))
            annotations.append(members if bx.width(members) <= _MAX_WIDTH else Atom("text", "some members"))
        return annotations


def _needs_naming(side: Iterable[Term]) -> bool:
    """Tell whether one side of a fork has a count, a fixed label or a shifted subscript, which no box shows."""
    return any(count != 1 or any(s.offset or not s.variable for s in ref.subscripts) for count, ref in side)
