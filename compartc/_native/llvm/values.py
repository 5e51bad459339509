"""Values of generated code, with Python's operators.

A value is a scalar or a vector of lanes. Scalars and Python numbers are spread over the lanes of the
other operand. No operation carries a fast-math flag, so LLVM neither fuses nor reorders arithmetic, and
a lane computes the same bits at every width and on every processor.
"""

from __future__ import annotations

import struct
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

# The quick code generator takes time quadratic in the length of a block. The optimiser joins the blocks again.
_LONGEST_BLOCK = 256


class Type(NamedTuple):
    """One lane is a scalar."""

    element: str
    lanes: int = 1

    def __str__(self) -> str:
        return self.element if self.lanes == 1 else f"<{self.lanes} x {self.element}>"

    def wide(self, lanes: int) -> Type:
        return Type(self.element, lanes)

    @property
    def real(self) -> bool:
        return self.element == "double"

    @property
    def suffix(self) -> str:
        """How the names of intrinsics spell the type."""
        element = {"double": "f64", "ptr": "p0"}.get(self.element, self.element)
        return element if self.lanes == 1 else f"v{self.lanes}{element}"


REAL, INT, BOOL, ADDRESS = Type("double"), Type("i64"), Type("i1"), Type("ptr")
# For long tables of positions. `to_int` widens one, taking it as unsigned.
SHORT = Type("i32")
VOID = Type("void")

Operand: TypeAlias = "Value | float"
_Operator: TypeAlias = Callable[["Value", Operand], "Value"]


def _operator(of_reals: str | None, of_integers: str | None, reflected: bool = False) -> _Operator:
    def apply(self: Value, other: Operand) -> Value:
        left, right = to_common_type(other, self) if reflected else to_common_type(self, other)
        opcode = of_reals if left.type.real else of_integers
        if opcode is None:
            raise TypeError(f"no {of_reals or of_integers} of {left.type}")
        result = BOOL.wide(left.lanes) if "cmp" in opcode else left.type
        return self.fn.emit(result, f"{opcode} {left}, {right.name}")

    return apply


class Value:
    """Integers are signed, except that `>>` shifts zeros in. Of comparisons with NaN only `ne` holds."""

    __slots__ = ("fn", "name", "type")

    def __init__(self, fn: Builder, type: Type, name: str) -> None:
        self.fn, self.type, self.name = fn, type, name

    def __str__(self) -> str:
        return f"{self.type} {self.name}"

    def __bool__(self) -> bool:
        raise TypeError("a generated value has no truth yet: use `when`, `select`, `&` or `|`")

    @property
    def lanes(self) -> int:
        return self.type.lanes

    __add__, __radd__ = _operator("fadd", "add"), _operator("fadd", "add", True)
    __sub__, __rsub__ = _operator("fsub", "sub"), _operator("fsub", "sub", True)
    __mul__, __rmul__ = _operator("fmul", "mul"), _operator("fmul", "mul", True)
    __truediv__, __rtruediv__ = _operator("fdiv", None), _operator("fdiv", None, True)
    # Both round toward zero.
    __floordiv__, __mod__ = _operator(None, "sdiv"), _operator(None, "srem")
    __and__, __or__, __xor__ = _operator(None, "and"), _operator(None, "or"), _operator(None, "xor")
    __lshift__, __rlshift__ = _operator(None, "shl"), _operator(None, "shl", True)
    __rshift__ = _operator(None, "lshr")
    __lt__, __le__ = _operator("fcmp olt", "icmp slt"), _operator("fcmp ole", "icmp sle")
    __gt__, __ge__ = _operator("fcmp ogt", "icmp sgt"), _operator("fcmp oge", "icmp sge")
    eq, ne = _operator("fcmp oeq", "icmp eq"), _operator("fcmp une", "icmp ne")

    def __neg__(self) -> Value:
        return self.fn.emit(self.type, f"fneg {self}") if self.type.real else 0 - self

    def __invert__(self) -> Value:
        return self ^ -1

    def _cast(self, opcode: str, target: Type) -> Value:
        return self.fn.emit(target, f"{opcode} {self} to {target}")

    def to_real(self) -> Value:
        """An integer as a real, or a truth as 1 or 0."""
        if self.type.element == BOOL.element:
            return select(self, 1.0, 0.0)
        return self if self.type.real else self._cast("sitofp", REAL.wide(self.lanes))

    def to_int(self) -> Value:
        """A truth as 1 or 0, or a real, which must fit, rounded toward zero."""
        if self.type.element == INT.element:
            return self
        return self._cast("fptosi" if self.type.real else "zext", INT.wide(self.lanes))

    def reinterpret(self) -> Value:
        """The bits of a real as an integer, or the reverse."""
        return self._cast("bitcast", (INT if self.type.real else REAL).wide(self.lanes))

    def spread(self, lanes: int) -> Value:
        """A scalar in each of `lanes` lanes. A value that has them already is returned as it is."""
        if self.lanes == lanes:
            return self
        if self.lanes != 1:
            raise TypeError(f"{self.type} cannot have {lanes} lanes")
        wide = self.type.wide(lanes)
        if not self.name.startswith("%"):
            return Value(self.fn, wide, f"splat ({self})")
        first = self.fn.emit(wide, f"insertelement {wide} poison, {self}, i64 0")
        return self.fn.emit(wide, f"shufflevector {first}, {wide} poison, <{lanes} x i32> zeroinitializer")

    def lane(self, index: Operand) -> Value:
        if self.lanes == 1:
            return self
        return self.fn.emit(self.type.wide(1), f"extractelement {self}, {self.fn.value(index, INT)}")

    def folded(self, combine: Callable[[Value, Value], Value]) -> Value:
        """A scalar: the second half of the lanes combined with the first until one is left."""
        if self.lanes <= 2:
            return self if self.lanes == 1 else combine(self.lane(0), self.lane(1))
        half, parts = self.lanes // 2, []
        for first in 0, half:
            picks = ", ".join(f"i32 {first + lane}" for lane in range(half))
            shuffle = f"shufflevector {self}, {self.type} poison, <{half} x i32> <{picks}>"
            parts.append(self.fn.emit(self.type.wide(half), shuffle))
        return combine(*parts).folded(combine)

    def with_lane(self, index: int, item: Value) -> Value:
        return self.fn.emit(self.type, f"insertelement {self}, {item}, i64 {index}")

    def shifted(self, places: int, fill: Operand) -> Value:
        """Each lane moved up by `places`, with the scalar `fill` in the lanes that this empties."""
        order = ", ".join(f"i32 {self.lanes + lane - places}" for lane in range(self.lanes))
        filled = self.fn.value(fill, self.type)
        return self.fn.emit(self.type, f"shufflevector {filled}, {self}, <{self.lanes} x i32> <{order}>")

    def lane_bits(self) -> Value:
        """A scalar integer whose bit i is the truth in lane i."""
        packed = self._cast("bitcast", Type(f"i{self.lanes}")) if self.lanes > 1 else self
        return packed.to_int()

    def any(self) -> Value:
        """Whether a truth holds in some lane, as a scalar."""
        return self if self.lanes == 1 else self.lane_bits().ne(0)

    def all(self) -> Value:
        return ~(~self).any()


