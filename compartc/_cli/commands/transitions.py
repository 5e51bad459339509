"""The `compartc transitions` command."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import click

from compartc._cli.options import model_options
from compartc._cli.views import emit_view, view_options

if TYPE_CHECKING:
    from compartc._api.model import Model


@click.command("transitions")
@model_options
@view_options
def command(model: Model, expand: bool, latex: bool, as_json: bool, output: Path | None) -> None:
    """Show the transitions of the Markov chain."""
    emit_view(model.transitions(expand=expand), latex, as_json, output)
