"""The way in to native code: simulators, compiled once for each shape of a model."""

from __future__ import annotations

from collections.abc import Callable

from numpy.typing import ArrayLike

from compartc._model.expression import Floats
from compartc._model.system import System
from compartc._native.lowering.equalities import warn_of_unreliable_equality
from compartc._native.runtime.request import Request, Simulator


def simulator(system: System, request: Request) -> Simulator:
    """Cheap to call again: machine code is made on first use and kept in the model's memo."""
    warn_of_unreliable_equality(system, request.stop_when, with_state=request.method == "ode")
    if request.method == "ode":
        from compartc._native.solvers.ode.simulator import OdeSimulator

        return OdeSimulator(system, request)
    from compartc._native.solvers.stochastic import stochastic_simulator

    return stochastic_simulator(system, request)


def right_hand_side(system: System) -> Callable[[float, ArrayLike], Floats]:
    """f(t, y), with the state in the order of `unstage(system)`. Events play no part."""
    from compartc._native.solvers.ode.rhs import RightHandSide

    return RightHandSide(system)
