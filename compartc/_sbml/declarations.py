"""Sorts the symbols of an SBML model into the spec's compartments, parameters, `let`s and outputs."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from fractions import Fraction

from compartc._model import expression as ex
from compartc._model.expression import ONE, ZERO, Domain, Expr, Ref
from compartc._model.flow_inference import infer_flows
from compartc._model.stoichiometry import net_changes
from compartc._model.system import Assignment, Compartment, Flow, Formula, Parameter, Term
from compartc._model.templates import UNDEFINED
from compartc._model.walk import map_children, names, nodes
from compartc._sbml import annotation
from compartc._sbml.arithmetic import time_between
from compartc._sbml.reactions import ReactionReader, is_constant_stoichiometry
from compartc._sbml.symbols import SbmlSymbol, SymbolTable


class DeclarationReader:
    """Reads the model's math. Call `declare` last, because it needs to know every id that a formula reads."""

    def __init__(self, symbols: SymbolTable) -> None:
        self._symbols, self._document = symbols, symbols.document
        self._by_name = {q.name: q for q in symbols.by_id.values() if q.exported_as != annotation.DERIVED}
        self._reactions = ReactionReader(symbols)
        self.flows = [*self._reactions.flows, *self._rate_rule_flows()]
        self.compartments: list[Compartment] = []
        self.parameters = list(self._reactions.local_parameters)
        # These are the ranges of parameters that an exported model's annotations state.
        self.ranges: dict[str, tuple[Fraction | None, Fraction | None]] = {}
        self.lets: list[Formula] = []
        self.outputs: list[Formula] = []
        self.initial: list[Assignment] = []
        self._rules = {name: symbols.amount(q, q.rule) for name, q in self._by_name.items() if q.rule is not None}
        self._initial_values = {
            name: symbols.attribute_value(q) if q.initial is None else symbols.amount(q, q.initial)
            for name, q in self._by_name.items()
            if q.rule is None
        }
        # For each changing name that an initial assignment reads, the parameter that holds its initial value.
        self._initial_names: dict[str, str] = {}
        self._changing: set[str] = set()

    def formulas(self) -> dict[str, Expr]:
        """Return the formula of each name that is defined by one: rules, reaction rates, constants and `rateOf`."""
        symbols, reactions = self._symbols, self._reactions
        found = self._rules | {name: ONE for name in self._by_name if name in symbols.unit_sizes}
        found |= {
            name: self._initial_values[name] or ONE for name, q in self._by_name.items() if is_constant_stoichiometry(q)
        }
        # A flow's name is a column for its rate, so only the other reactions need a `let`.
        flows = {flow.name: flow.rate for flow in reactions.flows}
        found |= {n: rate for n, rate in reactions.rates.items() if n in symbols.used or flows.get(n) != rate}
        terms: dict[str, list[Expr]] = {name: [] for name in symbols.rates}
        for flow in self.flows if terms else ():
            for ref, count in net_changes(flow).items():
                terms.get(ref.name, []).append(symbols.arithmetic.product([ex.number(count), flow.rate]))
        return found | {symbols.rates[name]: ex.add(*parts) for name, parts in terms.items()}

    def declare(self, formulas: Mapping[str, Expr]) -> None:
        """Fill the lists of declarations. `formulas` is the result of the method of that name."""
        not_parameters = self._not_parameters(formulas)
        self._changing = _dependents(
            formulas, not_parameters | {n for n, q in self._by_name.items() if q.event is not None}
        )
        self._refuse_varying_sizes()
        for name, formula in formulas.items():
            if name in not_parameters:
                self._declare_formula(name, formula)
        initial_values = {name: value and self._at_start(value) for name, value in self._initial_values.items()}
        initial_parameters = list(self._initial_parameters(formulas))
        for name, symbol in self._by_name.items():
            start = Ref(self._initial_names[name]) if name in self._initial_names else initial_values.get(name)
            if symbol.is_state:
                self._declare_compartment(symbol, start)
            elif name not in not_parameters and self._is_needed(symbol, start):
                self._declare_parameter(name, symbol, formulas.get(name, start))
        self.parameters += initial_parameters

    def _rate_rule_flows(self) -> Iterable[Flow]:
        """Return flows that have the same ODEs as the rate rules."""
        with_rate_rules = [symbol for symbol in self._by_name.values() if symbol.rate_rule is not None]
        if with_rate_rules:
            self._document.warn(
                "W602",
                with_rate_rules[0].rate_rule,
                "rate rules do not say what flows where, so the flows are inferred from their terms",
                "the ODEs are exact; check `transitions` before relying on R0 or a stochastic run",
            )
        equations = {q.name: self._symbols.amount(q, q.rate_rule) for q in with_rate_rules}
        spans = {q.name: self._document.span(q.rate_rule) for q in with_rate_rules}
        # SBML states no ranges, so no factor can be taken for a share that lies between 0 and 1.
        for flow in infer_flows(equations, {}, lambda share: False):
            sources, targets = ((Term(Fraction(1), Ref(name)),) if name else () for name in (flow.source, flow.target))
            yield Flow("", Domain(), sources, targets, flow.rate, span=spans[flow.source or flow.target or ""])

    def _not_parameters(self, formulas: Mapping[str, Expr]) -> set[str]:
        """Return the names that cannot be parameters: compartments, `let`s, outputs and whatever reads one or the
        time.
        """
        seeds = {name for name, symbol in self._by_name.items() if symbol.is_state}
        for name, formula in formulas.items():
            symbol = self._by_name.get(name)
            settable = name in self._rules and name not in self._symbols.unit_sizes
            timed = any(isinstance(node, ex.Time) for node in nodes(formula))
            if timed or not settable or (symbol and symbol.exported_as in ("let", "output")):
                seeds.add(name)
        return _dependents(formulas, seeds)

    def _refuse_varying_sizes(self) -> None:
        for name, size in self._by_name.items():
            if size.kind == "compartment" and name in self._changing and name not in self._symbols.unit_sizes:
                raise self._document.unsupported(size.rule, "varying compartments", f"a rule changes `{name}`")

    def _declare_formula(self, name: str, value: Expr) -> None:
        """Add a `let`, or an output if it was exported as one or is a rule that nothing reads."""
        symbol = self._by_name.get(name)
        if symbol is None:
            self.lets.append(Formula(name, Domain(), value))
            return
        description, span = annotation.description(symbol.element), self._document.span(symbol.element)
        if name in self._symbols.unit_sizes:
            description = "Size of an SBML compartment; formulas leave it out"
        elif times := annotation.interval(self._document, symbol.element, "times"):
            # Running outside the data of an exported series stays an error.
            first, last = (ex.number(end or 0) for end in times)
            value = ex.If(time_between(first, last), value, UNDEFINED)
        unread = name in self._rules and name not in self._symbols.used and symbol.kind != "compartment"
        is_output = symbol.exported_as == "output" or (unread and symbol.exported_as is None)
        formula = Formula(name, Domain(), value, description=description, span=span)
        (self.outputs if is_output else self.lets).append(formula)

    def _at_start(self, node: Expr) -> Expr:
        """Return a formula's value at t = 0. Each name `X` that changes during a run is replaced by a parameter
        `X_0`.
        """
        if isinstance(node, ex.Time):
            return ZERO
        if not isinstance(node, Ref) or node.name not in self._changing:
            return map_children(node, self._at_start)
        if node.name not in self._initial_names:
            self._initial_names[node.name] = self._symbols.fresh_name(f"{node.name}_0")
        return Ref(self._initial_names[node.name])

    def _initial_parameters(self, formulas: Mapping[str, Expr]) -> Iterator[Parameter]:
        """Yield the parameters such as `X_0` that `_at_start` has introduced."""
        done = 0
        # The formula of one such parameter may introduce further ones.
        while pending := list(self._initial_names.items())[done:]:
            done += len(pending)
            for name, first in pending:
                value = formulas.get(name) or self._initial_values.get(name)
                symbol = self._by_name.get(name)
                span = self._document.span(symbol.element) if symbol else None
                start = value and self._at_start(value)
                yield Parameter(first, Domain(), start, description=f"Initial {name}", span=span)

    def _declare_compartment(self, symbol: SbmlSymbol, start: Expr | None) -> None:
        name, element = symbol.name, symbol.element
        span, stated = self._document.span(element), annotation.interval(self._document, element, "range")
        signed = symbol.kind != "species" or name in self._reactions.non_integer_species or stated == (None, None)
        description = annotation.description(element)
        self.compartments.append(Compartment(name, Domain(), signed, description=description, span=span))
        if start is None:
            # In SBML a missing initial value is unknown, not 0, so it becomes a parameter without a value.
            start = Ref(self._symbols.fresh_name(f"{name}_0"))
            self.parameters.append(Parameter(start.name, Domain(), description=f"Initial {name}", span=span))
        if start != ZERO:
            self.initial.append(Assignment(Domain(), Ref(name), start, span=span))

    def _is_needed(self, symbol: SbmlSymbol, start: Expr | None) -> bool:
        """Say whether a constant symbol needs a parameter. An unused compartment without a size does not."""
        if symbol.kind == "reaction":
            if symbol.name in self._symbols.used:
                raise self._document.invalid(symbol.element, f"the reaction `{symbol.name}` has no kinetic law")
            return False
        unknown = start is None and symbol.rule is None
        return not (symbol.kind == "compartment" and unknown) or symbol.name in self._symbols.used

    def _declare_parameter(self, name: str, symbol: SbmlSymbol, value: Expr | None) -> None:
        element = symbol.element
        description, span = annotation.description(element), self._document.span(element)
        self.parameters.append(Parameter(name, Domain(), value, description=description, span=span))
        if stated := annotation.interval(self._document, element, "range"):
            self.ranges[name] = stated


def _dependents(formulas: Mapping[str, Expr], seeds: set[str]) -> set[str]:
    """Return `seeds`, and the name of every formula that reads one of them, directly or indirectly."""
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
