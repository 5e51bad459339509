"""compartc, with code for a processor that has AVX2 and no AVX-512."""

from collections.abc import Iterator

from benchmarks.networks import Network
from benchmarks.tools import ours
from benchmarks.workloads import Solver, Workload
from compartc._native.llvm import jit


def solvers(workload: Workload, network: Network) -> Iterator[tuple[str, Solver]]:
    host = jit.target()
    if host.width < 4:
        raise RuntimeError("this processor has no AVX2")
    with jit.targeting(jit.Target(host.triple, "x86-64-v3", "", 4)):
        yield from ours.solvers(workload, network)
