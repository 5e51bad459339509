"""The results of `extinction`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

from compartc._algebra.symbols import Symbolic
from compartc._analysis.formatting import Notation
from compartc._analysis.short import Named, ShortForm, ShortFormulas, definition_blocks
from compartc._document.blocks import Block, Cell, Equation, Heading, Matrix, Note, Paragraph, Table, named
from compartc._document.cells import digits
from compartc._document.result import Result
from compartc._model.expression import Floats

_TYPES_SHOWN = 12


@dataclass(frozen=True)
class SimulatedExtinction:
    """How many exact runs lost the infection. `interval` is the 95% Clopper-Pearson interval.

    `undecided` runs reached `until` with neither extinction nor a major outbreak, and count as not extinct.
    """

    probability: float
    interval: tuple[float, float]
    extinct: int
    undecided: int
    runs: int
    until: float
    seed: int


@dataclass(frozen=True)
class Extinction(Result):
    """The chance that an introduction dies out before it causes a major outbreak.

    `probability` is for the initial state, and `outbreak` is 1 minus that, accurate even when it is tiny.
    `per_compartment` is for one individual who has just entered a compartment. Each `expression` is the closed
    form, or None, and `short` has them as a paper would print them. Numbers are None if a parameter has no value.

    `types` are the infected compartments with their stages written out. `generating_functions` has one for
    each, in `variables`, and `fixed_point` is their smallest one. Cell (i, j) of `expectation` is the mean
    number of type i in place of one of type j after its next event. These are None for a large model.
    """

    probability: float | None
    outbreak: float | None
    expression: Symbolic | None
    per_compartment: Mapping[str, float | None]
    expressions: Mapping[str, Symbolic | None]
    r0: float | None
    types: tuple[str, ...]
    fixed_point: tuple[float, ...] | None
    variables: tuple[Symbolic, ...]
    generating_functions: Mapping[str, Symbolic] | None
    expectation: Floats | None = field(compare=False)
    expectation_expression: Symbolic | None
    simulated: SimulatedExtinction | None
    notes: tuple[str, ...]
    _counts: Mapping[str, int]
    _notation: Notation = field(compare=False)
    short: ShortForm | None = None
    _short_steps: ShortFormulas | None = field(default=None, compare=False)

    def to_dict(self) -> dict[str, Any]:
        text, functions, matrix = self._notation.text, self.generating_functions, self.expectation_expression
        return {
            "probability": self.probability,
            "outbreak": self.outbreak,
            "expression": text(self.expression),
            "per_compartment": dict(self.per_compartment),
            "expressions": {name: text(formula) for name, formula in self.expressions.items()},
            "short": self.short and self.short._to_dict(self._notation.system),
            "r0": self.r0,
            "types": list(self.types),
            "fixed_point": self.fixed_point and list(self.fixed_point),
            "variables": self._notation.texts(self.variables),
            "generating_functions": functions and {name: text(formula) for name, formula in functions.items()},
            "expectation": None if self.expectation is None else self.expectation.tolist(),
            "expectation_expression": None if matrix is None else list(map(self._notation.texts, matrix.tolist())),
            "simulated": self.simulated and asdict(self.simulated),
            "notes": list(self.notes),
        }

    def _blocks(self) -> list[Block]:
        notation, short = self._notation, self.short
        formulas = short.expressions if short and isinstance(short.expressions, Mapping) else self.expressions
        defined: dict[str, Named] = {}
        rows: list[list[Cell]] = [
            [named(name), self._counts.get(name), value, notation.cell(formulas[name])]
            for name, value in self.per_compartment.items()
        ]
        return [
            *self._summary(),
            *notation.tables(("compartment", "at the start", "extinction from one", "formula"), rows),
            *(definition_blocks(short._read_by(formulas.values()), notation.system, defined) if short else ()),
            *map(Note, self.notes),
            *self._derivation_blocks(defined),
        ]

    def _summary(self) -> Iterator[Block]:
        if self.probability is None or self.outbreak is None or self.r0 is None:
            return
        yield Paragraph(
            f"From the initial state, infection dies out with probability {digits(self.probability)}, and a "
            f"major outbreak has probability {digits(self.outbreak)}. R0 is {digits(self.r0)}."
        )
        if runs := self.simulated:
            low, high = map(digits, runs.interval)
            yield Paragraph(
                f"In {runs.runs:,} exact runs (seed {runs.seed}), {runs.extinct:,} died out: "
                f"{digits(runs.probability)}, with a 95% confidence interval from {low} to {high}."
            )

    def _derivation_blocks(self, defined: dict[str, Named]) -> Iterator[Block]:
        if len(self.types) > _TYPES_SHOWN:
            return
        notation, short, size = self._notation, self._short_steps, len(self.types)
        if self.generating_functions:
            functions = short.formulas[:size] if short else self.generating_functions.values()
            yield Heading("Offspring generating functions")
            for number, (name, function) in enumerate(zip(self.types, functions, strict=True), 1):
                remark = f"`{self.variables[number - 1]}` stands for `{name}`"
                yield Equation([named(f"f_{number}"), notation.cell(function)], remark)
        if self.expectation is not None or self.expectation_expression is not None:
            yield Heading("Expectation matrix")
            yield Paragraph("Column j has the mean offspring of type j, counting itself if it is still there.")
        if self.expectation_expression is not None:
            cells = list(map(notation.cell, short.formulas[size:] if short else self.expectation_expression))
            yield Matrix("M", [cells[k : k + size] for k in range(0, len(cells), size)], self.types)
            yield from definition_blocks(short.names, notation.system, defined) if short else ()
        if self.expectation is not None:
            yield Matrix("M", self.expectation.tolist(), self.types)

    def _csv_blocks(self) -> list[Block]:
        rows: list[list[Cell]] = [[name, value] for name, value in self.per_compartment.items()]
        return [Table(("start", "probability"), [*rows, ["initial state", self.probability]])]
