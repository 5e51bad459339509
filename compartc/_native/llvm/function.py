"""Modules, functions and control flow, written straight as LLVM's text.

Text is several times quicker to make than llvmlite's tree of objects, which would be most of the
compile time of a small model.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple, cast

from compartc._native.llvm.memory import Pointer, Variable
from compartc._native.llvm.values import ADDRESS, BOOL, INT, REAL, VOID, Builder, Operand, Type, Value


class Module:
    """Functions that are compiled together. Names are the compiler's own, never a user's text."""

    def __init__(self) -> None:
        self.functions: list[Function] = []
        self.declarations: dict[str, str] = {}
        self._helpers: dict[Hashable, Function] = {}

    def function(self, name: str, parameters: Sequence[Type], result: Type = VOID) -> Function:
        """A function that Python can call, so of scalars only."""
        self.functions.append(Function(self, name, parameters, result, exported=True))
        return self.functions[-1]

    def private(self, parameters: Sequence[Type], result: Type = VOID) -> Function:
        """A function for generated code to call. It is never inlined."""
        self.functions.append(Function(self, f"f{len(self.functions)}", parameters, result, exported=False))
        return self.functions[-1]

    def helper(self, key: Hashable, write: Callable[[], Function]) -> Function:
        """The function that `write` adds, written once for each key."""
        if key not in self._helpers:
            self._helpers[key] = write()
        return self._helpers[key]

    def __str__(self) -> str:
        return "\n".join([*self.declarations.values(), *map(str, self.functions)])


class Loop(NamedTuple):
    fn: Function
    start: str
    end: str

    def exit_if(self, condition: Value) -> None:
        self.fn.jump_if(condition, self.end)

    def repeat_if(self, condition: Value) -> None:
        """Go back to the top at once."""
        self.fn.jump_if(condition, self.start)


class Function(Builder):
    """Code is added at its end. A value made inside a `with` block is valid only there.

    `unaliased` lists the address arguments whose memory is reached by no other route during a call, which
    lets LLVM keep it in registers.
    """

    def __init__(self, module: Module, name: str, parameters: Sequence[Type], result: Type, exported: bool) -> None:
        super().__init__(module.declarations)
        self.module, self.name, self.result, self.exported = module, name, result, exported
        self.arguments = [Value(self, type, f"%a{i}") for i, type in enumerate(parameters)]
        self.unaliased: set[int] = set()
        self._stack: list[str] = []

    @staticmethod
    def of(value: Value) -> Function:
        """Return the function that `value` belongs to."""
        return cast(Function, value.fn)

    def __str__(self) -> str:
        parameters = ", ".join(
            f"{a.type} noalias {a.name}" if i in self.unaliased else str(a) for i, a in enumerate(self.arguments)
        )
        linkage = "" if self.exported else "internal fastcc "
        head = f"define {linkage}{self.result} @{self.name}({parameters}) noinline nounwind {{"
        ending = "ret void" if self.result == VOID else "unreachable"
        return "\n".join([head, *self._stack, *self._lines, ending, "}"])

    def lane_numbers(self, lanes: int) -> Value:
        """0, 1, 2 and so on."""
        items = ", ".join(f"i64 {lane}" for lane in range(lanes))
        return Value(self, INT.wide(lanes), f"<{items}>" if lanes > 1 else "0")

    def array(self, type: Type, count: int) -> Pointer:
        """Uninitialised room on the stack, so for a few kilobytes at most."""
        name = f"%s{len(self._stack)}"
        self._stack.append(f"{name} = alloca {type if count == 1 else f'[{count} x {type}]'}")
        return Pointer(Value(self, ADDRESS, name), type)

    def table(self, numbers: Sequence[float]) -> Pointer:
        """Constant reals."""
        name = f"@table{len(self.module.declarations)}"
        items = ", ".join(str(self.value(number, REAL)) for number in numbers)
        self.module.declarations[name] = f"{name} = private constant [{len(numbers)} x double] [{items}]"
        return Pointer(Value(self, ADDRESS, name), REAL)

    def variable(self, initial: Operand, type: Type | None = None) -> Variable:
        initial = self.value(initial, type)
        variable = Variable(self.array(initial.type, 1))
        variable.value = initial
        return variable

    def call(self, callee: Function, *arguments: Operand | Pointer) -> Value:
        passed = ", ".join(
            str(given.address if isinstance(given, Pointer) else self.value(given, wanted.type))
            for given, wanted in zip(arguments, callee.arguments, strict=True)
        )
        convention = "" if callee.exported else "fastcc "
        return self.emit(callee.result, f"call {convention}{callee.result} @{callee.name}({passed})")

    def address_of(self, callee: Function) -> Value:
        return Value(self, ADDRESS, f"@{callee.name}")

    def call_at(self, address: Value, result: Type, *arguments: Value) -> Value:
        """Call the private function at an address."""
        return self.emit(result, f"call fastcc {result} {address.name}({', '.join(map(str, arguments))})")

    def ret(self, value: Operand | None = None) -> None:
        self.do("ret void" if value is None else f"ret {self.value(value, self.result)}")
        self.do(f"{self._label('after')}:")

    def jump_if(self, condition: Value, label: str, usually: bool = False) -> None:
        onward = self._label("on")
        weights = ', !prof !{!"branch_weights", i32 1000, i32 1}' if usually else ""
        self.do(f"br {self.value(condition, BOOL)}, label %{label}, label %{onward}{weights}\n{onward}:")

    @contextmanager
    def when(self, condition: Value, rarely: bool = False) -> Iterator[None]:
        """Run the block if a scalar truth holds. `rarely` keeps it out of the way of the code around it."""
        end = self._label("end")
        self.jump_if(~condition, end, usually=rarely)
        yield
        self._enter(end)

    @contextmanager
    def loop(self) -> Iterator[Loop]:
        """Repeat the block until an `exit_if` holds."""
        loop = Loop(self, self._label("loop"), self._label("done"))
        self._enter(loop.start)
        yield loop
        self.do(f"br label %{loop.start}\n{loop.end}:")

    @contextmanager
    def range(self, start: Operand, stop: Operand, step: Operand = 1) -> Iterator[Value]:
        """Run the block for each integer from `start` to below `stop`."""
        counter = self.variable(start, INT)
        with self.loop() as loop:
            loop.exit_if((index := counter.value) >= stop)
            yield index
            counter.value = index + step

    @contextmanager
    def each_lane(self, mask: Value) -> Iterator[Value]:
        """Run the block for the number of each lane where `mask` holds, in order."""
        pending = self.variable(mask.lane_bits())
        with self.loop() as loop:
            loop.exit_if((bits := pending.value).eq(0))
            pending.value = bits & (bits - 1)
            yield self.external("llvm.cttz.i64", INT, bits, self.value(True))

    def switch(self, index: Value, count: int) -> Iterator[int]:
        """`for case in fn.switch(index, n)` writes n blocks, of which the one numbered `index` runs."""
        end = self._label("cases")
        targets = " ".join(f"i64 {case}, label %{end}.{case}" for case in range(count))
        self.do(f"switch {index}, label %{end} [{targets}]")
        for case in range(count):
            self.do(f"{end}.{case}:")
            yield case
            self.do(f"br label %{end}")
        self.do(f"{end}:")
