"""Options that the commands about threshold numbers share."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

import click

from compartc._base.files import IMAGE_FORMATS, extension
from compartc._cli.options import TIME


def _check_plot_extension(ctx: click.Context, param: click.Parameter, path: Path | None) -> Path | None:
    """Refuse a wrong extension before the work, not after it."""
    if path is not None:
        extension(path, IMAGE_FORMATS)
    return path


def _split_names(ctx: click.Context, param: click.Parameter, given: tuple[str, ...]) -> list[str]:
    """Split lists of names at commas, except where a comma in brackets is part of an element's name."""
    return [name.strip() for part in given for name in ([part] if "[" in part else part.split(","))]


def by_name(ctx: click.Context, param: click.Parameter, pairs: tuple[tuple[str, str], ...]) -> dict[str, str]:
    """Collect the values of a repeated `--vary`, in which each name may occur once."""
    if len(dict(pairs)) < len(pairs):
        raise click.UsageError("--vary gives the same name twice")
    return dict(pairs)


at_option = click.option(
    "--at", type=TIME, metavar="T", help="Freeze a model that depends on time at T. Default: its start."
)
period_option = click.option(
    "--period", type=TIME, metavar="T", help="Use the periodic R0, of seasons and events that repeat every T from --at."
)
of_option = click.option("--of", metavar="NAME", help="A `reproduction` number of the spec, in place of R0.")
hold_option = click.option(
    "--hold",
    multiple=True,
    callback=_split_names,
    metavar="PARAM",
    help="Keep a parameter from following its formula.",
)
types_option = click.option(
    "--type",
    "types",
    multiple=True,
    callback=_split_names,
    metavar="COMPARTMENT",
    help="Give its type reproduction number.",
)
plot_option = click.option(
    "--plot",
    type=click.Path(path_type=Path),
    callback=_check_plot_extension,
    metavar="FILE",
    help="Draw a png, svg or pdf.",
)


def run_quantity_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add the options of a command that measures quantities such as `peak(I)` at many points."""
    for option in (
        click.option("--scheduler", metavar="ADDRESS", help="Run on a dask.distributed cluster."),
        click.option("--threads", type=int, metavar="N", help="Threads for runs; all cores by default."),
        click.option("--step", type=TIME, metavar="D", help="The period over which `incidence` counts."),
        click.option("--until", type=TIME, metavar="T", help="When each run ends."),
    ):
        command = option(command)
    return command
