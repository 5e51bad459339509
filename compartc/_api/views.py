"""The methods of `Model` that show it: equations, transitions, graph, diagram and report."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Literal

from compartc._api.base import ModelBase
from compartc._front.dates import START

if TYPE_CHECKING:
    from compartc._base.files import StrPath
    from compartc._diagram.diagram import Diagram
    from compartc._fitting.result import Fit
    from compartc._report.report import Report
    from compartc._simulation.times import Time
    from compartc._views.equations import Equations
    from compartc._views.transitions import Transitions


class ViewMethods(ModelBase):
    def equations(self, *, expand: bool = False) -> Equations:
        """Give the ODEs, as a mapping from each compartment to its rate of change, which is a SymPy expression.

        It prints one line for each family, or with `expand` one for each element.
        """
        from compartc._views.equations import Equations

        return Equations(self._system, expand)

    def transitions(self, *, expand: bool = False) -> Transitions:
        """Give the Markov chain, as a sequence of rows with a `name`, a `change` and a SymPy `rate`.

        It prints one line for each family, or with `expand` one for each member.
        """
        from compartc._views.transitions import Transitions

        return Transitions(self._system, expand)

    def graph(self, *, expand: bool = False) -> Any:
        """Give the flow graph, as a `networkx.MultiDiGraph`.

        A node is a compartment, with `infected`, `population`, `description`, `indices`, `births` and
        `deaths`. An edge is a flow between two, with `name`, `kind`, `rate` and `drivers`. With `expand`,
        strata and stages are written out.
        """
        from compartc._diagram.graph import flow_graph
        from compartc._model.passes.expand import expand as expanded

        return flow_graph(expanded(self._system) if expand else self._system)

    def diagram(
        self,
        *,
        labels: Literal["rates", "names", "none"] = "rates",
        births_and_deaths: bool = True,
        expand: bool = False,
    ) -> Diagram:
        """Draw the flow diagram. `save` writes it as svg, png, pdf or dot, and a notebook shows it.

        With `expand`, each element of a family and each stage has a box of its own.
        """
        from compartc._diagram.diagram import diagram

        return diagram(self._system, labels, births_and_deaths, expand)

    def report(
        self,
        path: StrPath | None = None,
        *,
        at: Time | None = START,
        until: Time | None = None,
        runs: int | None = None,
        seed: int = 1,
        fit: Fit | StrPath | None = None,
    ) -> Report:
        """Put every analysis on one self-contained HTML page, and save it to `path` if that is given.

        The plots run to `until`, by default until the dynamics have run their course. The stochastic plot has `runs`
        runs, by default as many as are quick. A model that depends on time is analysed frozen at `at`.
        A section that does not apply says why. With a `fit`, the page shows it and a forecast, and uses its estimates.
        """
        from compartc._report.report import report

        return report(self._system, path, at, until, runs, seed, fit)

    def _repr_html_(self) -> str:
        from compartc._report.notebook import model_html

        return model_html(self._system)
