"""Defines the options that say how a model is run, which `simulate` and `compare` share."""

from __future__ import annotations

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

from compartc._cli.options import TIME, Command

FILE = click.Path(path_type=Path)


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


def _flag(*names: str, **settings: Any) -> tuple[str, Callable[[Command], Command]]:
    return names[0], click.option(*names, **settings)


_OPTIONS = dict(
    [
        _flag(
            "--method",
            type=click.Choice(["ode", "ssa", "tau"]),
            help="ODE (default), exact Markov chain, or tau-leaping.",
        ),
        _flag("--from", "start", type=TIME, metavar="T", help="The time to begin at. By default the model's start."),
        _flag("--until", type=TIME, metavar="T", help="The last time."),
        _flag("--step", type=TIME, metavar="D", help="The time between rows."),
        _flag("--times", metavar="T1,T2", help="The times of the rows, in place of --step."),
        _flag("--dt", type=TIME, metavar="H", help="The step of tau-leaping."),
        _flag("--rtol", type=float, help="The ODE's relative tolerance (1e-8)."),
        _flag("--atol", type=float, help="The ODE's absolute tolerance (1e-10)."),
        _flag("--runs", default="1", callback=_count, metavar="N", help="Stochastic runs, for each parameter set."),
        _flag("--seed", type=int, metavar="S", help="Fix the runs. Otherwise one is drawn and reported."),
        _flag("--threads", type=int, metavar="N", help="By default, one for each core."),
        _flag("--columns", multiple=True, metavar="A,B", help='Names, elements or formulas to record: "S,sum(I)".'),
        _flag("--stop-when", metavar="CONDITION", help='Stop each run when this holds: "I == 0".'),
        _flag("--samples", callback=_samples, metavar="FILE|N", help="A table of parameter sets, or how many to draw."),
        _flag(
            "--vary",
            multiple=True,
            callback=_ranges,
            metavar="NAME=LO:HI[:log]",
            help="A range to draw from. Repeatable.",
        ),
        _flag(
            "--design", type=click.Choice(["lhs", "sobol"]), help="Draw a Latin hypercube (default) or Sobol points."
        ),
        _flag("--decimal", type=click.Choice(["point", "comma"]), help="The decimal mark in the file of --samples."),
        _flag("--state", type=FILE, metavar="FILE", help="Continue from a saved state."),
        _flag("--fit", type=FILE, metavar="FILE", help="Use the estimates of a saved fit, with their uncertainty."),
        _flag("--scheduler", metavar="ADDRESS", help="Run on a dask.distributed cluster."),
        _flag("--plot", type=FILE, metavar="FILE", help="Draw the result: png, svg or pdf."),
        _flag("--log", is_flag=True, help="Give the plot logarithmic axes."),
        _flag("--csv", "as_csv", is_flag=True, help="Print CSV, at full precision."),
    ]
)


def shared_run_options(*flags: str) -> list[Callable[[Command], Command]]:
    """Return some of the options of a run, for a command that takes only those."""
    return [_OPTIONS[flag] for flag in flags]


def run_options(function: Command) -> Command:
    """Add the options of a run, and those of its plot."""
    for option in reversed(_OPTIONS.values()):
        function = option(function)
    return function


@contextmanager
def printing_log() -> Iterator[None]:
    """Print on stderr what a simulation logs, such as the seed that it drew."""
    from compartc._simulation.options import LOG

    handler, level = logging.StreamHandler(sys.stderr), LOG.level
    LOG.addHandler(handler)
    LOG.setLevel(logging.INFO)
    try:
        yield
    finally:
        LOG.removeHandler(handler)
        LOG.setLevel(level)
