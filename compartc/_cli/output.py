"""Where results and diagnostics go."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

from compartc._base.errors import CompartcError, CompartcWarning, Diagnostic, UsageError

if TYPE_CHECKING:
    from compartc._document.result import Result

F = TypeVar("F", bound=Callable[..., Any])

json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON document.")


def result_options(function: F) -> F:
    """Add --json and -o, which the function gets as `as_json` and `output`."""
    help_text = "Write to a file, in the format of its extension: txt, md, tex, html, csv or json."
    output = click.option("-o", "--output", type=click.Path(path_type=Path), metavar="FILE", help=help_text)
    return json_option(output(function))


def emit(result: Result, as_json: bool, output: Path | None) -> None:
    if output is not None:
        result.save(output)
    if as_json or output is None:
        click.echo(result._rendered("json" if as_json else "txt").rstrip("\n"))


def show(diagnostics: Iterable[Diagnostic]) -> None:
    for diagnostic in diagnostics:
        label = f"{diagnostic.severity}[{diagnostic.code}]:"
        styled = click.style(label, fg="red" if diagnostic.severity == "error" else "yellow", bold=True)
        click.echo(str(diagnostic).replace(label, styled, 1), err=True)


def reporting(work: Callable[[], int | None]) -> int:
    """Do `work`, show its warnings and faults as diagnostics, and return the exit code."""
    usual = warnings.showwarning
    shown: set[Diagnostic] = set()

    def show_warning(message: Warning | str, *place: Any) -> None:
        if not isinstance(message, CompartcWarning):
            usual(message, *place)
        elif message.diagnostic not in shown:
            shown.add(message.diagnostic)
            show([message.diagnostic])

    with warnings.catch_warnings():
        warnings.simplefilter("always", CompartcWarning)
        warnings.showwarning = show_warning  # type: ignore[assignment]
        try:
            return work() or 0
        except CompartcError as error:
            show(error.diagnostics)
            return 2 if isinstance(error, UsageError) else 1
        except MemoryError:
            hint = "use fewer groups, runs or rows"
            show([Diagnostic("E234", "there is not enough memory for this", hint=hint)])
            return 1
