"""Keep lowered models and their machine code, so that new values never compile again."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import TypeVar

from compartc._base.locks import ForkSafeLock
from compartc._model.system import System
from compartc._native.llvm import jit
from compartc._native.lowering.program import Program, lower
from compartc._native.runtime.packing import Packed, Packer, varying
from compartc._native.runtime.request import Request, Runs

T = TypeVar("T")

# Threads that start together would otherwise each compile.
_LOCK = ForkSafeLock()


def prepared(system: System, request: Request, runs: Runs) -> tuple[Program, Packed]:
    """The lowered model for a batch, and the batch's values as its code reads them."""
    shape = request.method, request.columns, request.stop_when, varying(system, runs)
    with _LOCK:
        packer = system.memo.get(("program", *shape), lambda: Packer(lower(system, *shape)))
    return packer.program, packer.pack(system, runs.parameters, runs.initial, float(request.times[-1]))


def compiled(program: Program, key: Hashable, make: Callable[[], T]) -> T:
    """What `make` compiles from `program`, made once for each key and processor."""
    with _LOCK:
        return program.system.memo.get((key, jit.target()), make)
