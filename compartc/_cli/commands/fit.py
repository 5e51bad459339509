"""The `compartc fit` command."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from compartc._cli.data_options import data_options
from compartc._cli.options import model_options
from compartc._cli.output import emit, result_options, table_and_plot_paths
from compartc._cli.run_options import FILE, shared_run_options

if TYPE_CHECKING:
    from compartc._api.model import Model

_PLOT = "Draw {}: png, svg or pdf."


@click.command("fit")
@model_options
@click.option("--bayes", is_flag=True, help="Sample the posterior, in place of maximum likelihood.")
@click.option("--profile", is_flag=True, help="Give profile-likelihood intervals, in place of Wald's.")
@data_options
@click.option("--starts", type=int, metavar="N", help="The searches for the maximum: 8, or 4 for `tau` and `ssa`.")
@click.option("--chains", type=int, metavar="N", help="The chains of a posterior (4).")
@click.option("--draws", type=int, metavar="N", help="The draws in each chain: 1000, or as many as a filter needs.")
@click.option("--plot", type=FILE, metavar="FILE", help=_PLOT.format("the data against the predictive bands"))
@click.option("--plot-residuals", type=FILE, metavar="FILE", help=_PLOT.format("the residuals"))
@click.option("--plot-profiles", type=FILE, metavar="FILE", help=_PLOT.format("the profiles"))
@click.option("--plot-pairs", type=FILE, metavar="FILE", help=_PLOT.format("the draws of each pair of parameters"))
@shared_run_options("--log")[0]
@result_options
def command(
    model: Model,
    data: Path,
    scheduler: str | None,
    plot: Path | None,
    log: bool,
    as_json: bool,
    output: Path | None,
    **options: Any,
) -> None:
    """Estimate parameters from DATA.

    `-o fit.json` saves the fit, which simulate, compare, r0 and report then take as --fit.
    """
    from compartc._simulation.cluster import connected

    # A file that cannot be written must be found out before a long fit, and not after it.
    output, plot = table_and_plot_paths(output, plot, False, as_json, log=log)
    plots = {"data": plot} | {kind: options.pop(f"plot_{kind}") for kind in ("residuals", "profiles", "pairs")}
    for path in filter(None, plots.values()):
        table_and_plot_paths(None, path, False, False)
    if plots["profiles"] and not options["profile"]:
        raise click.UsageError("--plot-profiles needs --profile")
    if output and output.resolve() == data.resolve():
        raise click.UsageError("-o names the file of the data, which the fit would replace")
    with connected(scheduler) as client, warnings.catch_warnings():
        # ArviZ 0.23 announces its successor when it is imported.
        warnings.filterwarnings("ignore", category=FutureWarning, module="arviz")
        fit = model.fit(data, client=client, **options)
    emit(fit, as_json, output)
    if output and not as_json:
        emit(fit, False, None)
    for kind, path in plots.items():
        if path:
            fit.plot(path, kind=kind, log=log)
