"""Rewrite data series, `incidence` and `cumulative` as plain names, whose values a simulator keeps."""

from __future__ import annotations

from dataclasses import replace

from compartc._model import expression as ex
from compartc._model.expression import Binding, Domain, Expr, Ref
from compartc._model.series import polynomial
from compartc._model.system import Formula, System
from compartc._model.walk import map_children, own_subscripts
from compartc._native.lowering.reads import Dependence, Reads


def cumulative_name(flow: str) -> str:
    """Return the name of a flow's cumulative count. No spec can write a name with `#`."""
    return f"#tally {flow}"


def previous_cumulative_name(flow: str) -> str:
    """Return the name of the value that a flow's cumulative count had at the previous row."""
    return f"#mark {flow}"


def segment_names(number: int, series: ex.Series) -> list[str]:
    """Return the names of the time at which a series' present segment starts, and of each of its coefficients."""
    return [f"#start {number}", *(f"#coefficient {number} {power}" for power in range(series.degree + 1))]


class Counters:
    """Rewrites formulas. `kept` gathers the new names, each as a formula that holds the node that it replaces."""

    def __init__(self, system: System, reads: Dependence) -> None:
        self.kept: dict[str, Formula] = {}
        self.series: dict[ex.Series, int] = {}
        self._system, self._reads = system, reads

    def rewritten(self, node: Expr) -> Expr:
        match node:
            case ex.Series():
                return self._series(node)
            case ex.FlowCount(_, flows):
                return ex.add(*(self._flowed(node, flow) for flow in flows))
        return map_children(node, self.rewritten)

    def _keep(self, name: str, domain: Domain, node: Expr, reads: Reads) -> str:
        self.kept.setdefault(name, Formula(name, domain, node))
        self._reads.by_name[name] = reads
        return name

    def _series(self, node: ex.Series) -> Expr:
        whole = replace(node, subscripts=())
        start, *powers = segment_names(self.series.setdefault(whole, len(self.series)), node)
        domain = Domain(tuple(Binding(f"#{axis}", index) for axis, index in enumerate(node.indices)))
        self._keep(start, Domain(), whole, Reads.DATA)
        coefficients = [Ref(self._keep(name, domain, whole, Reads.DATA), node.subscripts) for name in powers]
        return polynomial(coefficients, ex.Add((ex.Time(), ex.Negate(Ref(start)))))

    def _flowed(self, node: ex.FlowCount, flow: ex.FlowRef) -> Expr:
        bindings = self._system.flow[flow.name].domain.bindings
        domain = Domain(tuple(Binding(f"#{variable}", index) for variable, index in bindings))
        at = flow.subscripts or own_subscripts(domain)
        amount: Expr = Ref(self._keep(cumulative_name(flow.name), domain, node, Reads.STATE), at)
        if node.kind == "incidence":
            mark = Ref(self._keep(previous_cumulative_name(flow.name), domain, node, Reads.STATE), at)
            amount = ex.Add((amount, ex.Negate(mark)))
        return ex.Sum(domain, amount) if bindings and not flow.subscripts else amount
