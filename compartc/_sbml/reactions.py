"""Converts SBML's reactions to flows."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction

from compartc._model import expression as ex
from compartc._model.expression import ONE, Domain, Expr, Ref
from compartc._model.polynomials import fraction, signed_terms
from compartc._model.system import Flow, Parameter, Term
from compartc._model.walk import names
from compartc._sbml import annotation
from compartc._sbml.arithmetic import constant_value
from compartc._sbml.document import Element
from compartc._sbml.symbols import SbmlSymbol, SymbolTable

# The stoichiometry of each reactant, and of each product, by name.
Sides = tuple[dict[str, Fraction], dict[str, Fraction]]


class ReactionReader:
    """Reads every reaction when it is created, and holds the resulting flows and local parameters."""

    def __init__(self, symbols: SymbolTable) -> None:
        self._symbols, self._document = symbols, symbols.document
        self.flows: list[Flow] = []
        self.local_parameters: list[Parameter] = []
        # The rate of each reaction, by name, for formulas that read its id.
        self.rates: dict[str, Expr] = {}
        # Species that change by amounts which are not fixed numbers, and so are not counts.
        self.non_integer_species: set[str] = set()
        reactions = [symbol for symbol in symbols.by_id.values() if symbol.kind == "reaction"]
        self._local_ids = Counter(p.getId() for r in reactions for p in _local_parameters(r.element))
        for reaction in reactions:
            self._add(reaction)

    def _add(self, reaction: SbmlSymbol) -> None:
        """Add the flows of one reaction: one for each factor that scales its species, and two if it is reversible."""
        element = reaction.element
        groups = self._species_by_factor(element)
        if (law := element.getKineticLaw()) is None or not law.isSetMath():
            if groups:
                raise self._document.invalid(element, f"the reaction `{element.getId()}` has no kinetic law")
            return
        local = {p.getId(): self._local_parameter(reaction, p) for p in _local_parameters(element)}
        rate = self.rates[reaction.name] = self._symbols.math.read(law, local)
        if set(groups) - {ONE}:
            message = f"a stoichiometry or conversion factor of `{element.getId()}` is a formula"
            hint = "the ODEs are exact, but it is one flow for each such factor, and has no stochastic form"
            self._document.warn("W602", element, message, hint)
        for number, (scale, sides) in enumerate(groups.items()):
            name = self._symbols.fresh_name(reaction.name) if number else reaction.name
            sources, targets = (tuple(Term(count, Ref(s)) for s, count in side.items()) for side in sides)
            flow = Flow(
                name, Domain(), sources, targets, self._symbols.arithmetic.product([scale, rate]), group=name,
                description=annotation.description(element), span=self._document.span(element),
            )  # fmt: skip
            if scale != ONE:
                self.non_integer_species.update(*sides)
            self.flows += self._split_reversible(flow) if element.getReversible() else [flow]

    def _local_parameter(self, reaction: SbmlSymbol, parameter: Element) -> Expr:
        """Declare a local parameter and return a reference to it. It keeps its id unless another has that too."""
        sid, symbols = parameter.getId(), self._symbols
        unique = self._local_ids[sid] == 1 and symbols.is_free(sid)
        name = symbols.fresh_name(sid if unique else f"{reaction.name}_{sid}")
        value = symbols.math.number(parameter.getValue(), parameter) if parameter.isSetValue() else None
        description, span = annotation.description(parameter), self._document.span(parameter)
        self.local_parameters.append(Parameter(name, Domain(), value, description=description, span=span))
        return Ref(name)

    def _species_by_factor(self, reaction: Element) -> dict[Expr, Sides]:
        """Return the species that a reaction changes, grouped by the formula that scales their change."""
        groups: dict[Expr, Sides] = {}
        for side, references in enumerate((reaction.getListOfReactants(), reaction.getListOfProducts())):
            for reference in references:
                species = self._symbols.find(reference.getSpecies(), reference, "species")
                if not species.reacts:
                    continue
                if species.rule is not None or species.rate_rule is not None:
                    message = f"both a rule and a reaction change `{reference.getSpecies()}`"
                    raise self._document.invalid(reference, message, 'give it boundaryCondition="true"')
                count, scales = self._stoichiometry(reference)
                scale = self._symbols.arithmetic.product([*scales, *self._conversion(species.element)])
                if count:
                    counts = groups.setdefault(scale, ({}, {}))[side if count > 0 else 1 - side]
                    counts[species.name] = counts.get(species.name, 0) + abs(count)
        return groups

    def _stoichiometry(self, reference: Element) -> tuple[Fraction, list[Expr]]:
        """Return a stoichiometry as a number, and the formulas that it is multiplied by."""
        symbols = self._symbols
        own = symbols.by_id.get(reference.getId()) if reference.getLevel() > 2 else None
        if reference.isSetStoichiometryMath():
            formula = symbols.math.read(reference.getStoichiometryMath())
        elif own and not is_constant_stoichiometry(own):
            formula = symbols.value(reference.getId(), reference)
        elif reference.getLevel() == 2 or reference.isSetStoichiometry():
            formula = symbols.math.number(reference.getStoichiometry(), reference)
            formula = symbols.arithmetic.product([formula], [ex.number(reference.getDenominator())])
        else:
            raise self._document.invalid(reference, f"`{reference.getSpecies()}` has no stoichiometry here")
        count = constant_value(formula)
        return (Fraction(1), [formula]) if count is None else (count, [])

    def _conversion(self, species: Element) -> Iterator[Expr]:
        """Yield the conversion factor of a species, if it or the model has one."""
        if sid := species.getConversionFactor() or self._document.model.getConversionFactor():
            yield self._symbols.value(sid, species)

    def _split_reversible(self, flow: Flow) -> list[Flow]:
        """Return a flow for each direction of a reversible reaction, if its rate is plainly their difference.

        A stochastic run of the net rate alone would have too little noise.
        """
        arithmetic = self._symbols.arithmetic
        factors, divisors = fraction(flow.rate)
        products = {term.compartment.name for term in flow.targets}
        for position, factor in enumerate(factors):
            terms = list(signed_terms(factor))
            forward, back = ([term for sign, term in terms if sign == wanted] for wanted in (1, -1))
            if forward and back and all(names(term) & products for term in back):
                forward_rate, reverse_rate = (
                    arithmetic.product([*factors[:position], ex.add(*part), *factors[position + 1 :]], divisors)
                    for part in (forward, back)
                )
                name = self._symbols.fresh_name(f"{flow.name}_reverse")
                reverse = replace(flow, name=name, group=name, sources=flow.targets, targets=flow.sources)
                return [replace(flow, rate=forward_rate), replace(reverse, rate=reverse_rate)]
        return [flow]


def is_constant_stoichiometry(symbol: SbmlSymbol) -> bool:
    """Say whether a symbol is a stoichiometry that nothing sets, and so becomes the number in a flow."""
    setters = (symbol.initial, symbol.rule, symbol.rate_rule, symbol.event)
    return symbol.kind == "stoichiometry" and all(setter is None for setter in setters)


def _local_parameters(reaction: Element) -> list[Element]:
    law = reaction.getKineticLaw()
    return [] if law is None else [law.getParameter(n) for n in range(law.getNumParameters())]
