"""Code for unrolled rates, which computes each cell only as often as it changes."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping

from compartc._model import expression as ex
from compartc._model.expression import Expr, Ref
from compartc._model.walk import children
from compartc._native.codegen.arithmetic import evaluated
from compartc._native.codegen.frame import Frame
from compartc._native.codegen.intervals import Interval, enclosed, point
from compartc._native.llvm.values import Value
from compartc._native.solvers.stochastic.slots import Slots
from compartc._native.solvers.stochastic.unrolled import Pace, Unrolled


class Cells:
    """Slots keep steady values, and the bounds of forcings (values of time alone), for faster cells."""

    def __init__(self, unrolled: Unrolled, slots: Slots) -> None:
        self.unrolled = unrolled
        self.rates = [transition.rate for transition in unrolled.transitions]
        moving = [cell for cell in unrolled.cells.values() if cell.pace]
        read = [*self.rates, *(operand for cell in moving for operand in children(cell.operation))]
        mixed = [*self.rates, *(o for c in moving if c.pace & Pace.JUMPS for o in children(c.operation))]
        steady = (node for node in dict.fromkeys(read) if node in unrolled.cells and not unrolled.pace(node))
        self.steady = {node: slots.reserve() for node in steady}
        forcings = (node for node in dict.fromkeys(mixed) if unrolled.pace(node) == Pace.DRIFTS)
        self.forcings = {node: slots.reserve(2) for node in forcings}

    def store_steady(self, frame: Frame, time: Value) -> None:
        values = self._computed(frame, self.steady, {ex.Time(): point(time)}, {}, lambda node: False)
        for slot, value in zip(self.steady.values(), values, strict=True):
            frame[slot] = value.low

    def store_forcings(self, frame: Frame, first: Value, last: Value) -> None:
        known: dict[Expr, Interval] = {ex.Time(): Interval(first, last)}
        found = self._computed(frame, self.forcings, known, {}, self.steady.__contains__)
        for slot, forcing in zip(self.forcings.values(), found, strict=True):
            frame[slot], frame[slot + 1] = forcing

    def rates_at(self, frame: Frame, time: Value) -> list[Value]:
        rates = self._computed(frame, self.rates, {ex.Time(): point(time)}, {}, self.steady.__contains__)
        return [rate.low for rate in rates]

    def rates_in_window(self, frame: Frame, state: Mapping[int, Value]) -> list[Interval]:
        """`state` has the values of slots that the frame is behind on."""
        known = {node: Interval(frame[slot], frame[slot + 1]) for node, slot in self.forcings.items()}
        return self._computed(frame, self.rates, known, state, self.steady.__contains__)

    def _computed(
        self,
        frame: Frame,
        roots: Iterable[Expr],
        given: Mapping[Expr, Interval],
        state: Mapping[int, Value],
        is_stored: Callable[[Expr], bool],
    ) -> list[Interval]:
        fn, cells, known = frame.fn, self.unrolled.cells, dict(given)

        def of(node: Expr) -> Interval:
            if node not in known:
                known[node] = point(frame[self.steady[node]] if node in cells else evaluated(fn, node, read))
            return known[node]

        def read(element: Expr) -> Value:
            assert isinstance(element, Ref)
            if state and self.unrolled.pace(element):
                return state[self.unrolled.slot(element)]
            return frame.read(element, {})

        needed = set(roots)
        for name in reversed(cells):
            if name in needed and name not in known and not is_stored(name):
                needed.update(children(cells[name].operation))
        for name, (operation, *_) in cells.items():
            if name in needed and name not in known and not is_stored(name):
                if all(len(of(operand).ends) == 1 for operand in children(operation)):
                    known[name] = point(evaluated(fn, operation, lambda leaf: of(leaf).low))
                else:
                    known[name] = enclosed(fn, operation, of)
        return [of(root) for root in roots]
