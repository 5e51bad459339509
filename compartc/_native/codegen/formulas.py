"""Generates the code that evaluates formulas on a frame, with families and sums as loops."""

from __future__ import annotations

import operator
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar, cast

from compartc._model import expression as ex
from compartc._model.expression import Domain, Expr, Ref, Subscript
from compartc._model.system import Formula
from compartc._model.walk import children, nodes, own_subscripts, subscripts_of
from compartc._native.codegen.arithmetic import compile_expression, holds
from compartc._native.codegen.frame import Frame, Positions
from compartc._native.llvm.memory import Variable
from compartc._native.llvm.values import INT, REAL, Operand, Value
from compartc._native.lowering.layout import TIME
from compartc._native.lowering.sparsity import Sparse, is_long

T = TypeVar("T")

# Generates the values of one term of a sum, given the positions of its variables.
Term = Callable[[Positions], Sequence[Value]]

# A long sum is split into this many partial sums. It is fixed, so that results do not depend on the processor.
_PARTIAL_SUMS = 8


class FormulaCompiler:
    """Generates code for formulas, at `time` or else at the frame's own time.

    It caches the values that it has loaded, so make a new one after the frame changes or after a block that the
    caller opened has ended. A `let` is read from the frame, so `compute` those of `program.lets(...)` first.
    """

    def __init__(self, frame: Frame, time: Value | None = None) -> None:
        self.frame, self.fn, self._time = frame, frame.fn, time
        self._cache: dict[Hashable, Any] = {}
        # The variable of a sum whose consecutive terms are being computed in the lanes of a vector.
        self._vector_variable: str | None = None

    def value(self, node: Expr, at: Positions | None = None) -> Value:
        """Evaluate `node` with its index variables at `at`. The result is a scalar if it is the same in all lanes."""
        return compile_expression(self.fn, node, lambda leaf: self._leaf(leaf, at or {}))

    def compute(self, lets: Iterable[Formula], samplers: Mapping[str, Callable[..., Value]] | None = None) -> None:
        """Evaluate each of `lets`, in order, and store it in the frame.

        A `let` that is one call of a function in `samplers` is drawn, by calling that with the arguments' values.
        """
        for let in lets:
            with self.members(let.domain) as at:
                own = Ref(let.name, own_subscripts(let.domain))
                if samplers and isinstance(let.value, ex.Call) and let.value.function in samplers:
                    value = samplers[let.value.function](*(self.value(part, at) for part in let.value.arguments))
                else:
                    value = self.value(let.value, at)
                self.frame[self.frame.place(own, at)] = value
                self.remembered(own, at, lambda: value)  # noqa: B023

    @contextmanager
    def members(self, domain: Domain, at: Positions | None = None, body: Expr | None = None) -> Iterator[Positions]:
        """Loop over `domain`. Given a flow's rate as `body`, it may leave out members where that is 0."""
        at = at or {}
        if not domain.bindings and domain.condition is None:
            yield at
            return
        sparse = None if body is None else self.frame.program.sparse.get(ex.Sum(domain, body))
        if body is not None:
            self._preload(body)
        if sparse:
            first, last = self._entry_range(sparse, at)
            with self._cache_scope(), self.fn.range(first, last, len(domain.bindings)) as entry:
                yield self._entry_positions(domain, at, entry)
            return
        with self._cache_scope(), self.frame.grid(domain, at) as inner:
            if domain.condition is None:
                yield inner
            else:
                with self.fn.when(holds(self.value(domain.condition, inner))):
                    yield inner

    def total(self, node: ex.Sum, at: Positions, term: Term, count: int = 1) -> list[Value]:
        """Sum the `count` values that `term` gives for each term, in the same order at every lane width."""
        zero = self.fn.value(0.0, REAL.wide(self.frame.lanes))
        sums = [self.fn.variable(zero) for _ in range(count)]
        sparse = self.frame.program.sparse.get(node)
        interleaved = is_long(self.frame.program.system, node) and (sparse is None or sparse.fillable)
        for dense in self._dense_or_sparse(node, at, sparse) if interleaved else (False,):
            if dense:
                self._interleave(node, at, term, sums)
            else:
                with self.members(node.domain, at, node.body) as inner:
                    _accumulate(sums, term(inner))
        return [partial.value for partial in sums]

    def remembered(self, ref: Ref, at: Positions, make: Callable[[], T], kind: str = "value") -> T:
        """Return what `make` gives for an element, calling it only if no value of this `kind` is in scope."""
        where = [(str(at[variable]) if variable else None, shift) for variable, shift in ref.subscripts]
        key = kind, ref.name, *where
        if key not in self._cache:
            self._cache[key] = make()
        return cast(T, self._cache[key])

    def _dense_or_sparse(self, node: ex.Sum, at: Positions, sparse: Sparse | None) -> Iterator[bool]:
        """Yield True inside the code for a sum with all its terms, and False inside that for a sparse one.

        Whether a sparse sum has all its terms is known only at run time, so code is generated for both cases.
        """
        if sparse is None:
            yield True
            return
        first, last = self._entry_range(sparse, at)
        full = (last - first).eq(self.frame.program.system.size(node.domain))
        for case in True, False:
            with self._cache_scope(), self.fn.when(full if case else ~full):
                yield case

    def _interleave(self, node: ex.Sum, at: Positions, term: Term, sums: list[Variable]) -> None:
        """Add up a long sum in several partial sums, so that each addition need not wait for the one before it.

        A single run does not use the vector lanes for other runs, so it keeps the partial sums in one vector.
        """
        frame, fn, variable = self.frame, self.fn, node.domain.bindings[0].variable
        size = frame.program.system.size(node.domain)
        vectorised = frame.is_alone and len(sums) == 1 and _is_contiguous(node.body, variable)
        zero = fn.value(0.0, REAL.wide(_PARTIAL_SUMS if vectorised else frame.lanes))
        accumulators = [[fn.variable(zero) for _ in sums] for _ in range(1 if vectorised else _PARTIAL_SUMS)]
        self._preload(node.body)
        with self._cache_scope(), fn.range(0, size - size % _PARTIAL_SUMS, _PARTIAL_SUMS) as first:
            self._vector_variable = variable if vectorised else None
            for way, partials in enumerate(accumulators):
                _accumulate(partials, term({**at, variable: first + way}))
            self._vector_variable = None
        if size % _PARTIAL_SUMS:
            with self._cache_scope(), fn.range(size - size % _PARTIAL_SUMS, size) as position:
                _accumulate(sums, term({**at, variable: position}))
        _accumulate(
            sums,
            [
                _pairwise_sum([partial.value for partial in column], vectorised)
                for column in zip(*accumulators, strict=True)
            ],
        )

    def _entry_range(self, sparse: Sparse, at: Positions) -> tuple[Value, Value]:
        """Return where the list of a sparse sum's terms starts and ends in the pool of integers."""
        row = self.frame.index[sparse.number] + self.frame.offset(sparse.outer, at)
        return self.frame.index[row], self.frame.index[row + 1]

    def _entry_positions(self, domain: Domain, at: Positions, entry: Value) -> Positions:
        """Return `at`, extended with the positions of the term that is listed at `entry`."""
        listed = self.frame.index + entry
        return {**at, **{binding.variable: listed[i] for i, binding in enumerate(domain.bindings)}}

    def _preload(self, node: Expr) -> None:
        """Load the scalar parameters and constants that a loop reads before it starts."""
        if isinstance(node, Ref) and not node.subscripts and not self.frame.program.reads(node):
            self._leaf(node, {})
        for child in children(node):
            self._preload(child)

    @contextmanager
    def _cache_scope(self) -> Iterator[None]:
        """On leaving, forget the values that were loaded inside, since they are not defined outside that block."""
        count = len(self._cache)
        yield
        while len(self._cache) > count:
            self._cache.popitem()

    def _leaf(self, node: Expr, at: Positions) -> Value:
        """Evaluate a node that is not arithmetic: a name, the time, an index variable, a label or a sum."""
        frame, program = self.frame, self.frame.program
        match node:
            case Ref():
                along = self._vector_variable is not None and Subscript(self._vector_variable) in node.subscripts
                return self.remembered(node, at, lambda: frame.read(node, at, _PARTIAL_SUMS if along else 1))
            case ex.Time():
                return frame[TIME] if self._time is None else self._time
            case ex.IndexValue(variable, index):
                return self._number(at[variable] + program.system.index[index].first)
            case ex.Label(index, position):
                return self._number(program.system.index[index].first + position)
            case ex.Sum(_, body):
                return self.total(node, at, lambda inner: [self.value(body, inner)])[0]
        raise TypeError(f"{type(node).__name__} is not lowered")

    def _number(self, integer: Operand) -> Value:
        return self.fn.value(integer, INT).to_real()


def _accumulate(sums: Sequence[Variable], values: Sequence[Value]) -> None:
    for partial, value in zip(sums, values, strict=True):
        partial.value = partial.value + value


def _pairwise_sum(partials: list[Value], vectorised: bool) -> Value:
    """Add the second half of `partials` to the first, until one value is left."""
    if vectorised:
        return partials[0].folded(operator.add)
    while half := len(partials) // 2:
        partials = [a + b for a, b in zip(partials[:half], partials[half:], strict=True)]
    return partials[0]


def _is_contiguous(body: Expr, variable: str) -> bool:
    """Whether consecutive terms read consecutive elements."""
    for node in nodes(body):
        subscripts = subscripts_of(node)
        if isinstance(node, Ref) and subscripts[-1:] == (Subscript(variable),):
            subscripts = subscripts[:-1]
        if any(subscript.variable == variable for subscript in subscripts):
            return False
    return True
