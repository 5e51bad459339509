"""Cache lowered models and their machine code, so that changing a value never causes another compilation."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import TypeVar

from compartc._base.locks import ForkSafeLock
from compartc._model.system import System
from compartc._native.llvm import jit
from compartc._native.lowering.program import LoweredModel, lower
from compartc._native.runtime.packing import Packed, Packer, varying
from compartc._native.runtime.request import Request, Runs

T = TypeVar("T")

# Threads that start together would otherwise each compile.
_LOCK = ForkSafeLock()


def prepared(system: System, request: Request, runs: Runs) -> tuple[LoweredModel, Packed]:
    """Give the lowered model for a batch of runs, and the batch's values in the layout that its code reads."""
    shape = request.method, request.columns, request.stop_when, varying(system, runs)
    with _LOCK:
        packer = system.memo.get(("program", *shape), lambda: Packer(lower(system, *shape)))
    return packer.program, packer.pack(system, runs.parameters, runs.initial, float(request.times[-1]))


def compiled(program: LoweredModel, key: Hashable, make: Callable[[], T]) -> T:
    """Call `make` to compile `program`, once for each `key` and target processor, and return the cached result."""
    with _LOCK:
        return program.system.memo.get((key, jit.target()), make)
