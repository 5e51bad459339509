"""`compartc effective`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import click

from compartc._cli.analysis_options import of_option, plot_option
from compartc._cli.options import TIME, model_options
from compartc._cli.output import emit, result_options

if TYPE_CHECKING:
    from compartc._api.model import Model


@click.command("effective")
@model_options
@click.option("--until", type=TIME, metavar="T", help="The end of the run.")
@click.option("--step", type=TIME, metavar="D", help="The time between rows.")
@of_option
@plot_option
@result_options
def command(
    model: Model,
    until: float | str | None,
    step: float | str | None,
    of: str | None,
    plot: Path | None,
    as_json: bool,
    output: Path | None,
) -> None:
    """Follow the effective reproduction number through an epidemic."""
    result = model.effective(until=until, step=step, of=of)
    if plot is not None:
        from compartc._plots.figure import save

        save(result.plot(), plot)
    emit(result, as_json, output)
