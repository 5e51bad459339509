"""The stiff method Rodas5P (Steinebach 2023), a Rosenbrock method of order 5 with dense output of order 4.

With W = I - gamma h J, stage s solves

    W k[s] = gamma (h f(t + NODES[s] h, y + sum A[s][j] k[j]) + sum C[s][j] k[j] + D[s] h^2 df/dt).

The method is L-stable and stiffly accurate. The last stage's state plus its k is the result, and that k is
the error estimate. Two further estimates cover what that one cannot see in a very stiff problem.
"""

from __future__ import annotations

import operator
from collections.abc import Sequence
from dataclasses import replace
from itertools import count

from compartc._native.codegen.frame import Frame
from compartc._native.llvm.maths import absolute, maximum, minimum
from compartc._native.llvm.memory import Pointer, Variable
from compartc._native.llvm.values import BOOL, Operand, Value, select
from compartc._native.solvers.ode import sparse_lu
from compartc._native.solvers.ode.interpolant import polynomial, polynomial_derivative
from compartc._native.solvers.ode.jacobian import Jacobian
from compartc._native.solvers.ode.slots import padded
from compartc._native.solvers.ode.sparse_lu import Table
from compartc._native.solvers.ode.stepping import Step, StepContext, approximate_power, linear_combination

GAMMA = 0.21193756319429014
NODES = 0.0, 0.6358126895828704, 0.4095798393397535, 0.9769306725060716, 0.4288403609558664, 1.0, 1.0, 1.0
_FINAL = -7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256, 0.030198172008377946
A = (
    (),
    (3.0,),
    (2.849394379747939, 0.45842242204463923),
    (-6.954028509809101, 2.489845061869568, -10.358996098473584),
    (2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641),
    _FINAL,
    (*_FINAL, 1.0),
    (*_FINAL, 1.0, 1.0),
)
C = (
    (),
    (-14.155112264123755,),
    (-17.97296035885952, -2.859693295451294),
    (147.12150275711716, -1.41221402718213, 71.68940251302358),
    (165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306),
    (24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125, -0.6610691825249471),
    (30.91273214028599, -3.1208243349937974, 77.79954646070892, 34.28646028294783, -19.097331116725623,
     -28.087943162872662),
    (37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047, -40.06618937091002,
     -54.66780262877968, -9.48861652309627),
)  # fmt: skip
D = GAMMA, -0.42387512638858027, -0.3384627126235924, 1.8046452872882734, 2.325825639765069, 0.0, 0.0, 0.0
# The dense output is (1 - x) y0 + x (y1 + (1 - x) (p + x (q + x r))). These combine the stages into p, q and r.
DENSE = (
    (25.948786856663858, -2.5579724845846235, 10.433815404888879, -2.3679251022685204, 0.524948541321073,
     1.1241088310450404, 0.4272876194431874, -0.17202221070155493),
    (-9.91568850695171, -0.9689944594115154, 3.0438037242978453, -24.495224566215796, 20.176138334709044,
     15.98066361424651, -6.789040303419874, -6.710236069923372),
    (11.419903575922262, 2.8879645146136994, 72.92137995996029, 80.12511834622643, -52.072871366152654,
     -59.78993625266729, -0.15582684282751913, 4.883087185713722),
)  # fmt: skip
# The same polynomial in the form that `Interpolant` uses.
_CURVATURE = DENSE[0], tuple(map(operator.add, *DENSE[1:])), tuple(map(operator.neg, DENSE[2]))
# The fraction of the step at which the dense output is checked. Its error could vanish at 0.5 by symmetry.
_CHECKPOINT = 0.6
# Rounding, which the large coefficients amplify, would keep the error above a tolerance finer than this.
FINEST_RTOL = 1e-13
# While every pivot of W is this close to 1, the explicit method would be stable at the same step.
_NOT_STIFF = 0.15


class Workspace:
    """The layout of the method's scratch memory. It holds nothing between attempts, so it is not in the frame.

    Lanes are interleaved as they are in frames. Each of the arrays has room for all the unknowns.
    """

    def __init__(self, jacobian: Jacobian) -> None:
        arrays = count(0, padded(jacobian.size))
        self.stages = [next(arrays) for _ in NODES]
        # The right-hand side of the last stage, and a further estimate of the error.
        self.residual, self.correction = next(arrays), next(arrays)
        # The derivative by time, and room for the linear solver.
        self.by_time, self.work = next(arrays), next(arrays)
        # The terms c, d and e of the interpolant, the state at the end of the step, and its derivative.
        self.curvature = [next(arrays) for _ in _CURVATURE]
        self.end, self.end_dydt = next(arrays), next(arrays)
        # The entries of W, which are followed by those of its factors.
        self.matrix = next(arrays)

    def size(self, elimination: sparse_lu.Elimination) -> int:
        """The number of slots for each lane."""
        return self.matrix + 2 * int(elimination.tables[Table.ENTRIES])


