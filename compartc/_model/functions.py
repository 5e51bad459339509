"""The built-in functions. Each has one record, from which every back end learns what it means."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Literal, NamedTuple

from compartc._base.limits import NUMBER_DIGITS
from compartc._model.expression import Call, Expr
from compartc._model.templates import template


class Extremum(NamedTuple):
    """A local minimum or maximum `value` that a function reaches at `place`. At a pole the value is infinite.

    With `period` it recurs at that distance. With `until` it may be reached anywhere from `place` to there.
    """

    value: float
    place: float
    period: float | None = None
    until: float | None = None


class BuiltIn(NamedTuple):
    """What a function means. Its formulas are templates of `x` and `y` (see `templates`).

    A back end calls its own implementation if the record names one, and otherwise computes `definition`.
    """

    # The function in terms of others, which may be internal ones.
    definition: str | None = None
    # The implementations: in C's mathematics library, NumPy or SciPy (as the exported module spells it),
    # SymPy and MathML.
    c: str | None = None
    numpy: str | None = None
    sympy: str | None = None
    mathml: str | None = None
    # What other SBML tools do differently, if anything. The export warns of it.
    mathml_caveat: str | None = None
    # The value for fractions, or None where that is not a fraction.
    exact: Callable[..., Fraction | int | None] | None = None

    arity: int = 1
    # Whether it takes further arguments, so that f(x, y, z) is f(f(x, y), z).
    variadic: bool = False
    # The interval of `x` outside which the value is NaN.
    domain: tuple[float, float] = (-math.inf, math.inf)

    # The derivative by each argument. Without these, `definition` is differentiated. Write one that can be
    # infinite as a quotient, so that a zero factor in the chain rule gives 0/0, which is 0.
    derivatives: tuple[str, ...] = ()

    # Interval bounds come from `monotone` (in every argument), from `extrema`, between which the function
    # is monotone, or else from `definition`. They are then narrowed to `limits`.
    monotone: Literal["increasing", "decreasing"] | None = None
    extrema: tuple[Extremum, ...] = ()
    limits: tuple[str, str] | None = None

    # Solvers stop where one of these formulas changes. Each is piecewise constant, and changes where the
    # function jumps, where its derivative jumps, or once inside each smooth rise or fall.
    jumps: tuple[str, ...] = ()
    kinks: tuple[str, ...] = ()
    pulses: tuple[str, ...] = ()

    # For the check of units: "none" takes and gives pure numbers, "same" gives the one dimension that its
    # arguments share, and "free" is not checked.
    dimension: Literal["none", "same", "free"] = "none"

    @property
    def is_smooth(self) -> bool:
        return not (self.jumps or self.kinks)

    @property
    def is_piecewise_constant(self) -> bool:
        return set(self.derivatives) == {"0"}

    def accepts(self, count: int) -> bool:
        """Whether it can be called with `count` arguments."""
        return count == self.arity or (self.variadic and count > self.arity)

    def expand(self, arguments: Sequence[Expr]) -> Expr:
        """Return `definition` as a formula of `arguments`."""
        assert self.definition is not None, "a function needs a definition unless every back end implements it"
        return template(self.definition).apply(arguments)


def _standard(name: str) -> BuiltIn:
    """Start the record of a function that has the same name in C, NumPy, SymPy and MathML."""
    return BuiltIn(c=name, numpy=f"np.{name}", sympy=name, mathml=name)


def _inverse(name: str) -> BuiltIn:
    """Start the record of the inverse of a trigonometric or hyperbolic function."""
    return _standard(f"a{name}")._replace(mathml=f"arc{name}")


def _exact_factorial(x: Fraction) -> int | None:
    if x > NUMBER_DIGITS:
        raise OverflowError
    return math.factorial(int(x)) if x.denominator == 1 and x >= 0 else None


def _exact_log10(x: Fraction) -> int | None:
    if x <= 0:
        return None
    exponent = round(math.log10(x.numerator) - math.log10(x.denominator))
    return exponent if x == Fraction(10) ** exponent else None


# A float such as 0.1 is not the decimal that the spec shows. A multiple of it must still leave the
# remainder 0, so the quotient is allowed its rounding error.
_WHOLE_PERIODS = """
    slack = 0 if y == floor(y) else 4.5e-16
    quotient = x / y
    periods = floor(quotient + slack * abs(quotient))
