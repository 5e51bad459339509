"""Reactions as flows."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction

from compartc._model import expression as ex
from compartc._model.expression import ONE, Domain, Expr, Ref
from compartc._model.system import Flow, Parameter, Term
from compartc._model.walk import names
from compartc._sbml import annotation
from compartc._sbml.arithmetic import fraction, literal, signed_terms
from compartc._sbml.document import Element
from compartc._sbml.quantities import Quantities, Quantity

# Sources and targets, by name.
Sides = tuple[dict[str, Fraction], dict[str, Fraction]]


class Reactions:
    def __init__(self, quantities: Quantities) -> None:
        self._quantities, self._document = quantities, quantities.document
        self.flows: list[Flow] = []
        self.local_parameters: list[Parameter] = []
        # The rate of each reaction, by name, for formulas that read its id.
        self.rates: dict[str, Expr] = {}
        # Species that change by amounts which are not fixed numbers, and so are not counts.
        self.uncounted: set[str] = set()
        reactions = [quantity for quantity in quantities.by_id.values() if quantity.kind == "reaction"]
        self._local_ids = Counter(p.getId() for r in reactions for p in _local_parameters(r.element))
        for reaction in reactions:
            self._add(reaction)

    def _add(self, reaction: Quantity) -> None:
        element = reaction.element
        groups = self._groups(element)
        if (law := element.getKineticLaw()) is None or not law.isSetMath():
            if groups:
                raise self._document.invalid(element, f"the reaction `{element.getId()}` has no kinetic law")
            return
        local = {p.getId(): self._local(reaction, p) for p in _local_parameters(element)}
        rate = self.rates[reaction.name] = self._quantities.formulas.of(law, local)
        if set(groups) - {ONE}:
            message = f"a stoichiometry or conversion factor of `{element.getId()}` is a formula"
            hint = "the ODEs are exact, but it is one flow for each such factor, and has no stochastic form"
            self._document.warn("W602", element, message, hint)
        for number, (scale, sides) in enumerate(groups.items()):
            name = self._quantities.fresh_name(reaction.name) if number else reaction.name
            sources, targets = (tuple(Term(count, Ref(s)) for s, count in side.items()) for side in sides)
            flow = Flow(
                name, Domain(), sources, targets, self._quantities.arithmetic.product([scale, rate]), group=name,
                description=annotation.description(element), span=self._document.span(element),
            )  # fmt: skip
            if scale != ONE:
                self.uncounted.update(*sides)
            self.flows += self._directions(flow) if element.getReversible() else [flow]

    def _local(self, reaction: Quantity, parameter: Element) -> Expr:
        """A local parameter keeps its id where no other has it."""
        sid, quantities = parameter.getId(), self._quantities
        unique = self._local_ids[sid] == 1 and quantities.is_free(sid)
        name = quantities.fresh_name(sid if unique else f"{reaction.name}_{sid}")
        value = quantities.formulas.number(parameter.getValue(), parameter) if parameter.isSetValue() else None
        description, span = annotation.description(parameter), self._document.span(parameter)
        self.local_parameters.append(Parameter(name, Domain(), value, description=description, span=span))
        return Ref(name)

    def _groups(self, reaction: Element) -> dict[Expr, Sides]:
        """The species that change, grouped by the formula that scales their change."""
        groups: dict[Expr, Sides] = {}
        for side, references in enumerate((reaction.getListOfReactants(), reaction.getListOfProducts())):
            for reference in references:
                species = self._quantities.find(reference.getSpecies(), reference, "species")
                if not species.reacts:
                    continue
                if species.rule is not None or species.rate_rule is not None:
                    message = f"both a rule and a reaction change `{reference.getSpecies()}`"
                    raise self._document.invalid(reference, message, 'give it boundaryCondition="true"')
                count, scales = self._stoichiometry(reference)
                scale = self._quantities.arithmetic.product([*scales, *self._conversion(species.element)])
                if count:
                    counts = groups.setdefault(scale, ({}, {}))[side if count > 0 else 1 - side]
                    counts[species.name] = counts.get(species.name, 0) + abs(count)
        return groups

    def _stoichiometry(self, reference: Element) -> tuple[Fraction, list[Expr]]:
        """A fixed count, and the formulas that it is multiplied by."""
        quantities = self._quantities
        own = quantities.by_id.get(reference.getId()) if reference.getLevel() > 2 else None
        if reference.isSetStoichiometryMath():
            formula = quantities.formulas.of(reference.getStoichiometryMath())
        elif own and not is_fixed_count(own):
            formula = quantities.value(reference.getId(), reference)
        elif reference.getLevel() == 2 or reference.isSetStoichiometry():
            formula = quantities.formulas.number(reference.getStoichiometry(), reference)
            formula = quantities.arithmetic.product([formula], [ex.number(reference.getDenominator())])
        else:
            raise self._document.invalid(reference, f"`{reference.getSpecies()}` has no stoichiometry here")
        count = literal(formula)
        return (Fraction(1), [formula]) if count is None else (count, [])

    def _conversion(self, species: Element) -> Iterator[Expr]:
        if sid := species.getConversionFactor() or self._document.model.getConversionFactor():
            yield self._quantities.value(sid, species)

    def _directions(self, flow: Flow) -> list[Flow]:
        """Both directions of a reversible reaction, where its rate is plainly their difference.

        A stochastic run of the net rate alone would have too little noise.
        """
        arithmetic = self._quantities.arithmetic
        factors, divisors = fraction(flow.rate)
        products = {term.compartment.name for term in flow.targets}
        for position, factor in enumerate(factors):
            terms = list(signed_terms(factor))
            forward, back = ([term for sign, term in terms if sign == wanted] for wanted in (1, -1))
            if forward and back and all(names(term) & products for term in back):
                there, home = (
                    arithmetic.product([*factors[:position], ex.add(*part), *factors[position + 1 :]], divisors)
                    for part in (forward, back)
                )
                name = self._quantities.fresh_name(f"{flow.name}_reverse")
                reverse = replace(flow, name=name, group=name, sources=flow.targets, targets=flow.sources)
                return [replace(flow, rate=there), replace(reverse, rate=home)]
        return [flow]


def is_fixed_count(quantity: Quantity) -> bool:
    """Whether it is a stoichiometry that nothing sets, which becomes the count in a flow."""
    setters = (quantity.initial, quantity.rule, quantity.rate_rule, quantity.event)
    return quantity.kind == "stoichiometry" and all(setter is None for setter in setters)


def _local_parameters(reaction: Element) -> list[Element]:
    law = reaction.getKineticLaw()
    return [] if law is None else [law.getParameter(n) for n in range(law.getNumParameters())]
