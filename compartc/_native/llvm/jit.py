"""Turn a module into machine code that Python can call."""

from __future__ import annotations

import ctypes
import sys
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple

import llvmlite.binding as llvm

from compartc._base.locks import ForkSafeLock
from compartc._native.llvm.function import Module
from compartc._native.llvm.maths import PREFIX

# LLVM's optimisers take more than linear time in a function's length. Past this many instructions a
# module gets the quick code generator, which does not.
_LONGEST_OPTIMISED = 12_000
_C_TYPES = {"double": ctypes.c_double, "i64": ctypes.c_int64, "ptr": ctypes.c_void_p, "void": None}
# llvmlite's global state is not safe in threads.
_LOCK = ForkSafeLock()


class Target(NamedTuple):
    """A processor to generate code for."""

    triple: str
    cpu: str
    features: str
    # The reals in one of its vector registers.
    width: int


_forced: list[Target] = []


def target() -> Target:
    """The processor that code is now generated for. A cache of machine code has it in its key."""
    return _forced[-1] if _forced else _host()


@contextmanager
def targeting(processor: Target) -> Iterator[None]:
    """Generate code for another processor, so that tests reach the paths that this machine would not."""
    _forced.append(processor)
    try:
        yield
    finally:
        _forced.pop()


@cache
def _host() -> Target:
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list them on some systems.
        features = ""
    present = features.split(",")
    width = 8 if "+avx512dq" in present else 4 if "+avx2" in present else 2
    return Target(llvm.get_process_triple(), llvm.get_host_cpu_name(), features, width)


@cache
def _initialise() -> ctypes.CDLL:
    """Set up LLVM, and return C's mathematics library."""
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    system = ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)
    if not hasattr(system, "tgamma"):  # A Python that is not itself linked to the mathematics library.
        from ctypes.util import find_library

        system = ctypes.CDLL(find_library("m"))
    return system


def _link_library(module: Module) -> None:
    """Tell LLVM the address of each C function that `module` calls."""
    system = _initialise()
    # LLVM itself calls `floor` and `ceil` where the processor has no instruction for them.
    for symbol in ("floor", "ceil", *(name for name in module.declarations if name.startswith(PREFIX))):
        llvm.add_symbol(symbol, ctypes.cast(getattr(system, symbol.removeprefix(PREFIX)), ctypes.c_void_p).value)


def _prepared(module: Module) -> tuple[Any, Any]:
    """The optimised module, and the machine to generate its code."""
    _link_library(module)
    triple, cpu, features, _ = target()
    quick = max(map(len, module.functions)) > _LONGEST_OPTIMISED
    machine = llvm.Target.from_triple(triple).create_target_machine(
        cpu=cpu, features=features, opt=0 if quick else 1, jit=True
    )
    parsed = llvm.parse_assembly(str(module), llvm.create_context())
    parsed.triple, parsed.data_layout = triple, str(machine.target_data)
    parsed.verify()
    if not quick:
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_simplify_cfg_pass()
        passes.run(parsed, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
    return parsed, machine


def assembly(module: Module) -> str:
    with _LOCK:
        parsed, machine = _prepared(module)
        return str(machine.emit_assembly(parsed))


class CompiledModule:
    """A compiled module. `program[name]` is a function of numbers and addresses that releases the GIL."""

    def __init__(self, module: Module) -> None:
        self._functions: dict[str, Callable[..., Any]] = {}
        with _LOCK:
            engine = llvm.create_mcjit_compiler(*_prepared(module))
            # Left to the cycle collector, the engine might be freed after the context that its module is in.
            weakref.finalize(self, engine.close).atexit = False
            engine.finalize_object()
            for fn in module.functions:
                if fn.exported:
                    types = [_C_TYPES[type.element] for type in (fn.result, *(a.type for a in fn.arguments))]
                    function = ctypes.CFUNCTYPE(*types)(engine.get_function_address(fn.name))  # type: ignore[arg-type]
                    # The machine code lives as long as its program does.
                    function.program = self  # type: ignore[attr-defined]
                    self._functions[fn.name] = function

    def __getitem__(self, name: str) -> Callable[..., Any]:
        return self._functions[name]
