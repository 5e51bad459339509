"""Time series: the values of those that are read from tables, and the formulas of those that are written as lists."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from compartc._base.errors import Span
from compartc._model import expression as ex
from compartc._model.exact import exact_value
from compartc._model.expression import ZERO, Expr, Floats, SeriesKind

# A list of up to this many pieces becomes one chain of cases. A longer one is halved, to keep the formula shallow.
_LONGEST_CHAIN = 12
# Subtracting a lag may round a time to just before the data point that it means, by up to this share of it.
_LAG_ROUNDING = 1e-13


def piece_coefficients(kind: SeriesKind, times: Floats, values: Floats) -> Floats:
    """Return `Series.coefficients` for data whose `values` have the times along their first axis."""
    if kind == "step":
        return values[:, None].copy()
    if kind == "interpolate":
        slopes = (np.diff(values, axis=0).T / np.diff(times)).T
        pieces = np.stack([values[:-1], slopes], axis=1)
    else:
        from scipy.interpolate import PchipInterpolator

        pieces = np.moveaxis(PchipInterpolator(times, values).c[::-1], 0, 1)
    last = np.zeros_like(pieces[:1])
    last[0, 0] = values[-1]
    return np.concatenate([pieces, last])


def refined(times: Floats, coefficients: Floats, finer: Floats) -> Floats:
    """Return the coefficients of the same scalar series for the times `finer`, which lie within `times`."""
    piece = np.searchsorted(times, finer, side="right") - 1
    shifted, elapsed = coefficients[piece], finer - times[piece]
    # Repeated synthetic division moves the origin of each polynomial.
    for lowest in range(degree := coefficients.shape[1] - 1):
        for power in reversed(range(lowest, degree)):
            shifted[:, power] += elapsed * shifted[:, power + 1]
    return shifted


def tolerance(series: ex.Series) -> float:
    """Return how far before a data point, or after the last, a lagged time still counts as being at it."""
    return 0.0 if series.lag == ZERO else _LAG_ROUNDING * max(abs(series.times[0]), abs(series.times[-1]))


def series_value(series: ex.Series, time: Floats, members: NDArray[np.int64] | int = 0) -> Floats:
    """Return the data at times from which the lag has been subtracted. `members` are offsets in the family.

    The value is NaN outside the data, since a branch that is not taken may ask for any time.
    """
    times, slack = np.asarray(series.times), tolerance(series)
    piece = np.maximum(np.searchsorted(times, time + slack, side="right") - 1, 0)
    coefficients = series.coefficients.reshape(len(times), series.degree + 1, -1)
    value = coefficients[piece, -1, members]
    for power in reversed(range(series.degree)):
        value = coefficients[piece, power, members] + value * (time - times[piece])
    return np.where((time >= times[0] - slack) & (time <= times[-1] + slack), value, np.nan)


def time_derivative(series: ex.Series) -> ex.Series:
    """Return the derivative of a series whose degree is at least 1. At the last time it is that from the left."""
    powers = np.arange(1, series.degree + 1).reshape(-1, *[1] * len(series.indices))
    coefficients = series.coefficients[:, 1:] * powers
    width = series.times[-1] - series.times[-2]
    coefficients[-1, 0] = (coefficients[-2] * width ** (powers - 1)).sum(axis=0)
    return replace(series, coefficients=coefficients)


def member(series: ex.Series, positions: Sequence[int], labels: Sequence[str]) -> ex.Series:
    """Return the scalar series of one member of a family, which has these positions and labels."""
    origin, rest = series.origin, iter(labels)
    column = next(rest) if origin.column is None else origin.column
    rows = tuple((heading, next(rest) if label is None else label) for heading, label in origin.rows)
    coefficients = np.moveaxis(series.coefficients, (0, 1), (-2, -1))[tuple(positions)]
    origin = origin._replace(column=column, rows=rows)
    return replace(series, coefficients=coefficients, origin=origin, indices=(), subscripts=())


def inline_series(knots: ex.Knots, span: Span | None) -> Expr:
    """Return the formula of `step([...], [...])` or the like, which keeps its end values outside its times."""
    times, values = knots.times, knots.values
    pieces = values[:-1] if knots.kind == "step" else tuple(_polynomials(knots))
    formula = _cases(times, (values[0], *pieces, values[-1]))
    assert isinstance(formula, ex.If)
    return replace(formula, knots=knots, span=span)


def _cases(times: Sequence[Expr], pieces: Sequence[Expr]) -> Expr:
    """Return the formula that is `pieces[k]` from `times[k - 1]` until `times[k]`."""
    if not times:
        return pieces[0]
    at = 0 if len(times) <= _LONGEST_CHAIN else len(times) // 2
    earlier, later = _cases(times[:at], pieces[: at + 1]), _cases(times[at + 1 :], pieces[at + 1 :])
    return ex.If(ex.Compare("<", ex.Time(), times[at]), earlier, later)


def _polynomials(knots: ex.Knots) -> Iterator[Expr]:
    """Yield the straight line or the Hermite cubic between each time and the next."""
    widths = [_combined((1, end), (-1, start)) for start, end in pairwise(knots.times)]
    rises = (_combined((1, last), (-1, first)) for first, last in pairwise(knots.values))
    secants = [_quotient(rise, width) for rise, width in zip(rises, widths, strict=True)]
    slopes = _monotone_slopes(widths, secants) if knots.kind == "spline" and secants[1:] else None
    for k, (width, secant) in enumerate(zip(widths, secants, strict=True)):
        coefficients = [knots.values[k], secant]
        if slopes:
            square = _quotient(_combined((3, secant), (-2, slopes[k]), (-1, slopes[k + 1])), width)
            cube = _quotient(_combined((1, slopes[k]), (1, slopes[k + 1]), (-2, secant)), width, width)
            coefficients[1:] = slopes[k], square, cube
        yield polynomial(coefficients, _combined((1, ex.Time()), (-1, knots.times[k])))


def polynomial(coefficients: Sequence[Expr], x: Expr) -> Expr:
    """Return a polynomial in `x` by Horner's rule. `coefficients` begin with the constant term."""
    value = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        value = ex.add(coefficient, ZERO if value == ZERO else ex.multiply(value, x))
    return value


