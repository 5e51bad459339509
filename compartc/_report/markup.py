"""The HTML that a report's sections are made of. A section that does not apply to the model says why."""

from __future__ import annotations

from collections.abc import Callable, Iterable

from matplotlib.figure import Figure

from compartc._base.errors import CompartcError, Diagnostic, captured_warnings, warn
from compartc._document import html
from compartc._document.blocks import Block, Note, Paragraph
from compartc._plots.figure import image
from compartc._report.simulations import CaptionedPlot
from compartc._report.truncation import truncated

_MAX_NOTES = 10
_MAX_SVG_BYTES = 500_000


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


def blocks_html(blocks: Iterable[Block], command: str) -> str:
    return html.to_html(truncated(blocks, command), copyable=True)


def figure_html(picture: str, caption: str) -> str:
    legend = f"<figcaption>{html.sentence(caption)}</figcaption>" if caption else ""
    return f'<figure><div class="scroll">{picture}</div>{legend}</figure>'


def _embedded_image(figure: Figure, description: str) -> str:
    """Embed a figure as SVG, or as PNG if the SVG would be large, as it is with many bands."""
    kind, content = "svg+xml", image(figure, "svg")
    if len(content) > _MAX_SVG_BYTES:
        kind, content = "png", image(figure, "png", dpi=160)
    return html.picture(content, kind, description)


def plot_html(plot: CaptionedPlot, description: str = "") -> str:
    if plot.figure is None:
        return f'<p class="absent">{html.sentence(plot.caption)}</p>'
    return figure_html(_embedded_image(plot.figure, description or plot.caption), plot.caption)
