"""The figure that users get."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import get_args

from compartc._base import files
from compartc._base.errors import AnalysisError, UsageError, suggestion
from compartc._diagram.arrows import structure
from compartc._diagram.captions import Labels
from compartc._diagram.layout import Content, check_size, content, lay_out
from compartc._diagram.marks import Scene
from compartc._diagram.scene import scene
from compartc._diagram.svg import to_svg
from compartc._model.passes.expand import expand
from compartc._model.system import System

FORMATS = ("svg", "png", "pdf", "dot")


@dataclass(frozen=True, eq=False)
class Diagram:
    """A model's flow diagram. It shows itself in a notebook."""

    _content: Content = field(repr=False)

    @cached_property
    def _scene(self) -> Scene:
        return scene(lay_out(self._content))

    def to_svg(self) -> str:
        """The text of an SVG file."""
        return to_svg(self._scene)

    def to_dot(self) -> str:
        """Graphviz source with the same boxes, arrows and labels, for `dot` to lay out."""
        from compartc._diagram.dot import to_dot

        return to_dot(self._content)

    def save(self, path: files.StrPath) -> None:
        """Write an .svg, .png, .pdf or .dot file."""
        form = files.extension(path, FORMATS)
        if form in ("svg", "dot"):
            files.write(path, self.to_svg() if form == "svg" else self.to_dot())
        else:
            from compartc._diagram.painting import painted

            files.write(path, painted(self._scene, form))

    def _repr_svg_(self) -> str:
        return self.to_svg()


def diagram(
    system: System, labels: Labels = "rates", births_and_deaths: bool = True, expanded: bool = False
) -> Diagram:
    if labels not in get_args(Labels):
        hint = suggestion(str(labels), get_args(Labels))
        raise UsageError._of("E805", f"`{labels}` is not a kind of label", hint=hint)
    if not system.compartments:
        raise AnalysisError._of("E701", "the model has no compartments to draw", system.span)
    check_size(system, system.state_size if expanded else len(system.compartments))
    if expanded:
        system = expand(system)
    return Diagram(content(structure(system), labels, births_and_deaths))
