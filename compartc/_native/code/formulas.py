"""Code for formulas on a frame: names, `let`s, and families and sums as loops."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar, cast

from compartc._model import expression as ex
from compartc._model.expression import Domain, Expr, Ref
from compartc._model.system import Formula
from compartc._model.walk import children, nodes, own_subscripts
from compartc._native.code.arithmetic import evaluated, holds
from compartc._native.code.frame import Frame, Positions
from compartc._native.llvm import maths
from compartc._native.llvm.values import INT, REAL, Operand, Value
from compartc._native.lowering.layout import DITHER, TIME
from compartc._native.lowering.sparsity import Sparse

T = TypeVar("T")

# A long sum keeps several partial sums, or each addition would wait for the one before it.
_PARTIAL_SUMS, _LONG_SUM, _SHORT_TERM = 4, 12, 16


class Formulas:
    """It remembers what it has read, so make a new one after the frame changes or a block of yours ends.

    A `let` is read from the frame, so `compute` those of `program.lets(...)` first.
    """

    def __init__(self, frame: Frame, time: Value | None = None) -> None:
        self.frame, self.fn, self._time = frame, frame.fn, time
        self._known: dict[Hashable, Any] = {}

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

    def total(
        self, node: ex.Sum, at: Positions, term: Callable[[Positions], Sequence[Value]], count: int = 1
    ) -> list[Value]:
        """Add up `count` values of each term, in an order that no lane width or batch size changes."""
        sparse, domain = self.frame.program.sparse.get(node), node.domain
        simple = sparse.steady if sparse else len(domain.bindings) == 1 and domain.condition is None
        parts = list(nodes(node.body))
        split = simple and self.frame.program.system.size(domain) >= _LONG_SUM and len(parts) <= _SHORT_TERM
        ways = _PARTIAL_SUMS if split and not any(isinstance(part, ex.Sum) for part in parts) else 1
        zero = self.fn.value(0.0, REAL.wide(self.frame.lanes))
        sums = [[self.fn.variable(zero) for _ in range(count)] for _ in range(ways)]

        def add(way: int, inner: Positions) -> None:
            for partial, value in zip(sums[way], term(inner), strict=True):
                partial.value = partial.value + value

        if ways == 1:
            with self.members(domain, at, node.body) as inner:
                add(0, inner)
            return [partial.value for partial in sums[0]]
        self._interleaved(node, at, sparse, add)
        return [(a.value + b.value) + (c.value + d.value) for a, b, c, d in zip(*sums, strict=True)]

    def remembered(self, ref: Ref, at: Positions, make: Callable[[], T], kind: str = "value") -> T:
        """What `make` gives for an element, made once for as long as it stays in scope."""
        where = [(str(at[variable]) if variable else None, shift) for variable, shift in ref.subscripts]
        key = kind, ref.name, *where
        if key not in self._known:
            self._known[key] = make()
        return cast(T, self._known[key])

    def _interleaved(
        self, node: ex.Sum, at: Positions, sparse: Sparse | None, add: Callable[[int, Positions], None]
    ) -> None:
        domain, step = node.domain, len(node.domain.bindings)
        self._read_ahead(node.body)
        whole = self.fn.value(0), self.fn.value(self.frame.program.system.size(domain))
        first, last = self._listed(sparse, at) if sparse else whole

        def positions(entry: Value) -> Positions:
            return self._entry(domain, at, entry) if sparse else {**at, domain.bindings[0].variable: entry}

        rest = last - (last - first) % (step * _PARTIAL_SUMS)
        with self._block(), self.fn.range(first, rest, step * _PARTIAL_SUMS) as entry:
            for way in range(_PARTIAL_SUMS):
                add(way, positions(entry + way * step))
        with self._block(), self.fn.range(rest, last, step) as entry:
            add(0, positions(entry))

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
                return self.remembered(node, at, lambda: frame.read(node, at))
            case ex.Time():
                return frame[TIME] if self._time is None else self._time
            case ex.IndexValue(variable, index):
                return self._number(at[variable] + program.system.index[index].first)
            case ex.Label(index, position):
                return self._number(program.system.index[index].first + position)
            case ex.Sum(_, body):
                return self.total(node, at, lambda inner: [self.value(body, inner)])[0]
            case ex.Rounded(operand, dithered):
                value = self.value(operand, at)
                if program.method == "ode":
                    return value
                return maths.floor(value + (frame[DITHER] if dithered else 0.5))
        raise TypeError(f"{type(node).__name__} is not lowered")

    def _number(self, integer: Operand) -> Value:
        return self.fn.value(integer, INT).to_real()
