"""`compartc threshold`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import click

from compartc._cli.analysis_options import at_option, hold_option, of_option, period_option
from compartc._cli.options import model_options
from compartc._cli.output import emit, result_options

if TYPE_CHECKING:
    from compartc._api.model import Model


@click.command("threshold")
@model_options
@click.argument("parameter", metavar="PARAM")
@of_option
@hold_option
@at_option
@period_option
@result_options
def command(
    model: Model,
    parameter: str,
    of: str | None,
    hold: list[str],
    at: float | str | None,
    period: float | str | None,
    as_json: bool,
    output: Path | None,
) -> None:
    """Find the values of a parameter at which R0 is 1."""
    emit(model.threshold(parameter, of=of, hold=hold, at=at, period=period), as_json, output)
