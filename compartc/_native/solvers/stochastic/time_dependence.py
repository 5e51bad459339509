"""Find the formulas that change continuously with time, between two firings and between two breakpoints."""

from __future__ import annotations

from compartc._model import expression as ex
from compartc._model.expression import Expr, Ref
from compartc._model.functions import built_in
from compartc._model.system import When
from compartc._model.walk import children
from compartc._native.lowering.program import LoweredModel
from compartc._native.lowering.reads import Reads
from compartc._native.lowering.switches import Switch


class TimeDependence:
    """Calling it with a formula says whether that changes continuously with time.

    `t > 30` does not, because a run stops at the breakpoint where it switches. `in_rates` says whether any rate
    does, and `conditions` lists the conditions of events and of stopping that do.
    """

    def __init__(self, program: LoweredModel) -> None:
        self._reads = program.reads
        self._lets: set[str] = set()
        for let in program.system.lets:
            if self(let.value):
                self._lets.add(let.name)
        self.in_rates = any(self(flow.rate) for flow in program.system.flows)
        events = program.system.events
        conditions = [Switch(e.domain, e.trigger.condition) for e in events if isinstance(e.trigger, When)]
        conditions += [Switch(ex.Domain(), program.stop_when)] if program.stop_when else []
        self.conditions = [condition for condition in conditions if self(condition.level)]

    def __call__(self, node: Expr) -> bool:
        if isinstance(node, Ref):
            return node.name in self._lets
        if not self._reads(node) & Reads.TIME or self.is_time_switch(node):
            return False
        return isinstance(node, ex.Time) or any(map(self, children(node)))

    def is_time_switch(self, node: Expr) -> bool:
        """Whether `node` is a switch that depends on time alone, and so is constant between two breakpoints."""
        match node:
            case ex.Compare():
                is_switch = True
            case ex.Call(name):
                is_switch = built_in(name).is_piecewise_constant
            case _:
                is_switch = False
        return is_switch and self._reads(node) & (Reads.TIME | Reads.STATE) == Reads.TIME
