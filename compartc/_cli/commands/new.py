"""The `compartc new` command."""

from __future__ import annotations

import contextlib
import os
import re
from pathlib import Path

import click

from compartc._base import files
from compartc._base.errors import UsageError, printable
from compartc._base.limits import SPEC_BYTES, TABLE_BYTES
from compartc._cli.options import complete_model


@click.command("new")
@click.argument("name")
@click.option(
    "--from",
    "start",
    default="sir",
    metavar="SPEC",
    shell_complete=complete_model,
    help="The spec to copy.",
    show_default=True,
)
def command(name: str, start: str) -> None:
    """Write NAME.cmp, a copy of a spec to start from, with the tables that it reads."""
    from compartc._front.decoding import decode, is_xml, read_bytes
    from compartc._front.loading import inputs, locate

    if not os.path.basename(name).removesuffix(".cmp").strip(". "):
        raise UsageError._of("E805", f"`{name}` does not name a file", hint="write `compartc new NAME`")
    original, target = locate(start), Path(name if name.endswith(".cmp") else f"{name}.cmp")
    data = read_bytes(original, SPEC_BYTES)
    if is_xml(data):
        raise UsageError._of(
            "E805", f"`{start}` is not a spec", hint=f"use `compartc compile {start} --to cmp -o {target}`"
        )
    copies = {target: _renamed(decode(data, str(original), []), target.stem).encode()}
    for table in inputs(original)[1:]:
        if table.is_relative_to(original.parent) and not table.relative_to(original.parent).is_absolute():
            copies[target.parent / table.relative_to(original.parent)] = read_bytes(table, TABLE_BYTES)
    # Every target is checked before anything is written.
    present = [path for path in copies if os.path.lexists(path)]
    for path in present:
        if path == target or read_bytes(path, TABLE_BYTES) != copies[path]:
            raise UsageError._of("E802", f"`{path}` already exists", hint="choose another name or folder, or remove it")
    for path in (path for path in copies if path not in present):
        with contextlib.suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
        files.write(path, copies[path])
        click.echo(printable(f"wrote {path}"))


def _renamed(text: str, stem: str) -> str:
    """Put the new file's name in the spec's `model` statement."""
    from compartc._front.writing import as_name

    return re.sub(r"(?m)^model[ \t]+\w+", f"model {as_name(stem)}", text, count=1)
