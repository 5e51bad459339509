"""Every formula has one value in NumPy, native code, interval bounds, SymPy, the Python module and SBML."""

import itertools
import math
import os
import random
import warnings
from fractions import Fraction

import mpmath
import numpy as np
import pytest
import sympy

import compartc
from compartc._algebra.symbols import Symbols, rational
from compartc._export.python.formulas import function_definitions
from compartc._model import expression as ex
from compartc._model.evaluate import Evaluator, function_value
from compartc._model.functions import FUNCTIONS, BuiltIn, apply_all
from compartc._model.notation import text
from compartc._model.system import System
from compartc._model.walk import nodes
from compartc._native.codegen.arithmetic import compile_expression
from compartc._native.codegen.intervals import Interval, compile_bounds
from compartc._native.llvm import jit
from compartc._native.llvm.function import Module
from compartc._native.llvm.memory import Pointer
from compartc._native.llvm.values import ADDRESS, REAL

EXAMPLES = int(os.environ.get("COMPARTC_FUZZ", 200))
NO_MODEL = System("m", (), ())
EDGES = [0, 1, -1, 0.5, -0.5, 2, -2, 3, 0.1, 0.3, -0.3, 0.7, 7, -2.5, 1e-9, 171, 1000, -1000]
T = ex.Time()


def mod(x, y):
    return mpmath.mpf((x % y).numerator) / (x % y).denominator if y else math.nan


def factorial(x):
    return math.inf if x == -1 else math.nan if x < 0 and x == int(x) else mpmath.gamma(float(x) + 1)


def reference(name, *arguments):
    """The value by mpmath or by exact fractions, with NaN for a complex one."""
    own = {"mod": mod, "factorial": factorial, "abs": abs, "min": min, "max": max}
    exact = [Fraction(str(x)) for x in arguments]
    value = own[name](*exact) if name in own else getattr(mpmath, name)(*arguments)
    return math.nan if isinstance(value, mpmath.mpc) else float(value)


def edge_cases(name):
    return list(itertools.product(EDGES, repeat=FUNCTIONS[name].arity))


def same(found, wanted, tolerance=1e-9):
    return np.allclose(found, wanted, rtol=tolerance, atol=1e-12, equal_nan=True)


def formula(rng, depth):
    if not depth:
        return T if rng.random() < 0.65 else ex.number(Fraction(rng.randint(-6, 8), 2))

    def part():
        return formula(rng, rng.randrange(depth))

    name = rng.choice(sorted(FUNCTIONS))
    makers = [
        lambda: ex.Add((part(), ex.Negate(part()))),
        lambda: ex.Product((part(), part())),
        lambda: ex.Product((part(),), (part(),)),
        lambda: ex.Power(part(), part()),
        lambda: ex.If(ex.Compare(rng.choice(["<", "<=", ">", ">=", "==", "!="]), part(), part()), part(), part()),
        lambda: ex.Logic(rng.choice(["and", "or"]), (ex.Not(part()), part())),
        *[lambda: ex.Call(name, tuple(part() for _ in range(FUNCTIONS[name].arity)))] * 5,
    ]
    return rng.choice(makers)()


def is_ill_conditioned(node, time):
    """Whether the last bits of `time` matter, as in the sine of a huge number. Libraries differ in such bits."""
    values = Evaluator(NO_MODEL, {}, time * np.array([1 - 1e-15, 1, 1 + 1e-15])).at(node)
    return np.isfinite(values).all() and np.ptp(values) > 1e-7 * np.abs(values).max()


def has_negative_zero(node, time):
    """Dividing by the float -0 gives an infinity of the opposite sign, which exact numbers cannot show."""
    values = np.array([Evaluator(NO_MODEL, {}, time).number(part) for part in nodes(node)])
    return ((values == 0) & np.signbit(values)).any() and np.isinf(values).any()


