"""Prepare the native stiff solver for a batch. Nothing here is loaded or compiled until a run is stiff."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from compartc._model.points import Ints
from compartc._native.llvm import jit
from compartc._native.lowering.program import LoweredModel
from compartc._native.runtime.cache import compiled
from compartc._native.runtime.driver import Driver, address, new_frames
from compartc._native.runtime.packing import Packed
from compartc._native.solvers.ode.jacobian import Jacobian
from compartc._native.solvers.ode.kernel import switching_kernel
from compartc._native.solvers.ode.rosenbrock import Workspace
from compartc._native.solvers.ode.sparse_lu import Elimination, plan_elimination

# Beyond these limits SciPy's BDF is quicker, as it factorises an approximate matrix once in many steps.
_MOST_UNKNOWNS, _MOST_TERMS = 20_000, 1_000_000
_MOST_OPERATIONS, _OPERATIONS_PER_EQUATION = 1_500_000, 500
# A system of this size gets the exact Jacobian however dense it is.
_ALWAYS_NATIVE = 400


class _StiffProgram:
    """What the batches of one program share."""

    def __init__(self, program: LoweredModel) -> None:
        self.jacobian = Jacobian(program)
        self.workspace = Workspace(self.jacobian)
        n = program.layout.state_size
        self._most_operations = math.inf if n <= _ALWAYS_NATIVE else _MOST_OPERATIONS + _OPERATIONS_PER_EQUATION * n
        self._last: tuple[Ints, Elimination | None] | None = None

    def elimination(self, packed: Packed) -> Elimination | None:
        """Plan the factorisation, or return None if it is too costly. The plan changes with the sparse tables."""
        last = self._last
        if last is None or not (last[0] is packed.index or np.array_equal(last[0], packed.index)):
            jacobian = self.jacobian
            sparsity = jacobian.sparsity(packed, _MOST_TERMS) if jacobian.size <= _MOST_UNKNOWNS else None
            plan = sparsity and plan_elimination(jacobian.unknowns, *sparsity, self._most_operations)
            last = self._last = packed.index, plan
        return last[1]


def stiff_kernel(program: LoweredModel, driver: Driver) -> Callable[..., None] | None:
    """Return a kernel with both methods for the driver's frames, or None if the system is too large for it."""
    shared = program.system.memo.get("stiff solver", lambda: _StiffProgram(program))
    if (elimination := shared.elimination(driver.packed)) is None:
        return None
    lanes = driver.frames.shape[1]
    code = compiled(
        program, ("switching", lanes), lambda: jit.CompiledModule(switching_kernel(program, lanes, shared.jacobian))
    )
    memory = new_frames(shared.workspace.size(elimination), lanes)
    memory[0] = 0.0
    return lambda *arguments: code["solve"](*arguments, address(memory), address(elimination.tables))
