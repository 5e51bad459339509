"""Options and output that the commands which show a model share."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import click

from compartc._cli.options import Command
from compartc._cli.output import emit, result_options

if TYPE_CHECKING:
    from compartc._document.result import Result


def view_options(function: Command) -> Command:
    """Add --expand, --latex, --json and -o."""
    expand = click.option("--expand", is_flag=True, help="One line for each member of a family.")
    latex = click.option("--latex", is_flag=True, help="Print LaTeX that needs only amsmath.")
    return expand(latex(result_options(function)))


def emit_view(view: Result, latex: bool, as_json: bool, output: Path | None) -> None:
    """Print or save equations or transitions, like `emit` but also as LaTeX."""
    if latex and as_json:
        raise click.UsageError("--latex and --json are two forms; choose one")
    if latex and output is not None and output.suffix.lower() != ".tex":
        raise click.UsageError("with --latex, the name after -o must end in .tex")
    if latex and output is None:
        click.echo(view.to_latex(), nl=False)
    else:
        emit(view, as_json, output)


def default_file(name: str, extension: str) -> Path:
    """Give a path in the current folder that is named after a model."""
    stem = "".join(c if c.isalnum() or c in "-_" else "_" for c in name)[:100]
    return Path(f"{stem or 'model'}.{extension}")
