"""The way in to native code: simulators, compiled once for each shape of a model."""

from __future__ import annotations

import threading
from collections.abc import Callable, Mapping
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from compartc._model.expression import Floats
from compartc._model.system import System
from compartc._native.lowering.equalities import warn_of_unreliable_equality
from compartc._native.runtime.request import Method, Request, Rows, Runs, Simulator


def simulator(system: System, request: Request) -> Simulator:
    """Cheap to call again: machine code is made on first use and kept in the model's memo."""
    warn_of_unreliable_equality(system, request.stop_when, with_state=request.method == "ode")
    return _factory(request.method)(system, request)


@cache
def _factory(method: Method) -> Callable[[System, Request], Simulator]:
    """Import a method's solver on first use, so that no call pays for the others or for an import statement."""
    if method == "ode":
        from compartc._native.solvers.ode.simulator import OdeSimulator

        return OdeSimulator
    from compartc._native.solvers.stochastic.simulator import stochastic_simulator

    return stochastic_simulator


def right_hand_side(system: System) -> Callable[[float, ArrayLike], Floats]:
    """f(t, y), with the state in the order of `unstage(system)`. Events play no part."""
    from compartc._native.solvers.ode.rhs import RightHandSide

    return RightHandSide(system)


def solve_from(system: System, request: Request, parameters: Mapping[str, Floats], states: Floats) -> Rows:
    """Make one run of a model without stays from each row of `states`, on the calling thread."""
    width = sum(system.size(system.family[name].domain) for name in request.columns)
    rows = Rows(np.empty((len(states), len(request.times), width)), np.empty(len(states)))
    runs = Runs(0, len(states), parameters, np.ascontiguousarray(states))
    simulator(system, request).run(runs, rows, threading.Event(), lambda done: None)
    return rows