def _monotone_slopes(widths: Sequence[Expr], secants: Sequence[Expr]) -> list[Expr]:
    """Return the slope at each time by the rules of Fritsch and Butland, which SciPy's PCHIP follows too."""

    def interior(k: int) -> Expr:
        before, after = secants[k - 1 : k + 1]
        left, right = _combined((1, widths[k - 1]), (2, widths[k])), _combined((2, widths[k - 1]), (1, widths[k]))
        weights = ex.add(ex.multiply(left, after), ex.multiply(right, before))
        mean = _quotient(ex.multiply(ex.add(left, right), before, after), weights)
        return _folded(ex.If(_same_sign(before, after), mean, ZERO))

    def end(near: int, far: int) -> Expr:
        own, weight = secants[near], _quotient(widths[near], ex.add(widths[near], widths[far]))
        slope = _folded(ex.add(own, ex.multiply(weight, _combined((1, own), (-1, secants[far])))))
        most = _combined((3, own))
        is_steep = ex.Compare(">", ex.Call("abs", (slope,)), ex.Call("abs", (most,)))
        return _folded(ex.If(_same_sign(slope, own), ex.If(is_steep, most, slope), ZERO))

    return [end(0, 1), *map(interior, range(1, len(secants))), end(-1, -2)]


def _same_sign(first: Expr, second: Expr) -> Expr:
    return ex.Compare(">", ex.multiply(first, second), ZERO)


def _combined(*terms: tuple[int, Expr]) -> Expr:
    """Return a sum of formulas, each with a whole number as its weight."""
    scaled = ((weight, ex.multiply(ex.number(abs(weight)), term)) for weight, term in terms if term != ZERO)
    return _folded(ex.add(*(ex.Negate(term) if weight < 0 else term for weight, term in scaled)))


def _quotient(above: Expr, *below: Expr) -> Expr:
    return _folded(ex.multiply(above, over=below))


def _folded(node: Expr) -> Expr:
    """Return `node` as one number if it reads nothing but numbers."""
    try:
        return node if (value := exact_value(node, {})) is None else ex.number(value)
    except OverflowError:
        return node
