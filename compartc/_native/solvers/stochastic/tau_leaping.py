"""Tau-leaping, with one run in each vector lane and with families as loops.

Over a leap, each member of a compartment keeps the hazards that it had at the start, with the time taken at the
leap's middle. So the exits of a compartment are one multinomial draw. A flow that takes nothing has a Poisson
count. So has a flow that takes several things, but its count is capped by what the exits have left.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np

from compartc._model import expression as ex
from compartc._model.expression import Ref
from compartc._model.functions import NOISE
from compartc._model.stoichiometry import net_changes
from compartc._model.system import Flow, Term
from compartc._native.codegen import schedule
from compartc._native.codegen.batch import Job, has_status, is_busy
from compartc._native.codegen.events import triggers_changed
from compartc._native.codegen.formulas import FormulaCompiler
from compartc._native.codegen.frame import Frame, Positions, routine
from compartc._native.llvm import maths
from compartc._native.llvm.function import Function, Module
from compartc._native.llvm.memory import Pointer
from compartc._native.llvm.values import ADDRESS, BOOL, INT, REAL, Value, select
from compartc._native.lowering.layout import END, PLACE, ROW_TIME, ROWS_BEFORE, STATUS, STOP, TIME, Status
from compartc._native.lowering.program import LoweredModel
from compartc._native.random.elementary import hazard_probability
from compartc._native.random.samplers import binomial, gamma_noise, poisson
from compartc._native.runtime.packing import Packed
from compartc._native.runtime.state import Group
from compartc._native.solvers.stochastic.firing import changes, count_of, propensity
from compartc._native.solvers.stochastic.runs import LARGEST_COUNT, resume, stochastic_batch
from compartc._native.solvers.stochastic.slots import TOO_LARGE, StochasticSlots

# Two times, or two shares of a sum, that differ by less than this, relatively, are taken to be equal.
_ROUNDING = 1e-12
# A leap is coarse for a compartment whose hazard over it is above this. Stays there are 27% too long.
COARSE_HAZARD = 0.5


class LeapSlots(StochasticSlots):
    """The slots that tau-leaping adds to a frame."""

    def __init__(self, program: LoweredModel) -> None:
        super().__init__(program)
        # The number that have left compartments, over all runs of the lane, and how many of them left in coarse
        # leaps.
        self.exits, self.coarse_exits = self.reserve(), self.reserve()
        # 1 if the run ends where a leap ends, but not at a breakpoint.
        self.ends_on_grid = self.saved(Group.SOLVER, "ends_on_grid")
        # Adding one of these to the slot of an element of the state gives the slot of, in turn: the total rate of
        # its exits that are yet to be drawn, how many leave by them, and how many arrive.
        size, first = program.layout.state_size, program.layout.state
        self.exit_rate, self.leaving, self.arriving = (self.reserve(size) - first for _ in range(3))
        # The rates of all members of all flows follow, in order. `leap_frame_size` makes room for them.
        self.rates = self.size


def leap_frame_size(program: LoweredModel, slots: LeapSlots, packed: Packed) -> int:
    """The number of slots in a frame, with one for the rate of each member of a flow that can fire."""
    size = slots.size
    for flow in program.system.flows:
        if sparse := program.sparse.get(ex.Sum(flow.domain, flow.rate)):
            first, last = packed.index[packed.index[sparse.number] + np.arange(2)]
            size += int(last - first) // len(flow.domain.bindings)
        else:
            size += program.system.size(flow.domain)
    return size


def _exit_of(flow: Flow) -> Ref | None:
    """The compartment that a flow is an exit of, if it needs just one from there and takes nothing else."""
    taken = [compartment for compartment, change in net_changes(flow).items() if change < 0]
    if len(taken) != 1:
        return None
    return taken[0] if sum(count for count, ref in flow.sources if ref.name == taken[0].name) == 1 else None


def _taken(flow: Flow) -> list[Term]:
    """What one firing of a flow removes from compartments."""
    return [Term(-change, compartment) for compartment, change in net_changes(flow).items() if change < 0]


class TauLeaping:
    """Generates the kernel."""

    def __init__(self, module: Module, program: LoweredModel, lanes: int) -> None:
        self.module, self.program, self.lanes, self.slots = module, program, lanes, LeapSlots(program)
        self.batch = stochastic_batch(module, program, self.slots, lanes, self._begin)
        # Flows that take several things come last, when it is known what is left for them.
        self.flows = sorted(program.system.flows, key=lambda flow: _exit_of(flow) is None)
        self._write_kernel()

    def _begin(self, frame: Frame) -> None:
        frame[self.slots.ends_on_grid] = 0.0

    def _write_kernel(self) -> None:
        frame, (job, budget) = routine(self.module, self.program, ADDRESS, INT, lanes=self.lanes, name="simulate")
        fn, dt, start = frame.fn, Pointer(job, REAL)[Job.DT], Pointer(job, REAL)[Job.START]
        lowered_start = start * (1 - _ROUNDING)
        with fn.each_lane(has_status(frame, Status.IDLE)) as lane:
            frame.lane(lane).call(self._restart, job)
        with fn.range(0, budget):
            with fn.when(~is_busy(frame), rarely=True):
                fn.ret()
            # Leaps end at multiples of dt and at breakpoints. They never end at rows, so the rows cannot change a
            # path.
            on_grid = start + (maths.floor((frame[TIME] - lowered_start) / dt * (1 + _ROUNDING)) + 1.0) * dt
            end = select(on_grid * (1 + _ROUNDING) < frame[STOP], on_grid, frame[STOP])
            before = maths.minimum(end * (1 - _ROUNDING), frame[ROWS_BEFORE])
            due = has_status(frame, Status.GOING) & ((frame[ROW_TIME] < before) | (end >= frame[END]))
            running = fn.variable(has_status(frame, Status.GOING))
            with fn.each_lane(due) as lane:
                goes_on = frame.lane(lane).call(self._before_leap, job, before.lane(lane), on_grid.lane(lane))
                running.value &= goes_on | fn.lane_numbers(self.lanes).ne(lane)
            leapt = self._leap(frame, running.value, end)
            stopped = frame[TIME] >= frame[STOP]
            with fn.each_lane(leapt & (stopped | triggers_changed(frame))) as lane:
                frame.lane(lane).call(self._restart, job)

    @cached_property
    def _restart(self) -> Function:
        """A function (job) that resumes the lane's run at TIME, or gives the lane a new run."""
        frame, (job,) = self.batch.routines.new(ADDRESS)
        with frame.fn.loop() as loop:
            resume(frame, self.batch, Pointer(job, INT))
            # A leap goes on to a breakpoint that is only a rounding error after its end, as that of `t > 30`
            # is. A run that was saved at that end must not take another leap to get there.
            skips = frame[self.slots.ends_on_grid].ne(0.0) & (frame[STOP] <= frame[TIME] * (1 + _ROUNDING))
            frame[self.slots.ends_on_grid] = 0.0
            loop.exit_if(~skips)
            frame[TIME] = frame[STOP]
        return frame.fn

    @cached_property
    def _before_leap(self) -> Function:
        """A function (job, time, next time on the grid of leaps) that says whether the lane's run goes on.

        It writes the rows before `time`. If END is about to cut the leap short, it also saves the run, so that a
        continuation can take the whole leap.
        """
        frame, (address, before, on_grid) = self.batch.routines.new(ADDRESS, REAL, REAL, result=BOOL)
        fn, job, end = frame.fn, Pointer(address, INT), frame[END]
        self.batch.write_rows(frame, job, before, lambda time: None)
        with fn.when(~has_status(frame, Status.GOING)):
            frame.call(self._restart, address)
            fn.ret(False)
        with fn.when((on_grid * (1 + _ROUNDING) >= end) & ~schedule.ends_at_breakpoint(frame)):
            is_cut = on_grid > end * (1 + _ROUNDING)
            with fn.when(is_cut & job[Job.CUT_LEAPS].eq(0)):
                self.batch.save(frame, job)
            frame[self.slots.ends_on_grid] = (~is_cut).to_real()
        fn.ret(True)
        return fn

    def _leap(self, frame: Frame, running: Value, end: Value) -> Value:
        """Advance the running lanes to `end`, and return the mask of those that got there without a fault."""
        now = frame[TIME]
        middle = select(running, (now + end) / 2, now)
        valid = frame.call(self._gather_rates, middle, select(running, end - now, 0.0)).ne(0.0)
        frame[STATUS] = select(running & ~valid, float(Status.BAD_RATE), frame[STATUS])
        frame[TIME] = select(running & valid, end, middle)
        frame.call(self._fire, select(running & valid, end - now, 0.0))
        return running & has_status(frame, Status.GOING)

    def _elements(self, frame: Frame) -> Iterator[Value]:
        """Loop over the slots of the state."""
        layout = self.program.layout
        with frame.fn.range(layout.state, layout.state + layout.state_size) as slot:
            yield slot

    def _members(self, formulas: FormulaCompiler) -> Iterator[tuple[Flow, Positions, Value]]:
        """Loop over each member of each flow, with the slot of its rate."""
        place = formulas.fn.variable(self.slots.rates)
        for flow in self.flows:
            with formulas.members(flow.domain, body=flow.rate) as at:
                slot = place.value
                place.value = slot + 1
                yield flow, at, slot

    @cached_property
    def _gather_rates(self) -> Function:
        """A function (time, length of the leap) that draws the noises and stores every rate.

        It gives 1 in the lanes whose rates are all valid.
        """
        type, program, slots = REAL.wide(self.lanes), self.program, self.slots
        frame, (time, length) = routine(self.module, program, type, type, result=type, lanes=self.lanes)
        for slot in self._elements(frame):
            frame[slot + slots.exit_rate] = frame[slot + slots.arriving] = 0.0
        formulas, valid = FormulaCompiler(frame, time), frame.fn.variable(True, BOOL.wide(self.lanes))
        noise = partial(gamma_noise, frame.cells + slots.words, length)
        formulas.compute(program.lets(*(flow.rate for flow in self.flows)), {NOISE: noise})
        for flow, at, slot in self._members(formulas):
            rate = formulas.value(propensity(program.system, flow), at)
            valid.value &= (rate >= frame[slots.least_rate]) & (rate < math.inf)
            frame[slot] = rate = maths.maximum(rate, 0.0)
            if source := _exit_of(flow):
                frame[frame.place(source, at) + slots.exit_rate] += rate
        frame.fn.ret(valid.value.to_real())
        return frame.fn

    @cached_property
    def _fire(self) -> Function:
        """A function (length) that draws the counts of a leap and applies them. A lane with length 0 is unchanged."""
        frame, (length,) = routine(self.module, self.program, REAL.wide(self.lanes), lanes=self.lanes)
        slots, words = self.slots, frame.cells + self.slots.words
        for slot in self._elements(frame):
            present, rate = frame[slot], frame[slot + slots.exit_rate]
            has_exits = (length > 0.0) & (rate > 0.0)
            frame[slot + slots.leaving] = 0.0
            with frame.fn.when(has_exits.any()):
                hazard = select(has_exits, rate * length / present, 0.0)
                frame[slot + slots.leaving] = leaving = binomial(words, present, hazard_probability(hazard))
                frame[slot] = present - leaving
                frame[slots.exits] += leaving
                frame[slots.coarse_exits] += select(hazard > COARSE_HAZARD, leaving, 0.0)
        formulas = FormulaCompiler(frame)
        for flow, at, slot in self._members(formulas):
            if source := _exit_of(flow):
                count = frame.call(self._draw_exit, frame.place(source, at), frame[slot])
            else:
                count = self._capped_count(formulas, flow, at, select(length > 0.0, frame[slot] * length, 0.0))
            for element, change in changes(self.program, flow).items():
                if change > 0:
                    frame[frame.place(element, at) + slots.arriving] += count * change
        for slot in self._elements(frame):
            frame[slot] = present = frame[slot] + frame[slot + slots.leaving] + frame[slot + slots.arriving]
            with frame.fn.when((large := (present > LARGEST_COUNT) & (frame[slot + slots.arriving] > 0.0)).any()):
                frame[STATUS] = select(large, float(TOO_LARGE), frame[STATUS])
                frame[PLACE] = select(large, slot.to_real(), frame[PLACE])
        return frame.fn

    @cached_property
    def _draw_exit(self) -> Function:
        """A function (slot, rate) that draws how many of those who leave a compartment take its next exit."""
        type, slots = REAL.wide(self.lanes), self.slots
        frame, (source, rate) = routine(self.module, self.program, INT, type, result=type, lanes=self.lanes)
        leaving, rest = frame[source + slots.leaving], frame[source + slots.exit_rate]
        is_last = rate >= rest * (1 - _ROUNDING)
        share = select((leaving > 0.0) & (rate > 0.0), select(is_last, 1.0, rate / rest), 0.0)
        count = binomial(frame.cells + slots.words, leaving, share)
        frame[source + slots.leaving], frame[source + slots.exit_rate] = leaving - count, rest - rate
        frame.fn.ret(count)
        return frame.fn

    def _capped_count(self, formulas: FormulaCompiler, flow: Flow, at: Positions, mean: Value) -> Value:
        """Draw the Poisson count of a flow, cap it by what its sources hold, and take that from them."""
        frame, system, taken = formulas.frame, self.program.system, _taken(flow)
        # Past this mean the count is reported as too large, whatever it is.
        count = poisson(frame.cells + self.slots.words, maths.minimum(mean, 2 * LARGEST_COUNT))
        for _, source in taken:
            needed, each = (formulas.value(count_of(system, terms, source), at) for terms in (flow.sources, taken))
            most = maths.floor((frame[frame.place(source, at)] - needed) / each) + 1.0
            count = maths.maximum(maths.minimum(count, most), 0.0)
        for each_time, source in taken:
            frame[frame.place(source, at)] -= count * float(each_time)
        return count
