"""Pointers and variables of generated code."""

from __future__ import annotations

from compartc._native.llvm.values import ADDRESS, BOOL, INT, SHORT, VOID, Operand, Type, Value


class Pointer:
    """An array of `type`. The items of an array of vectors are whole vectors, one after another."""

    __slots__ = ("address", "type")

    def __init__(self, address: Value, type: Type) -> None:
        self.address, self.type = address, type

    def __add__(self, index: Operand) -> Pointer:
        if isinstance(index, int) and index == 0:
            return self
        return Pointer(self._addresses(self.address.fn.value(index, INT)), self.type)

    def __getitem__(self, index: Operand) -> Value:
        return self.address.fn.emit(self.type, f"load {self.type}, {self._item(index)}")

    def __setitem__(self, index: Operand, value: Operand) -> None:
        fn = self.address.fn
        fn.do(f"store {fn.value(value, self.type)}, {self._item(index)}")

    def cast(self, type: Type) -> Pointer:
        """The same address as an array of `type`. Lane j of vector i is scalar `i * lanes + j`."""
        return Pointer(self.address, type)

    def pointer(self, index: Operand, type: Type) -> Pointer:
        """The array of `type` whose address is stored at `index`."""
        return Pointer(self.cast(ADDRESS)[index], type)

    def prefetch(self) -> None:
        """Start to bring the address into the cache. It need not be valid."""
        fn = self.address.fn
        fn.external("llvm.prefetch.p0", VOID, self.address, *(fn.value(n, SHORT) for n in (0, 3, 1)))

    def gather(self, indices: Value) -> Value:
        """The scalar at each lane's index."""
        if indices.lanes == 1:
            return self[indices]
        fn, type, addresses = self.address.fn, self.type.wide(indices.lanes), self._addresses(indices)
        name, everywhere = f"llvm.masked.gather.{type.suffix}.{addresses.type.suffix}", BOOL.wide(type.lanes)
        return fn.external(name, type, addresses, fn.value(8, SHORT), fn.value(True, everywhere), fn.value(0, type))

    def _item(self, index: Operand) -> str:
        return f"{(self + index).address}, align {4 if self.type.element == SHORT.element else 8}"

    def _addresses(self, indices: Value) -> Value:
        # An array of scalars has no padding, which a vector of three would have.
        item = f"[{self.type.lanes} x {self.type.element}]"
        return self.address.fn.emit(ADDRESS.wide(indices.lanes), f"getelementptr {item}, {self.address}, {indices}")


class Variable:
    """A value that changes. Each read of `value` gives what it holds at that point of the code."""

    __slots__ = ("_cell",)

    def __init__(self, cell: Pointer) -> None:
        self._cell = cell

    @property
    def value(self) -> Value:
        return self._cell[0]

    @value.setter
    def value(self, value: Operand) -> None:
        self._cell[0] = value
