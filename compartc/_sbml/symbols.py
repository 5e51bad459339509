"""The symbol table of an SBML model: everything that has an id and a value, and what sets that value."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from compartc._base.errors import SpecError, suggestion
from compartc._model.expression import ONE, ZERO, Expr, Ref
from compartc._model.notation import RESERVED
from compartc._model.walk import unused_name
from compartc._sbml import annotation
from compartc._sbml.arithmetic import Arithmetic
from compartc._sbml.document import Document, Element
from compartc._sbml.math_reader import MathReader

Kind = Literal["compartment", "species", "parameter", "stoichiometry", "reaction"]


@dataclass
class SbmlSymbol:
    """A compartment, species, parameter, stoichiometry or reaction. `name` is its name in the spec."""

    element: Element
    kind: Kind
    name: str = ""
    # The kind of declaration that it was before export, if it was exported.
    exported_as: str | None = None
    # The elements that set it.
    initial: Element | None = None
    rule: Element | None = None
    rate_rule: Element | None = None
    event: Element | None = None

    @property
    def reacts(self) -> bool:
        """Whether it is a species that reactions may change."""
        species = self.element
        return self.kind == "species" and not (species.getBoundaryCondition() or species.getConstant())

    @property
    def is_state(self) -> bool:
        """Whether it becomes a compartment of the spec, because a reaction or a rate rule changes it."""
        return self.rate_rule is not None or (self.reacts and self.rule is None)


class SymbolTable:
    """The model's symbols by id, and the names that are in use.

    In the spec, a species' name always stands for its amount, even where its id in MathML means a concentration.
    """

    def __init__(self, document: Document) -> None:
        self.document = document
        self.by_id: dict[str, SbmlSymbol] = {}
        self.used: set[str] = set()
        # The names of the `let`s that `rateOf` needs, by the name of the compartment.
        self.rates: dict[str, str] = {}
        self._taken: set[str] = set(RESERVED)
        self._declare()
        self._find_setters()
        sizes = [symbol for symbol in self.by_id.values() if symbol.kind == "compartment"]
        self.unit_sizes = {size.name for size in sizes if _has_unit_size(size)}
        self.arithmetic = Arithmetic({size.name for size in sizes})
        self.math = MathReader(document, self, self.arithmetic)

    def fresh_name(self, wanted: str) -> str:
        """Reserve and return an unused name that is as close to `wanted` as possible."""
        self._taken.add(name := unused_name(wanted, self._taken.__contains__))
        return name

    def is_free(self, name: str) -> bool:
        return name not in self._taken

    def find(self, sid: str, where: Element, kind: Kind | None = None) -> SbmlSymbol:
        """Return the symbol with this id and kind. If there is none, raise an error that points at `where`."""
        found = self.by_id.get(sid)
        if found is None or kind not in (None, found.kind):
            known = (other for other, symbol in self.by_id.items() if kind in (None, symbol.kind))
            message = f"the model has no {kind or 'value'} with the id `{sid}`"
            raise self.document.invalid(where, message, suggestion(sid, known))
        return found

    def value(self, sid: str, where: Element) -> Expr:
        """Return the formula that an id stands for in MathML, and record that it is used."""
        symbol = self.find(sid, where)
        if symbol.name in self.unit_sizes:
            return ONE
        self.used.add(symbol.name)
        return self.arithmetic.product([Ref(symbol.name)], self._concentration_divisor(symbol))

    def rate(self, sid: str, where: Element) -> Expr:
        """Return the formula for `rateOf` of an id."""
        symbol = self.find(sid, where)
        if symbol.rule is not None or symbol.kind == "reaction":
            raise self.document.invalid(where, f"`rateOf` cannot take `{sid}`, which a formula defines")
        if not symbol.is_state:
            return ZERO
        if symbol.name not in self.rates:
            self.rates[symbol.name] = self.fresh_name(f"rate_of_{symbol.name}")
        return self.arithmetic.product([Ref(self.rates[symbol.name])], self._concentration_divisor(symbol))

    def amount(self, symbol: SbmlSymbol, setter: Element) -> Expr:
        """Return the math of the rule or assignment `setter`, converted to an amount if it gives a concentration."""
        return self.arithmetic.product([*self._concentration_divisor(symbol), self.math.read(setter)])

    def attribute_value(self, symbol: SbmlSymbol) -> Expr | None:
        """Return the initial value in the element's own attributes, or None if it has none."""
        element, number = symbol.element, self.math.number
        match symbol.kind:
            case "compartment" if element.isSetSize():
                return number(element.getSize(), element)
            case "parameter" if element.isSetValue():
                return number(element.getValue(), element)
            case "stoichiometry" if element.isSetStoichiometry():
                return number(element.getStoichiometry(), element)
            case "species" if element.isSetInitialAmount():
                return number(element.getInitialAmount(), element)
            case "species" if element.isSetInitialConcentration():
                concentration = number(element.getInitialConcentration(), element)
                return ZERO if concentration == ZERO else self.arithmetic.product([concentration, *self._size(symbol)])
        return None

    def _concentration_divisor(self, symbol: SbmlSymbol) -> list[Expr]:
        """Return the compartment size that turns a symbol's amount into its value in MathML, as a list of 0 or 1
        items.
        """
        concentration = symbol.kind == "species" and not symbol.element.getHasOnlySubstanceUnits()
        return self._size(symbol) if concentration else []

    def _size(self, species: SbmlSymbol) -> list[Expr]:
        """Return the size of a species' compartment, as a list that is empty for a dimensionless one without a size."""
        sid = species.element.getCompartment()
        compartment = self.find(sid, species.element, "compartment")
        is_dimensionless = compartment.element.getSpatialDimensionsAsDouble() == 0
        sized = compartment.element.isSetSize() or compartment.initial is not None or compartment.rule is not None
        return [] if is_dimensionless and not sized else [self.value(sid, species.element)]

    def _declare(self) -> None:
        """Create the symbols, and give each its name from before an export, or else its id."""
        for element, kind in _elements_with_ids(self.document.model):
            if (sid := element.getId()) in self.by_id:
                raise self.document.invalid(element, f"the id `{sid}` is declared twice")
            self.by_id[sid] = SbmlSymbol(element, kind, sid, annotation.about(element).get("kind"))
        self._taken.update(self.by_id)
        for sid, symbol in self.by_id.items():
            original = annotation.about(symbol.element).get("name", "")
            if original.isidentifier() and self.is_free(original):
                symbol.name = self.fresh_name(original)
            elif sid in RESERVED:
                symbol.name = self.fresh_name(f"{sid}_")
                message = f"`{sid}` is a reserved word, so it is named `{symbol.name}`"
                self.document.warn("W601", symbol.element, message)

    def _find_setters(self) -> None:
        """Record on each symbol the initial assignment, rule or event that sets it."""
        model = self.document.model
        for assignment in model.getListOfInitialAssignments():
            self._record_setter(assignment.getSymbol(), "initial", assignment)
        for rule in model.getListOfRules():
            if not rule.isAlgebraic():
                self._record_setter(rule.getVariable(), "rate_rule" if rule.isRate() else "rule", rule)
        for event in model.getListOfEvents():
            for assignment in event.getListOfEventAssignments():
                self._record_setter(assignment.getVariable(), "event", assignment)

    def _record_setter(self, sid: str, role: str, setter: Element) -> None:
        """Store `setter` in the field `role` of a symbol, and refuse combinations that SBML forbids."""
        # Level 3 Version 2 allows a setter without math, which does nothing.
        if not setter.isSetMath():
            return
        symbol = self.find(sid, setter)
        if role != "event" and getattr(symbol, role) is not None:
            raise self._conflict(sid, setter, "is set twice")
        setattr(symbol, role, setter)
        if symbol.kind == "reaction":
            raise self._conflict(sid, setter, "is a reaction, and cannot be set")
        if symbol.rule is not None and any(o is not None for o in (symbol.initial, symbol.rate_rule, symbol.event)):
            raise self._conflict(sid, setter, "has an assignment rule, so nothing else may set it")
        if symbol.kind == "compartment" and role in ("rate_rule", "event"):
            setter_name = "an event" if role == "event" else "a rate rule"
            raise self.document.unsupported(setter, "varying compartments", f"{setter_name} changes `{sid}`")

    def _conflict(self, sid: str, setter: Element, fault: str) -> SpecError:
        return self.document.invalid(setter, f"`{sid}` {fault}")


def _elements_with_ids(model: Element) -> Iterator[tuple[Element, Kind]]:
    yield from ((element, "compartment") for element in model.getListOfCompartments())
    yield from ((element, "species") for element in model.getListOfSpecies())
    yield from ((element, "parameter") for element in model.getListOfParameters())
    for reaction in model.getListOfReactions():
        yield reaction, "reaction"
        # Only in Level 3 does the id of a species reference stand for its stoichiometry.
        references = (*reaction.getListOfReactants(), *reaction.getListOfProducts())
        yield from ((r, "stoichiometry") for r in references if r.isSetId() and model.getLevel() > 2)


def _has_unit_size(size: SbmlSymbol) -> bool:
    """Say whether a compartment's size is the constant 1, so that formulas can leave it out."""
    setter = size.initial if size.rule is None else size.rule
    if setter is None:
        return bool(size.element.isSetSize() and size.element.getSize() == 1)
    return bool(setter.getMath().isNumber() and setter.getMath().getValue() == 1)
