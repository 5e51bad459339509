"""The `compartc list` command."""

from __future__ import annotations

import json

import click

from compartc._cli.output import json_option


@click.command("list")
@json_option
def command(as_json: bool) -> None:
    """List the shipped specs, which any command takes by name."""
    from compartc._api.model import load
    from compartc._front.loading import shipped_specs

    specs = {name: load(path).description for name, path in shipped_specs().items()}
    if as_json:
        listed = [{"name": name, "description": description} for name, description in specs.items()]
        click.echo(json.dumps({"specs": listed}, indent=2))
    else:
        width = max(map(len, specs))
        click.echo("\n".join(f"{name:{width}}  {description}" for name, description in specs.items()))
