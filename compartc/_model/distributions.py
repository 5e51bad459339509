"""The distributions of observations and priors. Each has one record, from which its density and its draws come."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np

from compartc._model import expression as ex
from compartc._model.evaluate import Evaluator
from compartc._model.expression import Expr, Floats
from compartc._model.system import System
from compartc._model.templates import UNDEFINED, template

Range = Literal["finite", "below infinity", "above 0", "at least 0", "from 0 to 1"]
_TESTS: dict[Range, str] = {
    "finite": "abs(x) < 1e308",
    "below infinity": "x < 1e308",
    "above 0": "x < 1e308 if 0 < x else 0",
    "at least 0": "x < 1e308 if 0 <= x else 0",
    "from 0 to 1": "x <= 1 if 0 <= x else 0",
}


class DistributionKind(NamedTuple):
    """What a distribution means.

    Attributes:
        arguments: The name and the range of each argument, in the order in which a spec gives them.
        log_density: A template of `x` and the arguments, with all constants included.
        cdf: The distribution function, given the module `scipy.special`, `x` and the arguments. Only priors have it.
        draw: Draws from a NumPy generator, given the arguments. Only observations have it.
        support: The lowest and the highest value, where they do not depend on the arguments.
        is_count: Whether the values are whole numbers from 0.
    """

    arguments: dict[str, Range]
    log_density: str
    cdf: Callable[..., Any] | None = None
    draw: Callable[..., Any] | None = None
    support: tuple[float, float] = (0.0, math.inf)
    is_count: bool = False

    def formula(self) -> Expr:
        """Return the log density as a formula of `x` and the arguments. It is NaN if one is out of its range."""
        tests = tuple(in_range(ex.Ref(name), allowed) for name, allowed in self.arguments.items())
        names = {name: ex.Ref(name) for name in ("x", *self.arguments)}
        return ex.If(ex.Logic("and", (ex.ONE, *tests)), template(self.log_density).apply_named(names), UNDEFINED)


def in_range(argument: Expr, allowed: Range) -> Expr:
    """Return the condition that `argument` is in the range `allowed`."""
    return template(_TESTS[allowed]).apply([argument])


def _times_log(count: str, value: str) -> str:
    return f"(0 if {count} == 0 else ({count}) * log({value}))"


def _log_rising(a: str, n: str) -> str:
    """Return the template of log(Γ(a + n) / (Γ(a) a^n)).

    For a large `a` the two log-gammas would cancel, so it uses Stirling's series. A fit to data that are not
    overdispersed takes the size of a negative binomial there.
    """
    series = f"({a} + {n} - 0.5) * log1p({n} / {a}) - {n} + 1 / (12 * ({a} + {n})) - 1 / (12 * {a})"
    return f"(0 if {n} == 0 else lgamma({a} + {n}) - lgamma({a}) - {n} * log({a}) if {a} < 1000 else {series})"


_BINOMIAL = f"""
    misses = n - x
    binomial = lgamma(n + 1) - lgamma(x + 1) - lgamma(misses + 1) + {_times_log("x", "p")}
    binomial = log(0) if misses < 0 else binomial + (0 if misses == 0 else misses * log1p(-p))
"""
_BETA_BINOMIAL = f"""{_BINOMIAL}
    a = p * size
    b = (1 - p) * size
    extra = {_log_rising("a", "x")} + {_log_rising("b", "misses")} - {_log_rising("size", "n")}
    binomial + extra if log(0) < binomial else binomial
"""
_NEGATIVE_BINOMIAL = (
    f"{_log_rising('size', 'x')} - lgamma(x + 1) + {_times_log('x', 'mean')} - (size + x) * log1p(mean / size)"
)
# By symmetry the interval is moved to the lower tail, where the normal distribution function keeps its digits.
_ROUNDED_NORMAL = """
    centre = -abs(x - mean)
    upper = log_ndtr((centre + 0.5) / sd)
    between = upper + log1p(-exp(log_ndtr((centre - 0.5) / sd) - upper))
    certain = (0 if mean <= 0.5 else log(0)) if x == 0 else (0 if -0.5 <= centre else log(0))
    certain if sd == 0 else log_ndtr((0.5 - mean) / sd) if x == 0 else between
