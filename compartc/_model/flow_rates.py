"""The `let`s that stand for `rate(flow)`.

The checker generates one `let` for each flow whose rate a formula reads, so back ends see an ordinary
formula. Its name holds spaces, so it cannot clash with a declared name.
"""

from __future__ import annotations

from dataclasses import replace

from compartc._model import expression as ex
from compartc._model.expression import Domain
from compartc._model.system import Flow, Formula, System
from compartc._model.walk import with_spans

_PREFIX = "rate of "


def rate_name(flow: str) -> str:
    """Return the name of the `let` that holds the rate of `flow`."""
    return _PREFIX + flow


def flow_of_rate(name: str) -> str | None:
    """Return the flow whose rate the `let` called `name` holds, or None for any other name."""
    return name.removeprefix(_PREFIX) if name.startswith(_PREFIX) else None


def rate_let(system: System, flow: Flow) -> Formula:
    """Return the total rate of each member of `flow`, with 0 for a member that its condition excludes.

    The rate of a flow with a stay is the rate at which the last stage is left.
    """
    rate = flow.rate
    if flow.stay:
        source = flow.sources[0].compartment
        stages = system.stages[source.name]
        rate = ex.multiply(
            flow.stay.share, ex.number(len(stages)), replace(source, name=stages[-1]), over=(flow.stay.mean,)
        )
    if flow.domain.condition is not None:
        rate = ex.If(flow.domain.condition, rate, ex.ZERO)
    return Formula(rate_name(flow.name), Domain(flow.domain.bindings), with_spans(rate, flow.span), span=flow.span)
