"""The sections of a report that analyse the model. They share the results that more than one of them needs."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

from compartc._analysis.equilibria.finding import equilibria
from compartc._analysis.equilibria.result import Equilibria
from compartc._analysis.extinction.probability import extinction
from compartc._analysis.freezing import is_autonomous
from compartc._analysis.sensitivity.indices import sensitivity
from compartc._analysis.sensitivity.result import Sensitivity
from compartc._analysis.thresholds.invader import invasion_number
from compartc._analysis.thresholds.periodic import periodic_reproduction
from compartc._analysis.thresholds.reproduction import reproduction
from compartc._base.errors import CompartcError, listing
from compartc._document import html
from compartc._document.blocks import Heading, Paragraph
from compartc._dynamics.targets import R0, target_names
from compartc._model.system import System
from compartc._report import further
from compartc._report.markup import blocks_html, plot_html, section_html
from compartc._report.phase_plane import phase_plane
from compartc._report.simulations import CaptionedPlot

T = TypeVar("T")


class Analyses:
    """Each public method gives the HTML of one section. `numbers` gains the threshold numbers, for the header."""

    def __init__(self, system: System, at: float, seed: int, numbers: dict[str, float]) -> None:
        self._system, self._at, self._seed, self._numbers = system, at, seed, numbers
        self._results: dict[str, Any] = {}
        self._new_infections: tuple[str, ...] = ()

    def _once(self, key: str, compute: Callable[[], T]) -> T:
        """Return a shared result, or raise its error again."""
        if key not in self._results:
            try:
                self._results[key] = compute()
            except CompartcError as error:
                self._results[key] = error
        if isinstance(found := self._results[key], CompartcError):
            raise found
        return found  # type: ignore[no-any-return]

    def _equilibria(self) -> Equilibria:
        return self._once("equilibria", partial(equilibria, self._system, self._at))

    def _sensitivity(self) -> Sensitivity:
        return self._once("sensitivity", partial(sensitivity, self._system, time=self._at))

    def reproduction(self) -> str:
        names = target_names(self._system)
        if len(names) < 2:
            return self._number(next(iter(names), None))
        return "\n".join(html.to_html([Heading(f"`{n}`")]) + section_html(partial(self._number, n)) for n in names)

    def _number(self, name: str | None) -> str:
        result = reproduction(self._system, name, self._at, steps=True)
        if result.value is not None:
            self._numbers[result.name] = result.value
        if result.name == R0:
            self._new_infections = result.new_infections
        return blocks_html(result._blocks(), "r0 --steps")

    def periodic(self, period: float) -> str:
        return blocks_html(periodic_reproduction(self._system, None, period, None)._blocks(), "r0 --period")

    def equilibria(self) -> str:
        found = self._equilibria()
        parts = [blocks_html(found._local_blocks({}), "equilibria")]
        for invaders in further.invaders(self._system, found)[:4]:
            heading = html.to_html([Heading(f"Invasion by {listing(invaders)}")])
            parts.append(heading + section_html(partial(self._invasion, invaders)))
        return "\n".join(parts)

    def _invasion(self, invaders: list[str]) -> str:
        blocks = invasion_number(self._system, invaders, self._at, steps=False)._blocks()
        return blocks_html(
            blocks[: next(k for k, block in enumerate(blocks) if isinstance(block, Heading))], "r0 --invader"
        )

    def global_stability(self) -> str:
        return blocks_html(self._equilibria()._global_blocks({}), "equilibria")

    def bifurcation(self) -> str:
        result = further.default_bifurcation(self._system, self._sensitivity(), self._new_infections, self._at)
        caption = f"The sum of the infected compartments at each equilibrium, as `{result.parameter}` changes."
        picture = plot_html(CaptionedPlot(result.plot(), caption)) if result.branches else ""
        return picture + blocks_html(result._blocks(), "bifurcation")

    def sensitivity(self) -> str:
        result = self._sensitivity()
        picture = section_html(lambda: plot_html(CaptionedPlot(result.plot(), ""), "Sensitivity indices"))
        return blocks_html(result._blocks(), "sensitivity") + picture

    def global_sensitivity(self) -> str:
        result = further.default_global_sensitivity(self._system, self._sensitivity(), self._at, self._seed)
        ranges = Paragraph(f"Each parameter is within {further.SPREAD:.0%} of its value, and in its declared range.")
        picture = plot_html(CaptionedPlot(result.plot(), ""), "Partial rank correlations")
        return blocks_html([ranges, *result._blocks()], "sensitivity --global") + picture

    def extinction(self) -> str:
        return blocks_html(extinction(self._system, self._at)._blocks(), "extinction")

    def phase_plane(self, until: Callable[[], float]) -> str:
        system, found = self._system, []
        # The equilibria of a frozen model are not where its solutions go.
        if is_autonomous(system):
            with contextlib.suppress(CompartcError):
                found = list(self._equilibria())
        return plot_html(phase_plane(self._system, until(), found))
