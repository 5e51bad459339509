"""The result of `Model.r0`."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import sympy

from compartc._algebra.short.radius import state_name
from compartc._algebra.symbols import Symbolic
from compartc._analysis.formatting import Notation, sides
from compartc._analysis.short import Named, ShortForm, ShortFormulas, definition_blocks
from compartc._base.errors import AnalysisError, CompartcError, listing
from compartc._document.blocks import Block, Cell, Equation, Heading, Matrix, Note, Paragraph, Table, named
from compartc._document.cells import digits
from compartc._document.result import Result
from compartc._dynamics import matrices
from compartc._model.elements import split_element
from compartc._model.expression import Floats
from compartc._model.system import System

# The most rows of a table or a matrix that are printed, and the most of a matrix that JSON or an array holds.
SHOWN = 30
_LISTED = 300
_DENSE = 10_000


@dataclass(frozen=True)
class Reproduction(Result):
    """A reproduction number, such as R0, with what it was derived from.

    A formula is a SymPy expression, or None where there is no closed form. A number is None where it
    needs a parameter that has no value.
    """

    name: str
    value: float | None
    expression: Symbolic | None
    #: Relations among the parameters under which the formulas hold.
    conditions: tuple[Symbolic, ...]
    #: The formula of each conserved total that the other formulas call by its name.
    totals: dict[str, Symbolic]
    disease_free: dict[str, float | None]
    disease_free_expressions: dict[str, Symbolic | None]
    #: The flows that were counted as new infections.
    new_infections: tuple[str, ...]
    #: The compartments of the rows and columns of `F`, `V` and `K`.
    infected: tuple[str, ...]
    #: SymPy matrices, or None for a large model. `K` is F V^-1; `matrices()` gives all three as numbers.
    F: Symbolic | None
    V: Symbolic | None
    K: Symbolic | None
    #: The exponential rate at which infection grows from a few cases, per unit of time.
    growth_rate: float | None
    growth_expression: Symbolic | None
    #: The type reproduction number of each compartment that receives new infections, if there are several.
    #: It is infinite if the other compartments alone sustain transmission.
    type_numbers: dict[str, float]
    #: The share of a generation's new infections that each compartment receives, in the stable distribution.
    distribution: dict[str, float]
    notes: tuple[str, ...]
    _system: System
    _numeric: tuple[matrices.Matrix, matrices.Matrix] | CompartcError
    _steps: bool
    _cubic: bool
    #: The other numbers that `notes` explains, under "initial", "share", "without_shedding" or "without_progression".
    #: "initial" is for the population as it starts, and "share" for the infected share of a changing population.
    alternatives: dict[str, float | None] = field(default_factory=dict)
    #: The middle 95% of the number over the draws of a fit, if one was given.
    interval: tuple[float, float] | None = None
    #: `expression` by its parts, in names for the exit rates and the disease-free values.
    short: ShortForm | None = None
    _short_steps: ShortFormulas | None = None
    #: The period of a periodic number. `disease_free` is then the state at the period's start.
    period: float | None = None
    #: The compartments of an invasion number. `disease_free` is then the equilibrium without them.
    invaders: tuple[str, ...] = ()

    @classmethod
    def _of_numbers(
        cls,
        system: System,
        name: str,
        value: float,
        state: Mapping[str, float | None],
        new_infections: tuple[str, ...],
        numeric: tuple[matrices.Matrix, matrices.Matrix] | CompartcError,
        **further: Any,
    ) -> Reproduction:
        """Return a result that has no formulas, apart from those among the `further` fields."""
        empty: dict[str, Any] = dict.fromkeys(("expression", "F", "V", "K", "growth_expression"))
        empty |= {
            "conditions": (),
            "infected": (),
            "totals": {},
            "type_numbers": {},
            "distribution": {},
            "_steps": False,
        }
        return cls(
            name=name,
            value=value,
            disease_free=dict(state),
            disease_free_expressions=dict.fromkeys(state),
            new_infections=new_infections,
            _system=system,
            _numeric=numeric,
            _cubic=False,
            **empty | further,
        )

    def matrices(self) -> tuple[Floats, Floats, Floats]:
        """F, V and F V^-1 as arrays."""
        if isinstance(self._numeric, CompartcError):
            raise self._numeric
        if len(self.infected) > _DENSE:
            message = f"{len(self.infected):,} infected compartments are too many for dense matrices"
            raise AnalysisError._of("E412", message, self._system.span, f"the limit is {_DENSE:,}")
        gains, losses = map(matrices.dense, self._numeric)
        return gains.copy(), losses.copy(), np.asarray(np.linalg.solve(losses.T, gains.T).T + 0.0)

    def to_dict(self) -> dict[str, Any]:
        text = Notation(self._system).text
        document: dict[str, Any] = {
            "name": self.name,
            "value": self.value,
            "expression": text(self.expression),
            "short": self.short and self.short._to_dict(self._system),
            "conditions": [text(condition) for condition in self.conditions],
            "totals": {name: text(total) for name, total in self.totals.items()},
            "disease_free": self.disease_free,
            "disease_free_expressions": {n: text(f) for n, f in self.disease_free_expressions.items()},
            "new_infections": list(self.new_infections),
            "growth_rate": self.growth_rate,
            "growth_expression": text(self.growth_expression),
            "type_numbers": {name: n if math.isfinite(n) else None for name, n in self.type_numbers.items()},
            "distribution": self.distribution,
            "alternatives": {kind: None if n == math.inf else n for kind, n in self.alternatives.items()},
            "notes": list(self.notes),
        }
        if self.period is not None:
            document["period"] = self.period
        if self.invaders:
            document["invaders"] = list(self.invaders)
        if self.interval:
            document["interval"] = list(self.interval)
        if self._steps:
            document["infected"] = list(self.infected)
            for key, formulas, numbers in zip("FVK", (self.F, self.V, self.K), self._arrays(_LISTED), strict=True):
                document[key] = None if formulas is None else [list(map(text, row)) for row in formulas.tolist()]
                document[f"{key}_values"] = numbers
        return document

    def _arrays(self, most: int) -> list[list[list[float]] | None]:
        if isinstance(self._numeric, CompartcError) or len(self.infected) > most:
            return [None] * 3
        return [array.tolist() for array in self.matrices()]

    def _blocks(self) -> list[Block]:
        system = self._system
        short = None if self._cubic else self.short
        shown = sides(named(self.name), short and short.expression, self.value, system)
        defined: dict[str, Named] = {}
        blocks: list[Block] = [Equation(shown)] if len(shown) > 1 else []
        if self._cubic:
            where = "--json has its formula, which is long, and --steps shows the matrix"
            blocks.append(Note(f"`{self.name}` is the largest eigenvalue of F V^-1, the root of a cubic: {where}."))
        blocks += definition_blocks(short._names, system, defined) if short else []
        if self.interval:
            blocks.append(Paragraph("Its 95% interval from the fit is {} to {}.".format(*map(digits, self.interval))))
        blocks += map(Note, self.notes)
        blocks.append(Paragraph(f"Counted as new: {listing(self.new_infections, most=SHOWN)}."))
        blocks += self._growth()
        blocks += self._state(defined)
        blocks += self._types()
        blocks += self._groups()
        blocks += self._matrices(defined) if self._steps else []
        return blocks

    def _growth(self) -> Iterator[Block]:
        if self.growth_rate is not None:
            unit = self._system.time_unit or "unit of time"
            kind = "doubling" if self.growth_rate > 0 else "halving"
            pace = f", a {kind} time of {digits(math.log(2) / abs(self.growth_rate))}" if self.growth_rate else ""
            yield Paragraph(f"Early growth rate: {digits(self.growth_rate)} per {unit}{pace}.")

    def _state(self, defined: dict[str, Named]) -> Iterator[Block]:
        when = " at the start of the period" * (self.period is not None)
        yield Heading("Equilibrium without the invader" if self.invaders else f"Disease-free state{when}")
        formulas = self.disease_free_expressions
        held = [n for n, value in self.disease_free.items() if value != 0 or formulas[n] not in (None, 0)]
        if len(held) <= SHOWN:
            for name in held:
                # A value that has a name was defined above.
                own = state_name(name, resident=bool(self.invaders))
                formula = sympy.Symbol(own) if own in defined else formulas[name]
                shown = sides(named(name), formula, self.disease_free[name], self._system)
                yield Equation(shown, "affects no rate, and was not computed" * (len(shown) == 1 and bool(when)))
            for name, total in self.totals.items() if self._steps else ():
                if name not in defined:
                    yield Equation([named(name), Notation(self._system).cell(total)], "conserved total")
        else:
            sums = Counter[str]()
            for name in held:
                sums.update({split_element(name)[0]: self.disease_free[name] or 0.0})
            yield Table(["compartment", "total"], [[named(name), total] for name, total in sums.items()])
        if len(held) < len(formulas):
            yield Paragraph("The other compartments are empty." if held else "Every compartment is empty.")

    def _types(self) -> Iterator[Block]:
        if any(0 < number < math.inf for number in self.type_numbers.values()):
            yield Heading("Type reproduction numbers")
            yield Paragraph(
                f"`{self.name}` counts every step from one type to another as a generation. A type's own "
                "number counts its cases per case, by way of the other types."
            )
            rows: list[list[Cell]] = [
                [named(name), number if math.isfinite(number) else "the others sustain infection"]
                for name, number in self.type_numbers.items()
            ]
            yield Table(["type", "number"], rows)

    def _groups(self) -> Iterator[Block]:
        """The distribution within each compartment, summed for each label of each index."""
        shares: dict[str, dict[str, Counter[str]]] = {}
        for element, share in self.distribution.items():
            family, labels = split_element(element)
            for index, label in zip(self._system.family[family].indices, labels, strict=True) if share else ():
                shares.setdefault(index, {}).setdefault(family, Counter()).update({label: share})
        if shares:
            yield Heading("Early cases by group")
        for index, families in shares.items():
            every, first = self._system.index[index].labels, next(iter(families.values()))
            listed = every if len(every) <= SHOWN else [label for label, _ in first.most_common(10)]
            rows: list[list[Cell]] = [
                [label, *(found[label] / found.total() for found in families.values())] for label in listed
            ]
            yield Table([index, *(f"share of {family}" for family in families)], rows)
            if len(listed) < len(every):
                yield Paragraph(f"These are the largest of {len(every):,} shares; --json has them all.")

    def _matrices(self, defined: dict[str, Named]) -> Iterator[Block]:
        yield Heading("Next-generation matrix")
        if len(self.infected) > SHOWN:
            yield Paragraph(f"With {len(self.infected):,} infected compartments, the matrices are too large to print.")
            return
        growth, matrices = self.growth_expression, [None if m is None else m.tolist() for m in (self.F, self.V, self.K)]
        if short := self._short_steps:
            growth, *cells = short.formulas
            matrices = np.array(cells, dtype=object).reshape(3, len(self.infected), -1).tolist()
        for title, formulas, numbers in zip(("F", "V", "F V^-1"), matrices, self._arrays(SHOWN), strict=True):
            if formulas is not None:
                yield Matrix(title, [list(map(Notation(self._system).cell, row)) for row in formulas], self.infected)
            elif numbers:
                yield Matrix(title, numbers, self.infected)
        if growth is not None:
            yield Equation(sides("r", growth, self.growth_rate, self._system), "early growth rate")
        yield from definition_blocks(short.names, self._system, defined) if short else ()
