"""What each formula may read, and the substitutions that let back ends rely on it."""

from __future__ import annotations

from dataclasses import replace

from compartc._base.errors import Diagnostic, SpecError
from compartc._base.limits import EXPANDED_NODES, NESTING
from compartc._front.syntax.parser import too_deep
from compartc._model import expression as ex
from compartc._model.expression import Expr, Ref
from compartc._model.ordering import ordered
from compartc._model.rewriting import Site, nested, rewritten
from compartc._model.system import Compartment, Formula, System
from compartc._model.walk import children, inlined, nodes, rebuilt


def settle(system: System, faults: list[Diagnostic]) -> System | None:
    """Order formulas, and write `let`s into settings and outputs into the dynamics. None if that cannot be."""
    found: list[Diagnostic] = []
    # A parameter is to `ordered` what a `let` is, and a cycle can pass through both.
    every = [Formula(p.name, p.domain, p.value or ex.ZERO, span=p.span) for p in system.parameters]
    in_order = ordered([*every, *system.lets, *system.outputs], found)
    if not found:
        reach = Reach(system, in_order)
        # One formula that is too deep makes all its readers so, and the first is the one to report.
        found += [too_deep(formula.span) for formula in in_order if reach.depths[formula.name] > NESTING][:1]
    if not found:

        def settled(node: Expr, site: Site) -> Expr:
            try:
                return reach.settled(node, site)
            except SpecError as error:
                found.extend(error.diagnostics)
                return node

        system = rewritten(system, settled)
    faults += found
    if found:
        return None
    parameters, lets, outputs = (
        ordered(system.parameters, []),
        ordered(system.lets, []),
        ordered(system.outputs, []),
    )
    return replace(system, parameters=parameters, lets=lets, outputs=outputs)


class Reach:
    def __init__(self, system: System, in_order: tuple[Formula, ...]) -> None:
        self.system = system
        self.outputs = {output.name for output in system.outputs}
        self.depths: dict[str, int] = {}
        # The size that a formula has with every `let` and output written out.
        self.sizes: dict[str, int] = {}
        for formula in in_order:
            self.depths[formula.name] = self._depth(formula.value)
            if isinstance(system.family[formula.name], Formula):
                self.sizes[formula.name] = self._size(formula.value)

    def settled(self, node: Expr, site: Site) -> Expr:
        if site.role == "target":
            return node
        if self._depth(node) > NESTING:
            raise SpecError(too_deep(site.span))
        if site.role == "output" or not any(
            self._barred(part, site) or self._written_in(part, site) for part in nodes(node)
        ):
            return node
        if self._size(node) > EXPANDED_NODES // 10:
            raise SpecError._of("E232", "this formula is too large once its `let`s are written out", site.span)
        return self._substituted(node, site, None)

    def _substituted(self, node: Expr, site: Site, through: Ref | None) -> Expr:
        if problem := self._barred(node, site):
            raise self._refusal(problem, node, site, through)
        if isinstance(node, Ref) and self._written_in(node, site):
            formula = self.system.family[node.name]
            assert isinstance(formula, Formula)
            taken = {binding.variable for binding in site.domain.bindings}
            return self._substituted(inlined(node, formula, taken), site, through or node)
        if isinstance(node, ex.Sum):
            site = site._replace(domain=nested(site.domain, node.domain))
        return rebuilt(node, lambda child: self._substituted(child, site, through))

    def _written_in(self, node: Expr, site: Site) -> bool:
        return isinstance(node, Ref) and node.name in (self.outputs if site.role == "dynamic" else self.sizes)

    def _barred(self, node: Expr, site: Site) -> str | None:
        if isinstance(node, ex.Flowed):
            return f"`{node.kind}`"
        if site.role == "dynamic":
            return None
        if isinstance(node, Ref) and isinstance(self.system.family.get(node.name), Compartment):
            return f"the compartment `{node.name}`"
        return "the time" if isinstance(node, ex.Time | ex.Series) else None

    def _refusal(self, problem: str, node: Expr, site: Site, through: Ref | None) -> SpecError:
        span = through.span if through else getattr(node, "span", None) or site.span
        reading = f"this reads {problem}" + (f", through `{through.name}`" if through else "")
        if isinstance(node, ex.Flowed):
            hint = "declare it with `output`; to act on a running total, count it in a compartment: `S -> I + Cases`"
            return SpecError._of("E209", f"{reading}, which only an output may do", span, hint)
        if site.role == "event time":
            return SpecError._of(
                "E209", f"{reading}, but an event's times are fixed before the run", span, "use `when`"
            )
        hint = "use a `let` for what changes in a run, or a `param` for a number that several values share"
        return SpecError._of("E209", f"{reading}, but a starting value is a formula of parameters", span, hint)

    def _depth(self, node: Expr) -> int:
        if isinstance(node, Ref):
            return 1 + self.depths.get(node.name, 0)
        return 1 + max([self._depth(child) for child in children(node)], default=0)

    def _size(self, node: Expr) -> int:
        return sum(self.sizes.get(part.name, 1) if isinstance(part, Ref) else 1 for part in nodes(node))
