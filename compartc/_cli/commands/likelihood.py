"""The `compartc likelihood` command."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from compartc._cli.data_options import data_options
from compartc._cli.options import model_options
from compartc._cli.output import emit, result_options

if TYPE_CHECKING:
    from compartc._api.model import Model


@click.command("likelihood")
@model_options
@data_options
@result_options
def command(
    model: Model, data: Path, scheduler: str | None, as_json: bool, output: Path | None, **options: Any
) -> None:
    """Give the log-likelihood of DATA at the model's values."""
    from compartc._simulation.cluster import connected

    with connected(scheduler) as client:
        emit(model.likelihood(data, client=client, **options), as_json, output)
