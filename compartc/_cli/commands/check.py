"""The `compartc check` command."""

from __future__ import annotations

import json

import click

from compartc._base.errors import CompartcError, Diagnostic, UsageError, printable
from compartc._cli.options import Settings, complete_model, settings_options
from compartc._cli.output import json_option, show
from compartc._cli.watch import watch_option, watching


@click.command("check")
@click.argument("models", nargs=-1, required=True, metavar="MODEL...", shell_complete=complete_model)
@settings_options
@json_option
@watch_option
def command(models: tuple[str, ...], settings: Settings, as_json: bool, watch: bool) -> int:
    """Show every error and warning in the models."""

    def once() -> int:
        found = [diagnostic for model in models for diagnostic in _check_model(model, settings, as_json)]
        if as_json:
            click.echo(json.dumps({"diagnostics": [diagnostic.to_dict() for diagnostic in found]}, indent=2))
        return int(any(diagnostic.severity == "error" for diagnostic in found))

    return watching(models, once) if watch else once()


def _check_model(name: str, settings: Settings, quiet: bool) -> tuple[Diagnostic, ...]:
    """Load a model and return its diagnostics. Unless `quiet`, print them with a summary line."""
    from compartc._api.model import load

    try:
        found = settings.applied(load(name)).warnings
    except UsageError:
        raise
    except CompartcError as error:
        found = error.diagnostics
    if not quiet:
        show(found)
        kinds = [diagnostic.severity for diagnostic in found]
        counts = [f"{n} {kind}{'s' * (n > 1)}" for kind in ("error", "warning") if (n := kinds.count(kind))]
        click.echo(printable(f"{name}: {', '.join(counts) or 'ok'}"), err="error" in kinds)
    return found
