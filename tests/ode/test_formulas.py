"""Generated values against NumPy, and generated bounds against those values, on random formulas."""

import random
from fractions import Fraction

import numpy as np

from compartc._model import expression as ex
from compartc._model.evaluate import Evaluator
from compartc._model.system import System
from compartc._native.codegen.arithmetic import evaluated
from compartc._native.codegen.intervals import Interval, enclosed
from compartc._native.llvm import jit
from compartc._native.llvm.function import Module
from compartc._native.llvm.memory import Pointer
from compartc._native.llvm.values import ADDRESS, REAL


def formula(rng, depth):
    if not depth:
        return ex.Time() if rng.random() < 0.65 else ex.number(Fraction(rng.randint(-6, 8), 2))

    def part():
        return formula(rng, rng.randrange(depth))

    name = rng.choice(sorted(ex.FUNCTIONS))
    makers = [
        lambda: ex.Add((part(), ex.Negate(part()))),
        lambda: ex.Product((part(), part())),
        lambda: ex.Product((part(),), (part(),)),
        lambda: ex.Power(part(), part()),
        lambda: ex.If(ex.Compare(rng.choice(["<", "<=", ">", ">=", "==", "!="]), part(), part()), part(), part()),
        lambda: ex.Logic(rng.choice(["and", "or"]), (ex.Not(part()), part())),
        *[lambda: ex.Call(name, tuple(part() for _ in range(ex.FUNCTIONS[name][0])))] * 5,
    ]
    return rng.choice(makers)()


def compiled(formulas):
    """A function of a span's ends that gives each formula's value at its start, and its bounds."""
    module = Module()
    for number, node in enumerate(formulas):
        fn = module.function(f"g{number}", [REAL, REAL, ADDRESS])
        first, last, out = fn.arguments
        out = Pointer(out, REAL)
        out[0] = evaluated(fn, node, lambda _, first=first: first)
        out[1], out[2] = enclosed(fn, node, lambda _, span=Interval(first, last): span)  # noqa: B008
    code, cells = jit.Program(module), np.empty(3)
    address = cells.ctypes.data

    def at(number, first, last):
        code[f"g{number}"](first, last, address)
        return cells.tolist()

    return at


def test_values_and_bounds_of_random_formulas():
    rng = random.Random(4)
    formulas = [formula(rng, 3) for _ in range(250)]
    at, compared = compiled(formulas), 0
    for number, node in enumerate(formulas):
        for _ in range(12):
            first = rng.uniform(-4, 4)
            last = first + 10 ** rng.uniform(-3, 0.7)
            _, low, high = at(number, first, last)
            times = np.linspace(first, last, 15)
            expected = Evaluator(System("m", (), ()), {}, times).at(node).ravel()
            for time, wanted in zip(times, np.broadcast_to(expected, 15), strict=True):
                value, *point = at(number, time, time)
                if np.isfinite(value) and np.isfinite(wanted):
                    compared += 1
                    assert np.isclose(value, wanted, rtol=1e-6, atol=1e-9), (node, time)
                    assert not value < low and not value > high, (node, first, last, time)
                    assert point == [value, value], (node, time)
    assert compared > 25_000