"""
_MOD = f"""{_WHOLE_PERIODS}
    remainder = x - y * periods
    nan if y == 0 else 0 if abs(remainder) <= (2.2e-16 + 2 * slack) * abs(x) else remainder
"""
# The reflection formula, ten steps of the recurrence, and then the asymptotic series.
_DIGAMMA = f"""
    z = max(x, 1 - x)
    w = z + 10
    u = 1 / w**2
    series = log(w) - 1 / (2 * w) - u * (1 / 12 - u * (1 / 120 - u * (1 / 252 - u * (1 / 240 - u / 132))))
    series - {" - ".join(f"1 / (z + {step})" for step in range(10))} - (pi / tan(pi * x) if x < 0.5 else 0)
"""
# The logarithm of the normal distribution function. Far in the lower tail it uses the asymptotic series.
_LOG_NDTR = """
    u = 1 / x**2
    tail = log1p(-u * (1 - 3 * u * (1 - 5 * u))) - x**2 / 2 - log(-x * sqrt(2 * pi))
    tail if x < -30 else log(erfc(-x / sqrt(2)) / 2)
"""
_NON_NEGATIVE, _UNIT = (0.0, math.inf), (-1.0, 1.0)

# The functions that a spec may call.
FUNCTIONS: dict[str, BuiltIn] = {
    "exp": _standard("exp")._replace(derivatives=("exp(x)",), monotone="increasing", pulses=("x < -1",)),
    "log": _standard("log")._replace(mathml="ln", domain=_NON_NEGATIVE, derivatives=("1 / x",), monotone="increasing"),
    "log10": _standard("log10")._replace(
        definition="log(x) / log(10)", sympy=None, mathml="log", exact=_exact_log10, domain=_NON_NEGATIVE,
        derivatives=("1 / (x * log(10))",), monotone="increasing",
    ),
    "sqrt": _standard("sqrt")._replace(
        mathml="root", domain=_NON_NEGATIVE, derivatives=("1 / (2 * sqrt(x))",), monotone="increasing", dimension="free"
    ),
    "abs": _standard("abs")._replace(
        c="fabs", sympy="Abs", exact=abs, derivatives=("-1 if x < 0 else 1",), extrema=(Extremum(0.0, 0.0),),
        kinks=("x < 0",), dimension="same",
    ),
    "floor": _standard("floor")._replace(
        exact=math.floor, derivatives=("0",), monotone="increasing", jumps=("floor(x)",), dimension="free"
    ),
    "ceil": _standard("ceil")._replace(
        sympy="ceiling", mathml="ceiling", exact=math.ceil, derivatives=("0",), monotone="increasing",
        jumps=("ceil(x)",), dimension="free",
    ),
    "factorial": BuiltIn(
        "gamma(x + 1)", sympy="factorial", mathml="factorial", exact=_exact_factorial,
        mathml_caveat="SBML defines it for whole numbers from 0 only",
        derivatives=("factorial(x) * digamma(x + 1)",),
    ),
    "sin": _standard("sin")._replace(
        derivatives=("cos(x)",), pulses=("floor(x / pi + 0.5)",),
        extrema=(Extremum(1.0, math.pi / 2, math.tau), Extremum(-1.0, math.pi / 2 + math.pi, math.tau)),
    ),
    "cos": _standard("cos")._replace(
        derivatives=("-sin(x)",), pulses=("floor(x / pi)",),
        extrema=(Extremum(1.0, 0.0, math.tau), Extremum(-1.0, math.pi, math.tau)),
    ),
    "tan": _standard("tan")._replace(
        derivatives=("1 / cos(x)**2",),
        extrema=(Extremum(math.inf, math.pi / 2, math.pi), Extremum(-math.inf, math.pi / 2, math.pi)),
    ),
    "asin": _inverse("sin")._replace(domain=_UNIT, derivatives=("1 / sqrt(1 - x**2)",), monotone="increasing"),
    "acos": _inverse("cos")._replace(domain=_UNIT, derivatives=("-1 / sqrt(1 - x**2)",), monotone="decreasing"),
    "atan": _inverse("tan")._replace(derivatives=("1 / (1 + x**2)",), monotone="increasing", pulses=("x < 0",)),
    "sinh": _standard("sinh")._replace(derivatives=("cosh(x)",), monotone="increasing"),
    "cosh": _standard("cosh")._replace(derivatives=("sinh(x)",), extrema=(Extremum(1.0, 0.0),), pulses=("x < 0",)),
    "tanh": _standard("tanh")._replace(derivatives=("1 / cosh(x)**2",), monotone="increasing", pulses=("x < 0",)),
    "asinh": _inverse("sinh")._replace(derivatives=("1 / sqrt(x**2 + 1)",), monotone="increasing"),
    "acosh": _inverse("cosh")._replace(
        domain=(1.0, math.inf), derivatives=("1 / sqrt(x**2 - 1)",), monotone="increasing"
    ),
    "atanh": _inverse("tanh")._replace(domain=_UNIT, derivatives=("1 / (1 - x**2)",), monotone="increasing"),
    "mod": BuiltIn(
        _MOD, sympy="Mod", exact=operator.mod, arity=2, derivatives=("1", f"{_WHOLE_PERIODS}\n    -periods"),
        limits=("min(0, y)", "max(0, y)"), jumps=(f"{_WHOLE_PERIODS}\n    periods",), dimension="same",
    ),
    "min": BuiltIn(
        c="fmin", numpy="np.minimum", sympy="Min", mathml="min", exact=min, arity=2, variadic=True,
        derivatives=("1 if x <= y else 0", "1 if y < x else 0"), monotone="increasing", kinks=("x < y",),
        dimension="same",
    ),
    "max": BuiltIn(
        c="fmax", numpy="np.maximum", sympy="Max", mathml="max", exact=max, arity=2, variadic=True,
        derivatives=("1 if y <= x else 0", "1 if x < y else 0"), monotone="increasing", kinks=("x < y",),
        dimension="same",
    ),
}  # fmt: skip

# The functions that a stochastic run replaces with a random draw. Their definitions are their means.
DRAWS: dict[str, BuiltIn] = {
    "binomial": BuiltIn("nan if y < 0 else nan if 1 < y else x * y", arity=2, dimension="free"),
    "poisson": BuiltIn("x", dimension="same"),
}

# Gamma white noise, as a function of its sd.
NOISE = "white noise"

# The functions that a spec cannot call.
_INTERNAL: dict[str, BuiltIn] = {
    NOISE: BuiltIn("1"),
    "gamma": BuiltIn(
        c="tgamma", numpy="scipy.special.gamma", sympy="gamma", derivatives=("gamma(x) * digamma(x)",),
        extrema=(
            Extremum(0.8856031944108886, 1.4616321449683623),
            Extremum(math.inf, -math.inf, until=0.0),
            Extremum(-math.inf, -math.inf, until=0.0),
        ),
    ),
    "digamma": BuiltIn(_DIGAMMA, numpy="scipy.special.digamma", sympy="digamma"),
    # Only the log densities of distributions use these, and they run in machine code alone.
    "lgamma": BuiltIn(c="lgamma", derivatives=("digamma(x)",)),
    "log1p": BuiltIn(c="log1p", derivatives=("1 / (1 + x)",)),
    "erfc": BuiltIn(c="erfc", derivatives=("-2 * exp(-(x**2)) / sqrt(pi)",)),
    "log_ndtr": BuiltIn(_LOG_NDTR),
}  # fmt: skip


def built_in(name: str) -> BuiltIn:
    """Return the record of a function. An unknown name raises KeyError."""
    return FUNCTIONS.get(name) or DRAWS.get(name) or _INTERNAL[name]


def is_draw(node: Expr) -> bool:
    """Say whether `node` is a call that a stochastic run replaces with a random draw."""
    return isinstance(node, Call) and (node.function in DRAWS or node.function == NOISE)


def apply_all(templates: Sequence[str], arguments: Sequence[Expr]) -> list[Expr]:
    """Return each of a record's templates, such as its `jumps`, as a formula of `arguments`."""
    return [template(text).apply(arguments) for text in templates]
