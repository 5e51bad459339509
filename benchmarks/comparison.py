"""Every tool on a workload, checked against the others, and the tables that say how they did."""

from __future__ import annotations

import sys
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

import numpy as np

from benchmarks.markdown import duration, ratio, table, verdict
from benchmarks.processes import isolated
from benchmarks.tools import TOOLS
from benchmarks.trial import Timing, reference_solution, throughput, trial
from benchmarks.workloads import ODE_ERROR, WORKLOADS, Workload

OURS = ("compartc", "avx2")
# Of about thirty means, a sound simulator has one this many standard errors out once in 5,000 trials.
_STANDARD_ERRORS = 4.5
_THROUGHPUT_SECONDS = 1.5


@dataclass
class Comparison:
    workload: Workload
    timings: dict[str, Timing] = field(default_factory=dict)
    # The tools whose answers agree, and what was found of each tool.
    agreed: list[str] = field(default_factory=list)
    remarks: dict[str, str] = field(default_factory=dict)
    # Seconds a run with every core at work.
    parallel: dict[str, float] = field(default_factory=dict)

    @property
    def fastest_peer(self) -> str | None:
        peers = [tool for tool in self.agreed if tool not in OURS]
        return min(peers, key=lambda tool: self.timings[tool].seconds, default=None)

    def ratio(self, peer: str | None, ours: str = "compartc") -> float | None:
        if peer is None or peer not in self.agreed or ours not in self.agreed:
            return None
        return self.timings[peer].seconds / self.timings[ours].seconds


def compare(name: str, tools: list[str], cap: float, cores: int) -> Comparison:
    workload = WORKLOADS[name]
    comparison = Comparison(workload)
    reference = isolated(10 * cap, reference_solution, name).values[0] if workload.method == "ode" else None
    entrants = ["compartc", *(["avx2"] if workload.runs > 1 else []), *workload.peers]
    for tool in (tool for tool in entrants if tool in tools or tool == "compartc"):
        print(f"{name}: {TOOLS[tool][0]}", file=sys.stderr, flush=True)
        timings, fault = isolated(cap, trial, name, tool, reference)
        comparison.remarks[tool] = fault or "no setting worked"
        # The quickest setting whose answer agrees, or else the slowest that does not.
        for timing in sorted(timings, key=lambda timing: timing.seconds):
            comparison.timings[tool] = timing
            agrees, comparison.remarks[tool] = _agreement(timing, comparison.timings.get("compartc"))
            if agrees:
                comparison.agreed.append(tool)
                break
    if cores > 1 and workload.runs > 1 and "compartc" in comparison.agreed:
        print(f"{name}: all cores", file=sys.stderr, flush=True)
        for timing in isolated(cap, trial, name, "compartc", reference, cores).values:
            comparison.parallel["compartc"] = timing.seconds
        if peer := comparison.fastest_peer:
            comparison.parallel |= _in_processes(name, peer, comparison.timings[peer], cap, cores)
    return comparison


def _agreement(timing: Timing, ours: Timing | None) -> tuple[bool, str]:
    if timing.answer.ndim == 0:
        # A solver that shares its steps among sets may be a little less accurate on the timed ones.
        agrees = bool(timing.answer <= 2 * ODE_ERROR)
        remark = f"error {timing.answer:.0e} at rtol {timing.job.rtol:.0e}"
        return agrees, remark if agrees else f"**not accurate enough**: {remark}"
    if ours is None:
        return False, "nothing to compare with"
    if timing is ours:
        return True, ""
    if np.array_equal(timing.answer, ours.answer):
        return True, "identical"
    # Our own runs give the variance, as a slow peer has too few. Half a count allows for a constant.
    error = np.sqrt(ours.answer.var(axis=0, ddof=1) * (1 / len(ours.answer) + 1 / len(timing.answer)))
    apart = np.max(np.abs(timing.answer.mean(axis=0) - ours.answer.mean(axis=0)) / np.maximum(error, 0.1))
    agrees = bool(apart <= _STANDARD_ERRORS)
    remark = f"{apart:.1f} standard errors, {len(timing.answer):,} run{'s' * (len(timing.answer) > 1)}"
    return agrees, remark if agrees else f"**disagrees**: {remark}"


def _in_processes(name: str, peer: str, timing: Timing, cap: float, cores: int) -> dict[str, float]:
    """A peer on all cores, as one process on each. The time to start them is not counted."""
    start = time.time() + 1.3 * timing.cold + 0.5
    arguments = (2 * cap, throughput, name, peer, timing, start, _THROUGHPUT_SECONDS)
    with ThreadPoolExecutor(cores) as pool:
        rates = [rate for outcome in pool.map(lambda _: isolated(*arguments), range(cores)) for rate in outcome.values]
    return {peer: 1 / sum(rates)} if len(rates) == cores else {}


def one_core_table(comparisons: list[Comparison]) -> str:
    rows = []
    for each in comparisons:
        peer, ours = each.fastest_peer, each.timings.get("compartc")
        aims = [_aim(each, against, least) for against, least in each.workload.targets]
        times = [duration(ours.seconds) if ours else "failed", TOOLS[peer][0] if peer else "none"]
        times.append(duration(each.timings[peer].seconds) if peer else "")
        ratios = [ratio(each.ratio(peer, tool)) for tool in OURS]
        rows.append([each.workload.title, *times, *ratios, "; ".join(aims)])
    return table(["Workload", "compartc", "Fastest peer", "Its time", "Ratio", "On AVX2", "Target"], rows)


def _aim(each: Comparison, against: str, least: float) -> str:
    if against == "best":
        return verdict(f"{least:g}", each.ratio(each.fastest_peer), least)
    if against == "avx2":
        return verdict(f"{least:g} on AVX2", each.ratio(each.fastest_peer, "avx2"), least)
    return verdict(f"{least:g} to {TOOLS[against][0]}", each.ratio(against), least)


def all_cores_table(comparisons: list[Comparison], cores: int) -> str:
    rows = []
    for each in comparisons:
        if ours := each.parallel.get("compartc"):
            gain, peer = each.timings["compartc"].seconds / ours, each.fastest_peer
            theirs = each.parallel.get(peer or "")
            peers = [TOOLS[peer][0], duration(theirs), ratio(theirs / ours)] if peer and theirs else [""] * 3
            aim = verdict("1.8", gain, 1.8) if cores == 2 else ""
            rows.append([each.workload.title, duration(ours), f"{gain:.2f}", aim, *peers])
    return table(["Workload", "compartc", "Gain on one core", "Target", "Fastest peer", "Its time", "Ratio"], rows)


def tools_table(comparisons: list[Comparison]) -> str:
    rows = []
    for each in comparisons:
        for position, (tool, remark) in enumerate(each.remarks.items()):
            figures = [""] * 4
            if timing := each.timings.get(tool):
                times = "" if tool in OURS else ratio(each.ratio(tool))
                figures = [timing.setting, duration(timing.seconds), times, duration(timing.cold)]
            rows.append(["" if position else each.workload.title, TOOLS[tool][0], *figures, remark[:90]])
    return table(["Workload", "Tool", "Best setting", "A run", "Ratio", "Cold start", "Answer"], rows)
