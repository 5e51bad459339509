"""The results of `equilibria`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, overload

import sympy

from compartc._algebra.characteristic import routh_hurwitz
from compartc._algebra.existence import Form
from compartc._algebra.symbols import Symbolic
from compartc._analysis.showing import Notation
from compartc._document.blocks import Block, Cell, Equation, Heading, Note, Paragraph, Table, named
from compartc._document.result import Result
from compartc._model.expression import Floats

_EIGENVALUES_SHOWN = 12


@dataclass(frozen=True)
class Factor:
    """A factor x^n + a_1 x^(n-1) + ... + a_n of a characteristic polynomial.

    `coefficients` are the formulas of a_1 to a_n, which may read the equilibrium's compartments, and
    `values` their numbers. Either may be None.
    """

    coefficients: tuple[Symbolic, ...] | None
    values: tuple[float, ...] | None
    multiplicity: int = 1

    @property
    def degree(self) -> int:
        return len(self.values or self.coefficients or ())

    @property
    def routh_hurwitz(self) -> tuple[Symbolic, ...] | None:
        """Inequalities that all hold exactly when every root has a negative real part."""
        if self.coefficients is None:
            return None
        letters, tests = routh_hurwitz(self.degree)
        meanings = dict(zip(letters, self.coefficients, strict=True))
        return tuple(sympy.Gt(test.xreplace(meanings), 0, evaluate=False) for test in tests)

    @property
    def satisfied(self) -> tuple[bool, ...] | None:
        """Whether each Routh-Hurwitz condition holds at the parameters' values."""
        if self.values is None:
            return None
        letters, tests = routh_hurwitz(self.degree)
        numbers = dict(zip(letters, map(sympy.Rational, self.values), strict=True))
        return tuple(bool(test.xreplace(numbers) > 0) for test in tests)


@dataclass(frozen=True)
class Equilibrium(Result):
    """A state in which nothing changes, or a continuum of them.

    `kind` is None if the model does not say what is infected. `values` is None if a parameter has no value,
    or if the `conditions` for it to exist fail. `expressions` has None where there is no closed form. Both
    give a staged compartment's total, and `stages` has the values of its parts.

    On a continuum, the compartments in `free` can be chosen and the expressions read them; the values,
    eigenvalues and stability are those of one of its points. `stable` is None where the eigenvalues, which
    leave out the zeros of conserved totals and of a continuum, do not decide.
    """

    kind: Literal["disease-free", "endemic"] | None
    values: Mapping[str, float] | None
    expressions: Mapping[str, Symbolic | None]
    conditions: tuple[Symbolic, ...] | None
    stable: bool | None
    eigenvalues: tuple[complex, ...]
    free: tuple[str, ...]
    stages: Mapping[str, float]
    factors: tuple[Factor, ...]
    notes: tuple[str, ...]
    _notation: Notation = field(compare=False)
    _form: Form | None = field(compare=False)
    _state: Floats | None = field(compare=False)

    @property
    def characteristic_polynomial(self) -> Symbolic | None:
        """The product of `factors`, in the symbol `lambda`, or `lambda_2` if the spec has that name."""
        variable = self._notation.fresh("lambda")
        parts = [_polynomial(f.coefficients or f.values or (), variable) ** f.multiplicity for f in self.factors]
        return sympy.Mul(*parts) if parts else None

    def to_dict(self) -> dict[str, Any]:
        text, texts = self._notation.text, self._notation.texts
        return {
            "kind": self.kind,
            "values": self.values and dict(self.values),
            "expressions": {name: text(formula) for name, formula in self.expressions.items()},
            "conditions": texts(self.conditions),
            "stable": self.stable,
            "eigenvalues": [[value.real, value.imag] for value in self.eigenvalues],
            "free": list(self.free),
            "stages": dict(self.stages),
            "characteristic_polynomial": text(self.characteristic_polynomial),
            "factors": [
                {
                    "coefficients": texts(factor.coefficients),
                    "values": factor.values and list(factor.values),
                    "multiplicity": factor.multiplicity,
                    "routh_hurwitz": texts(factor.routh_hurwitz),
                    "satisfied": factor.satisfied and list(factor.satisfied),
                }
                for factor in self.factors
            ],
            "notes": list(self.notes),
        }

    def _title(self) -> str:
        noun = f"continuum of {self.kind or ''} equilibria" if self.free else f"{self.kind or ''} equilibrium"
        title = " ".join(noun.split()).capitalize()
        if self.values is None:
            return title
        verdict = {True: "stable", False: "unstable", None: "stability undecided"}[self.stable]
        return f"{title}: {verdict}{' at the point shown' if self.free else ''}"

    def _blocks(self) -> list[Block]:
        return [Heading(self._title()), *self._state_blocks(), *map(Note, self.notes), *self._stability_blocks()]

    def _state_blocks(self) -> Iterator[Block]:
        show, form = self._notation, self._form
        # Written in the root's own symbol, a quadratic's solution stays short.
        formulas = {**self.expressions, **(form.values if form and form.root else {})}
        rows = [[named(n), self.values and self.values[n], show.cell(formulas[n])] for n in self.expressions]
        yield from show.tables(("Compartment", "Value", "Formula"), rows)
        if form and form.root:
            letters = tuple(show.fresh(letter) for letter in "ABC")
            yield Equation([show.cell(form.root.symbol), show.cell(form.root._replace(coefficients=letters).value)])
            for letter, formula in zip(letters, form.root.coefficients, strict=True):
                yield Equation([show.cell(letter), show.cell(formula)])
        if self.conditions:
            yield Paragraph("It exists when:")
            yield from (Equation([show.cell(condition)]) for condition in self.conditions)

    def _stability_blocks(self) -> Iterator[Block]:
        if self.eigenvalues:
            shown = self.eigenvalues[:_EIGENVALUES_SHOWN]
            which = "" if shown == self.eigenvalues else f" ({len(shown)} rightmost of {len(self.eigenvalues):,})"
            yield Table([f"Eigenvalues{which}"], [[value] for value in shown])
        if self.factors:
            yield from self._polynomial_blocks()

    def _polynomial_blocks(self) -> Iterator[Block]:
        show, variable = self._notation, self._notation.fresh("lambda")
        parts: list[Symbolic] = []
        definitions: list[Block] = []
        tests: list[list[Cell]] = []
        for factor in self.factors:
            formulas = factor.coefficients or (None,) * factor.degree
            letters = list(formulas)
            if factor.degree > 1 or not show.is_brief(formulas[0]):
                letters = [show.fresh(f"a_{len(definitions) + k + 1}") for k in range(factor.degree)]
                for letter, formula, value in zip(
                    letters, formulas, factor.values or (None,) * factor.degree, strict=True
                ):
                    sides = [side for side in (show.cell(letter), show.cell(formula), value) if side is not None]
                    definitions.append(Equation(sides))
            parts.append(_polynomial(letters, variable) ** factor.multiplicity)
            conditions = Factor(tuple(letters), None).routh_hurwitz or ()
            verdicts = factor.satisfied or (None,) * len(conditions)
            tests += [[show.cell(test), holds] for test, holds in zip(conditions, verdicts, strict=True)]
        yield Paragraph("Characteristic polynomial:")
        yield Equation([show.polynomial(parts, variable)])
        yield from definitions
        yield from show.tables(("Routh-Hurwitz condition", "Holds"), tests)


