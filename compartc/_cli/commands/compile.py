"""The `compartc compile` command."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import click

from compartc._base import files
from compartc._cli.options import model_options

if TYPE_CHECKING:
    from compartc._api.model import Model

_BY_EXTENSION = {"py": "python", "xml": "sbml", "sbml": "sbml", "cmp": "cmp"}


@click.command("compile")
@model_options
@click.option(
    "--to", "form", type=click.Choice(["python", "sbml", "cmp"]), help="The default follows the file's extension."
)
@click.option("-o", "--output", type=click.Path(path_type=Path), metavar="FILE", help="Write to a file.")
def command(model: Model, form: str | None, output: Path | None) -> None:
    """Write a standalone Python simulator, SBML, or a spec."""
    if form is None:
        if output is None:
            raise click.UsageError("Say what to write, with --to or -o FILE.")
        form = _BY_EXTENSION[files.extension(output, _BY_EXTENSION)]
    elif output and _BY_EXTENSION.get(output.suffix[1:].lower(), form) != form:
        # The file may be the model itself, which a mistake here would overwrite.
        raise click.UsageError(f"--to {form} does not write a {output.suffix} file.")
    if form == "cmp":
        text = model.to_cmp(output.parent if output else Path())
    else:
        text = model.to_python() if form == "python" else model.to_sbml()
    if output is None:
        # A file's encoding must not depend on the terminal's.
        click.echo(text.encode(errors="replace"), nl=False)
    else:
        files.write(output, text)
