"""Targets that no peer takes part in: analyses, large models, memory and whole processes."""

from __future__ import annotations

import importlib
import subprocess
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks import networks, specs
from benchmarks.markdown import duration, verdict
from benchmarks.processes import clock, isolated, peak_memory

_ANALYSES = ("r0", "equilibria", "sensitivity", "threshold", "extinction")
_PAPERS = ("biological", "mechanical", "biting", "aquatic", "intrinsic", "incubation", "fogging")
_COMMAND = str(Path(sys.executable).with_name("compartc"))


class Figure(NamedTuple):
    what: str
    value: str
    target: str = ""


def _timed(work: Callable[[], Any]) -> tuple[float, Any]:
    began = clock()
    result = work()
    return clock() - began, result


def _within(what: str, seconds: float, most: float) -> Figure:
    return Figure(what, duration(seconds), verdict(f"{most:g} s", most, seconds))


def _memory(what: str, most: float) -> Figure:
    held = peak_memory()
    return Figure(what, f"{held:,.0f} MB", verdict(f"{most:,} MB", most, held))


def _command(*arguments: str) -> float:
    return _timed(lambda: subprocess.run(arguments, check=True, stdout=subprocess.DEVNULL))[0]


def processes() -> Iterator[Figure]:
    commands = {
        "numpy": (sys.executable, "-c", "import numpy"),
        "check": (_COMMAND, "check", "dengue_fogging"),
        "simulate": (_COMMAND, "simulate", "dengue_fogging", "-o", "out.csv"),
    }
    # In turn, so that a busy moment does not fall on one command alone.
    rounds = [[_command(*arguments) for arguments in commands.values()] for _ in range(7)]
    base, *others = np.min(rounds, axis=0)
    yield Figure('`python -c "import numpy"`', duration(base))
    for name, seconds, most in zip(("check", "simulate"), others, (3, 6), strict=True):
        what = f"`compartc {' '.join(commands[name][1:])}`, whole process"
        yield Figure(
            what,
            f"{duration(seconds)}, {seconds / base:.1f} times that",
            verdict(f"{most} times", most * base, seconds),
        )


def _analysis(model: Any, kind: str, *arguments: str) -> float:
    """The time for a model that was loaded afresh, with SymPy's cache emptied."""
    importlib.import_module("sympy.core.cache").clear_cache()
    return _timed(lambda: getattr(model, kind)(*arguments).to_dict())[0]


def analyses() -> Iterator[Figure]:
    import compartc

    seconds: dict[str, dict[str, float]] = {kind: {} for kind in _ANALYSES}
    # The first is for the imports, and is measured again in its turn.
    for name in ("sirs", *sorted(path.stem for path in Path(__file__).parent.parent.glob("specs/*.cmp"))):
        model = compartc.load(name)
        scalars = {parameter for parameter, value in model.parameters.items() if np.ndim(value) == 0}
        strongest = next(parameter for parameter in model.sensitivity().indices if parameter in scalars)
        for kind in _ANALYSES:
            seconds[kind][name] = _analysis(compartc.load(name), kind, *[strongest] * (kind == "threshold"))
    for kind, times in seconds.items():
        slowest = max(times, key=times.__getitem__)
        yield _within(f"`{kind}`, slowest of {len(times)} shipped specs ({slowest})", times[slowest], 3)
    slowest = max((f"dengue_{paper}" for paper in _PAPERS), key=seconds["r0"].__getitem__)
    yield _within(f"`r0`, slowest of the papers' specs ({slowest})", seconds["r0"][slowest], 1)
    yield _within("`r0`, 10 + 10 stages written out", _analysis(specs.written_stages(10), "r0"), 1)


def report() -> Iterator[Figure]:
    seconds = _command(_COMMAND, "report", "dengue_fogging", "-o", "report.html")
    yield _within("`compartc report dengue_fogging`, whole process", seconds, 15)


