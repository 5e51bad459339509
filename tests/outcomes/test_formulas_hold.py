"""Each formula that `equilibria` and `extinction` show still gives the numeric result at other parameter values.

Set COMPARTC_FUZZ to a number of generated models for a longer run, which also takes every published model.
"""

import math
import os
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import sympy

import compartc
from compartc._analysis.extinction.branching import Branching
from compartc._analysis.invasion.linearisation import linearise
from compartc._dynamics.problem import SteadyState, SteadyStateProblem
from compartc._dynamics.proportions import proportions
from compartc._dynamics.search import refined_by_newton
from compartc._dynamics.stability import stability
from compartc._model.passes.expand import expand
from compartc._model.values import bounds, parameter_values
from compartc._model.walk import names

EXAMPLES = int(os.environ.get("COMPARTC_FUZZ", "0"))
pytestmark = pytest.mark.filterwarnings("ignore::compartc.CompartcWarning")
PUBLISHED = Path(__file__).parents[1] / "published"

DEMOGRAPHY = [
    [],
    ["-> S @ mu * N0", "S, E, I, R -> @ mu per capita"],
    ["-> S @ mu * N", "S, E, I, R -> @ mu per capita"],
    ["-> S @ b * N", "S, E, I, R -> @ mu per capita"],
]
INCIDENCE = ["S * I / N", "S * I / N", "S * I / N0", "S * I / (N0 + 5 * I)", "S * (I + p * E) / N"]
LATENCY = ["E -> I @ sigma * E", "E -> I @ sigma * E", "E -> I after 1 / sigma in 2 stages"]
EXTRAS = [
    ["R -> S @ {k} * R"],
    ["E -> R @ {k} * E"],
    ["I -> @ {k} * I"],
    ["I -> D @ {k} * I"],
    ["I -> D @ p * {k} * I", "I -> S @ (1 - p) * {k} * I"],
    ["S -> R @ {k} * S / 10"],
    ["-> E @ {k} * I / 10"],
    ["I -> R @ min({k} * I, 5)"],
    ["I -> R @ {k} * I / (1 + I / 10)"],
]
STARTS = ["S = N0 - 10, I = 10", "S = N0 - I0, I = I0", "S = 999, E = 1", "S = N0, I = N0 / 300"]


def generated(seed):
    """An SEIR with a random demography, incidence and further flows. Some rates are 0, and some are equal."""
    random = np.random.default_rng(seed)

    def pick(options):
        return options[random.integers(len(options))]

    values = {"beta": pick([0.1, 0.6, 0.9]), "sigma": 0.3, "gamma": 0.2, "mu": 0.02, "b": pick([0.02, 0.03])}
    values |= {"N0": 1000, "I0": 2}
    flows = [f"S -> E @ beta * {pick(INCIDENCE)}", pick(LATENCY), "I -> R @ gamma * I", *pick(DEMOGRAPHY)]
    for k in random.choice(len(EXTRAS), random.integers(0, 3), replace=False):
        values[f"k{k}"] = pick([0, 0.2, 0.05, 0.07, 0.11])
        flows += [flow.format(k=f"k{k}") for flow in EXTRAS[k]]
    body = "\n".join(["let N = S + E + I + R", *(f"flow {flow}" for flow in flows), f"init {pick(STARTS)}"])
    used = set(re.findall(r"\w+", body))
    lines = ["compartments S, E, I, R" + ", D" * ("D" in used), "infected E, I", body]
    lines += [f"param {name} = {value}" for name, value in values.items() if name in used]
    return compartc.loads("\n".join(lines + ["param p = 0.3 in [0, 1]"] * ("p" in used)))


def is_independent(parameter):
    return not names(parameter.value)


def without_values(model):
    system = model._system
    parameters = tuple(replace(p, value=None) if is_independent(p) else p for p in system.parameters)
    return compartc.Model(replace(system, parameters=parameters))


def changed(model, random, kept=()):
    """The model with every independent parameter moved, zeros included. Whole numbers stay whole."""
    values, new = parameter_values(model._system), {}
    for parameter in filter(is_independent, model._system.parameters):
        if parameter.name not in kept:
            old = values[parameter.name]
            moved = np.where(old == 0, 0.01, old) * 2 ** random.uniform(-0.7, 0.7, old.shape)
            moved = np.where((old >= 2) & (old % 1 == 0), np.ceil(moved), moved)
            new[parameter.name] = np.clip(moved, 0, 0.97 * bounds(parameter)[1])
    return model.with_values(new)


def numbers(model):
    values = parameter_values(expand(model._system))
    return {sympy.Symbol(name): sympy.Float(float(value), 30) for name, value in values.items()}


def value(formula, at):
    number = complex(sympy.S(formula.xreplace(at)).evalf(30))
    return number.real if number.imag == 0 else math.nan


def is_true(condition, at):
    try:
        return bool(condition.xreplace(at).doit())
    except TypeError:  # It compares the root of a negative number.
        return False