def compiled(formulas):
    """A function of a span of `t`, and of `y`, that gives a formula's value at the span's start and its bounds."""
    module = Module()
    for number, node in enumerate(formulas):
        fn = module.function(f"g{number}", [REAL, REAL, REAL, ADDRESS])
        first, last, y, out = fn.arguments
        out, spans = Pointer(out, REAL), {T: Interval(first, last), ex.Ref("y"): Interval(y, y + 0.0)}
        out[0] = compile_expression(fn, node, lambda leaf, spans=spans: spans[leaf].low)
        out[1], out[2] = compile_bounds(fn, node, spans.__getitem__)
    code, cells = jit.CompiledModule(module), np.empty(3)

    def at(number, first, last, y=0.0):
        code[f"g{number}"](first, last, y, cells.ctypes.data)
        return cells.tolist()

    return at


def exported(formulas):
    """A function of `t` and `y` that gives the formulas' values in an exported Python module."""
    outputs = "".join(f"output o{number} = {text(node)}\n" for number, node in enumerate(formulas))
    module = {}
    exec(compartc.loads(f"compartments y in [-inf, inf]\nflow y -> @ y\n{outputs}").to_python(), module)

    def at(time, y=0.0):
        with np.errstate(all="ignore"):
            values = module["outputs"](np.float64(time), [y], module["parameters"](), {}, {})
        return [float(values[f"o{number}"]) for number in range(len(formulas))]

    return at


def call(name):
    return ex.Call(name, (T, ex.Ref("y"))[: FUNCTIONS[name].arity])


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_has_one_value_at_edge_cases(name):
    native, module = compiled([call(name)]), exported([call(name)])
    for arguments in edge_cases(name):
        wanted, x = reference(name, *arguments), arguments[0]
        literal = ex.Call(name, tuple(map(ex.number, arguments)))
        found = {
            "NumPy": Evaluator(NO_MODEL, {}).number(literal),
            "native value and bounds": native(0, x, x, *arguments[1:]),
            "module": module(*arguments),
            "SymPy": float(Symbols(NO_MODEL).formula(literal)),
        }
        # A remainder has the rounding error of its dividend.
        tolerance = 1e-3 if name == "mod" and abs(x) > 1e6 * abs(arguments[1]) else 1e-9
        assert all(same(value, wanted, tolerance) for value in found.values()), (arguments, wanted, found)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_has_that_value_in_parameters_runs_and_sbml(name):
    roadrunner = pytest.importorskip("roadrunner")
    cases = [case for case in edge_cases(name) if math.isfinite(reference(name, *case))]
    cases = [case for case in cases if 1e-9 not in case[1:] and (name != "factorial" or case[0] in (0, 1, 2, 7))]
    cases = random.Random(1).sample(cases, min(len(cases), 40))
    lines = ["compartments X", "flow X -> @ X"]
    for i, case in enumerate(cases):
        names = [f"a{i}_{k}" for k in range(len(case))]
        lines += [f"param {own} = {value} in [-inf, inf]" for own, value in zip(names, case, strict=True)]
        lines += [f"param p{i} = {name}({', '.join(names)}) in [-inf, inf]"]
        lines += [f"output o{i} = {name}({', '.join(f'{own} + X' for own in names)})"]
    model, wanted = compartc.loads("\n".join(lines)), [reference(name, *case) for case in cases]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        sbml = model.to_sbml()
    assert {warning.message.diagnostic.code for warning in caught} == ({"W603"} if name == "factorial" else set())
    run, peer, back = model.simulate(until=1), roadrunner.RoadRunner(sbml), compartc.loads(sbml)
    assert same([model.parameters[f"p{i}"] for i in range(len(cases))], wanted)
    assert same([run[f"o{i}"].ravel()[-1] for i in range(len(cases))], wanted)
    assert same([peer[f"o{i}"] for i in range(len(cases))], wanted)
    assert back._system.family["p0"].value == model._system.family["p0"].value


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_is_smooth_between_the_jumps_and_kinks_of_its_record(name):
    function, x = FUNCTIONS[name], np.linspace(-0.9, 4, 4001) + 1e-4
    evaluator = Evaluator(NO_MODEL, {"y": np.array(0.7)}, x)
    values = evaluator.at(call(name)).ravel()
    levels = [evaluator.at(level).ravel() for level in apply_all(function.jumps + function.kinks, call(name).arguments)]
    announced = sum((level[2:] != level[:-2] for level in levels), np.zeros(len(x) - 2)) > 0
    bends = np.abs(np.diff(values, 2))
    # Near a pole or the edge of the domain, neighbouring second differences are large too.
    sudden = bends[2:-2] > 1e-6 + 1e3 * np.maximum(bends[:-4], bends[4:])
    assert not (sudden & ~announced[2:-2]).any()
    assert sudden.any() == (not function.is_smooth)


