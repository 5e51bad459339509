"""Flow rates, the right-hand side and their exact derivatives as numbers, with families left unexpanded."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from compartc._analysis.dynamics.partials import Partials
from compartc._model.elements import element_name
from compartc._model.evaluate import Evaluator
from compartc._model.expression import Binding, Domain, Expr, Floats
from compartc._model.passes.stages import unstage
from compartc._model.passes.sums import factor_sums
from compartc._model.points import SCALAR, Ints, Pattern, Points, grid, guards
from compartc._model.stoichiometry import net_changes
from compartc._model.system import Flow, Formula, System
from compartc._model.values import parameter_values, require_values, state_values
from compartc._model.walk import names

# A SciPy sparse array in compressed rows.
Sparse = Any

# Stands in for an empty compartment where the side of a kink must be chosen.
TRACE = 1e-30


class Dynamics:
    """A model's rates as functions of its state, at fixed parameter values and one time.

    `system` has its stages written out. Each member of each flow has a row in `rates` and a column in
    `stoichiometry`, except members that a constant factor of 0 switches off. A state may have leading
    axes, unless the result is sparse.
    """

    def __init__(self, system: System, parameters: Mapping[str, Floats] | None = None, time: float = 0.0):
        self.system = unstage(system)
        self.parameters = parameter_values(system) if parameters is None else parameters
        self.time = time
        require_values(self.system, self.parameters, (flow.rate for flow in self.system.flows))
        self._factored = factored = factor_sums(self.system)
        self._patterns: dict[tuple[int, int], Pattern | None] = {}
        constants = Evaluator(factored, self.parameters, time)
        if factored.memo.get("flow members follow values", lambda: _members_follow_values(factored)):
            self._flows = _Flows(factored, constants)
        else:
            self._flows = factored.memo.get("flow members", lambda: _Flows(factored, constants))
        self.flow_slots = self._flows.slots
        self.stoichiometry = self._flows.stoichiometry

    @property
    def dense_stoichiometry(self) -> Floats:
        return self._flows.dense

    def flow_of(self, row: int) -> Flow:
        return next(self.system.flow[name] for name, slot in self.flow_slots.items() if row < slot.stop)

    def member_name(self, row: int) -> str:
        """Such as `infection[adult]`."""
        flow = self.flow_of(row)
        positions = self._flows.members[flow.name].member(row - self.flow_slots[flow.name].start)
        return element_name(flow.name, self.system.labels(flow.domain, positions))

    def evaluator(self, state: Floats) -> Evaluator:
        values = {**self.parameters, **state_values(self.system, state)}
        return _Remembering(self._factored, values, self.time, self._patterns)

    def rates(self, state: Floats) -> Floats:
        evaluator = self.evaluator(state)
        rates = np.empty((*state.shape[:-1], self._flows.count))
        with np.errstate(all="ignore"):
            for flow in self._factored.flows:
                members = self._flows.members[flow.name]
                rates[..., self.flow_slots[flow.name]] = evaluator._value(flow.rate, members)
        return rates

    def rhs(self, state: Floats) -> Floats:
        return np.asarray((self.stoichiometry @ self.rates(state).T).T)

    def rate_jacobian(self, state: Floats, columns: Sequence[int] | Ints | None = None) -> Sparse:
        """The derivative of each rate by each compartment, or by those at `columns` only."""
        rows, at, slopes, shape = self._partials(state, columns)
        kept = slopes != 0
        direct = sparse.csr_array((slopes[kept], (rows[kept], at[kept])), shape=shape)
        count = self._flows.count
        width = shape[1] - (shape[0] - count)
        result, through, lets = direct[:count, :width], direct[:count, width:], direct[count:]
        while through.nnz:
            result, through = result + through @ lets[:, :width], through @ lets[:, width:]
        return result

    def jacobian(self, state: Floats, columns: Sequence[int] | Ints | None = None) -> Sparse:
        return self.stoichiometry @ self.rate_jacobian(state, columns)

    def dense_rate_jacobian(self, state: Floats, columns: Sequence[int] | Ints | None = None) -> Floats:
        """As `rate_jacobian`, and several times as quick on a small model."""
        rows, at, slopes, shape = self._partials(state, columns)
        if state.ndim == 1 and not np.isfinite(slopes).all():
            # In a dense product, an infinite slope would spoil the zeros beside it.
            return np.asarray(self.rate_jacobian(state, columns).toarray())
        direct = np.zeros((*state.shape[:-1], *shape))
        count = self._flows.count
        width = shape[1] - (shape[0] - count)
        with np.errstate(all="ignore"):
            np.add.at(direct.T, (at, rows), slopes.T)
            result, through = direct[..., :count, :width], direct[..., :count, width:]
            for _ in range(self._flows.depth):
                step = through @ direct[..., count:, :]
                result, through = result + step[..., :width], step[..., width:]
        return result

    def _partials(
        self, state: Floats, columns: Sequence[int] | Ints | None
    ) -> tuple[Ints, Ints, Floats, tuple[int, int]]:
        """The entries and shape of a matrix: rates and then `let`s, by `columns` and then `let`s."""
        flows, size = self._flows, self.system.state_size
        wanted = np.arange(size) if columns is None else np.asarray(columns, dtype=np.int64)
        place = np.full(size + flows.let_count, -1)
        place[wanted], place[size:] = np.arange(len(wanted)), len(wanted) + np.arange(flows.let_count)
        partials = Partials(
            self.evaluator(state), lambda: self.evaluator(np.where(state == 0, TRACE, state)), flows.columns
        )
        with np.errstate(all="ignore"):
            found = [
                (own if entries.rows is None else own[entries.rows], entries)
                for node, points, own in flows.formulas
                for entries in partials.of(node, points)[1]
            ]
        rows = np.concatenate([np.zeros(0, np.int64), *(own for own, _ in found)])
        at, slopes, first = np.empty_like(rows), np.empty((*state.shape[:-1], len(rows))), 0
        for own, entries in found:
            part = slice(first, first := first + len(own))
            at[part], slopes[..., part] = entries.columns, entries.slopes
        kept = (at := place[at]) >= 0
        shape = flows.count + flows.let_count, len(wanted) + flows.let_count
        return rows[kept], at[kept], slopes[..., kept], shape


class _Remembering(Evaluator):
    """Finds the terms of each sum once, since they do not depend on the state."""

    def __init__(
        self,
        system: System,
        values: Mapping[str, Floats],
        time: float,
        patterns: dict[tuple[int, int], Pattern | None],
    ) -> None:
        super().__init__(system, values, time)
        self._patterns = patterns

    def pattern(self, domain: Domain, body: Expr, scope: tuple[Binding, ...]) -> Pattern | None:
        if (key := (id(body), hash((domain, scope)))) not in self._patterns:
            self._patterns[key] = super().pattern(domain, body, scope)
        return self._patterns[key]


def _members_follow_values(system: System) -> bool:
    return any(names(*guards(system, flow.domain, flow.rate)) for flow in system.flows)


class _Flows:
    """The members of every flow, and the `let`s through which their rates read the state."""

    def __init__(self, system: System, constants: Evaluator) -> None:
        self.members = {flow.name: constants.members(flow.domain, flow.rate) for flow in system.flows}
        self.slots: dict[str, slice] = {}
        self.count = 0
        self.formulas: list[tuple[Expr, Points, Ints]] = []
        for flow in system.flows:
            first, self.count = self.count, self.count + self.members[flow.name].count
            self.slots[flow.name] = slice(first, self.count)
            self.formulas.append((flow.rate, self.members[flow.name], np.arange(first, self.count)))
        self.columns = {name: slot.start for name, slot in system.slots.items()}
        self.let_count = 0
        lets, self.depth = _moving_lets(system)
        for let in lets:
            points = grid(system, let.domain.bindings) if let.domain.bindings else SCALAR
            self.columns[let.name] = system.state_size + self.let_count
            self.formulas.append((let.value, points, self.count + self.let_count + np.arange(points.count)))
            self.let_count += points.count
        self.stoichiometry = self._stoichiometry(system)

    @cached_property
    def dense(self) -> Floats:
        return np.asarray(self.stoichiometry.toarray())

    def _stoichiometry(self, system: System) -> Sparse:
        rows, columns, counts = [np.zeros(0, np.int64)], [np.zeros(0, np.int64)], [np.zeros(0)]
        for flow in system.flows:
            members, slot = self.members[flow.name], self.slots[flow.name]
            for ref, change in net_changes(flow).items():
                offsets = members.offsets(ref.subscripts, system.shape(system.family[ref.name].domain))
                rows.append(system.slots[ref.name].start + offsets)
                columns.append(np.arange(slot.start, slot.stop))
                counts.append(np.full(members.count, float(change)))
        entries = np.concatenate(counts), (np.concatenate(rows), np.concatenate(columns))
        matrix = sparse.csr_array(entries, shape=(system.state_size, self.count))
        matrix.eliminate_zeros()
        return matrix


def _moving_lets(system: System) -> tuple[list[Formula], int]:
    """The `let`s that rates read and that read the state, and the longest chain of them."""
    formulas = (*system.lets, *system.outputs)
    read = names(*(flow.rate for flow in system.flows))
    for let in reversed(formulas):
        read |= names(let.value) if let.name in read else set()
    depths = dict.fromkeys(system.slots, 0)
    for let in formulas:
        if let.name in read and (inputs := [depths[name] for name in names(let.value) if name in depths]):
            depths[let.name] = 1 + max(inputs)
    return [let for let in formulas if let.name in depths], max(depths.values(), default=0)