class Rosenbrock:
    """A `StepMethod`. Its measure of stiffness is the largest distance of a pivot of W from 1.

    `memory` is the address of a `Workspace` of zeros, and `tables` that of the plan for factorising W.
    """

    implicit = True
    checks_before_switch = 4

    def __init__(self, context: StepContext, jacobian: Jacobian, memory: Value, tables: Pointer) -> None:
        frame, module = context.frame, context.frame.fn.module
        self._context, self._jacobian, self._tables, self._layout = context, jacobian, tables, Workspace(jacobian)
        self._cells = Pointer(memory, frame.cells.type)
        # The workspace, for single unknowns and for loops over the state.
        self._unknowns: Frame = replace(frame, cells=self._cells)
        self._arrays: Frame = replace(context.arrays, cells=self._cells)
        self._matrix = self._cells + self._layout.matrix
        self._factors = self._matrix + tables[Table.ENTRIES]
        self._assembler = jacobian.assembler(module, frame.lanes)
        self._factoriser, self._solver = (
            make(module, frame.lanes) for make in (sparse_lu.factoriser, sparse_lu.solver)
        )
        self._rtol = maximum(context.rtol, FINEST_RTOL)

    def attempt(self, step: Step) -> tuple[Value, Value]:
        context, layout, work = self._context, self._layout, self._arrays
        arrays, slots = context.arrays, context.slots
        for i in context.elements():
            arrays[slots.state + i] = arrays[slots.y + i]
        self._assemble(step, step.start, self._matrix)
        context.frame[slots.stiffness] = self._factorise(self._matrix)
        for stage in range(len(NODES)):
            self._compute_stage(step, stage)
        for i in context.elements():
            k = [work[stage + i] for stage in layout.stages]
            work[layout.end + i] = arrays[slots.state + i] + k[-1]
            for slot, weights in zip(layout.curvature, _CURVATURE, strict=True):
                work[slot + i] = linear_combination(weights, k)

        self._estimate_dense_error(step)
        # `nan_check` is a sum of zeros, unless some value is not finite.
        worst, nan_check = context.accumulator(), context.accumulator()
        for i in context.elements():
            arrays[slots.state + i] = work[layout.end + i]
        context.evaluate(step.time(1.0), self._cells + layout.end_dydt)
        for i in context.elements():
            errors = work[layout.stages[-1] + i], work[layout.correction + i]
            worst.value = maximum(maximum(*map(absolute, errors)) / self._tolerance(i), worst.value)
            nan_check.value = nan_check.value + 0.0 * (errors[0] + errors[1] + work[layout.end_dydt + i])
            nan_check.value = nan_check.value + 0.0 * work[layout.end + i]
        self._check_loss_of_stiffness(step, worst)
        return context.reduced(worst), context.reduced(nan_check, operator.add).eq(0.0)

    def dense_output(self, step: Step, i: Operand, rise: Value) -> tuple[Sequence[Value], Value]:
        return [self._arrays[term + i] for term in self._layout.curvature], self._arrays[self._layout.end_dydt + i]

    def step_factor(self, error: Value, last_error: Value, accepted: Value) -> tuple[Value, Value]:
        # The factor is 0.85 error^-0.2, and the step does not grow straight after a rejection.
        factor = 0.85 * approximate_power((error, (-3, -4, -6)))
        largest = select(accepted, select(last_error > 1.0, 1.0, 6.0), 0.9)
        return minimum(maximum(factor, 0.2), largest), select(accepted, 1e-4, 2.0)

    def is_unsuitable(self) -> Value:
        return self._context.frame[self._context.slots.stiffness] < _NOT_STIFF

    def _compute_stage(self, step: Step, stage: int) -> None:
        context, layout, work = self._context, self._layout, self._arrays
        arrays, slots, own = context.arrays, context.slots, layout.stages[stage]
        if stage:
            for i in context.elements():
                rise = linear_combination(A[stage], (work[k + i] for k in layout.stages))
                arrays[slots.state + i] = arrays[slots.y + i] + rise
            context.evaluate(step.time(NODES[stage]), self._cells + own)
        weights: list[Operand] = [GAMMA * step.size, *(GAMMA * c for c in C[stage])]
        for i in context.elements():
            dydt = work[own + i] if stage else arrays[slots.dydt + i]
            work[own + i] = side = linear_combination(weights, [dydt, *(work[k + i] for k in layout.stages[:stage])])
            if stage == len(NODES) - 1:
                work[layout.residual + i] = side
        self._solve(own, step.size * D[stage] if self._jacobian.depends_on_time and D[stage] else None)

    def _estimate_dense_error(self, step: Step) -> None:
        """Put the error of the interpolant inside the step in `correction`.

        A very stiff component is right at the end of a step of any size, so the method's own estimate would let
        steps grow until the rows between their ends were wrong. The interpolant's defect shows that.
        """
        context, layout, work = self._context, self._layout, self._arrays
        arrays, slots, x = context.arrays, context.slots, context.frame.fn.value(_CHECKPOINT)

        def terms(i: Operand) -> list[Value]:
            start = arrays[slots.y + i]
            return [start, work[layout.end + i] - start, *(work[term + i] for term in layout.curvature)]

        for i in context.elements():
            arrays[slots.state + i] = polynomial(terms(i), x)
        context.evaluate(step.time(_CHECKPOINT), self._cells + layout.correction)
        for i in context.elements():
            defect = step.size * work[layout.correction + i] - polynomial_derivative(terms(i), x)
            work[layout.correction + i] = GAMMA * defect
        self._solve(layout.correction)

    def _check_loss_of_stiffness(self, step: Step, worst: Variable) -> None:
        """Raise the error `worst` in the lanes where W from the start of the step hides a larger one.

        Under a rate such as `1e9 * max(0, H - beds)`, W pins H to `beds` for the whole step even after the rate
        has switched off, and it damps the error estimate as much. So where an entry of W has halved by the end
        of the step, the last stage is solved again with W from there.
        """
        context, layout, work, fn = self._context, self._layout, self._arrays, self._context.frame.fn
        self._assemble(step, step.time(1.0), self._factors)
        halved = fn.variable(False, BOOL.wide(context.frame.lanes))
        with fn.range(0, self._tables[Table.ENTRIES]) as entry:
            halved.value = halved.value | (absolute(self._factors[entry]) < 0.5 * absolute(self._matrix[entry]))
        with fn.when(halved.value.any()):
            self._factorise(self._factors)
            for i in context.elements():
                work[layout.correction + i] = work[layout.residual + i]
            self._solve(layout.correction)
            for i in context.elements():
                first, second = absolute(work[layout.stages[-1] + i]), absolute(work[layout.correction + i])
                # Near 0, under a rate such as sqrt(X), the stiffness goes on falling, so no damping is trusted.
                runaway = (second > 4.0 * first) & (second > 0.1 * absolute(work[layout.end + i]))
                error = select(runaway, maximum(second, absolute(work[layout.residual + i])), second)
                worst.value = select(halved.value, maximum(error / self._tolerance(i), worst.value), worst.value)

    def _assemble(self, step: Step, time: Value, matrix: Pointer) -> None:
        """Compute W and the derivative by time, at `time` and the slots `state`."""
        frame, tables, by_time = self._context.frame, self._tables, self._layout.by_time
        with frame.fn.range(0, tables[Table.ENTRIES]) as entry:
            matrix[entry] = 0.0
        diagonals = sparse_lu.table(tables, Table.DIAGONALS)
        with frame.fn.range(0, tables[Table.SIZE]) as column:
            matrix[diagonals[column]] = 1.0
        for i in frame.each(self._jacobian.size if self._jacobian.depends_on_time else 0):
            self._unknowns[by_time + i] = 0.0
        places = sparse_lu.table(tables, Table.PLACES)
        frame.call(self._assembler, time, GAMMA * step.size, places, matrix, self._cells + by_time)

    def _factorise(self, matrix: Pointer) -> Value:
        work = self._cells + self._layout.work
        return self._context.frame.fn.call(self._factoriser, self._tables, self._factors, work, matrix)

    def _solve(self, array: int, time_weight: Value | None = None) -> None:
        """Solve in place for an array over the state, after adding `time_weight` times the derivative by time."""
        frame, unknowns, first_let = self._context.frame, self._unknowns, self._context.slots.pitch
        for i in frame.each(self._jacobian.size - first_let):
            unknowns[array + first_let + i] = 0.0
        if time_weight is not None:
            for i in frame.each(self._jacobian.size):
                unknowns[array + i] = unknowns[array + i] + time_weight * unknowns[self._layout.by_time + i]
        frame.fn.call(self._solver, self._tables, self._factors, self._cells + self._layout.work, self._cells + array)

    def _tolerance(self, i: Operand) -> Value:
        context = self._context
        return context.tolerance(context.arrays[context.slots.y + i], self._arrays[self._layout.end + i], self._rtol)
