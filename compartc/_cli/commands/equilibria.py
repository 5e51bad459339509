"""The `compartc equilibria` command."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import click

from compartc._cli.analysis_options import at_option
from compartc._cli.options import model_options
from compartc._cli.output import emit, result_options

if TYPE_CHECKING:
    from compartc._api.model import Model


@click.command("equilibria")
@model_options
@at_option
@result_options
def command(model: Model, at: float | str | None, as_json: bool, output: Path | None) -> None:
    """Find every equilibrium, and whether it is stable."""
    emit(model.equilibria(at=at), as_json, output)
