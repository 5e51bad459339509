"""A frame, as generated code sees it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace

from compartc._model.expression import Domain, Ref, Subscript
from compartc._model.system import Flow
from compartc._model.walk import own_subscripts
from compartc._native.llvm.function import Function, Module
from compartc._native.llvm.maths import maximum, minimum
from compartc._native.llvm.memory import Pointer
from compartc._native.llvm.values import ADDRESS, INT, REAL, VOID, Operand, Type, Value
from compartc._native.lowering.counters import cumulative_name
from compartc._native.lowering.program import LoweredModel

# The position of each index variable: a Python integer, or a scalar of generated code.
Positions = Mapping[str, Operand]

# Fewer slots than this are handled without a loop.
_UNROLLED = 12


@dataclass(frozen=True)
class Frame:
    """`frame[slot]` is a vector of all the lanes, or the scalar of one lane among `stride`."""

    fn: Function
    program: LoweredModel
    cells: Pointer
    data: Pointer
    index: Pointer
    stride: int = 1
    # How many consecutive slots are read and written at once, as a vector.
    reach: int = 1

    def __getitem__(self, slot: Operand) -> Value:
        return self._cell(slot)[0]

    def __setitem__(self, slot: Operand, value: Operand) -> None:
        self._cell(slot)[0] = value

    def _cell(self, slot: Operand) -> Pointer:
        cell = self.cells + (slot if self.stride == 1 else slot * self.stride)
        return cell if self.reach == 1 else cell.cast(REAL.wide(self.reach))

    @property
    def lanes(self) -> int:
        return self.cells.type.lanes

    @property
    def is_alone(self) -> bool:
        """Whether the frame's slots are consecutive, as no other is interleaved with it."""
        return self.lanes == self.stride == 1

    def lane(self, number: Operand) -> Frame:
        """One lane of a vector of frames."""
        return replace(self, cells=self.cells.cast(REAL) + number, stride=self.lanes)

    def call(self, function: Function, *arguments: Operand | Pointer) -> Value:
        """Call a function that `routine` made, on this frame."""
        return self.fn.call(function, self.cells, self.data, self.index, *arguments)

    def offset(self, domain: Domain, at: Positions, subscripts: tuple[Subscript, ...] | None = None) -> Operand:
        """Where an element lies in its family: the member at `at`, unless `subscripts` choose another."""
        flat: Operand = 0
        subscripts = own_subscripts(domain) if subscripts is None else subscripts
        for (variable, shift), size in zip(subscripts, self.program.system.shape(domain), strict=True):
            position = shift if variable is None else _plus(at[variable], shift)
            # A branch that is not taken is computed all the same, and may point past an end.
            if not isinstance(position, Value):
                position = min(max(position, 0), size - 1)
            elif shift:
                position = minimum(position, size - 1) if shift > 0 else maximum(position, 0)
            flat = _plus(flat * size, position)
        return flat

    def place(self, ref: Ref, at: Positions) -> Operand:
        """The slot of an element, which must not be one of a shared table."""
        offset = self.offset(self.program.system.family[ref.name].domain, at, ref.subscripts)
        return _plus(offset, self.program.layout.slots[ref.name])

    def counter_slot(self, flow: Flow, at: Positions) -> Operand:
        """The slot that counts a member of a flow for which `program.is_counted`."""
        return self.place(Ref(cumulative_name(flow.name), own_subscripts(flow.domain)), at)

    def read(self, ref: Ref, at: Positions, count: int = 1) -> Value:
        """An element, or in a frame that is alone `count` consecutive ones."""
        if ref.name not in self.program.layout.pooled:
            return (self if count == 1 else replace(self, reach=count))[self.place(ref, at)]
        offset = self.offset(self.program.system.family[ref.name].domain, at, ref.subscripts)
        return (self.data + _plus(offset, self.program.layout.pooled[ref.name])).cast(REAL.wide(count))[0]

    def each(self, count: int) -> Iterator[Operand]:
        """The numbers below `count`, `reach` apart, as a loop unless they are few."""
        if count < _UNROLLED * self.reach:
            yield from range(0, count, self.reach)
        else:
            with self.fn.range(0, count, self.reach) as number:
                yield number

    @contextmanager
    def grid(self, domain: Domain, at: Positions) -> Iterator[Positions]:
        """Loop over every position of `domain`, whatever its condition."""
        with ExitStack() as loops:
            inner = dict(at)
            for (variable, _), size in zip(domain.bindings, self.program.system.shape(domain), strict=True):
                inner[variable] = loops.enter_context(self.fn.range(0, size))
            yield inner


def routine(
    module: Module,
    program: LoweredModel,
    *parameters: Type,
    result: Type = VOID,
    lanes: int = 1,
    stride: int = 1,
    name: str | None = None,
) -> tuple[Frame, list[Value]]:
    """A new function of a frame, the two pools and `parameters`. With a name, Python can call it."""
    types = [ADDRESS, ADDRESS, ADDRESS, *parameters]
    fn = module.function(name, types, result) if name else module.private(types, result)
    fn.unaliased.update((0, 1, 2))
    cells, data, index, *arguments = fn.arguments
    pointers = Pointer(cells, REAL.wide(lanes)), Pointer(data, REAL), Pointer(index, INT)
    return Frame(fn, program, *pointers, stride), arguments


def _plus(a: Operand, b: Operand) -> Operand:
    return b if isinstance(a, int) and a == 0 else a if isinstance(b, int) and b == 0 else a + b
