"""The `compartc explain` command."""

from __future__ import annotations

import re

import click

from compartc._base.errors import UsageError
from compartc._base.files import shipped


@click.command("explain")
@click.argument("code", required=False)
def command(code: str | None) -> None:
    """Explain an error or warning CODE, such as E201, or list them all."""
    page = shipped("docs/errors.md").read_text(encoding="utf-8")
    entries = {found[1]: found for found in re.finditer(r"(?ms)^### (\w+): (.*?)\n(.*?)(?=^##+ |\Z)", page)}
    if code is None:
        click.echo("\n".join(f"{name}  {entry[2]}" for name, entry in entries.items()))
        return
    wanted = re.sub(r"^(ERROR|WARNING)?\[|\]:?$", "", code.upper())
    if wanted not in entries:
        raise UsageError._of("E804", f"there is no code `{code}`", hint="`compartc explain` lists them all")
    text = re.sub(
        r"(?ms)^```\w*\n(.*?)^```\n", lambda block: re.sub(r"(?m)^(?=.)", "    ", block[1]), entries[wanted][3]
    )
    click.echo(f"{wanted}: {entries[wanted][2]}\n\n{text.strip(chr(10))}")
