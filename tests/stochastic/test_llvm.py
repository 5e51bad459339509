import math

import numpy as np
import pytest
from processors import AARCH64, RUNNABLE

from compartc._native.llvm import jit, maths
from compartc._native.llvm.function import Module
from compartc._native.llvm.memory import Pointer
from compartc._native.llvm.values import ADDRESS, INT, REAL, select


def shuffled_formula(lanes):
    module = Module()
    fn = module.function("run", [ADDRESS, ADDRESS, ADDRESS, INT], INT)
    source, order, result, count = fn.arguments
    positive = fn.variable(0)
    with fn.range(0, count // lanes) as i:
        where = Pointer(order, INT.wide(lanes))[i]
        x = Pointer(source, REAL).gather(where)
        y = select(x > 0, x * 0.1 + maths.library("exp", x), maths.floor(-x) / 3)
        Pointer(result, REAL.wide(lanes))[i] = y
        with fn.each_lane(x > 0):
            positive.value += 1
    fn.ret(positive.value)
    return module


@pytest.mark.parametrize("processor", RUNNABLE)
@pytest.mark.parametrize("lanes", [1, 4, 16])
def test_every_width_and_processor_computes_what_python_does(processor, lanes):
    random = np.random.default_rng(1)
    source, order, result = random.normal(size=64), random.permutation(64), np.empty(64)
    with jit.targeting(RUNNABLE[processor]):
        run = jit.CompiledModule(shuffled_formula(lanes))["run"]
    positive = run(source.ctypes.data, order.ctypes.data, result.ctypes.data, 64)
    xs = source[order]
    expected = [x * 0.1 + math.exp(x) if x > 0 else math.floor(-x) / 3 for x in xs]
    assert result.tolist() == expected
    assert positive == (xs > 0).sum()


def test_code_for_aarch64_has_no_fused_arithmetic():
    with jit.targeting(AARCH64):
        text = jit.assembly(shuffled_formula(4))
    assert "fmul" in text and "fmla" not in text and "fmadd" not in text


def test_a_switch_runs_one_case():
    module = Module()
    fn = module.function("run", [INT], REAL)
    for case in fn.switch(fn.arguments[0], 3):
        fn.ret(case * 1.5)
    fn.ret(-1)
    run = jit.CompiledModule(module)["run"]
    assert [run(i) for i in range(4)] == [0, 1.5, 3, -1]
