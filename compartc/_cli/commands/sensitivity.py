"""The `compartc sensitivity` command."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import click

from compartc._cli.analysis_options import at_option, plot_option
from compartc._cli.options import model_options
from compartc._cli.output import emit, result_options

if TYPE_CHECKING:
    from compartc._api.model import Model


@click.command("sensitivity")
@model_options
@click.option(
    "--of",
    default="R0",
    metavar="NAME",
    help="A threshold number, `extinction`, or a compartment's endemic value.",
)
@click.option("--elements", is_flag=True, help="Vary each element of a table, not the table as a whole.")
@at_option
@plot_option
@result_options
def command(
    model: Model, of: str, elements: bool, at: float | str | None, plot: Path | None, as_json: bool, output: Path | None
) -> None:
    """Rank the parameters by their effect on R0, or on another result."""
    result = model.sensitivity(of, elements=elements, at=at)
    if plot is not None:
        from compartc._plots.figure import save

        save(result.plot(), plot)
    emit(result, as_json, output)
