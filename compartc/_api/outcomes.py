"""The `Model` methods for equilibria, bifurcations, the probability of extinction, and sweeps."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from compartc._api.base import ModelBase
from compartc._front.dates import START

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from compartc._analysis.bifurcation.result import Bifurcation
    from compartc._analysis.equilibria.result import Equilibria
    from compartc._analysis.extinction.result import Extinction
    from compartc._simulation.times import Duration, Time
    from compartc._sweep.result import Sweep


class OutcomeMethods(ModelBase):
    def equilibria(self, *, at: Time | None = START) -> Equilibria:
        """Every non-negative equilibrium, with its stability, and its closed form where it has one.

        Conserved totals keep their initial values. A model that depends on time is frozen at the time `at`.
        """
        from compartc._analysis.equilibria.finding import equilibria
        from compartc._analysis.freezing import freezing_time

        return equilibria(self._system, freezing_time(self._system, at))

    def bifurcation(
        self,
        vary: Mapping[str, tuple[float, float] | str],
        *,
        of: str | None = None,
        against: str | None = None,
        at: Time | None = START,
    ) -> Bifurcation:
        """The branches of equilibria as one parameter changes, with their folds, Hopf points and crossings.

        `vary` gives the parameter its range, as a pair or as text such as "0:1". The diagram shows the formula `of`,
        by default the sum of the infected compartments, against the parameter or, with `against="R0"`, against R0.
        """
        from compartc._analysis.bifurcation.diagram import bifurcation
        from compartc._analysis.freezing import freezing_time
        from compartc._sweep.request import ranges

        ends = {name: own[:2] for name, own in ranges(self._system, vary).items()}
        return bifurcation(self._system, ends, of, against, freezing_time(self._system, at))

    def extinction(
        self,
        *,
        simulate: int | None = None,
        until: Time | None = None,
        seed: int | None = None,
        threads: int | None = None,
        at: Time | None = START,
    ) -> Extinction:
        """The probability that infection dies out, by the branching process at the disease-free state.

        `simulate` sets that many exact runs beside it. Each goes on until infection is gone, a major outbreak
        is certain, or the time is `until`. A model that depends on time is frozen at `at`, but not in runs.
        """
        from compartc._analysis.extinction.probability import extinction
        from compartc._analysis.extinction.runs import trial
        from compartc._analysis.freezing import freezing_time

        return extinction(self._system, freezing_time(self._system, at), trial(simulate, until, seed, threads))

    def sweep(
        self,
        vary: Mapping[str, ArrayLike | str],
        of: str | Iterable[str] = "R0",
        *,
        until: Time | None = None,
        step: Duration | None = None,
        at: Time | None = START,
        threads: int | None = None,
        client: Any = None,
        period: Duration | None = None,
    ) -> Sweep:
        """Quantities at every combination of values of parameters, or of compartments at the start.

        `vary` gives each name a list, or text such as "0:1:11". `of` names threshold numbers, "extinction",
        or "equilibrium(X)", "peak(X)", "peak_time(X)" or "final(X)" for any formula X. Runs of the ODEs end
        at `until`, and `step` is the period over which `incidence` counts. `client` is a dask.distributed
        client to share the work. With a `period`, threshold numbers are the periodic ones of `r0`.
        """
        from compartc._simulation.options import Options
        from compartc._sweep.evaluation import evaluate
        from compartc._sweep.result import Sweep

        options = Options(until=until, step=step, threads=threads, client=client)
        return Sweep._of(evaluate(self._system, vary, of, at, options, period))