class Builder:
    """The instructions of one function, which values append to as they are combined.

    `declarations` holds the module's declarations of external functions. `Function` adds control flow and calls.
    """

    def __init__(self, declarations: dict[str, str]) -> None:
        self._declarations = declarations
        self._lines: list[str] = []

    def __len__(self) -> int:
        """The number of instructions so far."""
        return len(self._lines)

    def emit(self, type: Type, instruction: str) -> Value:
        if len(self._lines) % _LONGEST_BLOCK == _LONGEST_BLOCK - 1:
            self._enter(self._label("more"))
        name = f"%v{len(self._lines)}"
        self._lines.append(instruction if type == VOID else f"{name} = {instruction}")
        return Value(self, type, name)

    def do(self, instruction: str) -> None:
        self._lines.append(instruction)

    def value(self, operand: Operand, type: Type | None = None) -> Value:
        """`operand` as a value of `type`. Without one, a Python number's own type decides."""
        if not isinstance(operand, Value):
            type = type or (BOOL if isinstance(operand, bool) else INT if isinstance(operand, int) else REAL)
            operand = Value(self, type.wide(1), literal(operand, type))
        if operand.fn is not self:
            raise TypeError("a value of another function")
        if type and operand.type.element != type.element:
            raise TypeError(f"{operand.type} where {type} is needed")
        return operand.spread(type.lanes) if type else operand

    def external(self, name: str, result: Type, *arguments: Value, attributes: str = "") -> Value:
        """Call an intrinsic, or a function that the just-in-time compiler provides."""
        if name not in self._declarations:
            types = ", ".join(str(argument.type) for argument in arguments)
            self._declarations[name] = f"declare {result} @{name}({types}) {attributes}"
        return self.emit(result, f"call {result} @{name}({', '.join(map(str, arguments))})")

    def _label(self, kind: str) -> str:
        return f"{kind}{len(self._lines)}"

    def _enter(self, label: str) -> None:
        self.do(f"br label %{label}\n{label}:")


def literal(number: float, type: Type) -> str:
    if type.real:
        return "0x" + struct.pack(">d", number).hex()
    if number != int(number):
        raise TypeError(f"{number} is no {type}")
    return str(int(number) & 1 if type.element == BOOL.element else (int(number) + 2**63) % 2**64 - 2**63)


def to_common_type(*operands: Operand) -> list[Value]:
    """The operands with one type. At least one must be a `Value`."""
    widest = max((o for o in operands if isinstance(o, Value)), key=lambda value: value.lanes)
    return [widest.fn.value(operand, widest.type) for operand in operands]


def vector(scalars: list[Value]) -> Value:
    """A value with one of `scalars` in each lane."""
    result = scalars[0].spread(len(scalars))
    for lane, scalar in enumerate(scalars[1:], 1):
        result = result.fn.emit(result.type, f"insertelement {result}, {scalar}, i64 {lane}")
    return result


def select(condition: Value, then: Operand, otherwise: Operand) -> Value:
    """In each lane, `then` where the condition holds. Both are computed; there is no branch."""
    if not isinstance(then, Value) and not isinstance(otherwise, Value):
        then = condition.fn.value(then)
    then, otherwise = to_common_type(then, otherwise)
    lanes = max(condition.lanes, then.lanes)
    then, otherwise = then.spread(lanes), otherwise.spread(lanes)
    return condition.fn.emit(then.type, f"select {condition}, {then}, {otherwise}")
