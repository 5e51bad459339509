"""Code for formulas on a frame: names, `let`s, and families and sums as loops."""

from __future__ import annotations

import operator
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar, cast

from compartc._model import expression as ex
from compartc._model.expression import Domain, Expr, Ref, Subscript
from compartc._model.system import Formula
from compartc._model.walk import children, nodes, own_subscripts, subscripts_of
from compartc._native.codegen.arithmetic import evaluated, holds
from compartc._native.codegen.frame import Frame, Positions
from compartc._native.llvm.memory import Variable
from compartc._native.llvm.values import INT, REAL, Operand, Value
from compartc._native.lowering.layout import TIME
from compartc._native.lowering.sparsity import Sparse, is_long

T = TypeVar("T")

Term = Callable[[Positions], Sequence[Value]]

# The partial sums of a long sum. The number is fixed, so that the result does not depend on the processor.
_WAYS = 8


class Formulas:
    """It remembers what it has read, so make a new one after the frame changes or a block of yours ends.

    A `let` is read from the frame, so `compute` those of `program.lets(...)` first.
    """

    def __init__(self, frame: Frame, time: Value | None = None) -> None:
        self.frame, self.fn, self._time = frame, frame.fn, time
        self._known: dict[Hashable, Any] = {}
        # The variable of a sum whose consecutive terms are being computed in the lanes of a vector.
        self._packed: str | None = None

    def value(self, node: Expr, at: Positions | None = None) -> Value:
        """A scalar where no lane has a value of its own."""
        return evaluated(self.fn, node, lambda leaf: self._leaf(leaf, at or {}))

    def compute(self, lets: Iterable[Formula]) -> None:
        for let in lets:
            with self.members(let.domain) as at:
                own = Ref(let.name, own_subscripts(let.domain))
                self.frame[self.frame.place(own, at)] = value = self.value(let.value, at)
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
            self._read_ahead(body)
        if sparse:
            first, last = self._listed(sparse, at)
            with self._block(), self.fn.range(first, last, len(domain.bindings)) as entry:
                yield self._entry(domain, at, entry)
            return
        with self._block(), self.frame.grid(domain, at) as inner:
            if domain.condition is None:
                yield inner
            else:
                with self.fn.when(holds(self.value(domain.condition, inner))):
                    yield inner

    def total(self, node: ex.Sum, at: Positions, term: Term, count: int = 1) -> list[Value]:
        """Add up `count` values of each term, in an order that no lane width or batch size changes."""
        zero = self.fn.value(0.0, REAL.wide(self.frame.lanes))
        sums = [self.fn.variable(zero) for _ in range(count)]
        sparse = self.frame.program.sparse.get(node)
        interleaved = is_long(self.frame.program.system, node) and (sparse is None or sparse.fillable)
        for dense in self._cases(node, at, sparse) if interleaved else (False,):
            if dense:
                self._interleave(node, at, term, sums)
            else:
                with self.members(node.domain, at, node.body) as inner:
                    _add(sums, term(inner))
        return [partial.value for partial in sums]

    def remembered(self, ref: Ref, at: Positions, make: Callable[[], T], kind: str = "value") -> T:
        """What `make` gives for an element, made once for as long as it stays in scope."""
        where = [(str(at[variable]) if variable else None, shift) for variable, shift in ref.subscripts]
        key = kind, ref.name, *where
        if key not in self._known:
            self._known[key] = make()
        return cast(T, self._known[key])

    def _cases(self, node: ex.Sum, at: Positions, sparse: Sparse | None) -> Iterator[bool]:
        """Whether a sum has all its terms, which for a sparse one is known only when it is run."""
        if sparse is None:
            yield True
            return
        first, last = self._listed(sparse, at)
        full = (last - first).eq(self.frame.program.system.size(node.domain))
        for case in True, False:
            with self._block(), self.fn.when(full if case else ~full):
                yield case

    def _interleave(self, node: ex.Sum, at: Positions, term: Term, sums: list[Variable]) -> None:
        """Keep several partial sums, or each addition would wait for the one before it.

        A lone run has its vector registers free, and keeps them in the lanes of one.
        """
        frame, fn, variable = self.frame, self.fn, node.domain.bindings[0].variable
        size = frame.program.system.size(node.domain)
        packed = frame.is_alone and len(sums) == 1 and _is_contiguous(node.body, variable)
        zero = fn.value(0.0, REAL.wide(_WAYS if packed else frame.lanes))
        ways = [[fn.variable(zero) for _ in sums] for _ in range(1 if packed else _WAYS)]
        self._read_ahead(node.body)
        with self._block(), fn.range(0, size - size % _WAYS, _WAYS) as first:
            self._packed = variable if packed else None
            for way, partials in enumerate(ways):
                _add(partials, term({**at, variable: first + way}))
            self._packed = None
        if size % _WAYS:
            with self._block(), fn.range(size - size % _WAYS, size) as position:
                _add(sums, term({**at, variable: position}))
        _add(sums, [_folded([partial.value for partial in column], packed) for column in zip(*ways, strict=True)])

    def _listed(self, sparse: Sparse, at: Positions) -> tuple[Value, Value]:
        row = self.frame.index[sparse.number] + self.frame.offset(sparse.outer, at)
        return self.frame.index[row], self.frame.index[row + 1]

    def _entry(self, domain: Domain, at: Positions, entry: Value) -> Positions:
        listed = self.frame.index + entry
        return {**at, **{binding.variable: listed[i] for i, binding in enumerate(domain.bindings)}}

    def _read_ahead(self, node: Expr) -> None:
        """Load the scalar parameters and constants that a loop reads before it starts."""
        if isinstance(node, Ref) and not node.subscripts and not self.frame.program.reads(node):
            self._leaf(node, {})
        for child in children(node):
            self._read_ahead(child)

    @contextmanager
    def _block(self) -> Iterator[None]:
        count = len(self._known)
        yield
        while len(self._known) > count:
            self._known.popitem()

    def _leaf(self, node: Expr, at: Positions) -> Value:
        frame, program = self.frame, self.frame.program
        match node:
            case Ref():
                along = self._packed is not None and Subscript(self._packed) in node.subscripts
                return self.remembered(node, at, lambda: frame.read(node, at, _WAYS if along else 1))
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


def _add(sums: Sequence[Variable], values: Sequence[Value]) -> None:
    for partial, value in zip(sums, values, strict=True):
        partial.value = partial.value + value


def _folded(partials: list[Value], packed: bool) -> Value:
    """The second half added to the first until one is left."""
    if packed:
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
