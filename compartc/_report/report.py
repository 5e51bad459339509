"""The public `Report`, and the page that holds its sections."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path

from compartc._base import files
from compartc._document import html
from compartc._document.cells import digits
from compartc._model.system import System
from compartc._simulation.times import Time

FORMATS = ("html", "htm")


@dataclass(frozen=True)
class Report:
    """One HTML page with every analysis of a model. It needs no other file and no network."""

    _page: str = field(repr=False)

    def to_html(self) -> str:
        """Return the text of the page."""
        return self._page

    def save(self, path: files.StrPath) -> None:
        """Write an .html file."""
        files.extension(path, FORMATS)
        files.write(path, self._page)

    def _repr_html_(self) -> str:
        from html import escape

        # A frame keeps the page's styles out of the notebook.
        return f'<iframe srcdoc="{escape(self._page)}" style="width: 100%; height: 80vh; border: 0"></iframe>'


def report(
    system: System,
    path: files.StrPath | None,
    at: Time | None,
    until: Time | None,
    runs: int | None,
    seed: int,
    fit: object = None,
) -> Report:
    """Build the page, and save it if `path` is given. `Model.report` describes the arguments."""
    from compartc._analysis.freezing import freezing_time
    from compartc._report.analyses import Analyses
    from compartc._report.markup import notes, section_html
    from compartc._report.sections import fit_sections, sections
    from compartc._report.simulations import ReportSimulations
    from compartc._simulation.options import Options, checked, option_error
    from compartc._simulation.simulate import check_writable

    # Wrong arguments must raise here. Inside a section they would only become a remark on the page.
    until = checked(system, Options("ssa", until, runs=1 if runs is None else runs, seed=seed)).until
    if until is not None and until <= system.start_time:
        raise option_error(f"`until` is {until:.12g}, which is not after the start, {float(system.start_time):.12g}")
    at = freezing_time(system, at)
    if path is not None:
        check_writable(path, FORMATS)
    numbers: dict[str, float] = {}
    of_fit = []
    if fit is not None:
        from compartc._fitting.forecast import AppliedFit

        applied = AppliedFit(system, fit)
        of_fit, system = fit_sections(applied, system, until, seed), applied.at_estimates(system)
    diagram, *parts = sections(
        system, Analyses(system, at, seed, numbers), ReportSimulations(system, until, runs, seed)
    )
    parts = [diagram, *of_fit, *parts]
    written = [
        f'<section id="{id_}">\n<h2>{title}</h2>\n{section_html(write)}\n</section>' for id_, title, write in parts
    ]
    links = "".join(f'<a href="#{part.anchor}">{part.title}</a>' for part in parts)
    body = [
        _header(system, at, numbers),
        f"<nav>{links}</nav>",
        f"<main>{html.to_html(notes('Warning', system.warnings))}",
        *written,
        f"</main>\n<script>\n{_asset('report.js')}</script>",
    ]
    result = Report(html.page(system.description or system.name, "\n".join(body), _asset("report.css")))
    if path is not None:
        result.save(path)
    return result


def _asset(name: str) -> str:
    return Path(__file__).with_name(name).read_text(encoding="utf-8")


def _header(system: System, at: float, numbers: dict[str, float]) -> str:
    """Write the title, the model's size, and the threshold numbers that the sections found."""
    from compartc._analysis.freezing import is_autonomous

    counts = {
        "compartment": system.state_size,
        "flow": len(system.flows),
        "parameter": len(system.parameters),
        "event": len(system.events),
    }
    facts = [system.name] * bool(system.description)
    facts += [f"{count:,} {noun}{'s' * (count != 1)}" for noun, count in counts.items() if count]
    facts += [f"time unit: {system.time_unit}"] * bool(system.time_unit)
    title = html.text(system.description or system.name)
    found = ", ".join(f"`{name}` = {digits(value)}" for name, value in numbers.items())
    if found and not is_autonomous(system):
        found += f", with the model frozen at t = {digits(at)}"
    lines = [
        f"<h1>{title}</h1>",
        f"<p>{html.text(' · '.join(facts))}</p>",
        f'<p class="headline">{html.sentence(found)}</p>',
    ]
    return f"<header>{''.join(lines)}</header>"
