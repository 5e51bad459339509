"""Formulas that are constant except where one of the model's formulas jumps, bends or pulses."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from compartc._base.errors import warn
from compartc._model import expression as ex
from compartc._model.expression import Domain, Expr
from compartc._model.system import System, When
from compartc._model.walk import children, nodes, nodes_through_formulas
from compartc._native.lowering.equalities import NEXT_TIME, PREVIOUS_TIME
from compartc._native.lowering.reads import Dependence, Reads
from compartc._native.lowering.switches import Owner, Switch, Switches


def switches(system: System) -> tuple[list[Switch], list[Switch]]:
    """Those of time alone, and those of the state. A data series stands for the times of its data.

    The module samples them, where native code bounds them. The landmarks inside pulses make up for that.
    """
    roots = [(f.rate, f.domain, Owner(f"flow `{f.name}`", f.span, is_rate=True)) for f in system.flows]
    roots += [
        (e.trigger.condition, e.domain, Owner(f"event `{e.name}`", e.span, is_condition=True))
        for e in system.events
        if isinstance(e.trigger, When)
    ]
    reads = _SeriesAreTime()
    reads.of_name.update(dict.fromkeys(system.slots, Reads.STATE))
    for let in (*system.lets, *system.outputs):
        reads.of_name[let.name] = reads(let.value)
    found = Switches(system, reads, pulses=True)
    for root in roots:
        found.search(*root)
    _warn_of_hidden_pulses(system, roots, reads)
    read = nodes_through_formulas(system, *(root for root, _, _ in roots))
    data = (Switch(Domain(), node) for node in read if isinstance(node, ex.Series))
    return _sampled([*data, *found.clocks]), _sampled(found.guards)


class _SeriesAreTime(Dependence):
    def __call__(self, node: Expr) -> Reads:
        return Reads.TIME if isinstance(node, ex.Series) else super().__call__(node)


def _sampled(found: Iterable[Switch]) -> list[Switch]:
    sampled = (Switch(Domain(domain.bindings), each) for domain, level in found for each in _lasting(level))
    return list(dict.fromkeys(sampled))


def _lasting(level: Expr) -> Iterator[Expr]:
    """Levels that show a change afterwards too, and at the very float at which NumPy's formula has it."""
    match level:
        case ex.Compare("==" | "!=", left, right):
            yield from (ex.Compare("<", left, right), ex.Compare(">", left, right))
            return
    yield level


def _warn_of_hidden_pulses(system: System, roots: list[tuple[Expr, Domain, Owner]], reads: Dependence) -> None:
    """Where time enters a test twice, as in `sin(t) + sin(2 * t) > 1.76`, no landmark need lie inside a pulse."""
    entries: dict[str, int] = {}
    doubtful: set[str] = set()

    def count(node: Expr) -> int:
        match node:
            case ex.Time():
                return 1
            case ex.Product() if node in (PREVIOUS_TIME, NEXT_TIME):
                return 0
            case ex.Series(kind):
                return kind != "step"
            case ex.Ref(name):
                return entries.get(name, 0)
            case ex.Compare() | ex.Call("floor" | "ceil"):
                return 0
            case ex.If() | ex.Call("min" | "max"):
                return max(map(count, children(node)))
        return min(2, sum(map(count, children(node))))

    def is_doubtful(node: Expr) -> bool:
        if isinstance(node, ex.Compare | ex.Call) and reads(node) == Reads.TIME:
            is_test = isinstance(node, ex.Compare) or node.function in ("floor", "ceil", "min", "max")
            return is_test and sum(map(count, children(node))) > 1
        return isinstance(node, ex.Ref) and node.name in doubtful

    for let in (*system.lets, *system.outputs):
        entries[let.name] = count(let.value)
        if any(map(is_doubtful, nodes(let.value))):
            doubtful.add(let.name)
    for root, _, owner in roots:
        if any(map(is_doubtful, nodes(root))):
            message = f"{owner.subject} tests a formula with time in several places, which the module only samples"
            hint = "it could miss a pulse shorter than a thousandth of the run; compare it with `compartc simulate`"
            return warn("W703", message, owner.span, hint)
