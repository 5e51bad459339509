"""The workloads that other tools can run too."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from benchmarks import networks, specs

# An ODE solution must be this close to the reference, as a share of each compartment's range.
ODE_ERROR = 1e-6


@dataclass(frozen=True)
class Workload:
    title: str
    method: str
    model: Callable[[], Any]
    network: Callable[[], networks.Network]
    until: float
    peers: tuple[str, ...]
    # The size of the ensemble. With 1, runs are asked for one at a time.
    runs: int = 1
    step: float = 1.0
    dt: float | None = None
    # atol as a multiple of rtol.
    scale: float = 0.01
    # The least ratio that we aim for: to the fastest peer ("best"), the same on AVX2, or to a named one.
    targets: tuple[tuple[str, float], ...] = ()

    @property
    def times(self) -> np.ndarray:
        return np.arange(round(self.until / self.step) + 1) * self.step

    @property
    def checked_sets(self) -> int:
        """How many parameter sets are compared with the reference."""
        return 16 if self.runs > 1 else 3


class Job(NamedTuple):
    runs: int
    seed: int = 1
    # For an ODE: a row of the network's parameters for each run.
    values: np.ndarray = np.empty((0, 0))
    rtol: float = 1e-8


# It does all the work before it returns. Reshaping into (times, species) arrays may wait, and is not timed.
Solver = Callable[[Job], Iterable[np.ndarray]]


def parameter_sets(network: networks.Network, count: int) -> np.ndarray:
    """Values within 30% of the model's. A longer list starts with the shorter one."""
    centre = np.array(list(network.parameters.values()))
    return centre * np.random.default_rng(0).uniform(0.7, 1.3, (count, len(centre)))


_EXACT = ("rebop", "rebop-core", "roadrunner", "copasi", "gillespy2")
_ODE = ("roadrunner", "copasi", "gillespy2", "scipy")
_ENSEMBLE = (("best", 30), ("avx2", 20))

_dengue = Workload(
    "Exact ensemble, dengue_fogging", "ssa", specs.dengue, partial(networks.dengue, True), 150, _EXACT,
    runs=10_000, targets=(*_ENSEMBLE, ("rebop", 20)),
)  # fmt: skip
_sir = Workload(
    "Exact ensemble, SIR of 100,000", "ssa", partial(specs.sir, 100_000), partial(networks.sir, 100_000),
    200, _EXACT, runs=1_000, targets=_ENSEMBLE,
)  # fmt: skip
_solve = Workload(
    "One ODE solve, dengue_fogging", "ode", specs.dengue, partial(networks.dengue, False), 365, _ODE,
    targets=(("best", 5),),
)  # fmt: skip


def _ages(groups: int) -> Workload:
    model, network = partial(specs.ages, groups), partial(networks.ages, groups)
    return Workload(f"One ODE solve, {groups} age groups", "ode", model, network, 365, _ODE)


WORKLOADS = {
    "exact-dengue": _dengue,
    "exact-sir": _sir,
    "exact-one": replace(_dengue, title="One exact run, dengue_fogging", runs=1, targets=(("best", 4),)),
    "exact-one-sir": replace(_sir, title="One exact run, SIR of 100,000", runs=1, targets=(("best", 4),)),
    "exact-seasonal": Workload(
        "Exact ensemble, seasonal SIRS", "ssa", specs.seasonal, networks.seasonal, 365,
        ("roadrunner", "copasi"), runs=2_000,
    ),
    "exact-patches": Workload(
        "Exact ensemble, 1,000 patches", "ssa", partial(specs.patches, 1000), partial(networks.patches, 1000),
        100, _EXACT, runs=40, targets=(("best", 5),),
    ),
    "tau-ages": replace(
        _ages(16), title="Tau-leap ensemble, 16 age groups", method="tau", peers=("numpy", "epydemix"),
        runs=1_000, dt=0.25, targets=(("numpy", 2), ("epydemix", 100)),
    ),
    "ode-sweep": replace(
        _solve, title="ODE sweep, dengue_fogging", peers=(*_ODE, "stacked"), runs=10_000,
        targets=(("best", 30),),
    ),
    "ode-one": _solve,
    "ode-seasonal": Workload(
        "One ODE solve, seasonal SIRS", "ode", specs.seasonal, networks.seasonal, 3650, _ODE,
    ),
    "ode-stiff": Workload(
        "One stiff ODE solve, Robertson", "ode", specs.robertson, networks.robertson, 40_000, _ODE,
        step=100, scale=1e-5, targets=(("scipy", 1),),
    ),
    "ode-ages-16": _ages(16),
    "ode-ages-85": _ages(85),
}  # fmt: skip
