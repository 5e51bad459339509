"""Comparing our formulas with ones written out by hand."""

import re

import sympy

FUNCTIONS = {"sqrt": sympy.sqrt, "max": sympy.Max, "min": sympy.Min, "exp": sympy.exp, "log": sympy.log}


def parsed(text):
    """A formula in which every name is a plain symbol. `C__a__b` stands for `C[a,b]`."""
    symbols = {}
    for name in re.findall(r"[A-Za-z]\w*", text):
        family, *labels = name.split("__")
        symbols[name] = sympy.Symbol(f"{family}[{','.join(labels)}]" if labels else name)
    return sympy.sympify(text.replace("^", "**"), symbols | FUNCTIONS)


def same(found, expected):
    """Equality for all positive values, proved by algebra and not by trying numbers."""
    expected = parsed(expected) if isinstance(expected, str) else expected
    if isinstance(found, sympy.Max) and isinstance(expected, sympy.Max):
        pairs = len(found.args) == len(expected.args)
        return pairs and all(any(same(f, e) for f in found.args) for e in expected.args)
    (one, root_of_one), (other, root_of_other) = _surd(found), _surd(expected)
    return _is_zero(one - other) and _is_zero(root_of_one**6 - root_of_other**6) and _same_sign(found, expected)


def _surd(formula):
    """The rational part, and the part with a root in it."""
    formula = formula if formula.is_Add else sympy.expand_mul(formula, deep=False)
    terms = sympy.Add.make_args(formula)
    rooted = [t for t in terms if any(p.exp.is_Rational and p.exp.q > 1 for p in t.atoms(sympy.Pow))]
    return sympy.Add(*(t for t in terms if t not in rooted)), sympy.factor_terms(sympy.Add(*rooted))


def _is_zero(formula):
    return sympy.expand(sympy.numer(sympy.together(formula))) == 0


def _same_sign(found, expected):
    """Powers hide a sign, which one point shows."""
    symbols = sorted(found.free_symbols | expected.free_symbols, key=str)
    point = {symbol: 0.2 + 0.013 * place for place, symbol in enumerate(symbols)}
    return abs(complex((found - expected).subs(point))) < 1e-9 * (1 + abs(complex(expected.subs(point))))


def evaluated(formula, model, totals=None):
    values = {name: value for name, value in elements(model).items() if value is not None}
    return float(formula.subs(totals or {}).subs({sympy.Symbol(n): v for n, v in values.items()}))


def elements(model):
    from compartc._analysis.invasion.derivation import element_values
    from compartc._model.values import parameter_values

    return element_values(model._system, parameter_values(model._system))
