import math
import random

import pytest
import sympy

from compartc._algebra.elimination import Elimination
from compartc._algebra.factoring import Field
from compartc._algebra.nesting import Nesting

SYMBOLS = sympy.symbols("a:g")


def polynomial(rng, symbols, terms=3):
    return sum(rng.choice([-2, -1, 1, 3]) * math.prod(rng.choices(symbols, k=rng.randint(0, 2))) for _ in range(terms))


@pytest.mark.parametrize("seed", range(10))
def test_factors_are_sympys_and_nesting_keeps_the_value(seed):
    rng = random.Random(seed)
    whole = sympy.expand(math.prod(polynomial(rng, rng.sample(SYMBOLS, 3)) + SYMBOLS[k] ** 3 for k in range(3)))
    field = Field((), [whole])
    ratio = field.of(whole)
    assert sum(ratio.powers.values()) == sum(power for _, power in sympy.factor_list(whole)[1])
    assert sympy.expand(ratio.expression()) == whole
    shifted = whole + polynomial(rng, sorted(whole.free_symbols, key=str))
    assert sympy.expand(Nesting(field).product(field.of(shifted))) == shifted


@pytest.mark.parametrize("seed", range(10))
def test_a_planted_solution_is_never_lost(seed):
    rng = random.Random(seed)
    unknowns = SYMBOLS[:3]
    # Zeros make leading coefficients vanish, which is where a careless elimination loses solutions.
    point = {symbol: sympy.Integer(rng.choice([0, 0, 1, -2])) for symbol in unknowns}
    equations = [sympy.S(polynomial(rng, unknowns)) for _ in unknowns]
    field = Field(unknowns, equations)

    def holds(branch):
        def at(ratio):
            return ratio.expression().xreplace(point)

        roots = (sympy.Poly(list(map(at, parts)), x).eval(point[x]) for x, parts in branch.roots.items())
        return all(at(ratio) == point[x] for x, ratio in branch.values.items()) and not any(roots)

    shifted = [field.of(equation - equation.xreplace(point)) for equation in equations]
    assert any(map(holds, Elimination(field, 3).branches(shifted)))
