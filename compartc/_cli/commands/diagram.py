"""The `compartc diagram` command."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Literal

import click

from compartc._base.errors import printable
from compartc._cli.options import model_options
from compartc._cli.views import default_file
from compartc._cli.watch import watch_option

if TYPE_CHECKING:
    from compartc._api.model import Model

_OUTPUT = "An svg, png, pdf or dot file. The default is the model's name with .svg."


@click.command("diagram")
@model_options
@click.option("-o", "--output", type=click.Path(path_type=Path), metavar="FILE", help=_OUTPUT)
@click.option(
    "--labels",
    type=click.Choice(["rates", "names", "none"]),
    default="rates",
    show_default=True,
    help="What to write on arrows.",
)
@click.option("--no-births-and-deaths", is_flag=True, help="Hide the arrows from and to the outside.")
@click.option("--expand", is_flag=True, help="A box for each stratum and each stage.")
@watch_option
def command(
    model: Model,
    output: Path | None,
    labels: Literal["rates", "names", "none"],
    no_births_and_deaths: bool,
    expand: bool,
) -> None:
    """Draw the flow diagram."""
    path = output or default_file(model.name, "svg")
    model.diagram(labels=labels, births_and_deaths=not no_births_and_deaths, expand=expand).save(path)
    click.echo(printable(f"wrote {path}"), err=True)
