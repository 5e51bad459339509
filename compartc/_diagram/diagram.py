"""The public `Diagram`, and the function that makes one from a model."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import get_args

from compartc._base import files
from compartc._base.errors import AnalysisError, UsageError, suggestion
from compartc._diagram.arrows import build_flow_graph
from compartc._diagram.drawing import draw
from compartc._diagram.forks import separate_shares
from compartc._diagram.labels import LabelMode
from compartc._diagram.layout import LabelledGraph, check_size, label_graph, lay_out
from compartc._diagram.primitives import Drawing
from compartc._diagram.svg import to_svg
from compartc._model.passes.expand import expand
from compartc._model.passes.stages import unstage
from compartc._model.system import System

FORMATS = ("svg", "png", "pdf", "dot")


@dataclass(frozen=True, eq=False)
class Diagram:
    """A model's flow diagram. It shows itself in a notebook."""

    _graph: LabelledGraph = field(repr=False)

    @cached_property
    def _drawing(self) -> Drawing:
        return draw(lay_out(self._graph))

    def to_svg(self) -> str:
        """Return the text of an SVG file."""
        return to_svg(self._drawing)

    def to_dot(self) -> str:
        """Return Graphviz source with the same boxes, arrows and labels, for `dot` to lay out."""
        from compartc._diagram.dot import to_dot

        return to_dot(self._graph)

    def save(self, path: files.StrPath) -> None:
        """Write an .svg, .png, .pdf or .dot file."""
        file_format = files.extension(path, FORMATS)
        if file_format in ("svg", "dot"):
            files.write(path, self.to_svg() if file_format == "svg" else self.to_dot())
        else:
            from compartc._diagram.png_pdf import render_image

            files.write(path, render_image(self._drawing, file_format))

    def _repr_svg_(self) -> str:
        return self.to_svg()


def diagram(
    system: System, labels: LabelMode = "rates", births_and_deaths: bool = True, expanded: bool = False
) -> Diagram:
    """Check the options and choose what to draw. The layout is computed when it is first needed."""
    if labels not in get_args(LabelMode):
        hint = suggestion(str(labels), get_args(LabelMode))
        raise UsageError._of("E805", f"`{labels}` is not a kind of label", hint=hint)
    if not system.compartments:
        raise AnalysisError._of("E701", "the model has no compartments to draw", system.span)
    check_size(system, system.state_size if expanded else len(system.compartments))
    system = expand(separate_shares(unstage(system))) if expanded else separate_shares(system)
    return Diagram(label_graph(build_flow_graph(system), labels, births_and_deaths))
