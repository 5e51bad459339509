"""The sections of a report, in order."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

from pygments import highlight
from pygments.formatters.html import HtmlFormatter

from compartc._diagram.arrows import Arrow
from compartc._diagram.diagram import diagram
from compartc._document import html
from compartc._document.blocks import Note, Paragraph
from compartc._fitting.forecast import AppliedFit
from compartc._front.highlight import CmpLexer
from compartc._model.system import System
from compartc._report.analyses import Analyses
from compartc._report.fitted import fit_plots, forecast_plot
from compartc._report.further import common_period
from compartc._report.markup import blocks_html, figure_html, plot_html
from compartc._report.simulations import ReportSimulations
from compartc._report.value_tables import value_tables
from compartc._views.equations import Equations
from compartc._views.transitions import Transitions

_MAX_SOURCE = 100_000


class Section(NamedTuple):
    """A section's id, its title, and a function that computes its HTML."""

    anchor: str
    title: str
    write: Callable[[], str]


def sections(system: System, analyses: Analyses, runs: ReportSimulations) -> list[Section]:
    """List the sections in order. The periodic one is there only for a model that repeats."""
    period = common_period(system)
    periodic = [Section("periodic", "Periodic R0", partial(analyses.periodic, period))] if period else []
    return [
        Section("diagram", "Diagram", partial(_diagram, system)),
        Section("parameters", "Parameters", lambda: blocks_html(value_tables(system), "compile --to cmp")),
        Section("equations", "Equations", lambda: blocks_html(Equations(system)._blocks(), "equations")),
        Section("transitions", "Transitions", lambda: blocks_html(Transitions(system)._blocks(), "transitions")),
        Section("r0", "Reproduction number", analyses.reproduction),
        *periodic,
        Section("equilibria", "Equilibria", analyses.equilibria),
        Section("global-stability", "Global stability", analyses.global_stability),
        Section("sensitivity", "Sensitivity", analyses.sensitivity),
        Section("global-sensitivity", "Global sensitivity", analyses.global_sensitivity),
        Section("bifurcation", "Bifurcation", analyses.bifurcation),
        Section("extinction", "Extinction", analyses.extinction),
        Section("ode", "ODE solution", lambda: plot_html(runs.ode())),
        Section("phase-plane", "Phase plane", partial(analyses.phase_plane, lambda: runs.until)),
        Section("stochastic", "Stochastic runs", lambda: plot_html(runs.stochastic())),
        Section("source", "Source", partial(_source, system)),
    ]


def fit_sections(applied: AppliedFit, system: System, until: float | None, seed: int) -> list[Section]:
    """List the sections on a fit. `system` is the model before the estimates are put in."""

    def estimates() -> str:
        blocks = [*applied.fit._blocks(), *(Note(f"Warning {text}.") for text in applied.fit.warnings)]
        return blocks_html(blocks, "fit") + "".join(map(plot_html, fit_plots(applied)))

    forecast = Section("forecast", "Forecast", lambda: plot_html(forecast_plot(applied, system, until, seed)))
    return [Section("fit", "Fit", estimates), forecast]


def _diagram(system: System) -> str:
    flow_diagram = diagram(system)
    return figure_html(flow_diagram.to_svg(), " ".join(_legend(system, flow_diagram._graph.arrows)))


def _legend(system: System, arrows: list[Arrow]) -> Iterator[str]:
    """Yield a sentence for each kind of mark that this diagram has."""
    kinds = {arrow.kind for arrow in arrows}
    yield "Arrows show total rates."
    if system.infected:
        yield "Red boxes are infected."
    if any(arrow.drivers and arrow.pairs for arrow in arrows):
        yield "A red dashed arrow comes from a compartment that drives an infection."
    if "production" in kinds:
        yield "A black dashed arrow adds to its target and leaves its source as it was."
    if "event" in kinds:
        yield "A dotted arrow is an event."
    if any(compartment.indices for compartment in system.compartments):
        yield "A pile of boxes is a family of strata."


def _source(system: System) -> str:
    """Show the spec's text with syntax highlighting."""
    source = system.span.source if system.span else None
    if source is None or not source.text or len(source.text) > _MAX_SOURCE:
        return html.to_html([Paragraph("The source is too long to show, or is not a spec.")])
    remark = Paragraph("The spec as it was read. The table of parameters has the values that this page uses.")
    return html.to_html([remark]) + str(highlight(source.text, CmpLexer(), HtmlFormatter(cssclass="source")))
