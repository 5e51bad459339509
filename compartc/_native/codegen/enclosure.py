"""Bounds of formulas on a frame, over a span of time."""

from __future__ import annotations

from collections.abc import Callable

from compartc._model import expression as ex
from compartc._model.expression import Expr, Ref
from compartc._model.system import Formula
from compartc._native.codegen.formulas import FormulaCompiler
from compartc._native.codegen.frame import Frame, Positions
from compartc._native.codegen.intervals import Interval, compile_bounds, point
from compartc._native.llvm.values import Operand, Value
from compartc._native.lowering.reads import Reads


class Enclosure:
    """The span lies between two data points. `state` gives the bounds of the state's slots over it.

    Without `state`, the state is fixed, and `let`s of the state alone must have been computed.
    """

    def __init__(
        self, frame: Frame, first: Value, last: Value, state: Callable[[Operand], Interval] | None = None
    ) -> None:
        self._frame, self._time, self._state = frame, Interval(first, last), state
        self._formulas = FormulaCompiler(frame)
        self._moving = Reads.TIME | Reads.DATA | (Reads.STATE if state else Reads.NOTHING)
        self._lets = {let.name: let for let in frame.program.system.lets}

    def of(self, node: Expr, at: Positions | None = None) -> Interval:
        return compile_bounds(self._frame.fn, node, lambda leaf: self._leaf(leaf, at or {}), self._is_fixed)

    def _is_fixed(self, node: Expr) -> bool:
        return not self._frame.program.reads(node) & self._moving

    def _leaf(self, node: Expr, at: Positions) -> Interval:
        if self._is_fixed(node):
            return point(self._formulas.value(node, at))
        match node:
            case ex.Time():
                return self._time
            case ex.Sum(_, body):
                return Interval(*self._formulas.total(node, at, lambda inner: self.of(body, inner), count=2))
        assert isinstance(node, Ref)
        return self._formulas.remembered(node, at, lambda: self._named(node, at), kind="bounds")

    def _named(self, ref: Ref, at: Positions) -> Interval:
        if let := self._lets.get(ref.name):
            return self.of(let.value, self._positions(let, ref, at))
        layout = self._frame.program.layout
        if self._state and layout.state <= layout.slots[ref.name] < layout.state + layout.state_size:
            return self._state(self._frame.place(ref, at))
        return point(self._formulas.value(ref, at))

    def _positions(self, let: Formula, ref: Ref, at: Positions) -> Positions:
        return {
            binding.variable: self._frame.offset(ex.Domain((binding,)), at, (subscript,))
            for binding, subscript in zip(let.domain.bindings, ref.subscripts, strict=True)
        }
