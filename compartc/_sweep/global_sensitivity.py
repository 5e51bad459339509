"""Global sensitivity: partial rank correlations on a Latin hypercube, and Sobol indices."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
from scipy import stats

from compartc._base import limits
from compartc._base.errors import AnalysisError, listing
from compartc._document.blocks import Block, Cell, Note, Paragraph, Table, named
from compartc._document.result import Result
from compartc._model.expression import Floats
from compartc._simulation.plan import drawn_seed
from compartc._simulation.samples import from_unit_interval
from compartc._sweep.evaluation import Evaluation
from compartc._sweep.request import ValueRange, sweep_error

if TYPE_CHECKING:
    from compartc._plots.figure import Figure

_DEFAULT_SAMPLES = 1024
_RESAMPLES = 400
# If the ranks of the parameters explain less than this share of the variance of the quantity's, it is not monotone.
_MONOTONE = 0.7

Intervals = dict[str, tuple[float, float]]


@dataclass(frozen=True)
class GlobalSensitivity(Result):
    """How much each parameter matters to the quantity `of`, over their whole ranges. The largest effect comes first.

    With the `method` `prcc`, `indices` are partial rank correlation coefficients, and have `p_values`. With `sobol`
    they are first-order indices, and `total` has those that include interactions. The intervals are of 95%.
    """

    of: str
    method: Literal["prcc", "sobol"]
    indices: dict[str, float]
    intervals: Intervals
    total: dict[str, float] | None
    total_intervals: Intervals | None
    p_values: dict[str, float] | None
    samples: int
    seed: int
    notes: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        def listed(intervals: Intervals | None) -> dict[str, list[float]] | None:
            return {name: list(interval) for name, interval in intervals.items()} if intervals else None

        return {
            "of": self.of,
            "method": self.method,
            "indices": self.indices,
            "intervals": listed(self.intervals),
            "total": self.total,
            "total_intervals": listed(self.total_intervals),
            "p_values": self.p_values,
            "samples": self.samples,
            "seed": self.seed,
            "notes": list(self.notes),
        }

    def plot(self) -> Figure:
        """Draw the indices as bars, with their intervals."""
        from compartc._plots.tornado import plot_tornado

        series = {"first order": (self.indices, self.intervals)}
        if self.total and self.total_intervals:
            series["total"] = self.total, self.total_intervals
        return plot_tornado(
            list(self.indices),
            {label: list(values.values()) for label, (values, _) in series.items()},
            self.of,
            "Sobol index" if self.total else "Partial rank correlation",
            {label: list(intervals.values()) for label, (_, intervals) in series.items()},
        )

    def _blocks(self) -> list[Block]:
        design = "a Sobol sequence" if self.total else "a Latin hypercube"
        what = "Sobol indices of" if self.total else "Partial rank correlations with"
        lead = f"{what} `{self.of}`, with 95% intervals, from {design} of {self.samples:,} points (seed {self.seed})."
        return [Paragraph(lead), self._table(lambda value: round(value, 3) + 0.0), *map(Note, self.notes)]

    def _csv_blocks(self) -> list[Block]:
        return [self._table(float)]

    def _table(self, shown: Callable[[float], float]) -> Table:
        rows: list[list[Cell]] = [
            [named(n), *map(shown, (index, *self.intervals[n]))] for n, index in self.indices.items()
        ]
        for row, name in zip(rows, self.indices, strict=True):
            if self.total and self.total_intervals:
                row += map(shown, (self.total[name], *self.total_intervals[name]))
            if self.p_values:
                row.append(self.p_values[name] if shown is float else float(f"{self.p_values[name]:.2g}"))
        header = (
            ["first order", "from", "to", "total", "total from", "total to"]
            if self.total
            else ["PRCC", "from", "to", "p"]
        )
        return Table(["parameter", *header], rows)


class _Estimates(NamedTuple):
    """An index for each parameter, and the two ends of its interval."""

    values: Floats
    low: Floats
    high: Floats


def global_sensitivity(
    method: str,
    ranges: Mapping[str, ValueRange],
    samples: int | None,
    seed: int | None,
    evaluate: Callable[[Mapping[str, Floats]], Evaluation],
) -> GlobalSensitivity:
    """Draw a design over `ranges`, `evaluate` one quantity at each of its points, and estimate the indices."""
    count, seed, notes = *_checked(method, len(ranges), samples, seed), list[str]()
    random = np.random.default_rng(seed)
    if method == "sobol" and count != (balanced := 1 << (count - 1).bit_length()):
        notes.append(f"A Sobol sequence is balanced at a power of two, so {balanced:,} points were used.")
        count = balanced
    units = (
        _saltelli(len(ranges), count, random)
        if method == "sobol"
        else stats.qmc.LatinHypercube(len(ranges), rng=random).random(count)
    )
    found = evaluate(
        {
            name: from_unit_interval(name, own, column)
            for (name, own), column in zip(ranges.items(), units.T, strict=True)
        }
    )
    ((of, outcomes),) = found.values.items()
    defined = np.isfinite(outcomes)
    if np.ptp(outcomes[defined]) <= 1e-9 * np.abs(outcomes[defined]).max():
        message = f"`{of}` is the same at every point, so it has no sensitivity to {listing(ranges)}"
        raise AnalysisError._of("E471", message, hint="vary a parameter that it depends on, or widen the ranges")
    if defined.sum() < (len(outcomes) if method == "sobol" else len(ranges) + 4):
        message = f"`{of}` is undefined at {(~defined).sum():,} of {len(outcomes):,} points, so it has no indices"
        raise AnalysisError._of("E471", message, hint="narrow the ranges to where it is defined")
    total, p_values = None, None
    if method == "sobol":
        first, total = _sobol(outcomes.reshape(-1, count), random)
    else:
        first, p_values, explained = _prcc(units[defined], outcomes[defined])
        notes += [f"The {(~defined).sum():,} points at which `{of}` is undefined are left out."] * (not defined.all())
        if explained < _MONOTONE:
            notes.append(
                f"The parameters' ranks explain only {explained:.0%} of the variance of the ranks of `{of}`. It may "
                "rise and fall, which rank correlations miss and Sobol indices do not."
            )
    remarks, counts = np.unique(found.remarks[of][defined].astype(str), return_counts=True)
    notes += [f"At {n:,} of {len(outcomes):,} points: {r}." for r, n in zip(remarks, counts, strict=True) if r][:3]
    order = {list(ranges)[k]: k for k in np.argsort(-np.abs((total or first).values), kind="stable")}

    def by_name(values: Floats) -> dict[str, float]:
        return {name: float(values[k]) for name, k in order.items()}

    def intervals(own: _Estimates) -> Intervals:
        return {name: (float(own.low[k]), float(own.high[k])) for name, k in order.items()}

    return GlobalSensitivity(
        of,
        "sobol" if total else "prcc",
        by_name(first.values),
        intervals(first),
        by_name(total.values) if total else None,
        intervals(total) if total else None,
        None if p_values is None else by_name(p_values),
        count,
        seed,
        (*notes, *found.notes),
    )


def _checked(method: str, size: int, samples: int | None, seed: int | None) -> tuple[int, int]:
    """Return the number of samples and the seed, with their defaults."""
    if method not in ("prcc", "sobol"):
        raise sweep_error(f"`{method}` is not a method of global sensitivity", "choose `prcc` or `sobol`")
    for name, value in (("samples", samples), ("seed", seed)):
        if value is not None and (isinstance(value, bool) or not isinstance(value, int | np.integer) or value < 0):
            raise sweep_error(f"`{name}` must be a whole number that is not negative, not {value!r}")
    count = _DEFAULT_SAMPLES if samples is None else int(samples)
    if count < size + 8:
        raise sweep_error(f"{count} samples are too few for {size} parameters", f"use {_DEFAULT_SAMPLES:,}, or more")
    if (points := count * (size + 2 if method == "sobol" else 1)) > limits.SWEEP_POINTS:
        raise sweep_error(
            f"the design has {points:,} points; the limit is {limits.SWEEP_POINTS:,}", "use fewer samples"
        )
    return count, drawn_seed() if seed is None else int(seed)


def _saltelli(size: int, count: int, random: np.random.Generator) -> Floats:
    """Return two samples A and B of the unit cube, and then A with each column in turn taken from B."""
    first, second = np.hsplit(stats.qmc.Sobol(2 * size, bits=53, rng=random).random(count), 2)
    return np.vstack([first, second, *(np.where(np.arange(size) == k, second, first) for k in range(size))])


def _sobol(outcomes: Floats, random: np.random.Generator) -> tuple[_Estimates, _Estimates]:
    """Return the first-order and the total indices, with percentile intervals from resampling the design's rows."""
    count = outcomes.shape[1]

    def indices(rows: Any) -> Floats:
        # SciPy centres its input in place, and indexing gives it a copy.
        own = outcomes[:, rows][:, None]
        found = stats.sobol_indices(func={"f_A": own[0], "f_B": own[1], "f_AB": own[2:]}, n=count)
        return np.array([found.first_order, found.total_order]).reshape(2, -1)

    with np.errstate(all="ignore"):
        resampled = [indices(random.integers(count, size=count)) for _ in range(_RESAMPLES)]
    low, high = np.quantile(resampled, [0.025, 0.975], axis=0)
    first, total = map(_Estimates, indices(np.arange(count)), low, high)
    return first, total


def _prcc(units: Floats, outcomes: Floats) -> tuple[_Estimates, Floats, float]:
    """Return the coefficients with Fisher's intervals, their p-values, and the R^2 of the regression on ranks."""
    # Outcomes that differ by the solver's rounding alone are ties.
    ranks = stats.rankdata(np.column_stack([units, [float(f"{value:.11g}") for value in outcomes]]), axis=0)
    count, size = units.shape
    # The small ridge keeps the inverse finite where the outcome follows one parameter exactly.
    precision = np.linalg.inv(np.corrcoef(ranks, rowvar=False) + 1e-10 * np.eye(size + 1))
    values = np.clip(-precision[-1, :-1] / np.sqrt(precision[-1, -1] * np.diag(precision)[:-1]), -1 + 1e-15, 1 - 1e-15)
    margin = stats.norm.ppf(0.975) / math.sqrt(count - size - 2)
    freedom = count - size - 1
    p_values = 2 * stats.t.sf(np.abs(values) * np.sqrt(freedom / (1 - values**2)), freedom)
    low, high = (np.tanh(np.arctanh(values) + side * margin) for side in (-1, 1))
    return _Estimates(values, low, high), p_values, float(1 - 1 / precision[-1, -1])
