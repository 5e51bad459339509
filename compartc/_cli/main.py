"""The `compartc` program, which finds the command and turns errors into diagnostics and exit codes."""

from __future__ import annotations

import gc
import importlib
import os
import signal
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

import click

import compartc
from compartc._base.errors import Diagnostic, suggestion
from compartc._cli.output import reporting, show
from compartc._cli.streams import StdoutFailed, set_up_streams

# `--help` lists them in this order, which is the order in which a user meets them.
COMMANDS = (
    *("list", "new", "check", "fmt", "diagram", "equations", "transitions", "r0", "equilibria", "sensitivity"),
    *("threshold", "bifurcation", "ratio", "effective", "extinction", "simulate", "sweep", "compare"),
    *("likelihood", "fit", "compile", "report"),
    *("explain", "completion"),
)


class _Commands(click.Group):
    """A group that imports a command's module only when that command is used."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            if ctx.resilient_parsing:
                return None
            close = suggestion(cmd_name, COMMANDS)
            raise click.UsageError(f"No such command {cmd_name!r}" + (f": {close}" if close else "."), ctx)
        command: click.Command = importlib.import_module(f"compartc._cli.commands.{cmd_name}").command
        return command

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except BrokenPipeError:
            # The reader of a pipe that was named with `-o` has what it wanted.
            return 0


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(compartc.__version__, prog_name="compartc")
def program() -> None:
    """Diagram, ODEs, Markov chain and R0 from one compartmental model.

    MODEL is a .cmp or SBML file, or the name of a shipped spec. Try `compartc report sir`.
    """


def run(arguments: Sequence[str] | None = None) -> int:
    """Run one command line, and return its exit code."""

    def command() -> int:
        try:
            code = program.main(arguments, prog_name="compartc", standalone_mode=False)
        except click.ClickException as error:
            error.show()
            return error.exit_code
        except click.Abort:
            print("interrupted", file=sys.stderr)
            return 130
        return code if isinstance(code, int) else 0

    return reporting(command)


def main() -> NoReturn:
    """Run the program. Unlike the library, it owns its process and so may change the process's settings."""
    # NumPy would start a pool of threads that small models never use, at a cost to every command.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # At the default threshold, scanning a large spec's growing trees for cycles takes a third of `check`.
    gc.set_threshold(100_000)
    # SIGTERM unwinds the stack as Ctrl-C does, which removes a half-written file.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    set_up_streams()
    code = 0
    try:
        code = run()
        sys.stdout.flush()
    except KeyboardInterrupt:
        code = 130
    except StdoutFailed as failure:
        # A reader that closes its pipe, as `head` does, has what it wanted.
        if not failure.reader_left:
            show([Diagnostic("E802", f"cannot write the output: {failure.error.strerror}")])
            code = 1
    sys.exit(code)
