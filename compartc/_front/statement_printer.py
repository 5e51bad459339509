"""The text of flows, events, assignments and values, from which `writing` assembles a spec."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

from compartc._model import expression as ex
from compartc._model.expression import Binding, Domain, Expr, Ref, Subscript
from compartc._model.lists import as_nested_lists
from compartc._model.notation import label_text, text
from compartc._model.passes.expand import expand_formula
from compartc._model.system import (
    Assignment,
    At,
    Distribution,
    Event,
    Every,
    Flow,
    Fork,
    Move,
    Prior,
    System,
    Term,
    When,
)
from compartc._model.walk import (
    conjunction,
    conjuncts,
    free_variables,
    nodes,
    own_subscripts,
    substitute_children,
    substitute_variables,
    unused_name,
)

# A table with up to this many cells is written as a list, so that the spec needs no file for it.
_INLINE_CELLS = 256


class StatementPrinter:
    """Writes parts of `system` in the syntax of a spec. `path` maps a data file's path to the one to write."""

    def __init__(self, system: System, path: Callable[[str], str]) -> None:
        self._system, self._path = system, path

    def formula(self, node: Expr) -> str:
        has_data = any(isinstance(part, ex.Series) for part in nodes(node))
        return text(self._with_new_paths(node) if has_data else node, self._system)

    def heading(self, name: str, domain: Domain) -> str:
        """Return a name with its domain, such as `S[age]` or `infection[a in age if a != senior]`."""
        return name + self._brackets(self._bindings(domain.bindings), domain.condition)

    def value(self, node: Expr, domain: Domain) -> str:
        """Return the value of a parameter or an initial state, which may be a list or a table."""
        if not any(isinstance(part, ex.Table | ex.Listed) for part in nodes(node)):
            return self.formula(node)
        whole = isinstance(node, ex.Table) and node.subscripts == own_subscripts(domain)
        if isinstance(node, ex.Table) and whole and node.origin and node.cells.size > _INLINE_CELLS:
            return text(self._with_new_paths(node))
        return self._list(as_nested_lists(node) if isinstance(node, ex.Table) else node, domain.bindings)

    def assignment(self, given: Assignment) -> str:
        return f"{self._binding_reference(given.target, given.domain)} = {self.value(given.value, given.domain)}"

    def distribution(self, distribution: Distribution) -> str:
        return f"{distribution.name}({', '.join(map(self.formula, distribution.arguments))})"

    def prior(self, prior: Prior) -> str:
        return f"prior {self._binding_reference(prior.target, prior.domain)} ~ {self.distribution(prior.distribution)}"

    def flow(self, name: str, flows: Sequence[Flow]) -> str:
        """Return one statement for `flows`, which differ only in their sources. An empty `name` is left out."""
        flow = flows[0]
        law = self._law(flow, flow.per_capita or flow.rate, flow.per_capita is not None)
        sources = ", ".join(self._side(each.sources) for each in flows)
        return _join_words(self._opening(name, flow), sources, "->", self._side(flow.targets), law)

    def fork(self, fork: Fork, branches: Sequence[Flow]) -> str:
        """Return the statement of a flow with branches."""
        flow = branches[0]
        endings = [*(f"with {self.formula(share)}" for share in fork.shares), *["otherwise"] * fork.has_rest]
        targets = (_join_words(self._side(b.targets), ending) for b, ending in zip(branches, endings, strict=True))
        opening, law = (
            self._opening(fork.name if flow.group else "", flow),
            self._law(flow, fork.rate, fork.is_per_capita),
        )
        return _join_words(opening, self._side(flow.sources), "->", ", ".join(targets), law)

    def _opening(self, name: str, flow: Flow) -> str:
        heading = self.heading(name, flow.domain)
        return _join_words("flow", heading and f"{heading}:")

    def _law(self, flow: Flow, rate: Expr, is_per_capita: bool) -> str:
        """Return the end of a flow's statement: its stay if it has one, and otherwise `rate`."""
        if flow.stay:
            return f"after {self.formula(flow.stay.mean)} in {flow.stay.stages} stage{'s' * (flow.stay.stages > 1)}"
        return f"@ {self.formula(rate)}" + " per capita" * is_per_capita

    def event(self, event: Event) -> str:
        outer, actions = event.domain, event.actions
        if not isinstance(event.trigger, When):
            outer = _shared_domain(actions)
            actions = tuple(replace(action, domain=_inner_domain(outer, action.domain)) for action in actions)
        written = ", ".join(self._action(action, outer.bindings) for action in actions)
        return f"event {self.heading(event.name, outer)} {self._trigger(event.trigger)}: {written}"

    def _with_new_paths(self, node: Expr) -> Expr:
        if isinstance(node, ex.Series):
            return replace(node, origin=node.origin._replace(path=self._path(node.origin.path)))
        if isinstance(node, ex.Table) and node.origin:
            return replace(node, origin=(self._path(node.origin[0]), *node.origin[1:]))
        return substitute_children(node, self._with_new_paths)

    def _list(self, node: Expr, bindings: tuple[Binding, ...]) -> str:
        """Return `node` as nested lists, with one level for each of `bindings`."""
        if not bindings:
            mixed = any(isinstance(part, ex.Table | ex.Listed) for part in nodes(node))
            return self.formula(expand_formula(self._system, node) if mixed else node)
        variable, index = bindings[0]
        if isinstance(node, ex.Listed) and node.subscript == Subscript(variable):
            items = [as_nested_lists(item) if isinstance(item, ex.Table) else item for item in node.items]
        else:
            # A setting such as `pop[age] = 2 * pop[age]` puts the old list inside a formula, where none may stand.
            positions = range(len(self._system.index[index].labels))
            items = [substitute_variables(node, {variable: Subscript(None, position)}) for position in positions]
        written = [self._list(item, bindings[1:]) for item in items]
        if len(bindings) > 1 and sum(map(len, written)) > 60:
            return "[\n    " + ",\n    ".join(row.replace("\n", "\n    ") for row in written) + "\n]"
        return f"[{', '.join(written)}]"

    def _bindings(self, bindings: tuple[Binding, ...], outer: tuple[Binding, ...] = ()) -> list[str]:
        """Return each binding as `a in age`, or as `age` if the checker would choose the same variable for that."""
        written, taken = [], {binding.variable for binding in outer}
        for variable, index in bindings:
            default = unused_name(index, lambda name: name in taken or name in self._system.family)
            written.append(index if variable == default else f"{variable} in {index}")
            taken.add(variable)
        return written

    def _brackets(self, entries: Sequence[str], condition: Expr | None) -> str:
        if not entries:
            return ""
        written = condition and self.formula(condition)
        guard = "" if condition is None else f" if ({written})" if isinstance(condition, ex.If) else f" if {written}"
        return f"[{', '.join(entries)}{guard}]"

    def _binding_reference(self, target: Ref, domain: Domain, outer: tuple[Binding, ...] = ()) -> str:
        """Return a reference whose brackets bind the variables of `domain`, inside the variables `outer`."""
        unbound = dict(zip(own_subscripts(domain), self._bindings(domain.bindings, outer), strict=True))
        entries = []
        for subscript, index in zip(target.subscripts, self._system.family[target.name].indices, strict=True):
            variable, offset = subscript
            if subscript in unbound:
                entries.append(unbound.pop(subscript))
            elif variable is None:
                entries.append(label_text(self._system.index[index].labels[offset]))
            else:
                # The bare name of an index would bind a new variable here.
                plain = not offset and variable not in self._system.index
                entries.append(variable if plain else f"{variable} {'-' if offset < 0 else '+'} {abs(offset)}")
        return target.name + self._brackets(entries, domain.condition)

    def _side(self, terms: tuple[Term, ...]) -> str:
        counted = (("" if count == 1 else f"{text(ex.Number(count))} ", ref) for count, ref in terms)
        return " + ".join(count + self.formula(ref) for count, ref in counted)

    def _trigger(self, trigger: At | Every | When) -> str:
        match trigger:
            case At(times):
                return f"at {', '.join(map(self.formula, times))}"
            case Every(period, start, end):
                since = "" if start == ex.number(self._system.start_time) else f"from {self.formula(start)}"
                return _join_words("every", self.formula(period), since, f"until {self.formula(end)}" if end else "")
            case When(condition, at_start):
                return _join_words("when", self.formula(condition), "" if at_start else "not at start")

    def _action(self, action: Assignment | Move, outer: tuple[Binding, ...]) -> str:
        if isinstance(action, Assignment):
            return f"{self._binding_reference(action.target, action.domain, outer)} = {self.formula(action.value)}"
        source = self._binding_reference(action.source, action.domain, outer)
        return f"move {self.formula(action.amount)} from {source} to {self.formula(action.target)}"


