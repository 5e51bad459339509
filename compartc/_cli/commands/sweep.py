"""`compartc sweep`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from compartc._base.files import IMAGE_FORMATS
from compartc._cli.analysis_options import at_option, plot_option
from compartc._cli.options import TIME, Pair, model_options
from compartc._cli.output import emit, result_options

if TYPE_CHECKING:
    from compartc._api.model import Model


@click.command("sweep")
@model_options
@click.option(
    "--vary",
    type=Pair(),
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
@click.option("--until", type=TIME, metavar="T", help="When each run ends.")
@click.option("--step", type=TIME, metavar="D", help="The period over which `incidence` counts.")
@at_option
@click.option("--threads", type=int, metavar="N", help="Threads for runs; all cores by default.")
@click.option("--scheduler", metavar="ADDRESS", help="Run on a dask.distributed cluster.")
@plot_option
@click.option("--csv", "as_csv", is_flag=True, help="Print every row as CSV.")
@result_options
def command(
    model: Model,
    vary: tuple[tuple[str, str], ...],
    of: tuple[str, ...],
    scheduler: str | None,
    plot: Path | None,
    as_csv: bool,
    as_json: bool,
    output: Path | None,
    **options: Any,
) -> None:
    """Tabulate or plot a quantity over a grid of parameter values."""
    from compartc._document.result import FORMATS
    from compartc._simulation.cluster import connected
    from compartc._simulation.simulate import check_writable
    from compartc._sweep.request import check_plottable

    if len(dict(vary)) < len(vary):
        raise click.UsageError("--vary gives the same name twice")
    if as_csv and as_json:
        raise click.UsageError("choose one of --csv and --json")
    if output and not plot and output.suffix[1:].lower() in IMAGE_FORMATS:
        plot, output = output, None
    if plot:
        check_plottable(len(vary))
        check_writable(plot, IMAGE_FORMATS)
    if output:
        check_writable(output, FORMATS)
    with connected(scheduler) as client:
        result = model.sweep(dict(vary), ",".join(of or ["R0"]), client=client, **options)
    if plot:
        result.plot(plot)
    if as_csv:
        click.echo(result._rendered("csv"), nl=False)
    if output or as_json or not (plot or as_csv):
        emit(result, as_json, output)
