"""The result of `compare`."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from compartc._base.errors import UsageError, suggestion
from compartc._base.extras import require
from compartc._base.files import StrPath
from compartc._comparison.evaluation import LEVELS, Evaluation
from compartc._comparison.scenarios import BASELINE
from compartc._document.blocks import Block, Cell, Heading, Note, Paragraph, Table
from compartc._document.cells import digits
from compartc._document.result import Result
from compartc._model.expression import Floats
from compartc._sweep.request import RUN_KINDS, SweptQuantity

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Interval = tuple[float, float]
_HEADER = (
    *("scenario", "of", "mean", "lower", "upper"),
    *("difference", "difference_lower", "difference_upper", "difference_error"),
)


@dataclass(frozen=True)
class Contrast:
    """One quantity in one scenario, beside the baseline.

    An interval holds the middle 95% of the runs. A difference is the scenario's value minus the baseline's for
    the same parameter set and seed, and `averted` is its negative. `difference_error` is the Monte Carlo standard
    error of the mean difference, which is NaN for one random run.
    """

    scenario: str
    of: str
    mean: float
    interval: Interval
    difference: float
    difference_interval: Interval
    difference_error: float

    @property
    def averted(self) -> float:
        return 0.0 - self.difference

    @property
    def averted_interval(self) -> Interval:
        return 0.0 - self.difference_interval[1], 0.0 - self.difference_interval[0]


@dataclass(frozen=True, eq=False)
class Comparison(Result):
    """Scenarios side by side. `comparison["masks", "peak(I)"]` is one of `results`.

    `values["masks"]["peak(I)"]` has the value in each run, or for each parameter set if it needs no run.
    """

    results: tuple[Contrast, ...]
    values: Mapping[str, Mapping[str, Floats]]
    seed: int | None
    notes: tuple[str, ...]
    _evaluation: Evaluation

    @classmethod
    def _of(cls, found: Evaluation) -> Comparison:
        is_random = bool(found.plan and found.plan.request.method != "ode")
        results = tuple(
            _contrast(name, quantity, own[quantity.name], found.values[BASELINE][quantity.name], is_random)
            for quantity in found.quantities
            for name, own in found.values.items()
        )
        values = {name: {of: array.ravel() for of, array in own.items()} for name, own in found.values.items()}
        return cls(results, values, found.plan.seed if found.plan else None, found.notes, found)

    def __getitem__(self, key: str | tuple[str, str]) -> Contrast:
        """The result for a scenario and a quantity. A scenario alone gives that of the first quantity."""
        scenario, of = (key, self.results[0].of) if isinstance(key, str) else key
        for name, known in ((scenario, self.values), (of, self.values[BASELINE])):
            if name not in known:
                raise UsageError._of("E804", f"the comparison has no `{name}`", hint=suggestion(str(name), known))
        return next(result for result in self.results if (result.scenario, result.of) == (scenario, of))

    def plot(self, path: StrPath | None = None, *, log: bool = False) -> Figure:
        """Each scenario's median over time with a 95% band, or its intervals if no run was made."""
        from compartc._comparison.plotting import plot

        return plot(self, path, log)

    def to_pandas(self) -> Any:
        """A data frame with the rows and columns of the CSV file."""
        return require("pandas", "tables", "a data frame").DataFrame(self._flat_rows(), columns=_HEADER)

    def to_dict(self) -> dict[str, Any]:
        results = [
            {key: list(value) if isinstance(value, tuple) else value for key, value in fields.items()}
            for r in self.results
            for fields in [asdict(r) | {"averted": r.averted, "averted_interval": r.averted_interval}]
        ]
        return {"results": results, "seed": self.seed, "notes": list(self.notes)}

    def _flat_rows(self) -> list[list[Cell]]:
        return [
            [r.scenario, r.of, r.mean, *r.interval, r.difference, *r.difference_interval, r.difference_error]
            for r in self.results
        ]

    def _csv_blocks(self) -> list[Block]:
        return [Table(_HEADER, [[None if cell != cell else cell for cell in row] for row in self._flat_rows()])]

    def _blocks(self) -> list[Block]:
        blocks: list[Block] = []
        for quantity in self._evaluation.quantities:
            blocks += [Heading(quantity.name), self._table(quantity)]
        return [*blocks, *self._method(), *map(Note, self.notes)]

    def _table(self, quantity: SweptQuantity) -> Table:
        """Tabulate one quantity. For a count, it shows how many are averted in place of the difference."""
        is_count, varies = quantity.name in self._evaluation.counts, len(self.values[BASELINE][quantity.name]) > 1
        base = self[BASELINE, quantity.name].mean
        rows = []
        for result in (self[name, quantity.name] for name in self.values):
            change = result.averted if is_count else result.difference
            spread = result.averted_interval if is_count else result.difference_interval
            share = f"{100 * change / abs(base):.3g}%" if base and math.isfinite(change / base) else None
            own: list[Cell] = [result.scenario, result.mean, *[_range(result.interval)] * varies]
            paired: list[Cell] = [change, _range(spread), result.difference_error, share] if varies else [change, share]
            rows.append(own + ([None] * len(paired) if result.scenario == BASELINE else paired))
        header = ["scenario", "mean" if varies else "value", *["95% interval"] * varies]
        header += ["averted" if is_count else "difference", *["95% interval", "MC error"] * varies, "of baseline"]
        return Table(header, rows)

    def _method(self) -> list[Block]:
        plan, count = self._evaluation.plan, max(map(len, self.values[BASELINE].values()))
        if count == 1:
            return (
                [Note("This is one random run of each; give --runs.")] if plan and plan.request.method != "ode" else []
            )
        sets = len(next(iter(self._evaluation.values[BASELINE].values())))
        pairing = ["parameter set"] * (sets > 1) + [f"seed ({self.seed})"] * bool(plan and plan.request.method != "ode")
        return [
            Paragraph(
                f"Each scenario has {count:,} {'runs' if plan else 'parameter sets'}, paired with the baseline's by "
                f"{' and '.join(pairing)}. An interval holds the middle 95% of them. MC error is the standard error "
                "of the mean of the paired differences."
            )
        ]


def _range(interval: Interval) -> str:
    return f"{digits(interval[0])} to {digits(interval[1])}"


def _contrast(name: str, quantity: SweptQuantity, own: Floats, base: Floats, is_random: bool) -> Contrast:
    with np.errstate(invalid="ignore"):
        differences = np.where(own == base, 0.0, own - base)
        # The runs of one parameter set are not independent, so the error comes from the sets' means.
        units = _defined(differences.mean(axis=1) if len(differences) > 1 else differences)
        is_exact = name == BASELINE or (own.size == 1 and not (is_random and quantity.kind in RUN_KINDS))
        error = 0.0 if is_exact else units.std(ddof=1) / math.sqrt(len(units)) if len(units) > 1 else math.nan
        return Contrast(name, quantity.name, *_mean_and_interval(own), *_mean_and_interval(differences), float(error))


def _defined(values: Floats) -> Floats:
    return values[~np.isnan(values)]


def _mean_and_interval(values: Floats) -> tuple[float, Interval]:
    if not len(values := _defined(values)):
        return math.nan, (math.nan, math.nan)
    lower, _, upper = np.quantile(values, LEVELS, method="linear" if np.isfinite(values).all() else "nearest").tolist()
    return float(values.mean()), (lower, upper)
