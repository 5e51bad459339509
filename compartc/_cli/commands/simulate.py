"""`compartc simulate`."""

from __future__ import annotations

import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from compartc._cli.options import model_options
from compartc._cli.output import json_option, table_and_plot_paths
from compartc._cli.run_options import FILE, printing_log, run_options

if TYPE_CHECKING:
    from compartc._api.model import Model
    from compartc._simulation.recorded import Recorded

# The most rows and columns that are printed for people.
_WINDOW = (1000, 50)


def _numbers(ctx: click.Context, param: click.Parameter, text: str | None) -> list[float] | None:
    try:
        return None if text is None else [float(number) for number in text.split(",")]
    except ValueError:
        raise click.BadParameter(f"{text!r} is not a list of numbers, such as 0.05,0.5,0.95") from None


@click.command("simulate")
@model_options
@run_options
@click.option("--summary", is_flag=True, help="Give the mean, sd and quantiles in place of the runs.")
@click.option("--quantiles", callback=_numbers, metavar="P,Q", help="The levels in a summary or a plot's bands.")
@click.option("--save-state", type=FILE, metavar="FILE", help="Save the state in which the runs end.")
@click.option("--dates", is_flag=True, help="Add a date column, for a spec with a start date.")
@json_option
@click.option("-o", "--output", type=FILE, metavar="FILE", help="Write csv, parquet, json, txt, md, tex or html.")
def command(
    model: Model,
    columns: tuple[str, ...],
    summary: bool,
    quantiles: list[float] | None,
    scheduler: str | None,
    plot: Path | None,
    log: bool,
    as_csv: bool,
    as_json: bool,
    output: Path | None,
    **options: Any,
) -> None:
    """Run a model as an ODE, an exact Markov chain or by tau-leaping."""
    from compartc._simulation.cluster import connected
    from compartc._simulation.options import QUANTILES, probabilities
    from compartc._simulation.recorded import TABLE_FORMATS
    from compartc._simulation.sheets import STREAMED

    output, plot = table_and_plot_paths(output, plot, as_csv, as_json, TABLE_FORMATS, log=log)
    if quantiles and not (summary or plot):
        raise click.UsageError("--quantiles needs --summary or --plot")
    if options["method"] is None:
        del options["method"]
    levels = probabilities(quantiles or QUANTILES)
    # All the runs are held in memory only if what is asked for needs them.
    is_flat = not (summary or as_json) and (output is None or output.suffix[1:].lower() in STREAMED)
    streams = is_flat and as_csv != bool(output)
    if streams:
        options |= {"output": output or sys.stdout.buffer, "summary": False if plot else None, "quantiles": levels}
    elif summary or (is_flat and plot and not output):
        options |= {"summary": True, "quantiles": levels}
    with connected(scheduler) as client, printing_log():
        result = model.simulate(columns=",".join(columns) if columns else None, client=client, **options)
    if not streams:
        _show(result, output, as_csv, as_json, as_table=summary or not plot)
    if plot:
        _plot(result, plot, log, None if summary else levels)


def _show(result: Recorded, output: Path | None, as_csv: bool, as_json: bool, as_table: bool) -> None:
    """Write the result to `output`, and print it. A table is printed only if nothing else is asked for."""
    from compartc._simulation.documents import json_pieces

    if output:
        result.save(output)
    if as_csv:
        result._write(sys.stdout.buffer)
    elif as_json:
        sys.stdout.buffer.writelines(json_pieces(result._document()))
    elif as_table and not output:
        click.echo(replace(result, _window=_WINDOW))
    if as_csv or output:
        # A flat table has no place for notes.
        for note in result._notes():
            click.echo(f"note: {note.text}", err=True)


def _plot(result: Any, path: Path, log: bool, levels: tuple[float, ...] | None) -> None:
    """Draw a few runs as paths, and many as bands at `levels`. Without `levels`, draw a summary as it is."""
    from compartc._simulation.trajectories import FEWEST_FOR_BANDS, Trajectories

    if levels and not isinstance(result, Trajectories):
        result = result._paths or result
    elif levels and result.runs >= FEWEST_FOR_BANDS:
        result = result.summary(levels)
    result.plot(path, log=log)
