"""Rewrite data series, `incidence` and `cumulative` as plain names, whose values a simulator keeps."""

from __future__ import annotations

from compartc._model import expression as ex
from compartc._model.expression import Binding, Domain, Expr, Ref
from compartc._model.system import Formula, System
from compartc._model.walk import map_children, own_subscripts
from compartc._native.lowering.reads import Dependence, Reads


def cumulative_name(flow: str) -> str:
    """All that has flowed. No spec can write a name with `#`."""
    return f"#tally {flow}"


def previous_cumulative_name(flow: str) -> str:
    """The tally at the previous row."""
    return f"#mark {flow}"


def segment_names(series: int) -> tuple[str, str, str]:
    return f"#start {series}", f"#level {series}", f"#slope {series}"


class Counters:
    """`kept` gathers the new names, each as a formula that holds the node it stands in for."""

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
        self._reads.of_name[name] = reads
        return name

    def _series(self, node: ex.Series) -> Expr:
        names = segment_names(self.series.setdefault(node, len(self.series)))
        start, level, slope = (Ref(self._keep(name, Domain(), node, Reads.DATA)) for name in names)
        if node.kind == "step":
            return level
        return ex.Add((level, ex.Product((slope, ex.Add((ex.Time(), ex.Negate(start)))))))

    def _flowed(self, node: ex.FlowCount, flow: ex.FlowRef) -> Expr:
        bindings = self._system.flow[flow.name].domain.bindings
        domain = Domain(tuple(Binding(f"#{variable}", index) for variable, index in bindings))
        at = flow.subscripts or own_subscripts(domain)
        amount: Expr = Ref(self._keep(cumulative_name(flow.name), domain, node, Reads.STATE), at)
        if node.kind == "incidence":
            mark = Ref(self._keep(previous_cumulative_name(flow.name), domain, node, Reads.STATE), at)
            amount = ex.Add((amount, ex.Negate(mark)))
        return ex.Sum(domain, amount) if bindings and not flow.subscripts else amount
