"""Code for the Jacobian of the ODEs and for their derivative by time, from the formulas' partial derivatives.

The chain rule through `let`s is left to the linear solver. Each `let` z = g(y, z) becomes an unknown of its
own, so that in place of (I - hJ) x = b the solver is given

    [ I - h df/dy    -h df/dz  ] [x]   [b]
    [   -dg/dy      I - dg/dz  ] [w] = [0]

This extended matrix stays sparse where J does not. A total population, for example, adds one row and one
column to it, but fills J completely.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from fractions import Fraction
from functools import partial
from typing import NamedTuple

import numpy as np

from compartc._model import expression as ex
from compartc._model.differentiate import Variable, partials
from compartc._model.expression import Domain, Expr, Ref
from compartc._model.points import Ints
from compartc._native.codegen.formulas import FormulaCompiler
from compartc._native.codegen.frame import Frame, Positions, routine
from compartc._native.llvm import jit, maths
from compartc._native.llvm.function import Function, Module
from compartc._native.llvm.memory import Pointer
from compartc._native.llvm.values import ADDRESS, INT, REAL, Operand, Value, select
from compartc._native.lowering.program import LoweredModel
from compartc._native.lowering.reads import Reads
from compartc._native.runtime.cache import compiled
from compartc._native.runtime.driver import address
from compartc._native.runtime.packing import Packed
from compartc._native.solvers.ode.equations import scaled, stoichiometry
from compartc._native.solvers.ode.slots import padded


class JacobianSparsity(NamedTuple):
    """The row and the column of each term that `Jacobian.assembler` adds, in order. A place may recur."""

    rows: Ints
    columns: Ints


class _Derivative(NamedTuple):
    """The partial derivative of one rate or `let` by one unknown, or by time if `column` is None."""

    # The rows that it belongs to, each with its stoichiometric coefficient.
    rows: list[tuple[Operand, Fraction]]
    column: Operand | None
    value: Callable[[], Value]
    of_rate: bool


class Jacobian:
    """The extended matrix of one program. The `let`s named in `frozen` are treated as constants.

    The unknowns are numbered with the state first. Those of the `let`s follow its padding.
    """

    def __init__(self, program: LoweredModel, frozen: Collection[str] = ()) -> None:
        self._program, self._frozen = program, frozenset(frozen)
        system, reads = program.system, program.reads.by_name
        self._all_lets = program.lets(*(flow.rate for flow in system.flows))
        self._lets = [
            let for let in self._all_lets if reads[let.name] & (Reads.STATE | Reads.TIME) and let.name not in frozen
        ]
        self._first_unknown: dict[str, int] = {}
        # The length of an array of unknowns.
        self.size = first_let = padded(program.layout.state_size)
        for let in self._lets:
            self._first_unknown[let.name] = self.size
            self.size += system.size(let.domain)
        # The numbers of all the unknowns, without the padding.
        self.unknowns = np.concatenate((np.arange(program.layout.state_size), np.arange(first_let, self.size)))
        self.depends_on_time = any(program.reads(flow.rate) & Reads.TIME for flow in system.flows)

    def assembler(self, module: Module, lanes: int) -> Function:
        """Generate a function (time, h, places, matrix, by_time) for the frame's state.

        It adds the k-th term of the extended matrix, without the identity, to `matrix[places[k]]`. It adds
        the partial derivatives by time to `by_time`, with those of the rates multiplied by h.
        """
        type = REAL.wide(lanes)
        frame, (time, h, *addresses) = routine(module, self._program, type, type, *[ADDRESS] * 3, lanes=lanes)
        frame.fn.unaliased.update((5, 6, 7))
        places, matrix, by_time = Pointer(addresses[0], INT), Pointer(addresses[1], type), Pointer(addresses[2], type)
        formulas, term = FormulaCompiler(frame, time), frame.fn.variable(0)
        formulas.compute(self._all_lets)
        for rows, column, value, of_rate in self._derivatives(formulas):
            # A derivative may be infinite at one point, as that of a root is at 0. Taking it as 0 there makes
            # the step less accurate, which the error estimate sees.
            derivative = select(maths.is_finite(exact := value()), exact, 0.0)
            derivative = h * derivative if of_rate else derivative
            for row, count in rows:
                if column is None:
                    by_time[row] = by_time[row] + scaled(derivative, count)
                else:
                    place, term.value = places[term.value], term.value + 1
                    matrix[place] = matrix[place] - scaled(derivative, count)
        return frame.fn

    def sparsity(self, packed: Packed, most_terms: float = np.inf) -> JacobianSparsity | None:
        """List the terms for these values of the shared tables, or return None if there are too many."""
        code = compiled(self._program, ("Jacobian sparsity", self._frozen), self._compile_sparsity)["sparsity"]
        frame = np.zeros(self._program.layout.size)
        arguments = address(frame), address(packed.data), address(packed.index)
        if (count := code(*arguments, 0, 0)) > most_terms:
            return None
        pairs = np.zeros((count + 1, 2), np.int64)
        code(*arguments, address(pairs), count)
        return JacobianSparsity(*pairs[:count].T)

    def _compile_sparsity(self) -> jit.CompiledModule:
        """Compile a function (pairs, capacity) that writes rows and columns, and returns how many there are."""
        module = Module()
        frame, (result, capacity) = routine(module, self._program, ADDRESS, INT, result=INT, name="sparsity")
        pairs, term = Pointer(result, INT), frame.fn.variable(0)
        for rows, column, _, _ in self._derivatives(FormulaCompiler(frame)):
            if column is not None:
                with frame.fn.when(term.value < capacity):
                    own = pairs + 2 * term.value
                    for number, (row, _) in enumerate(rows):
                        own[2 * number], own[2 * number + 1] = row, column
                term.value = term.value + len(rows)
        frame.fn.ret(term.value)
        return jit.CompiledModule(module)

    def _derivatives(self, formulas: FormulaCompiler) -> Iterator[_Derivative]:
        """Yield every partial derivative inside the loops over its members and terms."""
        frame = formulas.frame
        for let in self._lets:
            with formulas.members(let.domain) as at:
                rows = [(frame.offset(let.domain, at) + self._first_unknown[let.name], Fraction(1))]
                for column, value in self._partials(formulas, let.value, at):
                    yield _Derivative(rows, column, value, of_rate=False)
        for flow in self._program.system.flows:
            with formulas.members(flow.domain, body=self._sparse_body(flow.domain, flow.rate)) as at:
                rows = list(stoichiometry(frame, flow, at))
                for column, value in self._partials(formulas, flow.rate, at):
                    yield _Derivative(rows, column, value, of_rate=True)

    def _partials(
        self, formulas: FormulaCompiler, node: Expr, at: Positions, outer: Expr = ex.ONE
    ) -> Iterator[tuple[Operand | None, Callable[[], Value]]]:
        """Yield the column and the value of each partial derivative of `node`, multiplied by `outer`."""
        for operand, factor in partials(node, self._varies):
            value = factor if outer == ex.ONE else ex.multiply(outer, factor)
            if isinstance(operand, ex.Sum):
                with formulas.members(operand.domain, at, self._sparse_body(operand.domain, operand.body)) as inner:
                    yield from self._partials(formulas, operand.body, inner, value)
            else:
                column = self._unknown(formulas.frame, operand, at) if isinstance(operand, Ref) else None
                yield column, partial(formulas.value, value, at)

    def _sparse_body(self, domain: Domain, body: Expr) -> Expr | None:
        """Return `body` if a loop may skip its zero terms, which it may if they are the same in every batch.

        Otherwise the order of elimination, and so the rounding, would depend on how the runs were divided.
        """
        loop = self._program.sparse.get(ex.Sum(domain, body))
        return body if loop is None or all(name in self._program.layout.pooled for name in loop.parameters) else None

    def _varies(self, variable: Variable) -> bool:
        if isinstance(variable, Ref):
            return variable.name in self._first_unknown or variable.name in self._program.system.slots
        return True

    def _unknown(self, frame: Frame, ref: Ref, at: Positions) -> Operand:
        layout = self._program.layout
        first = self._first_unknown.get(ref.name, layout.slots[ref.name] - layout.state)
        return frame.offset(self._program.system.family[ref.name].domain, at, ref.subscripts) + first
