"""Generate the code for unrolled rates, so that each subexpression is computed only as often as it changes."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping

from compartc._model import expression as ex
from compartc._model.expression import Expr, Ref
from compartc._model.walk import children
from compartc._native.codegen.arithmetic import compile_expression
from compartc._native.codegen.frame import Frame
from compartc._native.codegen.intervals import Interval, compile_bounds, point
from compartc._native.llvm.values import Value
from compartc._native.solvers.stochastic.slots import StochasticSlots
from compartc._native.solvers.stochastic.unrolled_rates import UnrolledRates, Variability


class RateCode:
    """Computes the rates of the direct method.

    Two kinds of subexpression are stored in the frame, so that a step need not compute them: `constants`, which
    change only at a breakpoint, and the bounds over the window of `forcings`, which depend on time alone.
    """

    def __init__(self, unrolled: UnrolledRates, slots: StochasticSlots) -> None:
        self.unrolled = unrolled
        self.rates = [reaction.rate for reaction in unrolled.reactions]
        varying = [subexpression for subexpression in unrolled.subexpressions.values() if subexpression.variability]
        read = [*self.rates, *(operand for subexpression in varying for operand in children(subexpression.operation))]
        mixed = [*self.rates, *(o for c in varying if c.variability & Variability.STATE for o in children(c.operation))]
        constants = (
            node for node in dict.fromkeys(read) if node in unrolled.subexpressions and not unrolled.variability(node)
        )
        self.constants = {node: slots.reserve() for node in constants}
        forcings = (node for node in dict.fromkeys(mixed) if unrolled.variability(node) == Variability.TIME)
        self.forcings = {node: slots.reserve(2) for node in forcings}

    def store_constants(self, frame: Frame, time: Value) -> None:
        """Compute and store the subexpressions that stay as they are until the next breakpoint or event."""
        values = self._compute(frame, self.constants, {ex.Time(): point(time)}, {}, lambda node: False)
        for slot, value in zip(self.constants.values(), values, strict=True):
            frame[slot] = value.low

    def store_forcings(self, frame: Frame, first: Value, last: Value) -> None:
        """Compute and store the bounds of the forcings over the times from `first` to `last`."""
        known: dict[Expr, Interval] = {ex.Time(): Interval(first, last)}
        found = self._compute(frame, self.forcings, known, {}, self.constants.__contains__)
        for slot, forcing in zip(self.forcings.values(), found, strict=True):
            frame[slot], frame[slot + 1] = forcing

    def rates_at(self, frame: Frame, time: Value) -> list[Value]:
        """The exact rate of each reaction at a time, with the frame's state."""
        rates = self._compute(frame, self.rates, {ex.Time(): point(time)}, {}, self.constants.__contains__)
        return [rate.low for rate in rates]

    def rates_in_window(self, frame: Frame, state: Mapping[int, Value]) -> list[Interval]:
        """The bounds of each reaction's rate over the window. `state` has newer values for some slots of the frame."""
        known = {node: Interval(frame[slot], frame[slot + 1]) for node, slot in self.forcings.items()}
        return self._compute(frame, self.rates, known, state, self.constants.__contains__)

    def _compute(
        self,
        frame: Frame,
        roots: Iterable[Expr],
        given: Mapping[Expr, Interval],
        state: Mapping[int, Value],
        is_stored: Callable[[Expr], bool],
    ) -> list[Interval]:
        """Generate the bounds of `roots`, with no code for what is `given` or `is_stored` in the frame."""
        fn, subexpressions, known = frame.fn, self.unrolled.subexpressions, dict(given)

        def of(node: Expr) -> Interval:
            if node not in known:
                known[node] = point(
                    frame[self.constants[node]] if node in subexpressions else compile_expression(fn, node, read)
                )
            return known[node]

        def read(element: Expr) -> Value:
            assert isinstance(element, Ref)
            if state and self.unrolled.variability(element):
                return state[self.unrolled.slot(element)]
            return frame.read(element, {})

        needed = set(roots)
        for name in reversed(subexpressions):
            if name in needed and name not in known and not is_stored(name):
                needed.update(children(subexpressions[name].operation))
        for name, (operation, *_) in subexpressions.items():
            if name in needed and name not in known and not is_stored(name):
                if all(len(of(operand).ends) == 1 for operand in children(operation)):
                    known[name] = point(compile_expression(fn, operation, lambda leaf: of(leaf).low))
                else:
                    known[name] = compile_bounds(fn, operation, of)
        return [of(root) for root in roots]
