"""The right-hand side of a model's ODEs, as a function for other solvers."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from compartc._base.errors import UsageError
from compartc._model.expression import Floats
from compartc._model.system import System
from compartc._model.values import parameter_values
from compartc._native.codegen.formulas import FormulaCompiler
from compartc._native.codegen.frame import routine
from compartc._native.codegen.schedule import load_segments
from compartc._native.llvm import jit, maths
from compartc._native.llvm.function import Module
from compartc._native.llvm.values import INT, REAL
from compartc._native.lowering.layout import END, TIME, WIDEST
from compartc._native.lowering.program import LoweredModel, lower
from compartc._native.runtime.cache import compiled
from compartc._native.runtime.diagnostics import Snapshot
from compartc._native.runtime.driver import address
from compartc._native.runtime.packing import Packer
from compartc._native.solvers.ode.equations import right_hand_side


class RightHandSide:
    """The function f(t, y) that gives the derivative of each compartment.

    Events play no part in it. Threads may share it, and it can be pickled.
    """

    def __init__(self, system: System) -> None:
        self._system = system
        packer = system.memo.get("right-hand side", lambda: Packer(lower(replace(system, events=()), "ode")))
        self._program = program = packer.program
        layout = program.layout
        self._packed = packer.pack(system, parameter_values(system), np.zeros(layout.state_size), 0.0)
        self._pools = address(self._packed.data), address(self._packed.index)
        code = compiled(program, "derivative", lambda: jit.CompiledModule(_module(program)))
        self._native = code["derivative"]
        self._blank = np.zeros(layout.size + layout.state_size + WIDEST)
        self._blank[END : END + layout.inputs] = self._packed.inputs[0]
        code["constants"](address(self._blank), *self._pools)
        # Frames that no call is using, each with its address.
        self._spare: list[tuple[Floats, int]] = []

    def __reduce__(self) -> tuple[type[RightHandSide], tuple[System]]:
        return RightHandSide, (self._system,)

    def __call__(self, t: float, y: ArrayLike) -> Floats:
        layout = self._program.layout
        n = layout.state_size
        state = _as_state(y, n)
        if state.ndim == 2:
            return np.array([self(t, column) for column in state.T]).reshape(state.shape[::-1]).T
        try:
            frame, first = self._spare.pop()
        except IndexError:
            first = address(frame := self._blank.copy())
        frame[layout.state : layout.state + n] = state
        if not self._native(first, *self._pools, float(t)):
            self._raise_if_outside_data(frame)
        dydt = frame[layout.size : layout.size + n].copy()
        self._spare.append((frame, first))
        return dydt

    def _raise_if_outside_data(self, frame: Floats) -> None:
        """Raise an error for a time outside the data. Any other NaN is returned, as a trial step may cause one."""
        frame[END] = frame[TIME]
        fault = Snapshot(self._program, self._packed, frame, None).rate_fault() if self._program.series else None
        if fault and fault.diagnostics[0].code == "E502":
            raise fault


def _as_state(y: ArrayLike, n: int) -> Floats:
    """Return `y` as a vector of `n` numbers or a matrix with `n` rows, or raise E507."""
    with suppress(ValueError):  # Rows of unequal length.
        state = np.asarray(y)
        if state.dtype.kind in "fiub" and state.ndim in (1, 2) and len(state) == n:
            return state
    message = f"the state must be {n} real numbers, one for each element of `model.initial_state()`"
    raise UsageError._of("E507", message)


def _module(program: LoweredModel) -> Module:
    """Generate `constants`, and `derivative`, which writes after the frame and returns whether all is finite."""
    module, layout = Module(), program.layout
    frame, _ = routine(module, program, name="constants")
    FormulaCompiler(frame).compute(program.constants)

    frame, (time,) = routine(module, program, REAL, result=INT, name="derivative")
    # The cursor of a series only moves forward, so an earlier time must search from the start.
    with frame.fn.when(~(time >= frame[TIME])):
        for cursor, _ in layout.series:
            frame[cursor] = 0.0
    frame[TIME] = maths.minimum(time, np.finfo(float).max)
    load_segments(frame)
    frame.call(right_hand_side(module, program, 1), time, frame.cells + layout.size)
    finite = frame.fn.variable(True)
    for i in frame.each(layout.state_size):
        finite.value = finite.value & maths.is_finite(frame[layout.size + i])
    frame.fn.ret(finite.value.to_int())
    return module
