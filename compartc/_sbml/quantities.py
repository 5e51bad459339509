"""Everything in an SBML model that has an id and a value, and what sets that value."""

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
from compartc._sbml.formulas import Formulas

Kind = Literal["compartment", "species", "parameter", "stoichiometry", "reaction"]


@dataclass
class Quantity:
    element: Element
    kind: Kind
    name: str = ""
    # The kind of declaration that it was before export, if it was exported.
    declared: str | None = None
    # The elements that set it.
    initial: Element | None = None
    rule: Element | None = None
    rate_rule: Element | None = None
    event: Element | None = None

    @property
    def reacts(self) -> bool:
        """Whether reactions change it."""
        species = self.element
        return self.kind == "species" and not (species.getBoundaryCondition() or species.getConstant())

    @property
    def is_state(self) -> bool:
        return self.rate_rule is not None or (self.reacts and self.rule is None)


class Quantities:
    """The model's ids. A species' name stands for its amount, whatever its id stands for in MathML."""

    def __init__(self, document: Document) -> None:
        self.document = document
        self.by_id: dict[str, Quantity] = {}
        self.used: set[str] = set()
        # The names of the `let`s that `rateOf` needs, by the name of the compartment.
        self.rates: dict[str, str] = {}
        self._taken: set[str] = set(RESERVED)
        self._declare()
        self._attach()
        sizes = [quantity for quantity in self.by_id.values() if quantity.kind == "compartment"]
        self.unit_sizes = {size.name for size in sizes if _is_one(size)}
        self.arithmetic = Arithmetic({size.name for size in sizes})
        self.formulas = Formulas(document, self, self.arithmetic)

    def fresh_name(self, wanted: str) -> str:
        self._taken.add(name := unused_name(wanted, self._taken.__contains__))
        return name

    def is_free(self, name: str) -> bool:
        return name not in self._taken

    def find(self, sid: str, where: Element, kind: Kind | None = None) -> Quantity:
        found = self.by_id.get(sid)
        if found is None or kind not in (None, found.kind):
            known = (other for other, quantity in self.by_id.items() if kind in (None, quantity.kind))
            message = f"the model has no {kind or 'value'} with the id `{sid}`"
            raise self.document.invalid(where, message, suggestion(sid, known))
        return found

    def value(self, sid: str, where: Element) -> Expr:
        """What an id means in MathML."""
        quantity = self.find(sid, where)
        if quantity.name in self.unit_sizes:
            return ONE
        self.used.add(quantity.name)
        return self.arithmetic.product([Ref(quantity.name)], self._per(quantity))

    def rate(self, sid: str, where: Element) -> Expr:
        quantity = self.find(sid, where)
        if quantity.rule is not None or quantity.kind == "reaction":
            raise self.document.invalid(where, f"`rateOf` cannot take `{sid}`, which a formula defines")
        if not quantity.is_state:
            return ZERO
        if quantity.name not in self.rates:
            self.rates[quantity.name] = self.fresh_name(f"rate_of_{quantity.name}")
        return self.arithmetic.product([Ref(self.rates[quantity.name])], self._per(quantity))

    def amount(self, quantity: Quantity, setter: Element) -> Expr:
        """The math of a rule or assignment, as an amount where it gives a concentration."""
        return self.arithmetic.product([*self._per(quantity), self.formulas.of(setter)])

    def given(self, quantity: Quantity) -> Expr | None:
        """The value that the element's own attributes give."""
        element, number = quantity.element, self.formulas.number
        match quantity.kind:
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
                return (
                    ZERO if concentration == ZERO else self.arithmetic.product([concentration, *self._size(quantity)])
                )
        return None

    def _per(self, quantity: Quantity) -> list[Expr]:
        concentration = quantity.kind == "species" and not quantity.element.getHasOnlySubstanceUnits()
        return self._size(quantity) if concentration else []

    def _size(self, species: Quantity) -> list[Expr]:
        sid = species.element.getCompartment()
        holder = self.find(sid, species.element, "compartment")
        point = holder.element.getSpatialDimensionsAsDouble() == 0
        sized = holder.element.isSetSize() or holder.initial is not None or holder.rule is not None
        return [] if point and not sized else [self.value(sid, species.element)]

    def _declare(self) -> None:
        for element, kind in _identified(self.document.model):
            if (sid := element.getId()) in self.by_id:
                raise self.document.invalid(element, f"the id `{sid}` is declared twice")
            self.by_id[sid] = Quantity(element, kind, sid, annotation.about(element).get("kind"))
        self._taken.update(self.by_id)
        for sid, quantity in self.by_id.items():
            original = annotation.about(quantity.element).get("name", "")
            if original.isidentifier() and self.is_free(original):
                quantity.name = self.fresh_name(original)
            elif sid in RESERVED:
                quantity.name = self.fresh_name(f"{sid}_")
                message = f"`{sid}` is a reserved word, so it is named `{quantity.name}`"
                self.document.warn("W601", quantity.element, message)

    def _attach(self) -> None:
        model = self.document.model
        for assignment in model.getListOfInitialAssignments():
            self._set(assignment.getSymbol(), "initial", assignment)
        for rule in model.getListOfRules():
            if not rule.isAlgebraic():
                self._set(rule.getVariable(), "rate_rule" if rule.isRate() else "rule", rule)
        for event in model.getListOfEvents():
            for assignment in event.getListOfEventAssignments():
                self._set(assignment.getVariable(), "event", assignment)

    def _set(self, sid: str, role: str, setter: Element) -> None:
        # Level 3 Version 2 allows a setter without math, which does nothing.
        if not setter.isSetMath():
            return
        quantity = self.find(sid, setter)
        if role != "event" and getattr(quantity, role) is not None:
            raise self._conflict(sid, setter, "is set twice")
        setattr(quantity, role, setter)
        if quantity.kind == "reaction":
            raise self._conflict(sid, setter, "is a reaction, and cannot be set")
        if quantity.rule is not None and any(
            o is not None for o in (quantity.initial, quantity.rate_rule, quantity.event)
        ):
            raise self._conflict(sid, setter, "has an assignment rule, so nothing else may set it")
        if quantity.kind == "compartment" and role in ("rate_rule", "event"):
            setter_name = "an event" if role == "event" else "a rate rule"
            raise self.document.uncovered(setter, "varying compartments", f"{setter_name} changes `{sid}`")

    def _conflict(self, sid: str, setter: Element, fault: str) -> SpecError:
        return self.document.invalid(setter, f"`{sid}` {fault}")


def _identified(model: Element) -> Iterator[tuple[Element, Kind]]:
    yield from ((element, "compartment") for element in model.getListOfCompartments())
    yield from ((element, "species") for element in model.getListOfSpecies())
    yield from ((element, "parameter") for element in model.getListOfParameters())
    for reaction in model.getListOfReactions():
        yield reaction, "reaction"
        # Only in Level 3 does the id of a species reference stand for its stoichiometry.
        references = (*reaction.getListOfReactants(), *reaction.getListOfProducts())
        yield from ((r, "stoichiometry") for r in references if r.isSetId() and model.getLevel() > 2)


def _is_one(size: Quantity) -> bool:
    setter = size.initial if size.rule is None else size.rule
    if setter is None:
        return bool(size.element.isSetSize() and size.element.getSize() == 1)
    return bool(setter.getMath().isNumber() and setter.getMath().getValue() == 1)
