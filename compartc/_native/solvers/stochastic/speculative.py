"""Speed up a single run of the direct method by computing eight consecutive steps in the lanes of a vector.

One firing rarely changes which reaction a later pick falls on. So all eight reactions are guessed from the present
state, and then picked again from the states that the guesses lead to, until the two agree. Lane k is right by the
k-th round at the latest, and the path is bit for bit that of one step at a time.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import reduce
from operator import and_

from compartc._native.codegen.frame import Frame
from compartc._native.llvm.values import INT, REAL, Value
from compartc._native.lowering.layout import TIME
from compartc._native.random import streams
from compartc._native.random.streams import Draws
from compartc._native.solvers.stochastic.direct_step import DirectStep, Step
from compartc._native.solvers.stochastic.runs import stream
from compartc._native.solvers.stochastic.slots import ExactSlots

BLOCK = 8


def take_blocks(frame: Frame, slots: ExactSlots, stepper: DirectStep, most: Value) -> Value:
    """Take whole blocks of steps until one has a step that is blocked, and return the number of steps taken."""
    fn = frame.fn
    variables = {slot: fn.variable(frame[slot]) for slot in (TIME, *slots.draws)}
    # Every lane holds the counts, so that they need not leave their vectors between blocks.
    variables |= {slot: fn.variable(frame[slot], REAL.wide(BLOCK)) for slot in stepper.varying}
    words, steps = [fn.variable(word) for word in stream(frame, slots).words], fn.variable(0)
    with fn.loop() as loop:
        now = {slot: variable.value for slot, variable in variables.items()}
        drawn, next_draws, next_words = _block_of_draws(
            Draws(*map(now.__getitem__, slots.draws)), [w.value for w in words]
        )
        step, after = _iterate_block(frame, stepper, {slot: now[slot] for slot in stepper.varying}, drawn)
        # Adding the gaps in turn rounds the time as single steps would.
        after[TIME] = sum((step.gap.lane(k) for k in range(BLOCK)), now[TIME])
        loop.exit_if(~(step.fires.all() & (after[TIME] <= frame[slots.horizon])) | (steps.value >= most))
        for slot, value in (after | dict(zip(slots.draws, next_draws, strict=True))).items():
            variables[slot].value = value
        for word, value in zip(words, next_words, strict=True):
            word.value = value
        steps.value += BLOCK
    for slot, variable in variables.items():
        frame[slot] = variable.value.lane(0)
    stream(frame, slots).words = [word.value for word in words]
    return steps.value


def _block_of_draws(first: Draws, words: list[Value]) -> tuple[Draws, Draws, list[Value]]:
    """Return the random numbers of a block's steps, those of the step after it, and the generator's state then."""
    bits = words[0].fn.value(0, INT.wide(BLOCK))
    for k in range(BLOCK):
        bits, words = bits.with_lane(k, streams.output(words)), streams.successor(words)

    def preceding(later: Draws) -> Draws:
        return Draws(*(vector.shifted(1, start) for vector, start in zip(later, first, strict=True)))

    # Each wait is finished from the two parts that the draw before it began, and those depend only on the bits.
    later = preceding(Draws(*(value.spread(BLOCK) for value in first)).following(bits)).following(bits)
    return preceding(later), Draws(*(vector.lane(BLOCK - 1) for vector in later)), words


def _iterate_block(
    frame: Frame, stepper: DirectStep, state: Mapping[int, Value], drawn: Draws
) -> tuple[Step, dict[int, Value]]:
    """Repeat the picks of a block until they no longer change. Return its steps and the state after it."""
    fn, type = frame.fn, REAL.wide(BLOCK)
    guesses = {slot: fn.variable(change, type) for slot, change in stepper.step(frame, state, drawn).changes.items()}
    with fn.loop() as rounds:
        reached = {slot: state[slot] + _running_sum(guess.value) for slot, guess in guesses.items()}
        step = stepper.step(frame, {slot: reached[slot] - guess.value for slot, guess in guesses.items()}, drawn)
        same = (guess.value.eq(step.changes[slot]) for slot, guess in guesses.items())
        rounds.exit_if(reduce(and_, same, fn.value(True)).all())
        for slot, guess in guesses.items():
            guess.value = step.changes[slot]
    return step, {slot: counts.lane(BLOCK - 1) for slot, counts in reached.items()}


def _running_sum(changes: Value) -> Value:
    """The inclusive prefix sums over the eight lanes of a vector."""
    for places in 1, 2, 4:
        changes = changes + changes.shifted(places, 0.0)
    return changes
