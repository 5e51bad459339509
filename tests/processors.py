"""Processors to force with `jit.targeting`."""

from compartc._native.llvm.jit import Target, target

HOST = target()
AARCH64 = Target("aarch64-unknown-linux-gnu", "generic", "+neon", 2)
# Those whose code this machine can run.
RUNNABLE = {"host": HOST}
if HOST.triple.startswith("x86_64"):
    RUNNABLE["generic"] = Target(HOST.triple, "x86-64", "", 2)
    if HOST.width >= 4:
        RUNNABLE["avx2"] = Target(HOST.triple, "x86-64-v3", "", 4)
