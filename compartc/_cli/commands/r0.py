"""`compartc r0`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import click

from compartc._cli.analysis_options import at_option, period_option, types_option
from compartc._cli.options import model_options
from compartc._cli.output import emit, result_options
from compartc._cli.run_options import shared_run_options

if TYPE_CHECKING:
    from compartc._api.model import Model


@click.command("r0")
@model_options
@click.option("--name", metavar="NAME", help="A `reproduction` number of the spec, in place of R0.")
@click.option("--steps", is_flag=True, help="Show F, V and F V^-1.")
@types_option
@click.option("--invader", multiple=True, metavar="COMPARTMENTS", help="Give the invasion number of this strain.")
@at_option
@period_option
@shared_run_options("--fit")[0]
@result_options
def command(
    model: Model,
    name: str | None,
    steps: bool,
    types: list[str],
    invader: tuple[str, ...],
    at: float | str | None,
    period: float | str | None,
    fit: Path | None,
    as_json: bool,
    output: Path | None,
) -> None:
    """Derive R0, as a formula and a number."""
    result = model.r0(name, steps=steps, types=types, at=at, fit=fit, period=period, invader=",".join(invader) or ())
    emit(result, as_json, output)
