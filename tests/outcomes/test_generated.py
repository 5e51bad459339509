"""On random models, independent routes to the same facts agree."""

import numpy as np
import pytest
import sympy

import compartc
from compartc._dynamics.problem import SteadyStateProblem
from compartc._dynamics.search import search

INCIDENCE = ["{} * {} / N", "{} * {} / 1000", "{} * {} / (1000 + 5 * I)"]
EXTRAS = [
    "R -> S @ {k} * R / 20",
    "E -> R @ {k} * E / 5",
    "I -> @ {k} * I / 10",
    "I -> E @ {k} * I / 5",
    "S -> R @ {k} * S / 50",
    "-> E @ {k} * I / 100",
    "I -> R @ {k} * I / (1 + I / 10)",
]


def generated(seed):
    """An SEIR with births and deaths, a random incidence and some random further flows."""
    random = np.random.default_rng(seed)
    incidence = random.choice(INCIDENCE)
    lines = ["compartments S, E, I, R", "infected E, I", "let N = S + E + I + R", "init S = 999, I = 1"]
    flows = [f"S -> E @ {{k}} * 2 * {incidence.format('S', 'I')}", "E -> I @ {k} * E", "I -> R @ {k} * I / 2"]
    extras = [*EXTRAS, f"R -> E @ {{k}} * {incidence.format('R', 'I')}"]
    flows += list(random.choice(extras, random.integers(0, 3), replace=False))
    for number, flow in enumerate(flows):
        lines += [f"param k{number} = {10 ** random.uniform(-1, 0):.2g}", "flow " + flow.format(k=f"k{number}")]
    return "\n".join([*lines, "param mu = 0.02", "flow -> S @ 1000 * mu", "flow S, E, I, R -> @ mu per capita"])


def check(seed):
    model = compartc.loads(generated(seed))
    found, chances, r0 = model.equilibria(), model.extinction(), model.r0().value
    assert (r0 > 1) == (found[0].stable is False) == (chances.probability < 1)
    assert (r0 > 1) == (max(np.linalg.eigvals(chances.expectation).real) > 1)
    assert len(found) % 2 == (r0 < 1)

    searched = search(SteadyStateProblem(model._system, 0.0))
    assert [list(rest.state) for rest in searched] == [pytest.approx(list(e.values.values())) for e in found]

    values = {sympy.Symbol(name): sympy.Rational(repr(value)) for name, value in model.parameters.items()}
    for equilibrium in found:
        state = np.array(list(equilibrium.values.values()))
        assert model.rhs()(0, state) == pytest.approx(0, abs=1e-10)
        steps = 1e-6 * np.eye(4)
        jacobian = np.array([model.rhs()(0, state + h) - model.rhs()(0, state - h) for h in steps]) / 2e-6
        assert np.poly(equilibrium.eigenvalues) == pytest.approx(np.poly(jacobian), rel=1e-3, abs=1e-8)
        assert all(all(factor.satisfied) for factor in equilibrium.factors) == equilibrium.stable
        if equilibrium.conditions is not None:
            assert [float(f.xreplace(values)) for f in equilibrium.expressions.values()] == pytest.approx(state)
            assert all(condition.xreplace(values).doit() for condition in equilibrium.conditions)
    for absent in found.absent:
        assert not all(condition.xreplace(values).doit() for condition in absent.conditions)

    at = values | dict(zip(chances.variables, chances.fixed_point, strict=True))
    assert [float(f.xreplace(at)) for f in chances.generating_functions.values()] == pytest.approx(chances.fixed_point)
    assert float(chances.expression.xreplace(values)) == pytest.approx(chances.probability)


@pytest.mark.parametrize("seed", range(5))
def test_formulas_numbers_and_thresholds_agree(seed):
    check(seed)
