"""The `compartc compare` command."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from compartc._cli.analysis_options import at_option
from compartc._cli.options import model_options
from compartc._cli.output import emit_table, result_options, table_and_plot_paths
from compartc._cli.run_options import printing_log, run_options

if TYPE_CHECKING:
    from compartc._api.model import Model


@click.command("compare")
@model_options
@click.argument("compared", metavar="[SCENARIO]...", nargs=-1)
@click.option(
    "--of",
    multiple=True,
    metavar="QUANTITY",
    help="final(X), peak(X), peak_time(X), R0, extinction or equilibrium(X). By default, all infections. Repeatable.",
)
@run_options
@at_option
@result_options
def command(
    model: Model,
    compared: tuple[str, ...],
    of: tuple[str, ...],
    columns: tuple[str, ...],
    scheduler: str | None,
    plot: Path | None,
    log: bool,
    as_csv: bool,
    as_json: bool,
    output: Path | None,
    **options: Any,
) -> None:
    """Compare scenarios with the unchanged model.

    With no SCENARIO, all those of the spec are compared. `a+b` applies two together.
    """
    from compartc._simulation.cluster import connected

    output, plot = table_and_plot_paths(output, plot, as_csv, as_json, log=log)
    with connected(scheduler) as client, printing_log():
        result = model.compare(
            *compared, of=",".join(of) or None, columns=",".join(columns) or None, client=client, **options
        )
    if plot:
        result.plot(plot, log=log)
    emit_table(result, as_csv, as_json, output, is_wanted=True)
