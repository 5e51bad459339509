"""`compartc ratio`."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import click

from compartc._cli.analysis_options import at_option, hold_option, of_option
from compartc._cli.options import Settings, complete_model, settings_options
from compartc._cli.output import emit, result_options, show


@click.command("ratio")
@click.argument("model_name", metavar="MODEL", shell_complete=complete_model)
@settings_options
@click.option("--against", multiple=True, metavar="SCENARIO|NAME=VALUE", help="The baseline. Repeatable.")
@of_option
@hold_option
@at_option
@result_options
def command(
    model_name: str,
    settings: Settings,
    against: tuple[str, ...],
    of: str | None,
    hold: list[str],
    at: float | str | None,
    as_json: bool,
    output: Path | None,
) -> None:
    """Compare R0 in two scenarios, as a formula.

    --scenario applies to the numerator and --against to the baseline. --set and --init apply to both.
    """
    from compartc._api.model import load

    if not against and not settings.scenarios:
        raise click.UsageError("give --scenario or --against, so that there are two things to compare")
    model = load(model_name)
    show(model.warnings)
    baseline = replace(settings, scenarios=()).applied(model)
    for change in against:
        name, equals, value = change.rpartition("=")
        baseline = baseline.with_values({name.strip(): value}) if equals else baseline.with_scenario(change)
    emit(settings.applied(model).ratio(baseline, of=of, hold=hold, at=at), as_json, output)
