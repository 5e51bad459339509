"""The `compartc sensitivity` command."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from compartc._cli.analysis_options import at_option, by_name, period_option, plot_option, run_quantity_options
from compartc._cli.options import Pair, model_options
from compartc._cli.output import emit, result_options

if TYPE_CHECKING:
    from compartc._api.model import Model


@click.command("sensitivity")
@model_options
@click.option(
    "--of",
    default="R0",
    metavar="NAME",
    help="A threshold number, `extinction`, or the endemic value of a compartment or an output. "
    "With --global, any quantity of `sweep`.",
)
@click.option("--elements", is_flag=True, help="Vary each element of a table, not the table as a whole.")
@at_option
@click.option("--global", "global_", type=click.Choice(["prcc", "sobol"]), help="Vary parameters over whole ranges.")
@click.option(
    "--vary",
    type=Pair(),
    callback=by_name,
    multiple=True,
    metavar="P=LO:HI",
    help="A range, or P=LO:HI:log. Repeatable.",
)
@click.option("--samples", type=int, metavar="N", help="The points of the design. Default: 1024.")
@click.option("--seed", type=int, metavar="N", help="Fix the design.")
@period_option
@run_quantity_options
@plot_option
@result_options
def command(
    model: Model,
    of: str,
    vary: dict[str, str],
    scheduler: str | None,
    plot: Path | None,
    as_json: bool,
    output: Path | None,
    **options: Any,
) -> None:
    """Rank the parameters by their effect on R0, or on another result."""
    from compartc._simulation.cluster import connected

    with connected(scheduler) as client:
        result = model.sensitivity(of, vary=vary or None, client=client, **options)
    if plot is not None:
        from compartc._plots.figure import save

        save(result.plot(), plot)
    emit(result, as_json, output)
