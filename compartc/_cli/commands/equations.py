"""The `compartc equations` command."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import click

from compartc._cli.options import model_options
from compartc._cli.views import emit_view, view_options

if TYPE_CHECKING:
    from compartc._api.model import Model


@click.command("equations")
@model_options
@view_options
def command(model: Model, expand: bool, latex: bool, as_json: bool, output: Path | None) -> None:
    """Show the differential equations."""
    emit_view(model.equations(expand=expand), latex, as_json, output)
