"""Measure how well leaps of a given length follow rates that change with time.

A leap takes each rate at its middle, and leaps are cut at every jump and at breakpoints inside each smooth
pulse. That is exact for a rate that is linear in time between the cuts. For any other, this module repeats
the cuts around each breakpoint and compares the midpoint rule with an accurate integral.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from compartc._model import expression as ex
from compartc._model.evaluate import Evaluator
from compartc._model.expression import Domain, Expr, Floats, Ref
from compartc._model.functions import built_in
from compartc._model.system import Flow, System
from compartc._model.walk import children, names, nodes_through_formulas
from compartc._native.lowering.hoisting import Scope, domain_of, scope_of
from compartc._native.lowering.reads import Dependence, Reads
from compartc._native.lowering.switches import Owner, Switches

# The leaps that are examined on each side of a breakpoint, and the most breakpoints of one switch.
_NEIGHBOURS, _MOST_BREAKPOINTS = 8, 64
# The most intervals in the first search for breakpoints, and the most that are refined at once.
_MOST_INTERVALS = 2048
# The most values that are computed at once.
_CHUNK = 2**19
# The tanh-sinh rule on (0, 1). Its nodes crowd toward both ends, where a pulse that has been cut lies.
_STEPS = np.linspace(-2.7, 2.7, 37)
_NODES = (1 + np.tanh(np.pi / 2 * np.sinh(_STEPS))) / 2
_WEIGHTS = np.cosh(_STEPS) * _NODES * (1 - _NODES)
_WEIGHTS /= _WEIGHTS.sum()
# The functions that are linear between breakpoints wherever their arguments are.
_PIECEWISE_LINEAR = "abs", "min", "max", "mod"
_NONLINEAR = 2


class Forcing(NamedTuple):
    """A part of a flow's rate that is not linear in time between breakpoints.

    Attributes:
        flow: The first flow that has it.
        domain: The index variables that it reads.
        formula: The part itself.
        has_jumps: Whether it can jump, as opposed to changing smoothly.
    """

    flow: Flow
    domain: Domain
    formula: Expr
    has_jumps: bool


class Accuracy(NamedTuple):
    """How well leaps follow one forcing.

    Attributes:
        forcing: The forcing.
        error: The error of the leaps, as a share of the forcing's integral.
        worst_time: The time of the leap with the largest error.
        peak_time: The time at which the forcing was largest.
        duration: The forcing's integral over its largest value, which is about the length of a pulse.
    """

    forcing: Forcing
    error: float
    worst_time: float
    peak_time: float
    duration: float


class Forcings:
    """The forcings of a model that has its stages written out, and the switches at which its leaps are cut."""

    def __init__(self, system: System) -> None:
        self._system, self._lets = system, {let.name: let for let in system.lets}
        self._reads = _DataAsTime()
        self._reads.by_name.update(dict.fromkeys(system.slots, Reads.STATE))
        self._degrees: dict[str, int] = {}
        for let in system.lets:
            self._reads.by_name[let.name] = self._reads(let.value)
            self._degrees[let.name] = self._degree(let.value)
        found: dict[tuple[Domain, Expr], Forcing] = {}
        switches, self._visited = Switches(system, self._reads, pulses=True), set[str]()
        for flow in system.flows:
            switches.search(flow.rate, flow.domain, Owner("", None))
            for domain, part in self._nonlinear_parts(flow.rate, scope_of(flow.domain)):
                found.setdefault((domain, part), Forcing(flow, domain, part, self._has_jumps(part)))
        self.forcings, self._switches = list(found.values()), list(switches.clocks)
        read = list(nodes_through_formulas(system, *(forcing.formula for forcing in self.forcings)))
        self._series = {node for node in read if isinstance(node, ex.Series)}
        levels = nodes_through_formulas(system, *(switch.level for switch in self._switches))
        # The parameters and compartments that the accuracy depends on.
        self.inputs = sorted(names(*read, *levels) - self._lets.keys())
        domains = [*(forcing.domain for forcing in self.forcings), *(switch.domain for switch in self._switches)]
        reads_state = any(name in system.slots for name in self.inputs)
        self._largest_family = max(system.state_size * reads_state, 1, *map(system.size, domains))

    def accuracies(self, values: Mapping[str, Floats], start: float, until: float, dt: float) -> list[Accuracy]:
        """The accuracy for each forcing of leaps of length `dt` from `start` to `until`.

        `values` has one value, with no axis of runs, for each name in `inputs`. The state is held fixed.
        """
        count = min(max(_CHUNK // self._largest_family, 32), _MOST_INTERVALS)
        coarse = np.linspace(start, until, count + 1)
        lag = Evaluator(self._system, values).number
        data = np.unique(np.concatenate([[], *(np.add(node.times, lag(node.lag)) for node in self._series)]))
        data = data[(data > start) & (data < until)]
        found = [_changes(level, coarse, _MOST_BREAKPOINTS) for level in self._levels(values)]
        centres = np.concatenate([[start], _spread(data, _MOST_BREAKPOINTS), *found])
        centres = _spread(np.unique(centres), max(2, _CHUNK // (64 * self._largest_family)))
        numbers = np.unique(np.floor((centres[:, None] - start) / dt) + np.arange(-_NEIGHBOURS, _NEIGHBOURS + 1))
        numbers = numbers[(numbers >= 0) & (start + numbers * dt < until)]
        edges = np.minimum(start + np.union1d(numbers, numbers + 1) * dt, until)
        edges = self._with_cuts(values, np.union1d(edges, data))
        is_examined = np.isin(np.floor(((edges[:-1] + edges[1:]) / 2 - start) / dt), numbers)
        first, length = edges[:-1][is_examined], np.diff(edges)[is_examined]
        if not len(first):
            return []
        return [self._accuracy(forcing, values, first, length, coarse) for forcing in self.forcings]

    def _accuracy(
        self, forcing: Forcing, values: Mapping[str, Floats], first: Floats, length: Floats, coarse: Floats
    ) -> Accuracy:
        """Compare the midpoint rule with the true integral, over leaps with these first times and lengths."""

        def sampled(times: Floats) -> Floats:
            # A rate that is not finite is for the run to report.
            found = self._evaluate(forcing.domain, forcing.formula, values, times.ravel())
            return np.nan_to_num(found, posinf=0.0, neginf=0.0).reshape(*times.shape, -1)

        times = first[:, None] + length[:, None] * _NODES
        # The axes are leaps, nodes and the members of the forcing. The middle node is the midpoint.
        samples = sampled(times)
        heights = np.abs(samples)
        errors = length[:, None] * (samples[:, len(_NODES) // 2] - _WEIGHTS @ samples)
        sizes = length[:, None] * (_WEIGHTS @ heights)
        # A forcing that is tiny in these leaps, as a power of t is near 0, is judged by its usual size.
        usual = np.median(np.abs(sampled(coarse)), axis=0)
        total = np.maximum(sizes.sum(axis=0), usual * length.sum())
        total = np.maximum(total, max(1e-6 * total.max(), 1e-300))
        # The second measure finds a pulse that stands on a constant rate and is a small part of the total.
        overall = np.abs(errors.cumsum(axis=0)).max(axis=0) / total
        local = np.abs(errors).max(axis=0) / (10 * np.maximum(sizes.max(axis=0), total / len(first)))
        member = np.argmax(shares := np.maximum(overall, local))
        worst = first[np.argmax(np.abs(errors[:, member]))]
        peak = np.unravel_index(np.argmax(heights), heights.shape)
        duration = total[member] / max(heights[..., member].max(), 1e-300)
        return Accuracy(forcing, float(shares[member]), float(worst), float(times[peak[:2]]), float(duration))

    def _with_cuts(self, values: Mapping[str, Floats], edges: Floats) -> Floats:
        """`edges` and the breakpoints between them."""
        # A second pass finds the end of a short pulse whose beginning is where another switch changes.
        for _ in range(min(2, len(self._switches))):
            cuts = [_changes(level, edges, _MOST_INTERVALS) for level in self._levels(values)]
            edges = np.unique(np.concatenate([edges, *cuts]))
        return edges

    def _levels(self, values: Mapping[str, Floats]) -> Iterator[Callable[[Floats], Floats]]:
        """For each switch, a function from times to its levels."""
        for domain, level in self._switches:
            yield partial(self._evaluate, domain, level, values)

    def _evaluate(self, domain: Domain, formula: Expr, values: Mapping[str, Floats], times: Floats) -> Floats:
        """A formula's value as an array (times, members)."""
        size, members = max(1, _CHUNK // self._largest_family), self._system.size(domain)
        parts = []
        for first in range(0, len(times), size):
            part = times[first : first + size]
            found = Evaluator(self._system, values, part).over(formula, domain).reshape(-1, members)
            parts.append(np.broadcast_to(found, (len(part), members)))
        return np.concatenate(parts)

    def _nonlinear_parts(self, node: Expr, scope: Scope) -> Iterator[tuple[Domain, Expr]]:
        """The parts of a rate that are not linear in time, with as little of the state in them as can be."""
        if self._degree(node) < _NONLINEAR:
            return
        if isinstance(node, ex.Product):
            factors, divisors = (
                tuple(part for part in side if self._reads(part) & Reads.TIME) for side in (node.factors, node.divisors)
            )
            if len(factors) == 1 and not divisors:
                yield from self._nonlinear_parts(factors[0], scope)
                return
            node = ex.Product(factors or (ex.ONE,), divisors)
        if not self._reads(node) & Reads.STATE or not isinstance(node, Ref | ex.Add | ex.Negate | ex.If | ex.Sum):
            yield domain_of(node, scope), node
        elif not isinstance(node, Ref):
            inner = {**scope, **scope_of(node.domain)} if isinstance(node, ex.Sum) else scope
            for child in children(node):
                yield from self._nonlinear_parts(child, inner)
        elif node.name not in self._visited:
            self._visited.add(node.name)
            let = self._lets[node.name]
            yield from self._nonlinear_parts(let.value, scope_of(let.domain))

    def _degree(self, node: Expr) -> int:
        """0 if a formula is constant in time between breakpoints, 1 if it is linear, and otherwise 2."""
        if not self._reads(node) & Reads.TIME:
            return 0
        match node:
            case Ref(name):
                return self._degrees[name]
            case ex.Time():
                return 1
            case ex.Series():
                return min(node.degree, _NONLINEAR)
            case ex.Compare() | ex.Logic() | ex.Not():
                return 0
            case ex.If(_, then, otherwise):
                return max(self._degree(then), self._degree(otherwise))
            case ex.Call(name) if built_in(name).is_piecewise_constant:
                return 0
            case ex.Product(factors, divisors):
                degree = sum(map(self._degree, factors)) + _NONLINEAR * sum(map(self._degree, divisors))
                return min(degree, _NONLINEAR)
        degree = max(map(self._degree, children(node)))
        is_curved = isinstance(node, ex.Power) or (isinstance(node, ex.Call) and node.function not in _PIECEWISE_LINEAR)
        return _NONLINEAR if degree and is_curved else degree

    def _has_jumps(self, formula: Expr) -> bool:
        return any(
            isinstance(node, ex.Compare)
            or (isinstance(node, ex.Call) and built_in(node.function).is_piecewise_constant)
            for node in nodes_through_formulas(self._system, formula)
            if self._reads(node) & Reads.TIME
        )


class _DataAsTime(Dependence):
    """Counts a data series as depending on time, in a model whose series have not been lowered."""

    def __call__(self, node: Expr) -> Reads:
        return Reads.TIME if isinstance(node, ex.Series) else super().__call__(node)


def _changes(level: Callable[[Floats], Floats], edges: Floats, most: int) -> Floats:
    """Up to `most` times just after a change in `level`, found by subdividing the intervals between `edges`."""
    times = edges[None, :]
    for _ in range(6):
        levels = level(times.ravel()).reshape(*times.shape, -1)
        differs = (np.abs(levels[:, 1:] - levels[:, :-1]) > 0).any(axis=2)
        before, after = _spread(times[:, :-1][differs], most), _spread(times[:, 1:][differs], most)
        if not len(after):
            break
        times = np.linspace(before, after, 33, axis=1)
    return after


def _spread(items: Floats, most: int) -> Floats:
    """At most `most` of the items, taken evenly from the first to the last."""
    return items if len(items) <= most else items[np.linspace(0, len(items) - 1, most).astype(int)]
