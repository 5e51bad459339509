"""Refusal, before any work starts, of what this machine cannot hold."""

from __future__ import annotations

import math
import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from compartc._base.errors import SimulationError

# Any machine that runs Python has room for this, and asking costs more than a small solve.
SURE_BYTES = 64e6
_CONTROL_GROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
RECORD_LESS = "record less with `--columns` or a longer `--step`"


def require_memory(size: float, what: str, hint: str) -> None:
    if size > SURE_BYTES and size > (free := free_memory()):
        message = f"{what} would take {amount(size)} of memory, and {amount(free)} is free"
        raise SimulationError._of("E565", message, hint=hint)


def require_disk(size: float, path: Path, hint: str) -> None:
    if size <= SURE_BYTES or (path.exists() and not path.is_file()):
        return
    # Writing will say what is wrong with a folder that cannot be measured.
    with suppress(OSError):
        if size > (free := shutil.disk_usage(path.resolve().parent).free):
            message = f"`{path}` would take at least {amount(size)}, and its disk has {amount(free)} free"
            raise SimulationError._of("E565", message, hint=hint)


def free_memory() -> float:
    """The bytes that this process can still take, by the tightest limit that can be read."""
    return max(0.0, min(_windows_memory() if sys.platform == "win32" else _unix_limits(), default=math.inf))


def amount(size: float) -> str:
    for unit in ("MB", "GB", "TB"):
        if size < 999.5e6 or unit == "TB":
            break
        size /= 1000
    return f"{size / 1e6:.3g} {unit}"


def _unix_limits() -> Iterator[float]:
    import resource

    page = os.sysconf("SC_PAGE_SIZE")
    yield page * os.sysconf("SC_PHYS_PAGES")
    mapped = resident = 0
    with suppress(OSError, ValueError, IndexError):
        mapped, resident = (page * int(pages) for pages in Path("/proc/self/statm").read_text().split()[:2])
        yield 1024 * int(Path("/proc/meminfo").read_text().split("MemAvailable:")[1].split()[0])
    for limit in _CONTROL_GROUP_LIMITS:
        with suppress(OSError, ValueError):
            yield int(Path(limit).read_text()) - resident
    if (address_space := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        yield address_space - mapped


def _windows_memory() -> Iterator[float]:
    import ctypes

    # MEMORYSTATUSEX as eight 64-bit words: its own length comes first, and the free memory third.
    status = (ctypes.c_uint64 * 8)(64)
    if ctypes.CDLL("kernel32").GlobalMemoryStatusEx(status):
        yield status[2]
