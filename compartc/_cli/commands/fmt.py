"""The `compartc fmt` command."""

from __future__ import annotations

from functools import partial
from pathlib import Path

import click

from compartc._base import files
from compartc._base.errors import Diagnostic, Source, Span, SpecError, printable
from compartc._base.limits import SPEC_BYTES
from compartc._cli.output import reporting


@click.command("fmt")
@click.argument("specs", nargs=-1, required=True, metavar="FILE...", type=click.Path(path_type=Path))
@click.option("--check", is_flag=True, help="Change nothing; exit with 1 if a file is not in the standard layout.")
def command(specs: tuple[Path, ...], check: bool) -> int:
    """Put specs in the standard layout, in place. Comments stay."""
    return max([reporting(partial(_format, path, check)) for path in specs])


def _format(path: Path, check: bool) -> int:
    """Format one file, or only test it if `check`, and return the exit code."""
    from compartc._front.decoding import decode, read_bytes
    from compartc._front.syntax.formatting import formatted

    old, encoding_warnings = read_bytes(path, SPEC_BYTES), list[Diagnostic]()
    source = Source(str(path), decode(old, str(path), encoding_warnings))
    text = formatted(source).replace("\n", "\r\n" if b"\r" in old else "\n")
    try:
        # The code page was a guess, so only writing it back the same way is sure to lose nothing.
        new = text.encode("cp1252" if encoding_warnings else "utf-8")
    except UnicodeEncodeError:
        message = f"`{path}` is in an unknown encoding, and rewriting it would lose characters"
        raise SpecError._of("E121", message, Span(source, 1), "save it as UTF-8") from None
    if new == old:
        return 0
    if not check:
        files.write(path, new)
    click.echo(printable(f"{path}: {'is not in the standard layout' if check else 'formatted'}"))
    return int(check)
