"""The sections of a report, each as HTML. A section that does not apply to the model says why."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import NamedTuple

from matplotlib.figure import Figure
from pygments import highlight
from pygments.formatters.html import HtmlFormatter

from compartc._analysis.equilibria.finding import equilibria
from compartc._analysis.extinction.probability import extinction
from compartc._analysis.sensitivity.indices import sensitivity
from compartc._analysis.thresholds.reproduction import reproduction
from compartc._base.errors import CompartcError, Diagnostic, captured_warnings, warn
from compartc._diagram.arrows import Arrow
from compartc._diagram.diagram import diagram
from compartc._document import html
from compartc._document.blocks import Block, Heading, Note, Paragraph
from compartc._dynamics.targets import target_names
from compartc._fitting.forecast import AppliedFit
from compartc._front.highlight import CmpLexer
from compartc._model.system import System
from compartc._plots.figure import image
from compartc._report.fitted import fit_plots, forecast_plot
from compartc._report.simulations import CaptionedPlot, ReportSimulations
from compartc._report.truncation import truncated
from compartc._report.value_tables import value_tables
from compartc._views.equations import Equations
from compartc._views.transitions import Transitions

_MAX_SOURCE = 100_000
_MAX_NOTES = 10
_MAX_SVG_BYTES = 500_000


class Section(NamedTuple):
    """A section's id, its title, and a function that computes its HTML."""

    anchor: str
    title: str
    write: Callable[[], str]


def sections(system: System, at: float, runs: ReportSimulations, numbers: dict[str, float]) -> list[Section]:
    """List the sections in order. Writing the one on R0 adds each threshold number to `numbers`, for the header."""
    return [
        Section("diagram", "Diagram", partial(_diagram, system)),
        Section("parameters", "Parameters", lambda: _blocks_html(value_tables(system), "compile --to cmp")),
        Section("equations", "Equations", lambda: _blocks_html(Equations(system)._blocks(), "equations")),
        Section("transitions", "Transitions", lambda: _blocks_html(Transitions(system)._blocks(), "transitions")),
        Section("r0", "Reproduction number", partial(_reproduction, system, at, numbers)),
        Section("equilibria", "Equilibria", lambda: _blocks_html(equilibria(system, at)._blocks(), "equilibria")),
        Section("sensitivity", "Sensitivity", partial(_sensitivity, system, at)),
        Section("extinction", "Extinction", lambda: _blocks_html(extinction(system, at)._blocks(), "extinction")),
        Section("ode", "ODE solution", lambda: _plot(runs.ode())),
        Section("stochastic", "Stochastic runs", lambda: _plot(runs.stochastic())),
        Section("source", "Source", partial(_source, system)),
    ]


def fit_sections(applied: AppliedFit, system: System, until: float | None, seed: int) -> list[Section]:
    """List the sections on a fit. `system` is the model before the estimates are put in."""

    def estimates() -> str:
        blocks = [*applied.fit._blocks(), *(Note(f"Warning {text}.") for text in applied.fit.warnings)]
        return _blocks_html(blocks, "fit") + "".join(map(_plot, fit_plots(applied)))

    forecast = Section("forecast", "Forecast", lambda: _plot(forecast_plot(applied, system, until, seed)))
    return [Section("fit", "Fit", estimates), forecast]


def section_html(write: Callable[[], str]) -> str:
    """Call `write`, and give its HTML followed by its warnings, or else the reason why it failed."""
    bug = None
    with captured_warnings() as found:
        try:
            body = write()
        except CompartcError as error:
            body = _unavailable(error.diagnostics)
        except Exception as error:
            # A bug in one analysis should not cost the reader all the others.
            bug = f"a section of the report met a fault in compartc: {type(error).__name__}: {error}"
            body = _unavailable([Diagnostic("W701", bug)])
    if bug:
        warn("W701", bug, hint="the section's own command shows more; please report it")
    return body + html.to_html(notes("Warning", found))


def _unavailable(reasons: Iterable[Diagnostic]) -> str:
    return f'<div class="absent">{html.to_html(notes("Not available", reasons, Paragraph))}</div>'


def notes(prefix: str, diagnostics: Iterable[Diagnostic], kind: type[Note | Paragraph] = Note) -> list[Block]:
    """Turn diagnostics into sentences that start with `prefix`, without repeats and at most `_MAX_NOTES`."""
    sentences = dict.fromkeys(
        f"{prefix}: {each.message} ({each.code})." + (f" Hint: {each.hint}" if each.hint else "")
        for each in diagnostics
    )
    return [kind(sentence) for sentence in list(sentences)[:_MAX_NOTES]]


def _blocks_html(blocks: Iterable[Block], command: str) -> str:
    return html.to_html(truncated(blocks, command), copyable=True)


def _figure(picture: str, caption: str) -> str:
    legend = f"<figcaption>{html.sentence(caption)}</figcaption>" if caption else ""
    return f'<figure><div class="scroll">{picture}</div>{legend}</figure>'


def _diagram(system: System) -> str:
    flow_diagram = diagram(system)
    return _figure(flow_diagram.to_svg(), " ".join(_legend(system, flow_diagram._graph.arrows)))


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


def _reproduction(system: System, at: float, numbers: dict[str, float]) -> str:
    """Derive each of the model's threshold numbers, and add its value to `numbers`."""

    def number(name: str | None) -> str:
        result = reproduction(system, name, at, steps=True)
        if result.value is not None:
            numbers[result.name] = result.value
        return _blocks_html(result._blocks(), "r0 --steps")

    names = target_names(system)
    if len(names) < 2:
        return number(next(iter(names), None))
    return "\n".join(html.to_html([Heading(f"`{name}`")]) + section_html(partial(number, name)) for name in names)


def _sensitivity(system: System, at: float) -> str:
    result = sensitivity(system, time=at)
    return _blocks_html(result._blocks(), "sensitivity") + section_html(
        lambda: _figure(_embedded_image(result.plot(), "Sensitivity indices"), "")
    )


def _embedded_image(figure: Figure, description: str) -> str:
    """Embed a figure as SVG, or as PNG if the SVG would be large, as it is with many bands."""
    kind, content = "svg+xml", image(figure, "svg")
    if len(content) > _MAX_SVG_BYTES:
        kind, content = "png", image(figure, "png", dpi=160)
    return html.picture(content, kind, description)


def _plot(plot: CaptionedPlot) -> str:
    if plot.figure is None:
        return f'<p class="absent">{html.sentence(plot.caption)}</p>'
    return _figure(_embedded_image(plot.figure, plot.caption), plot.caption)


def _source(system: System) -> str:
    """Show the spec's text with syntax highlighting."""
    source = system.span.source if system.span else None
    if source is None or not source.text or len(source.text) > _MAX_SOURCE:
        return html.to_html([Paragraph("The source is too long to show, or is not a spec.")])
    remark = Paragraph("The spec as it was read. The table of parameters has the values that this page uses.")
    return html.to_html([remark]) + str(highlight(source.text, CmpLexer(), HtmlFormatter(cssclass="source")))
