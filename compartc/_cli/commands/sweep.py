"""`compartc sweep`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from compartc._cli.analysis_options import at_option, by_name, period_option, plot_option, run_quantity_options
from compartc._cli.options import Pair, model_options
from compartc._cli.output import emit_table, result_options, table_and_plot_paths

if TYPE_CHECKING:
    from compartc._api.model import Model


@click.command("sweep")
@model_options
@click.option(
    "--vary",
    type=Pair(),
    callback=by_name,
    multiple=True,
    required=True,
    metavar="P=LO:HI:N",
    help="N values of a parameter or an initial value; or P=LO:HI:N:log, or P=A,B,C. Repeatable.",
)
@click.option(
    "--of",
    multiple=True,
    metavar="QUANTITY",
    help="R0 (the default), another threshold number, extinction, equilibrium(X), peak(X), peak_time(X) "
    "or final(X). Repeatable.",
)
@at_option
@period_option
@run_quantity_options
@plot_option
@click.option("--csv", "as_csv", is_flag=True, help="Print every row as CSV.")
@result_options
def command(
    model: Model,
    vary: dict[str, str],
    of: tuple[str, ...],
    scheduler: str | None,
    plot: Path | None,
    as_csv: bool,
    as_json: bool,
    output: Path | None,
    **options: Any,
) -> None:
    """Tabulate or plot a quantity over a grid of parameter values."""
    from compartc._simulation.cluster import connected
    from compartc._sweep.request import check_plottable

    output, plot = table_and_plot_paths(output, plot, as_csv, as_json)
    if plot:
        check_plottable(len(vary))
    with connected(scheduler) as client:
        result = model.sweep(vary, ",".join(of or ["R0"]), client=client, **options)
    if plot:
        result.plot(plot)
    emit_table(result, as_csv, as_json, output, is_wanted=not plot)