def age_groups() -> Iterator[Figure]:
    model, matrix = specs.ages(85), networks.contacts(85) * 0.03 / 0.2
    seconds, r0 = _timed(lambda: model.r0().value)
    error = abs(r0 / np.abs(np.linalg.eigvals(matrix)).max() - 1)
    yield Figure(
        "85 age groups: R0, with imports",
        f"{duration(seconds)}, off by {error:.0e}",
        verdict("1e-6", 1e-6, error),
    )
    attacked = np.ones(85)
    for _ in range(1000):
        attacked = 1 - 0.9999 * np.exp(-matrix @ attacked)
    error = np.abs(model.simulate(until=2000, step=2000)["R"][-1] / 100_000 - attacked).max()
    yield Figure(
        "85 age groups: final sizes beside the final-size equation",
        f"off by {error:.0e}",
        verdict("1e-6", 1e-6, error),
    )


def _large(patches: int, sparse: bool) -> Iterator[Any]:
    import compartc

    spec = specs.ages_by_patches(Path.cwd(), patches, sparse)
    loading, model = _timed(lambda: compartc.load(spec))
    compiling = _timed(lambda: model.simulate(until=1e-6, step=1e-6))[0]
    solving, result = _timed(lambda: model.simulate(until=365))
    people = sum(result[name][[0, -1]].sum(axis=(1, 2)) for name in "SEIR")
    if not np.isclose(*people) or result["R"][-1].sum() < people[0] / 10:
        raise RuntimeError("the large model lost people, or had no epidemic")
    yield loading, compiling, solving, peak_memory()
    yield _timed(lambda: model.r0().value)[0]


def large_models() -> Iterator[Figure]:
    sparse = []
    for patches, coupling in ((100, "dense"), (100, "sparse"), (1000, "sparse")):
        values, fault = isolated(100, _large, patches, coupling == "sparse")
        if fault:
            raise RuntimeError(fault)
        (loading, compiling, solving, held), r0 = values
        name, total = f"16 ages by {patches:,} patches, {coupling}", loading + compiling + solving
        what = f"{name}: load + compile + solve a year"
        parts = " + ".join(map(duration, (loading, compiling, solving)))
        if coupling == "dense":
            yield Figure(what, parts, verdict("5 s", 5, total))
            yield Figure(f"{name}: memory", f"{held:,.0f} MB", verdict("1,000 MB", 1000, held))
            yield _within(f"{name}: R0, with imports", r0, 5)
        else:
            yield Figure(what, f"{parts}, {held:,.0f} MB")
            sparse.append(np.array([compiling, total, held]))
    for what, growth, most in zip(
        ("compile time", "whole time", "memory"), sparse[1] / sparse[0], (2, 10, 10), strict=True
    ):
        yield Figure(f"Ten times the patches: {what}", f"{growth:.1f} times", verdict(f"{most} times", most, growth))


def event_cost() -> Iterator[Figure]:
    costs = []
    for patches in (100, 1_000, 10_000):
        model = specs.patches(patches)
        options = {"until": 100, "step": 100, "seed": 1, "threads": 1, "columns": ["S", "R"]}
        model.simulate("ssa", **options | {"until": 1e-6})
        seconds, runs = _timed(lambda: model.simulate("ssa", runs=40_000 // patches, **options))  # noqa: B023
        events = (runs["S"][:, 0] - runs["S"][:, -1] + runs["R"][:, -1]).sum()
        costs.append(seconds / events)
        yield Figure(f"Exact, {patches:,} patches: one event", duration(costs[-1]))
    growth = costs[-1] / costs[0]
    yield Figure("A hundred times the patches: one event", f"{growth:.1f} times", verdict("2 times", 2, growth))


def million_runs() -> Iterator[Figure]:
    model = specs.sir(1000)
    seconds, summary = _timed(lambda: model.simulate("ssa", until=365, runs=10**6, seed=1, summary=True))
    if not np.allclose(sum(summary.mean(name) for name in "SIR"), 1000):
        raise RuntimeError("the summary lost people")
    what = "A million exact runs of an SIR of 1,000, a year of daily rows, summarised"
    yield Figure(f"{what}: time on all cores", duration(seconds))
    yield _memory(f"{what}: memory", 500)


MEASUREMENTS: dict[str, Callable[[], Iterator[Figure]]] = {
    "processes": processes,
    "analyses": analyses,
    "report": report,
    "ages-85": age_groups,
    "large": large_models,
    "event-cost": event_cost,
    "million": million_runs,
}
