"""`compartc simulate`."""

from __future__ import annotations

import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from compartc._base.files import IMAGE_FORMATS
from compartc._cli.options import model_options
from compartc._cli.output import json_option

if TYPE_CHECKING:
    from compartc._api.model import Model
    from compartc._simulation.plan import Plan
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


def _levels(ctx: click.Context, param: click.Parameter, text: str | None) -> list[float] | None:
    try:
        return None if text is None else [float(level) for level in text.split(",")]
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
    default="ode",
    help="ODE (default), exact Markov chain, or tau-leaping.",
)
@click.option("--until", type=float, metavar="T", help="The last time.")
@click.option("--step", type=float, metavar="D", help="The time between rows.")
@click.option("--dt", type=float, metavar="H", help="The step of tau-leaping.")
@click.option("--rtol", type=float, help="The ODE's relative tolerance (1e-8).")
@click.option("--atol", type=float, help="The ODE's absolute tolerance (1e-10).")
@click.option("--runs", default="1", callback=_count, metavar="N", help="Stochastic runs, for each parameter set.")
@click.option("--seed", type=int, metavar="S", help="Fix the runs. Otherwise one is drawn and reported.")
@click.option("--threads", type=int, metavar="N", help="By default, one for each core.")
@click.option("--columns", multiple=True, metavar="A,B", help='Names, elements or formulas to record: "S,sum(I)".')
@click.option("--stop-when", metavar="CONDITION", help='Stop each run when this holds: "I == 0".')
@click.option("--summary", is_flag=True, help="Give the mean, sd and quantiles in place of the runs.")
@click.option("--quantiles", callback=_levels, metavar="P,Q", help="The levels in a summary or a plot's bands.")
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
    from compartc._simulation.options import Options
    from compartc._simulation.plan import plan
    from compartc._simulation.recorded import TABLE_FORMATS
    from compartc._simulation.simulate import check_writable

    if output and not plot and output.suffix[1:].lower() in IMAGE_FORMATS:
        plot, output = output, None
    if as_csv and as_json:
        raise click.UsageError("--csv and --json cannot share stdout")
    if log and not plot:
        raise click.UsageError("--log needs --plot")
    if options["quantiles"] and not (summary or plot):
        raise click.UsageError("--quantiles needs --summary or --plot")
    for path, formats in ((output, TABLE_FORMATS), (plot, IMAGE_FORMATS)):
        if path:
            check_writable(path, formats)
    planned = plan(model._system, Options(columns=",".join(columns) if columns else None, **options))
    if planned.seed is not None and options["seed"] is None:
        click.echo(f"seed {planned.seed} was drawn; --seed {planned.seed} repeats this", err=True)
    if planned.request.dt and options["dt"] is None:
        click.echo(f"dt {planned.request.dt:.12g} was chosen; --dt sets another", err=True)
    with connected(scheduler) as client:
        result = _tabulated(planned._replace(client=client), summary, output, as_csv, as_json, bool(plot))
    if result and plot:
        _plot(result, planned, plot, log)


def _tabulated(
    planned: Plan, summary: bool, output: Path | None, as_csv: bool, as_json: bool, plotting: bool
) -> Recorded | None:
    """Write and print what was asked for, holding all the runs only if that needs them."""
    from compartc._simulation import simulate
    from compartc._simulation.documents import json_pieces
    from compartc._simulation.sheets import STREAMED, csv_pieces
    from compartc._simulation.trajectories import FEWEST_FOR_BANDS

    streams = not (summary or as_json) and (output is None or output.suffix[1:].lower() in STREAMED)
    if streams and not as_csv and plotting and planned.runs >= FEWEST_FOR_BANDS:
        return simulate.summarised(planned, output)
    if streams and not plotting and as_csv != bool(output):
        if output:
            simulate.streamed(planned, output)
        else:
            sys.stdout.buffer.writelines(csv_pieces(simulate.sheets(planned)))
        return None
    result = simulate.summarised(planned) if summary else simulate.collected(planned)
    if output:
        result.save(output)
    if as_csv or as_json:
        sys.stdout.buffer.writelines(csv_pieces([result._sheet()]) if as_csv else json_pieces(result._document()))
    elif not output and (summary or not plotting):
        click.echo(replace(result, _window=_WINDOW))
    if as_csv or output:
        # A flat table has no place for them.
        for note in result._notes():
            click.echo(f"note: {note.text}", err=True)
    return result


def _plot(result: Any, planned: Plan, path: Path, log: bool) -> None:
    from compartc._simulation.trajectories import FEWEST_FOR_BANDS, Trajectories

    if isinstance(result, Trajectories) and result.runs >= FEWEST_FOR_BANDS:
        result = result.summary(planned.quantiles)
    result.plot(path, log=log)
