"""Flow rates, the right-hand side and their exact derivatives as numbers, with families left unexpanded."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from compartc._model import expression as ex
from compartc._model.differentiate import partials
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

# The size given to an empty compartment where the side of a kink must be chosen.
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
        if factored.memo.get("flow members follow values", lambda: _members_depend_on_values(factored)):
            self._flows = _FlowTable(factored, constants)
        else:
            self._flows = factored.memo.get("flow members", lambda: _FlowTable(factored, constants))
        self.flow_slots = self._flows.slots
        self.stoichiometry = self._flows.stoichiometry

    @property
    def dense_stoichiometry(self) -> Floats:
        return self._flows.dense

    def flow_of(self, row: int) -> Flow:
        return next(self.system.flow[name] for name, slot in self.flow_slots.items() if row < slot.stop)

    def member_name(self, row: int) -> str:
        """Name the flow member in a row of `rates`, as in `infection[adult]`."""
        flow = self.flow_of(row)
        positions = self._flows.members[flow.name].member(row - self.flow_slots[flow.name].start)
        return element_name(flow.name, self.system.labels(flow.domain, positions))

    def evaluator(self, state: Floats) -> Evaluator:
        return _PatternCachingEvaluator(self._factored, self._values(state), self.time, self._patterns)

    def _values(self, state: Floats) -> dict[str, Floats]:
        return {**self.parameters, **state_values(self.system, state)}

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
        rows, at, values, shape = self._triplets(state, columns)
        kept = values != 0
        direct = sparse.csr_array((values[kept], (rows[kept], at[kept])), shape=shape)
        count = self._flows.count
        width = shape[1] - (shape[0] - count)
        result, through, lets = direct[:count, :width], direct[:count, width:], direct[count:]
        while through.nnz:
            result, through = result + through @ lets[:, :width], through @ lets[:, width:]
        return result

    def jacobian(self, state: Floats, columns: Sequence[int] | Ints | None = None) -> Sparse:
        return self.stoichiometry @ self.rate_jacobian(state, columns)

    def dense_rate_jacobian(self, state: Floats, columns: Sequence[int] | Ints | None = None) -> Floats:
        """Return `rate_jacobian` as a dense array, which is several times as quick on a small model."""
        rows, at, values, shape = self._triplets(state, columns)
        if state.ndim == 1 and not np.isfinite(values).all():
            # In a dense product, an infinite derivative would spoil the zeros beside it.
            return np.asarray(self.rate_jacobian(state, columns).toarray())
        direct = np.zeros((*state.shape[:-1], *shape))
        count = self._flows.count
        width = shape[1] - (shape[0] - count)
        with np.errstate(all="ignore"):
            np.add.at(direct.T, (at, rows), values.T)
            result, through = direct[..., :count, :width], direct[..., :count, width:]
            for _ in range(self._flows.depth):
                step = through @ direct[..., count:, :]
                result, through = result + step[..., :width], step[..., width:]
        return result

    def _triplets(
        self, state: Floats, columns: Sequence[int] | Ints | None
    ) -> tuple[Ints, Ints, Floats, tuple[int, int]]:
        """Return the rows, columns, values and shape of the matrix of partial derivatives.

        Its rows are the rates and then the `let`s. Its columns are the chosen compartments and then the `let`s.
        """
        flows, size = self._flows, self.system.state_size
        wanted = np.arange(size) if columns is None else np.asarray(columns, dtype=np.int64)
        place = np.full(size + flows.let_count, -1)
        place[wanted], place[size:] = np.arange(len(wanted)), len(wanted) + np.arange(flows.let_count)
        evaluator = _DerivativeEvaluator(self._factored, self._values(state), self.time, self._patterns)
        evaluator.interior = cache(lambda: self.evaluator(np.where(state == 0, TRACE, state)))
        with np.errstate(all="ignore"):
            found = [
                entries
                for derivatives, points, own in flows.derivatives
                for entries in evaluator.entries(derivatives, points, own, flows.columns)
            ]
        rows = np.concatenate([np.zeros(0, np.int64), *(entries.rows for entries in found)])
        at, values, first = np.empty_like(rows), np.empty((*state.shape[:-1], len(rows))), 0
        for entries in found:
            part = slice(first, first := first + len(entries.rows))
            at[part], values[..., part] = entries.columns, entries.values
        kept = (at := place[at]) >= 0
        shape = flows.count + flows.let_count, len(wanted) + flows.let_count
        return rows[kept], at[kept], values[..., kept], shape


class _PatternCachingEvaluator(Evaluator):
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


class _Derivative(NamedTuple):
    """A formula's partial derivative by `operand`. If that is a sum, `inner` holds those of its body."""

    operand: ex.Ref | ex.Sum
    value: Expr
    inner: list[_Derivative]


