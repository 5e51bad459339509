"""The --watch flag, which runs a command again whenever a model or its data is saved."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable
from pathlib import Path

import click

from compartc._cli.output import reporting

watch_option = click.option("--watch", is_flag=True, help="Run again whenever the spec or its data changes.")

_POLL_SECONDS = 0.2


def watching(models: Iterable[str], once: Callable[[], int | None]) -> int:
    """Call `once` now and after every change, until Ctrl-C. An error is shown and does not end the loop."""
    from compartc._front.loading import inputs, locate

    specs = [locate(model) for model in models]
    try:
        while True:
            files = [path for spec in specs for path in inputs(spec)]
            seen = _file_stamps(files)
            reporting(once)
            click.echo(f"[{time.strftime('%H:%M:%S')}] watching for changes; Ctrl-C stops", err=True)
            while _file_stamps(files) == seen:
                time.sleep(_POLL_SECONDS)
            # An editor may save in several steps.
            time.sleep(_POLL_SECONDS)
    except KeyboardInterrupt:
        return 0


def _file_stamps(files: list[Path]) -> list[tuple[int, int] | None]:
    """Give each file's modification time and size, or None if it cannot be read."""

    def stamp(path: Path) -> tuple[int, int] | None:
        try:
            status = path.stat()
        except (OSError, ValueError):
            return None
        return status.st_mtime_ns, status.st_size

    return [stamp(path) for path in files]
