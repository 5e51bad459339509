"""The results of `equilibria`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, overload

import sympy

from compartc._algebra.characteristic import routh_hurwitz
from compartc._algebra.existence import ClosedForm
from compartc._algebra.short.glossary import Kind
from compartc._algebra.symbols import Symbolic, from_sympy
from compartc._analysis.equilibria.global_stability import GlobalStability, InvariantRegion
from compartc._analysis.formatting import Notation
from compartc._analysis.short import Named, ShortForm, ShortFormulas, definition_blocks
from compartc._base.errors import listing
from compartc._document.blocks import Block, Cell, Equation, Heading, Math, Note, Paragraph, Table, named
from compartc._document.result import Result
from compartc._model import expression as ex
from compartc._model.expression import Expr, Floats
from compartc._model.notation import text
from compartc._model.system import System
from compartc._model.walk import map_children

_EIGENVALUES_SHOWN = 12
# A Hurwitz determinant of a higher order than this does not fit on a line.
_HIGHEST_ORDER_SHOWN = 4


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

    If `proportions` is true, the population grows or shrinks exponentially, and everything here is about the
    shares of it that the compartments hold.

    `short` has the formulas and the conditions as a paper would print them. Only a disease-free state has
    `global_stability`.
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
    _form: ClosedForm | None = field(compare=False)
    _state: Floats | None = field(compare=False)
    proportions: bool = False
    short: ShortForm | None = None
    global_stability: GlobalStability | None = None
    # The coefficients of `factors`, one after another, in the names of `short`.
    _short_factors: ShortFormulas | None = field(default=None, compare=False)

    @property
    def characteristic_polynomial(self) -> Symbolic | None:
        """The product of `factors`, in the symbol `lambda`, or `lambda_2` if the spec has that name."""
        variable = self._notation.fresh("lambda")
        parts = [_polynomial(f.coefficients or f.values or (), variable) ** f.multiplicity for f in self.factors]
        return sympy.Mul(*parts) if parts else None

    def to_dict(self) -> dict[str, Any]:
        notation = self._notation
        trees = [
            [notation.tree(sympy.S(a)) for a in factor.coefficients or factor.values or ()] for factor in self.factors
        ]
        whole = notation.polynomial(trees, [factor.multiplicity for factor in self.factors])
        return {
            "kind": self.kind,
            "values": self.values and dict(self.values),
            "expressions": {name: notation.text(formula) for name, formula in self.expressions.items()},
            "conditions": notation.texts(self.conditions),
            "short": self.short and self.short._to_dict(notation.system),
            "stable": self.stable,
            "global_stability": self.global_stability and self.global_stability._to_dict(notation.system),
            "eigenvalues": [[value.real, value.imag] for value in self.eigenvalues],
            "free": list(self.free),
            "stages": dict(self.stages),
            "proportions": self.proportions,
            "characteristic_polynomial": text(whole) if self.factors else None,
            "factors": [
                {
                    "coefficients": factor.coefficients and list(map(text, own)),
                    "values": factor.values and list(factor.values),
                    "multiplicity": factor.multiplicity,
                    "routh_hurwitz": factor.coefficients and list(map(text, _routh_hurwitz_trees(own))),
                    "satisfied": factor.satisfied and list(factor.satisfied),
                }
                for factor, own in zip(self.factors, trees, strict=True)
            ],
            "notes": list(self.notes),
        }

    def _title(self) -> str:
        noun = f"continuum of {self.kind or ''} equilibria" if self.free else f"{self.kind or ''} equilibrium"
        title = " ".join(noun.split()).capitalize() + " of the proportions" * self.proportions
        if self.values is None:
            return title
        verdict = {True: "stable", False: "unstable", None: "stability undecided"}[self.stable]
        return f"{title}: {verdict}{' at the point shown' if self.free else ''}"

    def _blocks(self, defined: dict[str, Named] | None = None) -> list[Block]:
        """Return the blocks, without the definitions that an earlier equilibrium has put in `defined`."""
        defined = {} if defined is None else defined
        state, stability = self._state_blocks(defined), self._stability_blocks(defined)
        return [Heading(self._title()), *state, *map(Note, self.notes), *stability]

    def _state_blocks(self, defined: dict[str, Named]) -> Iterator[Block]:
        notation, short = self._notation, self.short
        formulas = short.expressions if short and isinstance(short.expressions, Mapping) else self.expressions
        rows: list[list[Cell]] = [
            [named(n), (self.values or {}).get(n), notation.cell(formulas[n])] for n in self.expressions
        ]
        yield from notation.tables(("compartment", "share" if self.proportions else "value", "formula"), rows)
        conditions = (short.conditions if short else self.conditions) or ()
        if short and short.equations:
            yield Paragraph("The rates per head that depend on the state are")
            yield from (Equation([notation.cell(side) for side in equation.args]) for equation in short.equations)
        if short and short.polynomial is not None:
            root = next(s.name for s in short.polynomial.free_symbols if short._names[s.name].kind == Kind.FORCE)
            yield Paragraph(f"Here `{root}` is a {'positive ' * short._names[root].formula.is_Number}root of")
            yield Equation([Math(notation.by_powers(short.polynomial, root)), 0])
        if short:
            names = {
                name: own for name, own in short._names.items() if own.kind != Kind.COMPARTMENT or name not in formulas
            }
            yield from definition_blocks(names, notation.system, defined)
        if self.free:
            yield Paragraph(f"Free to choose: {listing(self.free)}.")
        if conditions:
            yield Paragraph("It exists when:")
            yield from (Equation([notation.cell(condition)]) for condition in conditions)

    def _stability_blocks(self, defined: dict[str, Named]) -> Iterator[Block]:
        if self.eigenvalues:
            shown = self.eigenvalues[:_EIGENVALUES_SHOWN]
            which = "" if shown == self.eigenvalues else f" ({len(shown)} rightmost of {len(self.eigenvalues):,})"
            yield Table([f"eigenvalues{which}"], [[value] for value in shown])
        if self.factors:
            yield from self._polynomial_blocks(defined)

    def _polynomial_blocks(self, defined: dict[str, Named]) -> Iterator[Block]:
        short = self._short_factors
        shortened = iter(short.formulas if short else ())
        notation = self._notation
        trees: list[list[Expr]] = []
        definitions: list[Block] = []
        tests: list[list[Cell]] = []
        for factor in self.factors:
            blanks = (None,) * factor.degree
            formulas = [next(shortened, own) for own in factor.coefficients] if factor.coefficients else list(blanks)
            letters = list(formulas)
            if factor.degree > 1 or not notation.is_brief(formulas[0]):
                letters = [notation.fresh(f"a_{len(definitions) + k + 1}") for k in range(factor.degree)]
                for letter, formula, value in zip(letters, formulas, factor.values or blanks, strict=True):
                    sides = (notation.cell(letter), notation.cell(formula), value)
                    definitions.append(Equation([side for side in sides if side is not None]))
            trees.append(list(map(notation.tree, letters)))
            own: list[Cell] = list(map(Math, _routh_hurwitz_trees(trees[-1])))
            for k, order in enumerate(reversed(range(factor.degree - 1, 1, -2)), factor.degree):
                own[k] = own[k] if order <= _HIGHEST_ORDER_SHOWN else f"Hurwitz determinant of order {order} > 0"
            tests += [[test, holds] for test, holds in zip(own, factor.satisfied or [None] * len(own), strict=True)]
        yield Paragraph("Characteristic polynomial:")
        yield Equation([Math(notation.polynomial(trees, [factor.multiplicity for factor in self.factors]))])
        yield from definitions
        yield from definition_blocks(short.names, notation.system, defined) if short else ()
        yield from notation.tables(("Routh-Hurwitz condition", "holds"), tests)


def _routh_hurwitz_trees(coefficients: Sequence[Expr]) -> list[Expr]:
    """Return the Routh-Hurwitz conditions as expression trees, since SymPy is slow to print long ones."""
    letters, tests = routh_hurwitz(len(coefficients))
    meanings = {letter.name: tree for letter, tree in zip(letters, coefficients, strict=True)}

    def substituted(node: Expr) -> Expr:
        return meanings[node.name] if isinstance(node, ex.Ref) else map_children(node, substituted)

    return [ex.Compare(">", substituted(from_sympy(test)), ex.ZERO) for test in tests]


def _polynomial(coefficients: Sequence[Symbolic], variable: Symbolic) -> Symbolic:
    """Return the monic polynomial in `variable` that has these further coefficients, highest power first."""
    return sympy.Add(*(part * variable**k for k, part in enumerate(reversed((1, *coefficients)))))


@dataclass(frozen=True)
class Equilibria(Result, Sequence[Equilibrium]):
    """A sequence of the non-negative equilibria, those with less infection first.

    `complete` is False if a numeric search found them, which may miss some. `absent` holds closed forms that
    exist for other values of the parameters. `totals` has the value of each conserved total, by its formula.
    `region` and `global_stability` are about all solutions. The latter is None without `infected` compartments.
    """

    _found: tuple[Equilibrium, ...]
    absent: tuple[Equilibrium, ...]
    complete: bool
    totals: Mapping[str, float | None]
    notes: tuple[str, ...]
    region: InvariantRegion | None = None
    global_stability: GlobalStability | None = None
    _system: System | None = field(default=None, compare=False)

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
            "region": self._system and self.region and self.region._to_dict(self._system),
            "global_stability": self._system and self.global_stability and self.global_stability._to_dict(self._system),
            "notes": list(self.notes),
        }

    def _blocks(self) -> list[Block]:
        defined: dict[str, Named] = {}
        return [*self._local_blocks(defined), *self._global_blocks(defined)]

    def _global_blocks(self, defined: dict[str, Named]) -> list[Block]:
        parts = (part for part in (self.region, self.global_stability) if part)
        return [block for part in parts for block in part._blocks(self._system, defined)] if self._system else []

    def _local_blocks(self, defined: dict[str, Named]) -> list[Block]:
        count = {0: "no non-negative equilibrium", 1: "one non-negative equilibrium"}.get(
            len(self), f"{len(self)} non-negative equilibria"
        )
        if any(equilibrium.proportions for equilibrium in self):
            count += " of the proportions"
        if any(equilibrium.free for equilibrium in self):
            count += ", counting a continuum as one"
        blocks: list[Block] = [Paragraph(f"{'The model has' if self.complete else 'The search found'} {count}.")]
        blocks += map(Note, self.notes)
        if self.totals:
            blocks += Notation.tables(("conserved total", "value"), [list(row) for row in self.totals.items()])
        for equilibrium in self:
            blocks += equilibrium._blocks(defined)
        for equilibrium in self.absent:
            blocks += [Heading(f"{equilibrium._title()}: absent at these values"), *equilibrium._state_blocks(defined)]
        return blocks

    def _csv_blocks(self) -> list[Block]:
        names = list(self[0].expressions) if self else []
        rows = [[e.kind, e.stable, *((e.values or {}).get(name) for name in names)] for e in self]
        header = [f"{name} (share)" if self[0].proportions else name for name in names]
        return [Table(["kind", "stable", *header], rows)]
