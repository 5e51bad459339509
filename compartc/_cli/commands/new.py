"""The `compartc new` command."""

from __future__ import annotations

import contextlib
import os
import re
from pathlib import Path

import click

from compartc._base import files
from compartc._base.errors import Diagnostic, Source, UsageError, printable
from compartc._base.limits import SPEC_BYTES, TABLE_BYTES
from compartc._cli.options import complete_model
from compartc._cli.output import show
from compartc._front.decoding import decode, is_xml, read_bytes


@click.command("new")
@click.argument("name")
@click.option(
    "--from", "start", metavar="SPEC", shell_complete=complete_model, help="The spec to copy.  [default: sir]"
)
@click.option(
    "--equations",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="Make the spec from differential equations, such as dS/dt = Lambda - beta*S*I - mu*S.",
)
def command(name: str, start: str | None, equations: Path | None) -> None:
    """Write NAME.cmp, as a copy of a spec with the tables that it reads, or from differential equations."""
    if not os.path.basename(name).removesuffix(".cmp").strip(". "):
        raise UsageError._of("E805", f"`{name}` does not name a file", hint="write `compartc new NAME`")
    if equations is not None and start is not None:
        raise UsageError._of("E805", "a new spec comes either `--from` a spec or from `--equations`, not from both")
    target = Path(name if name.endswith(".cmp") else f"{name}.cmp")
    if os.path.lexists(target):
        raise _exists(target)
    copies = _copy(start or "sir", target) if equations is None else {target: _convert(equations, target)}
    # Every target is checked before anything is written.
    present = [path for path in copies if os.path.lexists(path)]
    for path in present:
        if read_bytes(path, TABLE_BYTES) != copies[path]:
            raise _exists(path)
    for path in (path for path in copies if path not in present):
        with contextlib.suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
        files.write(path, copies[path])
        click.echo(printable(f"wrote {path}"))


def _exists(path: Path) -> UsageError:
    return UsageError._of("E802", f"`{path}` already exists", hint="choose another name or folder, or remove it")


def _copy(start: str, target: Path) -> dict[Path, bytes]:
    """Return the contents of a copy of the spec `start` and of its tables, by the paths to write them to."""
    from compartc._front.loading import inputs, locate

    original = locate(start)
    data = read_bytes(original, SPEC_BYTES)
    if is_xml(data):
        hint = f"use `compartc compile {start} --to cmp -o {target}`"
        raise UsageError._of("E805", f"`{start}` is not a spec", hint=hint)
    copies = {target: _renamed(decode(data, str(original), []), target.stem).encode()}
    for table in inputs(original)[1:]:
        if table.is_relative_to(original.parent) and not table.relative_to(original.parent).is_absolute():
            copies[target.parent / table.relative_to(original.parent)] = read_bytes(table, TABLE_BYTES)
    return copies


def _convert(equations: Path, target: Path) -> bytes:
    from compartc._front.equations.conversion import spec_from_equations

    warnings: list[Diagnostic] = []
    text = decode(read_bytes(equations, SPEC_BYTES), str(equations), warnings)
    show(warnings)
    return spec_from_equations(Source(str(equations), text), equations.absolute().parent, target).encode()


def _renamed(text: str, stem: str) -> str:
    """Put the new file's name in the spec's `model` statement."""
    from compartc._front.writing import as_name

    return re.sub(r"(?m)^model[ \t]+\w+", f"model {as_name(stem)}", text, count=1)
