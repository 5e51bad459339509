"""The `compartc report` command."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from compartc._base.errors import printable
from compartc._cli.analysis_options import at_option
from compartc._cli.options import TIME, model_options
from compartc._cli.run_options import shared_run_options
from compartc._cli.views import default_file
from compartc._cli.watch import watch_option

if TYPE_CHECKING:
    from compartc._api.model import Model

_OUTPUT = "The HTML file. The default is the model's name with .html."


@click.command("report")
@model_options
@click.option("-o", "--output", type=click.Path(path_type=Path), metavar="FILE", help=_OUTPUT)
@at_option
@click.option(
    "--until", type=TIME, metavar="T", help="The end of the plots. The default is when the model has settled."
)
@click.option("--runs", type=int, metavar="N", help="Stochastic runs. The default is up to 200.")
@click.option("--seed", type=int, default=1, show_default=True, help="The seed of the stochastic runs.")
@shared_run_options("--fit")[0]
@watch_option
def command(model: Model, output: Path | None, **options: Any) -> None:
    """Put every analysis on one HTML page that works offline."""
    path = output or default_file(model.name, "html")
    model.report(path, **options)
    click.echo(printable(f"wrote {path}"), err=True)
