"""How a model shows itself in a notebook: its diagram and its equations."""

from __future__ import annotations

from compartc._base.errors import CompartcError
from compartc._diagram.diagram import diagram
from compartc._document import html
from compartc._document.blocks import Heading, Note
from compartc._model.system import System
from compartc._report.abridge import abridged
from compartc._views.equations import Equations


def glance(system: System) -> str:
    try:
        # Notebooks strip inline SVG from output that they do not trust.
        figure = html.picture(diagram(system).to_svg().encode(), "svg+xml", "Flow diagram")
    except CompartcError as error:
        figure = html.to_html([Note(f"No diagram: {error.diagnostics[0].message}.")])
    title = Heading(f"{system.name}: {system.description}".removesuffix(": "))
    equations = abridged(Equations(system)._blocks(), "equations")
    return html.fragment("\n".join([html.to_html([title]), figure, html.to_html(equations)]))
