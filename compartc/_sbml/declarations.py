"""SBML's quantities sorted into compartments, parameters, `let`s and outputs."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from fractions import Fraction

from compartc._model import expression as ex
from compartc._model.expression import ONE, ZERO, Domain, Expr, Ref
from compartc._model.stoichiometry import net_changes
from compartc._model.system import Assignment, Compartment, Flow, Formula, Parameter
from compartc._model.templates import UNDEFINED
from compartc._model.walk import names, nodes, rebuilt
from compartc._sbml import annotation
from compartc._sbml.arithmetic import during
from compartc._sbml.quantities import Quantities, Quantity
from compartc._sbml.rate_rules import inferred_flows
from compartc._sbml.reactions import Reactions, is_fixed_count


class Declarations:
    """Reads the model's math. `declare` comes last, as it needs to know every id that a formula reads."""

    def __init__(self, quantities: Quantities) -> None:
        self._quantities, self._document = quantities, quantities.document
        self._named = {q.name: q for q in quantities.by_id.values() if q.declared != annotation.DERIVED}
        self._reactions = Reactions(quantities)
        self.flows = [*self._reactions.flows, *self._rate_rules()]
        self.compartments: list[Compartment] = []
        self.parameters = list(self._reactions.local_parameters)
        # Those that an exported model states.
        self.ranges: dict[str, tuple[Fraction | None, Fraction | None]] = {}
        self.lets: list[Formula] = []
        self.outputs: list[Formula] = []
        self.initial: list[Assignment] = []
        self._rules = {name: quantities.amount(q, q.rule) for name, q in self._named.items() if q.rule is not None}
        self._starts = {
            name: quantities.given(q) if q.initial is None else quantities.amount(q, q.initial)
            for name, q in self._named.items()
            if q.rule is None
        }
        # The parameters that hold the first values of names that change, where an initial assignment asks.
        self._first: dict[str, str] = {}
        self._changing: set[str] = set()

    def formulas(self) -> dict[str, Expr]:
        """What each name that stands for a formula stands for."""
        quantities, reactions = self._quantities, self._reactions
        found = self._rules | {name: ONE for name in self._named if name in quantities.unit_sizes}
        found |= {name: self._starts[name] or ONE for name, q in self._named.items() if is_fixed_count(q)}
        # A flow's name is a column for its rate, so only the other reactions need a `let`.
        flows = {flow.name: flow.rate for flow in reactions.flows}
        found |= {n: rate for n, rate in reactions.rates.items() if n in quantities.used or flows.get(n) != rate}
        terms: dict[str, list[Expr]] = {name: [] for name in quantities.rates}
        for flow in self.flows if terms else ():
            for ref, count in net_changes(flow).items():
                terms.get(ref.name, []).append(quantities.arithmetic.product([ex.number(count), flow.rate]))
        return found | {quantities.rates[name]: ex.add(*parts) for name, parts in terms.items()}

    def declare(self, formulas: Mapping[str, Expr]) -> None:
        moving = self._moving(formulas)
        self._changing = _readers(formulas, moving | {n for n, q in self._named.items() if q.event is not None})
        self._refuse_varying_sizes()
        for name, formula in formulas.items():
            if name in moving:
                self._formula(name, formula)
        starts = {name: value and self._at_start(value) for name, value in self._starts.items()}
        first_values = list(self._first_values(formulas))
        for name, quantity in self._named.items():
            start = Ref(self._first[name]) if name in self._first else starts.get(name)
            if quantity.is_state:
                self._compartment(quantity, start)
            elif name not in moving and self._is_needed(quantity, start):
                self._parameter(name, quantity, formulas.get(name, start))
        self.parameters += first_values

    def _rate_rules(self) -> Iterable[Flow]:
        ruled = [quantity for quantity in self._named.values() if quantity.rate_rule is not None]
        if ruled:
            self._document.warn(
                "W602",
                ruled[0].rate_rule,
                "rate rules do not say what flows where, so the flows are inferred from their terms",
                "the ODEs are exact; check `transitions` before relying on R0 or a stochastic run",
            )
        span, amount = self._document.span, self._quantities.amount
        rules = {q.name: (amount(q, q.rate_rule), span(q.rate_rule)) for q in ruled}
        return inferred_flows(rules, self._quantities.arithmetic)

    def _moving(self, formulas: Mapping[str, Expr]) -> set[str]:
        """Compartments, and the formulas that cannot be parameters."""
        seeds = {name for name, quantity in self._named.items() if quantity.is_state}
        for name, formula in formulas.items():
            quantity = self._named.get(name)
            settable = name in self._rules and name not in self._quantities.unit_sizes
            timed = any(isinstance(node, ex.Time) for node in nodes(formula))
            if timed or not settable or (quantity and quantity.declared in ("let", "output")):
                seeds.add(name)
        return _readers(formulas, seeds)

    def _refuse_varying_sizes(self) -> None:
        for name, size in self._named.items():
            if size.kind == "compartment" and name in self._changing and name not in self._quantities.unit_sizes:
                raise self._document.uncovered(size.rule, "varying compartments", f"a rule changes `{name}`")

    def _formula(self, name: str, value: Expr) -> None:
        quantity = self._named.get(name)
        if quantity is None:
            self.lets.append(Formula(name, Domain(), value))
            return
        description, span = annotation.description(quantity.element), self._document.span(quantity.element)
        if name in self._quantities.unit_sizes:
            description = "Size of an SBML compartment; formulas leave it out"
        elif times := annotation.interval(self._document, quantity.element, "times"):
            # Running outside the data of an exported series stays an error.
            first, last = (end or Fraction(0) for end in times)
            value = ex.If(during(first, last), value, UNDEFINED)
        unread = name in self._rules and name not in self._quantities.used and quantity.kind != "compartment"
        is_output = quantity.declared == "output" or (unread and quantity.declared is None)
        formula = Formula(name, Domain(), value, description=description, span=span)
        (self.outputs if is_output else self.lets).append(formula)

    def _at_start(self, node: Expr) -> Expr:
        """A formula's value at t = 0, in parameters that keep their values."""
        if isinstance(node, ex.Time):
            return ZERO
        if not isinstance(node, Ref) or node.name not in self._changing:
            return rebuilt(node, self._at_start)
        if node.name not in self._first:
            self._first[node.name] = self._quantities.fresh_name(f"{node.name}_0")
        return Ref(self._first[node.name])

    def _first_values(self, formulas: Mapping[str, Expr]) -> Iterator[Parameter]:
        done = 0
        # Each value may ask for further ones.
        while pending := list(self._first.items())[done:]:
            done += len(pending)
            for name, first in pending:
                value = formulas.get(name) or self._starts.get(name)
                quantity = self._named.get(name)
                span = self._document.span(quantity.element) if quantity else None
                start = value and self._at_start(value)
                yield Parameter(first, Domain(), start, description=f"Initial {name}", span=span)

    def _compartment(self, quantity: Quantity, start: Expr | None) -> None:
        name, element = quantity.name, quantity.element
        span, stated = self._document.span(element), annotation.interval(self._document, element, "range")
        signed = quantity.kind != "species" or name in self._reactions.uncounted or stated == (None, None)
        description = annotation.description(element)
        self.compartments.append(Compartment(name, Domain(), signed, description=description, span=span))
        if start is None:
            # SBML leaves it unknown, which is not 0.
            start = Ref(self._quantities.fresh_name(f"{name}_0"))
            self.parameters.append(Parameter(start.name, Domain(), description=f"Initial {name}", span=span))
        if start != ZERO:
            self.initial.append(Assignment(Domain(), Ref(name), start, span=span))

    def _is_needed(self, quantity: Quantity, start: Expr | None) -> bool:
        if quantity.kind == "reaction":
            if quantity.name in self._quantities.used:
                raise self._document.invalid(quantity.element, f"the reaction `{quantity.name}` has no kinetic law")
            return False
        unknown = start is None and quantity.rule is None
        return not (quantity.kind == "compartment" and unknown) or quantity.name in self._quantities.used

    def _parameter(self, name: str, quantity: Quantity, value: Expr | None) -> None:
        element = quantity.element
        description, span = annotation.description(element), self._document.span(element)
        self.parameters.append(Parameter(name, Domain(), value, description=description, span=span))
        if stated := annotation.interval(self._document, element, "range"):
            self.ranges[name] = stated


def _readers(formulas: Mapping[str, Expr], seeds: set[str]) -> set[str]:
    """`seeds`, and every formula that reads one of them, however indirectly."""
    read_by = defaultdict(list)
    for name, formula in formulas.items():
        for read in names(formula):
            read_by[read].append(name)
    found, pending = set(seeds), list(seeds)
    while pending:
        fresh = [name for name in read_by[pending.pop()] if name not in found]
        found.update(fresh)
        pending += fresh
    return found
