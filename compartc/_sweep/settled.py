"""The value of a formula at the equilibrium that a sweep follows."""

from __future__ import annotations

import math

from compartc._algebra.budget import Budget
from compartc._analysis.balance import Balance
from compartc._analysis.equilibria import locate
from compartc._analysis.stability import stability
from compartc._model.evaluate import Evaluator
from compartc._model.stages import unstage
from compartc._model.system import System
from compartc._model.values import state_values
from compartc._simulation.columns import recording


def at_equilibrium(system: System, subject: str, time: float) -> tuple[float, str | None]:
    """At the stable equilibrium with the most infection, with a remark if that is not the whole story."""
    balance = Balance(system, time)
    located = locate(balance, Budget())
    if not located.rests:
        return math.nan, "no equilibrium was found"
    stable = [rest for rest in located.rests if stability(balance, rest).stable is not False]
    rest = (stable or located.rests)[-1]
    recorded = unstage(recording(system, [subject])[0])
    value, nearby = (
        float(Evaluator(recorded, {**balance.dynamics.parameters, **state_values(recorded, s)}, time).family(subject))
        for s in (rest.state, rest.inside)
    )
    if not math.isclose(value, nearby, rel_tol=1e-9):
        return math.nan, "the equilibria form a continuum, so it depends on the path; ask for its final value"
    if not math.isfinite(value):
        return math.nan, "it is not finite at the equilibrium"
    remarks = ["the equilibrium is unstable"] * (not stable and not rest.free)
    remarks += [f"one of {len(stable)} stable equilibria"] * (len(stable) > 1)
    remarks += ["found by a numeric search, which may miss some"] * bool(located.doubt)
    return value, "; ".join(remarks) or None
