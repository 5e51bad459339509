"""The `compartc extinction` command."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from compartc._cli.analysis_options import at_option
from compartc._cli.options import TIME, model_options
from compartc._cli.output import emit, result_options

if TYPE_CHECKING:
    from compartc._api.model import Model


@click.command("extinction")
@model_options
@click.option("--simulate", type=int, metavar="N", help="Set N exact runs beside the result.")
@click.option("--until", type=TIME, metavar="T", help="When those runs end at the latest.")
@click.option("--seed", type=int, metavar="S", help="Make those runs repeatable.")
@click.option("--threads", type=int, metavar="N", help="Threads for those runs; all cores by default.")
@at_option
@result_options
def command(model: Model, as_json: bool, output: Path | None, **options: Any) -> None:
    """Find the probability that infection dies out."""
    emit(model.extinction(**options), as_json, output)