class _Entries(NamedTuple):
    """Entries of a sparse matrix. Those in the same place add up."""

    rows: Ints
    columns: Ints | int
    values: Floats


class _DerivativeEvaluator(_PatternCachingEvaluator):
    """Evaluates derivatives as they are just inside the positive orthant.

    `interior` evaluates at that nearby state, and decides every condition. At I = 0, `max(I, 0)` and
    `if I > 0 then ...` therefore have the derivative that the first few cases would meet. A zero factor
    makes a product 0 even beside an infinite one.
    """

    interior: Callable[[], Evaluator]

    @cached_property
    def _computed(self) -> dict[tuple[int, int], tuple[Points, Floats]]:
        """The values of subtrees, which the derivatives of one formula share."""
        return {}

    def entries(
        self, derivatives: list[_Derivative], points: Points, rows: Ints, columns: Mapping[str, int]
    ) -> Iterator[_Entries]:
        """Evaluate `derivatives` at `points`, which fill `rows`. `columns` has the first column of each family."""
        for operand, formula, inner in derivatives:
            value = self._value(formula, points)
            if isinstance(operand, ex.Ref):
                shape = self.system.shape(self.system.family[operand.name].domain)
                offsets = points.offsets(operand.subscripts, shape) if shape else 0
                yield _Entries(rows, columns[operand.name] + offsets, value)
                continue
            owners, terms = self.terms(operand, points)
            # Numbering the rows by point lets the outer derivative be evaluated once, and not for each term.
            for owner, at, values in self.entries(inner, terms, owners, columns):
                outer = value if value.shape[-1] == 1 else value[..., owner]
                yield _Entries(rows[owner], at, np.where((outer == 0) | (values == 0), 0.0, outer * values))

    def _condition(self, condition: Expr, points: Points) -> Floats:
        return self.interior()._value(condition, points)

    def _value(self, node: Expr, points: Points) -> Floats:
        if known := self._computed.get(key := (id(node), id(points))):
            return known[1]
        is_condition = isinstance(node, ex.Compare | ex.Logic | ex.Not)
        value = self._condition(node, points) if is_condition else super()._value(node, points)
        if isinstance(node, ex.Product) and np.isnan(value).any():
            for factor in node.factors:
                value = np.where(self._value(factor, points) == 0, 0.0, value)
        # Holding the points keeps their id from being used again.
        self._computed[key] = points, value
        return value


def _differentiate(node: Expr, variables: Mapping[str, int]) -> list[_Derivative]:
    found = partials(node, lambda variable: isinstance(variable, ex.Ref) and variable.name in variables)
    return [
        _Derivative(operand, value, _differentiate(operand.body, variables) if isinstance(operand, ex.Sum) else [])
        for operand, value in found
        if isinstance(operand, ex.Ref | ex.Sum)
    ]


def _members_depend_on_values(system: System) -> bool:
    """Whether a parameter that is 0 can switch off members of a flow."""
    return any(names(*guards(system, flow.domain, flow.rate)) for flow in system.flows)


class _FlowTable:
    """The members of every flow, and the `let`s through which their rates read the state."""

    def __init__(self, system: System, constants: Evaluator) -> None:
        self.members = {flow.name: constants.members(flow.domain, flow.rate) for flow in system.flows}
        self.slots: dict[str, slice] = {}
        self.count = 0
        # Each rate and `let`, with its members and their rows in the matrix of partial derivatives.
        self.formulas: list[tuple[Expr, Points, Ints]] = []
        for flow in system.flows:
            first, self.count = self.count, self.count + self.members[flow.name].count
            self.slots[flow.name] = slice(first, self.count)
            self.formulas.append((flow.rate, self.members[flow.name], np.arange(first, self.count)))
        self.columns = {name: slot.start for name, slot in system.slots.items()}
        self.let_count = 0
        lets, self.depth = _state_dependent_lets(system)
        for let in lets:
            points = grid(system, let.domain.bindings) if let.domain.bindings else SCALAR
            self.columns[let.name] = system.state_size + self.let_count
            self.formulas.append((let.value, points, self.count + self.let_count + np.arange(points.count)))
            self.let_count += points.count
        self.stoichiometry = self._stoichiometry(system)
        self._memo = system.memo

    @cached_property
    def derivatives(self) -> list[tuple[list[_Derivative], Points, Ints]]:
        """`formulas`, with each formula replaced by its partial derivatives."""
        trees = self._memo.get("partials", lambda: [_differentiate(node, self.columns) for node, _, _ in self.formulas])
        return [(tree, points, rows) for tree, (_, points, rows) in zip(trees, self.formulas, strict=True)]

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


def _state_dependent_lets(system: System) -> tuple[list[Formula], int]:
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