def _join_words(*parts: str) -> str:
    return " ".join(part for part in parts if part)


def _shared_domain(actions: Sequence[Assignment | Move]) -> Domain:
    """Return the part of the actions' domains that must go in a timed event's own brackets.

    An action's brackets can bind only the variables that subscript its target, and only in that order.
    """

    def binds_in_place(action: Assignment | Move, skipped: int) -> bool:
        place = action.source if isinstance(action, Move) else action.target
        wanted = own_subscripts(action.domain)[skipped:]
        named = dict.fromkeys(s for s in place.subscripts if Subscript(s.variable) in wanted)
        return tuple(named)[: len(wanted)] == wanted

    count = 0
    while not all(binds_in_place(action, count) for action in actions):
        count += 1
    bindings, shared = actions[0].domain.bindings[:count], []
    for conditions in zip(*(conjuncts(action.domain.condition) for action in actions), strict=False):
        if not count or len(set(conditions)) > 1 or not free_variables(conditions[0]) <= dict(bindings).keys():
            break
        shared.append(conditions[0])
    return Domain(bindings, conjunction(shared))


def _inner_domain(outer: Domain, whole: Domain) -> Domain:
    """Return the domain `whole` without the leading bindings and conditions that `outer` holds."""
    if not outer.bindings:
        return whole
    rest = conjuncts(whole.condition)[len(conjuncts(outer.condition)) :]
    return Domain(whole.bindings[len(outer.bindings) :], conjunction(rest))
