"""Finds a model's switches: formulas that are constant except where a rate or a trigger jumps, bends or pulses."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from compartc._base.errors import warn
from compartc._model import expression as ex
from compartc._model.expression import Domain, Expr
from compartc._model.system import System, When
from compartc._model.walk import children, nodes, nodes_through_formulas
from compartc._native.lowering.reads import Dependence, Reads
from compartc._native.lowering.switches import Owner, Switch, Switches


def switches(system: System) -> tuple[list[Switch], list[Switch]]:
    """Return the switches that depend on time alone, and those that depend on the state.

    A data series among the former stands for the times of its data. The exported module finds a change by sampling,
    whereas native code uses interval bounds. The breakpoints inside pulses make up for that.
    """
    roots, reads = _roots(system)
    found = Switches(system, reads, pulses=True)
    for root in roots:
        found.search(*root)
    read = nodes_through_formulas(system, *(root for root, _, _ in roots))
    data = (Switch(Domain(), node) for node in read if isinstance(node, ex.Series))
    return _sampled([*data, *found.clocks]), _sampled(found.guards)


def _roots(system: System) -> tuple[list[tuple[Expr, Domain, Owner]], Dependence]:
    """Return the rates and trigger conditions to search, and what each name depends on."""
    roots = [(f.rate, f.domain, Owner(f"flow `{f.name}`", f.span, is_rate=True)) for f in system.flows]
    roots += [
        (e.trigger.condition, e.domain, Owner(f"event `{e.name}`", e.span, is_condition=True))
        for e in system.events
        if isinstance(e.trigger, When)
    ]
    reads = _SeriesAreTime()
    reads.by_name.update(dict.fromkeys(system.slots, Reads.STATE))
    for let in (*system.lets, *system.outputs):
        reads.by_name[let.name] = reads(let.value)
    return roots, reads


class _SeriesAreTime(Dependence):
    """Counts a data series as a function of time."""

    def __call__(self, node: Expr) -> Reads:
        return Reads.TIME if isinstance(node, ex.Series) else super().__call__(node)


def _sampled(found: Iterable[Switch]) -> list[Switch]:
    """Rewrite switches so that sampling can find their changes, and drop repeats."""
    sampled = (Switch(Domain(domain.bindings), each) for domain, level in found for each in _persistent(level))
    return list(dict.fromkeys(sampled))


def _persistent(level: Expr) -> Iterator[Expr]:
    """Yield formulas whose change outlasts an instant. An equality, which samples would miss, becomes `<` and `>`."""
    match level:
        case ex.Compare("==" | "!=", left, right):
            yield from (ex.Compare("<", left, right), ex.Compare(">", left, right))
            return
    yield level


def warn_of_hidden_pulses(system: System) -> None:
    """Warn if sampling could miss a short pulse.

    Where time enters a test twice, as in `sin(t) + sin(2 * t) > 1.76`, there may be no breakpoint inside the pulse.
    """
    roots, reads = _roots(system)
    uses_of_let: dict[str, int] = {}
    pulsing_lets: set[str] = set()

    def time_uses(node: Expr) -> int:
        """Count the places, up to 2, through which `node` varies continuously with time."""
        match node:
            case ex.Time():
                return 1
            case ex.Series():
                return node.degree > 0
            case ex.Ref(name):
                return uses_of_let.get(name, 0)
            case ex.Compare() | ex.Call("floor" | "ceil"):
                return 0
            case ex.If() | ex.Call("min" | "max"):
                return max(map(time_uses, children(node)))
        return min(2, sum(map(time_uses, children(node))))

    def may_hide_pulse(node: Expr) -> bool:
        if isinstance(node, ex.Compare | ex.Call) and reads(node) == Reads.TIME:
            is_test = isinstance(node, ex.Compare) or node.function in ("floor", "ceil", "min", "max")
            return is_test and sum(map(time_uses, children(node))) > 1
        return isinstance(node, ex.Ref) and node.name in pulsing_lets

    for let in (*system.lets, *system.outputs):
        uses_of_let[let.name] = time_uses(let.value)
        if any(map(may_hide_pulse, nodes(let.value))):
            pulsing_lets.add(let.name)
    for root, _, owner in roots:
        if any(map(may_hide_pulse, nodes(root))):
            message = f"{owner.subject} tests a formula with time in several places, which the module only samples"
            hint = "it could miss a pulse shorter than a thousandth of the run; compare it with `compartc simulate`"
            return warn("W703", message, owner.span, hint)
