"""Measurements in fresh processes, so that no tool's crash, memory or warm cache touches another."""

from __future__ import annotations

import contextlib
import os
import pickle
import resource
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

CPU_TIME = "BENCHMARK_CPU_TIME"
_LAUNCHED = "BENCHMARK_LAUNCHED"
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class Outcome(NamedTuple):
    # What the function yielded before it ended, failed or ran out of time.
    values: list[Any]
    fault: str | None


def clock() -> float:
    if CPU_TIME not in os.environ:
        return time.perf_counter()
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def since_launch() -> float:
    return clock() if CPU_TIME in os.environ else time.time() - float(os.environ[_LAUNCHED])


def peak_memory() -> float:
    """The most that this process has held, in MB."""
    status = Path("/proc/self/status")
    if status.exists():
        # Linux's ru_maxrss starts from that of the parent.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def isolated(cap: float, function: Callable[..., Iterator[Any]], *arguments: Any) -> Outcome:
    """Run a generator in a new process and a scratch folder, for at most `cap` seconds."""
    root = str(Path(__file__).resolve().parent.parent)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "call").write_bytes(pickle.dumps((function, arguments)))
        environment = os.environ | _ONE_THREAD | {"PYTHONPATH": root, "TMPDIR": folder}
        command = [sys.executable, "-c", "from benchmarks.processes import serve; serve()"]
        process = subprocess.Popen(
            command, cwd=folder, env=environment | {_LAUNCHED: repr(time.time())}, start_new_session=True,
            stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True,
        )  # fmt: skip
        try:
            errors = process.communicate(timeout=cap)[1].strip().splitlines()
            fault = (errors or [f"exit code {process.returncode}"])[-1] if process.returncode else None
            # The last line of a failed build names scratch files, which say nothing in a table.
            fault = "its build failed" if fault and folder in fault else fault
        except subprocess.TimeoutExpired:
            fault = f"over {cap:g} s"
        finally:
            # The whole group, since a peer may have started a compiler.
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.communicate()
        return Outcome([pickle.loads(file.read_bytes()) for file in sorted(Path(folder).glob("*.value"))], fault)


def serve() -> None:
    function, arguments = pickle.loads(Path("call").read_bytes())
    for position, value in enumerate(function(*arguments)):
        Path("next").write_bytes(pickle.dumps(value))
        Path("next").rename(f"{position:04}.value")