def check_equilibria(model, found, random):
    """Return the number of formulas that were compared."""
    other = changed(model, random)
    for note in found.notes:
        if note.startswith("The formulas hold for"):
            other = other.with_values(dict(re.findall(r"`(\S+) = ([^`]+)`", note)))
    problem = SteadyStateProblem(other._system, 0.0)
    if found and found[0].proportions:
        problem = proportions(problem).problem
    at = numbers(other)
    start = problem.dynamics.evaluator(problem.initial)
    at |= {sympy.Symbol(let.name): float(start.family(let.name)) for let in other._system.lets if not let.indices}
    return sum(check_equilibrium(e, problem, dict(at), random) for e in (*found, *found.absent))


def check_equilibrium(equilibrium, problem, at, random):
    symbols, form = [sympy.Symbol(name) for name in problem.names], equilibrium._form
    free = tuple(problem.names.index(name) for name in equilibrium.free)
    if form:
        at |= {symbols[k]: random.uniform(0.01, 0.2) * problem.initial.max() for k in free}
        # The public expressions give only the total of a compartment with stages.
        plain = {
            symbol: sympy.Symbol(symbol.name) for f in form.values.values() for symbol in form.closed(f).free_symbols
        }
        state = np.array([value(form.closed(form.values[name]).xreplace(plain), at) for name in problem.names])
        exists = all(is_true(condition, at) for condition in equilibrium.conditions)
        assert problem.holds(state) == exists
        if not exists:
            return 1
        by_name = dict(zip(problem.names, state, strict=True))
        for name, formula in equilibrium.expressions.items():
            stages = [x for stage, x in by_name.items() if re.fullmatch(re.escape(name) + r"_\d+", stage)]
            assert value(formula, at) == pytest.approx(by_name.get(name, sum(stages)), rel=1e-8, abs=1e-12)
    elif free or (state := refined_by_newton(problem, equilibrium._state)) is None:
        return 0
    if not equilibrium.factors or equilibrium.factors[0].coefficients is None:
        return bool(form)
    at |= dict(zip(symbols, state.tolist(), strict=True))
    verdict, whole = stability(problem, SteadyState(state, free, state)), np.ones(1)
    for factor in equilibrium.factors:
        for _ in range(factor.multiplicity):
            whole = np.convolve(whole, [1, *(value(a, at) for a in factor.coefficients)])
    if verdict.smooth:
        assert (np.abs(whole - np.poly(verdict.eigenvalues)) <= 1e-6 * np.poly(-np.abs(verdict.eigenvalues))).all()
    if verdict.stable is not None and max(factor.degree for factor in equilibrium.factors) <= 4:
        assert all(is_true(test, at) for f in equilibrium.factors for test in f.routh_hurwitz) == verdict.stable
    return 2


def check_extinction(model, found, random):
    """Return the number of formulas that were compared."""
    conditions = " ".join(note for note in found.notes if note.startswith("The formulas hold where"))
    other = changed(model, random, kept=re.findall(r"\w+", conditions))
    try:
        process = Branching(linearise(other._system, None, 0.0))
    except compartc.AnalysisError:
        return 0
    if not found.generating_functions:
        return 0
    chances = np.exp(process.logarithms)
    at = numbers(other) | dict(zip(found.variables, chances.tolist(), strict=True))
    start = process.linear.dynamics.evaluator(process.linear.state)
    at |= {sympy.Symbol(let.name): float(start.family(let.name)) for let in other._system.lets if not let.indices}
    assert [value(f, at) for f in found.generating_functions.values()] == pytest.approx(chances, rel=1e-8)
    assert [value(cell, at) for cell in found.expectation_expression] == pytest.approx(process.expectation.ravel())
    closed = {name: value(f, at) for name, f in found.expressions.items() if f is not None and f != 1}
    by_type = dict(zip(found.types, chances, strict=True))
    assumed = [name for note in found.notes if "while extinction from" in note for name in re.findall("`(.+?)`", note)]
    if not closed or max(closed.values()) >= 1 or any(by_type[name] < 1 for name in assumed):
        return 1
    assert closed == pytest.approx({name: by_type.get(name) or by_type[f"{name}_1"] for name in closed}, rel=1e-8)
    if found.expression is not None:
        assert value(found.expression, at) == pytest.approx(math.exp(process.log_probability), rel=1e-6, abs=1e-300)
    return 2


def check(model, has_values, seed):
    random, compared = np.random.default_rng(seed), 0
    shown = model if has_values else without_values(model)
    for analysis, compare in ((shown.equilibria, check_equilibria), (shown.extinction, check_extinction)):
        try:
            found = analysis()
        except compartc.CompartcError as error:
            assert error.diagnostics[0].code in ("E220", "E404", "E461")
            continue
        assert has_values or not re.search(r"\d\.\d{6}", str(found))
        compared += sum(compare(model, found, random) for _ in range(2))
    return compared


@pytest.mark.parametrize("seed", range(EXAMPLES or 5))
def test_on_generated_models(seed):
    has_values = seed % 3 > 0
    assert check(generated(seed), has_values, seed) or not has_values


@pytest.mark.parametrize("has_values", [True, False])
@pytest.mark.parametrize("name", sorted(p.stem for p in PUBLISHED.glob("*.cmp")) if EXAMPLES else ["tang", "wonham"])
def test_on_published_models(name, has_values):
    assert check(compartc.load(PUBLISHED / f"{name}.cmp"), has_values, 0) or EXAMPLES