def test_values_and_bounds_of_random_formulas():
    rng = random.Random(4)
    formulas = [formula(rng, 3) for _ in range(EXAMPLES)]
    at, undefined = compiled(formulas), 0
    for number, node in enumerate(formulas):
        for first in (0.0, 1.0, -1.0, *(rng.uniform(-4, 4) for _ in range(7))):
            last = first + 10 ** rng.uniform(-3, 0.7)
            _, low, high = at(number, first, last)
            times = np.linspace(first, last, 9)
            expected = np.broadcast_to(Evaluator(NO_MODEL, {}, times).at(node).ravel(), 9)
            for time, wanted in zip(times, expected, strict=True):
                value, *point = at(number, time, time)
                assert same(value, wanted, 1e-6) or is_ill_conditioned(node, time), (text(node), time)
                undefined += math.isnan(value)
                if math.isfinite(value):
                    assert not value < low and not value > high, (text(node), first, last, time)
                    assert point == [value, value], (text(node), time)
    assert undefined > EXAMPLES


def test_random_formulas_in_the_module_and_in_sympy():
    rng = random.Random(5)
    formulas = [formula(rng, 2) for _ in range(EXAMPLES)]
    module = exported(formulas)
    for time in 0.3, -1.7, 2.6:
        for node, in_module in zip(formulas, module(time), strict=True):
            if is_ill_conditioned(node, time):
                continue
            wanted = Evaluator(NO_MODEL, {}, time).number(node)
            assert same(in_module, wanted), (text(node), time)
            exact = float(Symbols(NO_MODEL).at({"t": rational(time)}).formula(node))
            assert same(exact, wanted) or has_negative_zero(node, time), (text(node), time)


def test_digamma_in_native_code_is_scipys():
    at, x = compiled([ex.Call("digamma", (T,))]), np.array([-7.3, -0.5, 1e-3, 0.5, 1, 1.46, 30, 1e6])
    assert [at(0, own, own)[0] for own in x] == pytest.approx(function_value("digamma", [x]), abs=1e-13, rel=1e-13)


def test_an_unknown_function_fails_at_once():
    with pytest.raises(KeyError):
        compiled([ex.Call("softplus", (T,))])


@pytest.mark.parametrize(
    "record",
    [
        BuiltIn("log(1 + x)"),
        BuiltIn(
            "log(1 + x)",
            "log1p",
            "np.log1p",
            domain=(-1, math.inf),
            derivatives=("1 / (1 + x)",),
            monotone="increasing",
        ),
    ],
)
def test_one_record_adds_a_function_everywhere(record, monkeypatch):
    monkeypatch.setitem(FUNCTIONS, "log1p", record)
    model = compartc.loads("""compartments S, I, X
        infected I
        param beta = 2, k = log1p(1)
        flow S -> I @ beta * S * log1p(I) / 1000
        flow I -> S @ k * I
        flow -> X @ 100 * log1p(t) - 0 * X
        disease_free S = 1000, X = 0
        init S = 999, I = 1""")
    area = 100 * (3 * math.log(3) - 2)
    assert model.r0().expression.subs({"beta": 2, "k": sympy.log(2)}) == 2 / sympy.log(2)
    assert model.simulate(until=2)["X"].ravel()[-1] == pytest.approx(area)
    assert model.simulate("ssa", until=2, runs=400, seed=1)["X"][:, -1].mean() == pytest.approx(area, rel=0.02)
    assert compartc.loads(model.to_sbml()).equations()["X"] == model.equations()["X"]
    module = {}
    exec(model.to_python(), module)
    assert module["simulate_ode"](2, 1)["X"][-1] == pytest.approx(area, rel=1e-5)
    assert ("def log1p" in function_definitions()) == (record.numpy is None)
