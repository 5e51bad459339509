"""Defines the options that say how a model is compared with data, which `likelihood` and `fit` share."""

from __future__ import annotations

from typing import Any

import click

from compartc._cli.options import TIME, Command
from compartc._cli.run_options import FILE, shared_run_options


def _columns(ctx: click.Context, param: click.Parameter, texts: tuple[str, ...]) -> dict[str, str]:
    pairs = [text.partition("=") for text in texts]
    if wrong := [name for name, equals, heading in pairs if not (name and equals and heading)]:
        raise click.BadParameter(f"{wrong[0]!r} is not OBSERVATION=HEADING")
    return {name.strip(): heading.strip() for name, _, heading in pairs}


def _periods(ctx: click.Context, param: click.Parameter, texts: tuple[str, ...]) -> dict[str | None, Any]:
    pairs = (text.rpartition("=") for text in texts)
    return {name.strip() or None: TIME.convert(period, param, ctx) for name, _, period in pairs}


_OPTIONS = (
    click.argument("data", type=FILE),
    click.option(
        "--estimate",
        multiple=True,
        callback=lambda ctx, param, texts: ",".join(texts) or None,
        metavar="A,B",
        help="Parameters or their elements. By default, those that have a prior.",
    ),
    click.option("--time", metavar="HEADING", help="The column of times, if its heading does not say."),
    click.option(
        "--column",
        multiple=True,
        callback=_columns,
        metavar="NAME=HEADING",
        help="An observation's column. Repeatable.",
    ),
    click.option(
        "--period",
        multiple=True,
        callback=_periods,
        metavar="[NAME=]D",
        help="The time that a count covers. By default, that since the previous row.",
    ),
    click.option(
        "--dated-at",
        type=click.Choice(["start", "end"]),
        default="end",
        help="Whether a row is dated at its period's start or its end (default).",
    ),
    click.option("--since", type=TIME, metavar="T", help="Leave out earlier rows."),
    click.option("--until", type=TIME, metavar="T", help="Leave out later rows."),
    click.option("--decimal", type=click.Choice(["point", "comma"]), help="The decimal mark in DATA."),
    click.option(
        "--date-format", type=click.Choice(["day first", "month first", "excel dates"]), help="How DATA writes dates."
    ),
    click.option("--particles", type=int, metavar="N", help="The size of a particle filter. By default it is tuned."),
    *shared_run_options("--method", "--from", "--dt", "--rtol", "--atol", "--seed", "--threads", "--scheduler"),
)


def data_options(function: Command) -> Command:
    """Add DATA, the options that say how to read it, and those of the runs."""
    for option in reversed(_OPTIONS):
        function = option(function)
    return function
