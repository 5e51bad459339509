"""`compartc simulate`."""

from __future__ import annotations

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from compartc._base.files import IMAGE_FORMATS
from compartc._cli.options import TIME, model_options
from compartc._cli.output import json_option

if TYPE_CHECKING:
    from compartc._api.model import Model
    from compartc._simulation.recorded import Recorded

# The most rows and columns that are printed for people.
_WINDOW = (1000, 50)
_FILE = click.Path(path_type=Path)


def _count(ctx: click.Context, param: click.Parameter, text: str) -> float:
    """A whole number, which may be written as 1e6."""
    try:
        return int(text) if text.isdecimal() else float(text)
    except ValueError:
        raise click.BadParameter(f"{text!r} is not a number") from None


def _samples(ctx: click.Context, param: click.Parameter, text: str | None) -> float | Path | None:
    try:
        return None if text is None else _count(ctx, param, text)
    except click.BadParameter:
        return Path(text or "")


def _numbers(ctx: click.Context, param: click.Parameter, text: str | None) -> list[float] | None:
    try:
        return None if text is None else [float(number) for number in text.split(",")]
    except ValueError:
        raise click.BadParameter(f"{text!r} is not a list of numbers, such as 0.05,0.5,0.95") from None


def _ranges(ctx: click.Context, param: click.Parameter, texts: tuple[str, ...]) -> dict[str, Any] | None:
    ranges = {}
    for text in texts:
        name, _, given = (part.strip() for part in text.rpartition("="))
        try:
            low, high = map(float, given.removesuffix(":log").split(":"))
        except ValueError:
            name = ""
        if not name:
            raise click.BadParameter(f"{text!r} is not NAME=LO:HI or NAME=LO:HI:log; --samples gives the number")
        if name in ranges:
            raise click.BadParameter(f"{name!r} has two ranges")
        ranges[name] = (low, high, "log") if given.endswith(":log") else (low, high)
    return ranges or None


@click.command("simulate")
@model_options
@click.option(
    "--method",
    type=click.Choice(["ode", "ssa", "tau"]),
    help="ODE (default), exact Markov chain, or tau-leaping.",
)
@click.option("--from", "start", type=TIME, metavar="T", help="The time to begin at. By default the model's start.")
@click.option("--until", type=TIME, metavar="T", help="The last time.")
@click.option("--step", type=TIME, metavar="D", help="The time between rows.")
@click.option("--times", metavar="T1,T2", help="The times of the rows, in place of --step.")
@click.option("--dt", type=TIME, metavar="H", help="The step of tau-leaping.")
@click.option("--rtol", type=float, help="The ODE's relative tolerance (1e-8).")
@click.option("--atol", type=float, help="The ODE's absolute tolerance (1e-10).")
@click.option("--runs", default="1", callback=_count, metavar="N", help="Stochastic runs, for each parameter set.")
@click.option("--seed", type=int, metavar="S", help="Fix the runs. Otherwise one is drawn and reported.")
@click.option("--threads", type=int, metavar="N", help="By default, one for each core.")
@click.option("--columns", multiple=True, metavar="A,B", help='Names, elements or formulas to record: "S,sum(I)".')
@click.option("--stop-when", metavar="CONDITION", help='Stop each run when this holds: "I == 0".')
@click.option("--summary", is_flag=True, help="Give the mean, sd and quantiles in place of the runs.")
@click.option("--quantiles", callback=_numbers, metavar="P,Q", help="The levels in a summary or a plot's bands.")
@click.option("--samples", callback=_samples, metavar="FILE|N", help="A table of parameter sets, or how many to draw.")
@click.option(
    "--vary",
    multiple=True,
    callback=_ranges,
    metavar="NAME=LO:HI[:log]",
    help="A range to draw from. Repeatable.",
)
@click.option("--design", type=click.Choice(["lhs", "sobol"]), help="Draw a Latin hypercube (default) or Sobol points.")
@click.option("--decimal", type=click.Choice(["point", "comma"]), help="The decimal mark in the file of --samples.")
@click.option("--save-state", type=_FILE, metavar="FILE", help="Save the state in which the runs end.")
@click.option("--state", type=_FILE, metavar="FILE", help="Continue from a saved state.")
@click.option("--scheduler", metavar="ADDRESS", help="Run on a dask.distributed cluster.")
@click.option("--dates", is_flag=True, help="Add a date column, for a spec with a start date.")
@click.option("--plot", type=_FILE, metavar="FILE", help="Draw the result: png, svg or pdf.")
@click.option("--log", is_flag=True, help="Give the plot logarithmic axes.")
@click.option("--csv", "as_csv", is_flag=True, help="Print CSV, at full precision.")
@json_option
@click.option("-o", "--output", type=_FILE, metavar="FILE", help="Write csv, parquet, json, txt, md, tex or html.")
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
    from compartc._simulation.simulate import check_writable

    if output and not plot and output.suffix[1:].lower() in IMAGE_FORMATS:
        plot, output = output, None
    if as_csv and as_json:
        raise click.UsageError("--csv and --json cannot share stdout")
    if log and not plot:
        raise click.UsageError("--log needs --plot")
    if quantiles and not (summary or plot):
        raise click.UsageError("--quantiles needs --summary or --plot")
    for path, formats in ((output, TABLE_FORMATS), (plot, IMAGE_FORMATS)):
        if path:
            check_writable(path, formats)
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
    with connected(scheduler) as client, _printing_log():
        result = model.simulate(columns=",".join(columns) if columns else None, client=client, **options)
    if not streams:
        _show(result, output, as_csv, as_json, as_table=summary or not plot)
    if plot:
        _plot(result, plot, log, None if summary else levels)


@contextmanager
def _printing_log() -> Iterator[None]:
    """Print on stderr what `Model.simulate` logs, such as the seed that it drew."""
    from compartc._simulation.options import LOG

    handler, level = logging.StreamHandler(sys.stderr), LOG.level
    LOG.addHandler(handler)
    LOG.setLevel(logging.INFO)
    try:
        yield
    finally:
        LOG.removeHandler(handler)
        LOG.setLevel(level)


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
