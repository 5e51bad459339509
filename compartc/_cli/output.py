"""Print results and diagnostics, or write results to a file."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

from compartc._base.errors import CompartcError, Diagnostic, UsageError, handling_warnings
from compartc._base.files import IMAGE_FORMATS

if TYPE_CHECKING:
    from compartc._document.result import Result

F = TypeVar("F", bound=Callable[..., Any])

# A progress bar may be on the line where a diagnostic starts.
_ERASE_LINE = "\r\x1b[K"

json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON document.")


def result_options(function: F) -> F:
    """Add --json and -o, which the function gets as `as_json` and `output`."""
    help_text = "Write to a file, in the format of its extension: txt, md, tex, html, csv or json."
    output = click.option("-o", "--output", type=click.Path(path_type=Path), metavar="FILE", help=help_text)
    return json_option(output(function))


def emit(result: Result, as_json: bool, output: Path | None) -> None:
    """Print the result as text, or save it to `output` instead. With `as_json` it is always printed, as JSON."""
    if output is not None:
        result.save(output)
    if as_json or output is None:
        click.echo(result._rendered("json" if as_json else "txt").rstrip("\n"))


def table_and_plot_paths(
    output: Path | None,
    plot: Path | None,
    as_csv: bool,
    as_json: bool,
    formats: Sequence[str] | None = None,
    log: bool = False,
) -> tuple[Path | None, Path | None]:
    """Return the files for a table and a plot, after checking that they can be written. `-o x.png` means a plot."""
    from compartc._document.result import FORMATS
    from compartc._simulation.simulate import check_writable

    if as_csv and as_json:
        raise click.UsageError("--csv and --json cannot share stdout")
    if output and not plot and output.suffix[1:].lower() in IMAGE_FORMATS:
        plot, output = output, None
    for path, allowed in ((output, formats or FORMATS), (plot, IMAGE_FORMATS)):
        if path:
            check_writable(path, allowed)
    if log and not plot:
        raise click.UsageError("--log needs --plot")
    return output, plot


def emit_table(result: Result, as_csv: bool, as_json: bool, output: Path | None, is_wanted: bool) -> None:
    """Do as `emit` does, or print CSV. The text is printed only if it `is_wanted` and nothing else is asked for."""
    if as_csv:
        click.echo(result._rendered("csv"), nl=False)
    if output or as_json or (is_wanted and not as_csv):
        emit(result, as_json, output)


def show(diagnostics: Iterable[Diagnostic]) -> None:
    """Print diagnostics on stderr, in colour at a terminal."""
    for diagnostic in diagnostics:
        label = f"{diagnostic.severity}[{diagnostic.code}]:"
        styled = click.style(label, fg="red" if diagnostic.severity == "error" else "yellow", bold=True)
        erase = _ERASE_LINE if sys.stderr is not None and sys.stderr.isatty() else ""
        click.echo(erase + str(diagnostic).replace(label, styled, 1), err=True)


def reporting(work: Callable[[], int | None]) -> int:
    """Call `work`, print its errors and each of its warnings once, and return the exit code."""
    shown: set[Diagnostic] = set()

    def show_once(warning: Diagnostic) -> None:
        if warning not in shown:
            shown.add(warning)
            show([warning])

    with handling_warnings(show_once):
        try:
            return work() or 0
        except CompartcError as error:
            show(error.diagnostics)
            return 2 if isinstance(error, UsageError) else 1
        except MemoryError:
            hint = "use fewer groups, runs or rows"
            show([Diagnostic("E234", "there is not enough memory for this", hint=hint)])
            return 1
