"""The `compartc` program: it finds the command, and turns faults into diagnostics and exit codes."""

from __future__ import annotations

import importlib
import io
import os
import signal
import sys
from collections.abc import Sequence
from typing import NoReturn

import click

import compartc
from compartc._base.errors import suggestion
from compartc._cli.output import reporting

# In the order of a model's life, which is the order of `--help`.
COMMANDS = (
    *("list", "new", "check", "fmt", "diagram", "equations", "transitions", "r0", "equilibria", "sensitivity"),
    *("threshold", "ratio", "effective", "extinction", "simulate", "sweep", "compile", "report"),
    *("explain", "completion"),
)


class _Commands(click.Group):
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
    # NumPy would start a pool of threads that small models never use, at a cost to every command.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    # Unwinding, as for Ctrl-C, removes a half-written file.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        code = run()
        sys.stdout.flush()
    except KeyboardInterrupt:
        code = 130
    except BrokenPipeError:
        # The reader, such as `head`, has what it wanted. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        code = 0
    sys.exit(code)
