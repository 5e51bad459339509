"""Checks of what each formula may read, and the substitutions that let back ends rely on them.

After this stage, a parameter or an event's time reads only parameters, an initial value reads only those and the
time, and a rate, a `let` or an event reads no output.
"""

from __future__ import annotations

from dataclasses import replace

from compartc._base.errors import Diagnostic, SpecError
from compartc._base.limits import EXPANDED_NODES, NESTING
from compartc._front.syntax.parser import too_deep
from compartc._model import expression as ex
from compartc._model.expression import Expr, Ref
from compartc._model.flow_rates import flow_of_rate, rate_let, rate_name
from compartc._model.ordering import topological_order
from compartc._model.rewriting import Site, map_formulas, nested_domain
from compartc._model.system import Compartment, Formula, System
from compartc._model.walk import children, inline_formulas, nodes, substitute_children


def check_scopes(system: System, diagnostics: list[Diagnostic]) -> System | None:
    """Return the model with its formulas substituted and in dependency order, or add errors and return None."""
    errors: list[Diagnostic] = []
    # Parameters are sorted together with the other formulas, because a cycle can pass through both.
    parameters = [Formula(p.name, p.domain, p.value or ex.ZERO, span=p.span) for p in system.parameters]
    in_order = topological_order([*parameters, *system.lets, *system.outputs], errors)
    if not errors:
        checker = ScopeChecker(system, in_order)
        # One formula that is too deep makes all its readers so, and the first is the one to report.
        errors += [too_deep(formula.span) for formula in in_order if checker.depths[formula.name] > NESTING][:1]
    if not errors:

        def checked(node: Expr, site: Site) -> Expr:
            try:
                return checker.check(node, site)
            except SpecError as error:
                errors.extend(error.diagnostics)
                return node

        system = map_formulas(system, checked)
    diagnostics += errors
    if errors:
        return None
    parameters_in_order, outputs = topological_order(system.parameters, []), topological_order(system.outputs, [])
    return replace(system, parameters=parameters_in_order, lets=_lets_in_order(system), outputs=outputs)


def _lets_in_order(system: System) -> tuple[Formula, ...]:
    lets = topological_order(system.lets, [])
    rates = {let.name: let for let in lets if flow_of_rate(let.name)}
    if not rates:
        return lets
    # `to_cmp` leaves the generated `let`s out. Sorting again, with them last, gives the order that its text reads as.
    generated = [rates[name] for flow in system.flows if (name := rate_name(flow.name)) in rates]
    return topological_order([*(let for let in lets if let.name not in rates), *generated], [])


class ScopeChecker:
    """Checks formulas against the places where they stand. `in_order` holds the named formulas, inputs first."""

    def __init__(self, system: System, in_order: tuple[Formula, ...]) -> None:
        self._system = system
        self._outputs = {output.name for output in system.outputs}
        # The depth and the number of nodes of each formula, with those that it reads substituted.
        self.depths: dict[str, int] = {}
        self._sizes: dict[str, int] = {}
        for formula in in_order:
            self.depths[formula.name] = self._depth(formula.value)
            if isinstance(system.family[formula.name], Formula):
                self._sizes[formula.name] = self._size(formula.value)

    def check(self, node: Expr, site: Site) -> Expr:
        """Return `node` with the formulas substituted that `site` cannot read by name.

        It raises a `SpecError` if the result reads something that is not available there.
        """
        if site.role == "target":
            return node
        if self._depth(node) > NESTING:
            raise SpecError(too_deep(site.span))
        if not any(self._forbidden(part, site) or self._to_substitute(part, site) for part in nodes(node)):
            return node
        if site.role != "output" and self._size(node) > EXPANDED_NODES // 10:
            raise SpecError._of("E232", "this formula is too large once its `let`s are written out", site.span)
        return self._substitute(node, site, None)

    def _substitute(self, node: Expr, site: Site, through: Ref | None) -> Expr:
        """`through` is the name in the original formula whose definition `node` is a part of."""
        if forbidden := self._forbidden(node, site):
            raise _scope_error(forbidden, node, site, through)
        if isinstance(node, Ref) and (formula := self._to_substitute(node, site)):
            taken = {binding.variable for binding in site.domain.bindings}
            return self._substitute(inline_formulas(node, formula, taken), site, through or node)
        if isinstance(node, ex.Sum):
            site = site._replace(domain=nested_domain(site.domain, node.domain))
        return substitute_children(node, lambda child: self._substitute(child, site, through))

    def _to_substitute(self, node: Expr, site: Site) -> Formula | None:
        """Return the definition that must take the place of `node` at `site`, if there is one."""
        if not isinstance(node, Ref):
            return None
        family = self._system.family.get(node.name)
        if family is None and (flow := flow_of_rate(node.name)):
            # A formula that is given after loading may read a rate for which the model has no `let`.
            return rate_let(self._system, self._system.flow[flow])
        if site.role == "output" or (site.role in ("dynamic", "amount") and node.name not in self._outputs):
            return None
        return family if isinstance(family, Formula) else None

    def _forbidden(self, node: Expr, site: Site) -> str | None:
        """Describe what `node` reads, if a formula at `site` may not read it."""
        if site.role == "output":
            return None
        if isinstance(node, ex.FlowCount):
            return f"`{node.kind}`"
        if site.role in ("dynamic", "amount"):
            return None
        if isinstance(node, Ref) and (flow := flow_of_rate(node.name)):
            return f"the rate of the flow `{flow}`"
        if isinstance(node, Ref) and isinstance(self._system.family.get(node.name), Compartment):
            return f"the compartment `{node.name}`"
        return "the time" if isinstance(node, ex.Time | ex.Series) and site.role != "initial" else None

    def _depth(self, node: Expr) -> int:
        if isinstance(node, Ref):
            return 1 + self.depths.get(node.name, 0)
        return 1 + max([self._depth(child) for child in children(node)], default=0)

    def _size(self, node: Expr) -> int:
        return sum(self._sizes.get(part.name, 1) if isinstance(part, Ref) else 1 for part in nodes(node))


def _scope_error(forbidden: str, node: Expr, site: Site, through: Ref | None) -> SpecError:
    span = (through or node).span or site.span
    reading = f"this reads {forbidden}" + (f", through `{through.name}`" if through else "")
    if isinstance(node, ex.FlowCount):
        hint = (
            "declare it with `output`; `rate(...)` is a flow's present rate, "
            "and a compartment can keep a running total: `S -> I + Cases`"
        )
        return SpecError._of("E209", f"{reading}, which only an output may do", span, hint)
    if site.role == "event time":
        return SpecError._of("E209", f"{reading}, but an event's times are fixed before the run", span, "use `when`")
    hint = "use a `let` for what changes in a run, or a `param` for a number that several values share"
    allowed = "an initial value is a formula of parameters and the time"
    rule = allowed if site.role == "initial" else "this value is a formula of parameters"
    return SpecError._of("E209", f"{reading}, but {rule}", span, hint)
