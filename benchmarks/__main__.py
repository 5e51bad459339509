"""The benchmark command."""

from __future__ import annotations

import argparse
import compileall
import os
import platform
import sys
from contextlib import suppress
from fnmatch import fnmatch
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

import compartc
from benchmarks.alone import MEASUREMENTS, Figure
from benchmarks.comparison import Comparison, all_cores_table, compare, one_core_table, tools_table
from benchmarks.markdown import table
from benchmarks.processes import CPU_TIME, isolated
from benchmarks.tools import TOOLS
from benchmarks.workloads import WORKLOADS
from compartc._simulation.threads import cores

NAMES = [*WORKLOADS, *MEASUREMENTS]


def main() -> int:
    arguments = _arguments()
    if arguments.cpu_time:
        os.environ[CPU_TIME] = "1"
    # pip compiled the peers to bytecode when it installed them, and a checkout may have none.
    for package in (compartc.__file__, __file__):
        compileall.compile_dir(Path(package).parent, quiet=2)
    processors = 1 if arguments.cpu_time else cores()
    chosen = [name for name in NAMES if any(fnmatch(name, pattern) for pattern in arguments.names)]
    comparisons = [compare(name, arguments.tools, arguments.cap, processors) for name in chosen if name in WORKLOADS]
    figures = [figure for name in chosen if name in MEASUREMENTS for figure in _measure(name, 10 * arguments.cap)]
    sections = {
        "Machine": _machine(comparisons),
        "One core": one_core_table(comparisons),
        f"All {processors} cores": all_cores_table(comparisons, processors),
        "Analyses, large models and whole processes": table(["Measurement", "Result", "At most"], figures),
        "Every tool": tools_table(comparisons),
    }
    print("\n\n".join(f"### {title}\n\n{text}" for title, text in sections.items() if text))
    wrong = any("compartc" not in each.agreed for each in comparisons)
    return int(wrong or any(figure.target == "**failed**" for figure in figures))


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks", description="Time compartc beside other simulators.")
    parser.add_argument("names", nargs="*", default=["*"], help=f"any of {', '.join(NAMES)}, or a pattern: 'ode-*'")
    parser.add_argument(
        "--tools", type=lambda text: text.split(","), default=list(TOOLS), help=f"any of {','.join(TOOLS)}"
    )
    parser.add_argument("--cap", type=float, default=20, help="seconds for one tool on one workload (default 20)")
    parser.add_argument("--cpu-time", action="store_true", help="for a busy machine: CPU time, and one core only")
    arguments = parser.parse_args()
    unknown = [pattern for pattern in arguments.names if not any(fnmatch(name, pattern) for name in NAMES)]
    if unknown := unknown + [tool for tool in arguments.tools if tool not in TOOLS]:
        parser.error(f"nothing is called {', '.join(unknown)}; --help has the names")
    return arguments


def _measure(name: str, cap: float) -> list[Figure]:
    print(name, file=sys.stderr, flush=True)
    figures, fault = isolated(cap, MEASUREMENTS[name])
    return [*figures, Figure(name, fault, "**failed**")] if fault else figures


def _machine(comparisons: list[Comparison]) -> str:
    from compartc._native.llvm import jit

    processor, target = platform.processor(), jit.target()
    with suppress(OSError, IndexError):
        processor = Path("/proc/cpuinfo").read_text().split("model name")[1].split("\n")[0].strip("\t :")
    packages = dict.fromkeys(
        ["compartc", "llvmlite", *(TOOLS[tool][2] for each in comparisons for tool in each.remarks)]
    )
    versions = []
    for package in packages:
        with suppress(PackageNotFoundError):
            versions.append(f"{package} {version(package)}")
    matrices = "from surveys" if os.environ.get("COMPARTC_CORPORA") else "made up"
    return (
        f"{processor} ({target.cpu}, {64 * target.width}-bit vectors), {cores()} cores, {platform.system()}, "
        f"Python {platform.python_version()}. {', '.join(versions)}. Contact matrices are {matrices}."
    )


if __name__ == "__main__":
    sys.exit(main())