"""


def _draw_negative_binomial(generator: np.random.Generator, mean: Floats, size: Floats) -> Any:
    return _draw_poisson(generator, generator.gamma(size, mean / size))


def _draw_poisson(generator: np.random.Generator, mean: Floats) -> Any:
    # NumPy refuses a mean that does not fit in an integer, whose noise would be lost in rounding anyway.
    return np.where(mean < 1e18, generator.poisson(np.minimum(mean, 1e18)), mean)


def _draw_binomial(generator: np.random.Generator, n: Floats, p: Floats) -> Any:
    return generator.binomial(np.rint(n).astype(np.int64), p)


def _draw_beta_binomial(generator: np.random.Generator, n: Floats, p: Floats, size: Floats) -> Any:
    shares = generator.beta(np.maximum(p * size, 1e-300), np.maximum((1 - p) * size, 1e-300))
    return _draw_binomial(generator, n, shares)


_REAL_LINE = (-math.inf, math.inf)
DISTRIBUTIONS: dict[str, DistributionKind] = {
    "normal": DistributionKind(
        {"mean": "finite", "sd": "above 0"}, "-((x - mean) / sd) ** 2 / 2 - log(sd * sqrt(2 * pi))",
        cdf=lambda special, x, mean, sd: special.ndtr((x - mean) / sd),
        draw=np.random.Generator.normal, support=_REAL_LINE,
    ),
    "lognormal": DistributionKind(
        # A `meanlog` of log(0) is valid, and makes every value impossible, as in a run whose infection has died out.
        {"meanlog": "below infinity", "sdlog": "above 0"},
        "-((log(x) - meanlog) / sdlog) ** 2 / 2 - log(x * sdlog * sqrt(2 * pi)) if 0 < x else log(0)",
        cdf=lambda special, x, meanlog, sdlog: special.ndtr((np.log(x) - meanlog) / sdlog),
        draw=np.random.Generator.lognormal,
    ),
    "poisson": DistributionKind(
        {"mean": "at least 0"}, f"{_times_log('x', 'mean')} - mean - lgamma(x + 1)", draw=_draw_poisson, is_count=True
    ),
    "negative_binomial": DistributionKind(
        {"mean": "at least 0", "size": "above 0"}, _NEGATIVE_BINOMIAL, draw=_draw_negative_binomial, is_count=True
    ),
    "binomial": DistributionKind(
        {"n": "at least 0", "p": "from 0 to 1"}, f"{_BINOMIAL}\n    binomial", draw=_draw_binomial, is_count=True
    ),
    "beta_binomial": DistributionKind(
        {"n": "at least 0", "p": "from 0 to 1", "size": "above 0"}, _BETA_BINOMIAL,
        draw=_draw_beta_binomial, is_count=True,
    ),
    "rounded_normal": DistributionKind(
        {"mean": "finite", "sd": "at least 0"}, _ROUNDED_NORMAL,
        draw=lambda generator, mean, sd: np.maximum(np.rint(generator.normal(mean, sd)), 0.0), is_count=True,
    ),
    "gamma": DistributionKind(
        {"shape": "above 0", "rate": "above 0"},
        f"shape * log(rate) + {_times_log('shape - 1', 'x')} - rate * x - lgamma(shape) if 0 <= x else log(0)",
        cdf=lambda special, x, shape, rate: special.gammainc(shape, rate * x),
    ),
    "exponential": DistributionKind(
        {"rate": "above 0"}, "log(rate) - rate * x if 0 <= x else log(0)",
        cdf=lambda special, x, rate: -np.expm1(-rate * x),
    ),
    "beta": DistributionKind(
        {"a": "above 0", "b": "above 0"},
        f"{_times_log('a - 1', 'x')} + {_times_log('b - 1', '1 - x')} + lgamma(a + b) - lgamma(a) - lgamma(b)"
        " if 0 <= x * (1 - x) else log(0)",
        cdf=lambda special, x, a, b: special.betainc(a, b, x), support=(0.0, 1.0),
    ),
    "uniform": DistributionKind(
        {"low": "finite", "high": "finite"},
        "nan if high <= low else -log(high - low) if 0 <= (x - low) * (high - x) else log(0)",
        cdf=lambda special, x, low, high: np.clip((x - low) / (high - low), 0.0, 1.0), support=_REAL_LINE,
    ),
}  # fmt: skip


def argument_fault(name: str, values: list[float]) -> str | None:
    """Say which of a distribution's arguments is out of its range, or return None if none is."""
    for (role, allowed), value in zip(DISTRIBUTIONS[name].arguments.items(), values, strict=True):
        evaluator = Evaluator(System("", (), ()), {role: np.array(value)})
        if evaluator.number(in_range(ex.Ref(role), allowed)) != 1:
            return f"`{role}` is {value:.6g}, but must be {allowed}"
    if name == "uniform" and values[1] <= values[0]:
        return f"`high` is {values[1]:.6g}, but must be above `low`"
    return None
