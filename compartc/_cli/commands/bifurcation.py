"""`compartc bifurcation`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import click

from compartc._cli.analysis_options import at_option, plot_option
from compartc._cli.options import Pair, model_options
from compartc._cli.output import emit, result_options

if TYPE_CHECKING:
    from compartc._api.model import Model


@click.command("bifurcation")
@model_options
@click.option("--vary", type=Pair(), multiple=True, required=True, metavar="P=LO:HI", help="A parameter and its range.")
@click.option("--of", metavar="FORMULA", help="What to draw. Default: the sum of the infected compartments.")
@click.option("--against", metavar="R0", help="Draw against R0, in place of the parameter.")
@at_option
@plot_option
@result_options
def command(
    model: Model,
    vary: tuple[tuple[str, str], ...],
    of: str | None,
    against: str | None,
    at: float | str | None,
    plot: Path | None,
    as_json: bool,
    output: Path | None,
) -> None:
    """Follow the equilibria as a parameter changes, and locate bifurcations."""
    if len(vary) > 1:
        raise click.UsageError("a bifurcation diagram varies one parameter; fix the others with --set")
    result = model.bifurcation(dict(vary), of=of, against=against, at=at)
    if plot is not None:
        result.plot(plot)
    emit(result, as_json, output)