def _polynomial(coefficients: Sequence[Symbolic], variable: Symbolic) -> Symbolic:
    return sympy.Add(*(part * variable**k for k, part in enumerate(reversed((1, *coefficients)))))


@dataclass(frozen=True)
class Equilibria(Result, Sequence[Equilibrium]):
    """A sequence of the non-negative equilibria, those with less infection first.

    `complete` is False if a numeric search found them, which may miss some. `absent` holds closed forms that
    exist for other values of the parameters. `totals` has the value of each conserved total, by its formula.
    """

    _found: tuple[Equilibrium, ...]
    absent: tuple[Equilibrium, ...]
    complete: bool
    totals: Mapping[str, float | None]
    notes: tuple[str, ...]

    def __len__(self) -> int:
        return len(self._found)

    @overload
    def __getitem__(self, position: int) -> Equilibrium: ...
    @overload
    def __getitem__(self, position: slice) -> tuple[Equilibrium, ...]: ...
    def __getitem__(self, position: int | slice) -> Equilibrium | tuple[Equilibrium, ...]:
        return self._found[position]

    def to_dict(self) -> dict[str, Any]:
        return {
            "equilibria": [equilibrium.to_dict() for equilibrium in self],
            "absent": [equilibrium.to_dict() for equilibrium in self.absent],
            "complete": self.complete,
            "totals": dict(self.totals),
            "notes": list(self.notes),
        }

    def _blocks(self) -> list[Block]:
        count = {0: "no non-negative equilibrium", 1: "one non-negative equilibrium"}.get(
            len(self), f"{len(self)} non-negative equilibria"
        )
        if any(equilibrium.free for equilibrium in self):
            count += ", counting a continuum as one"
        blocks: list[Block] = [Paragraph(f"{'The model has' if self.complete else 'The search found'} {count}.")]
        blocks += map(Note, self.notes)
        if self.totals:
            blocks += Notation.tables(("Conserved total", "Value"), [list(row) for row in self.totals.items()])
        for equilibrium in self:
            blocks += equilibrium._blocks()
        for equilibrium in self.absent:
            blocks += [Heading(f"{equilibrium._title()}: absent at these values"), *equilibrium._state_blocks()]
        return blocks

    def _csv_blocks(self) -> list[Block]:
        names = list(self[0].expressions) if self else []
        rows = [[e.kind, e.stable, *((e.values or {}).get(name) for name in names)] for e in self]
        return [Table(["kind", "stable", *names], rows)]
