"""The HTML with which a model shows itself in a notebook."""

from __future__ import annotations

from compartc._base.errors import CompartcError
from compartc._diagram.diagram import diagram
from compartc._document import html
from compartc._document.blocks import Heading, Note
from compartc._model.system import System
from compartc._report.truncation import truncated
from compartc._views.equations import Equations


def model_html(system: System) -> str:
    """Give the model's title, diagram and equations."""
    try:
        # Notebooks strip inline SVG from output that they do not trust.
        figure = html.picture(diagram(system).to_svg().encode(), "svg+xml", "Flow diagram")
    except CompartcError as error:
        figure = html.to_html([Note(f"No diagram: {error.diagnostics[0].message}.")])
    title = Heading(f"{system.name}: {system.description}".removesuffix(": "))
    equations = truncated(Equations(system)._blocks(), "equations")
    return html.fragment("\n".join([html.to_html([title]), figure, html.to_html(equations)]))
