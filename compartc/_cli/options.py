"""Defines the argument and the options that every command with a model shares."""

from __future__ import annotations

import functools
import glob
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import click
from click.shell_completion import CompletionItem

from compartc._cli.output import show
from compartc._cli.watch import watching

if TYPE_CHECKING:
    from compartc._api.model import Model

Command = Callable[..., Any]


class Pair(click.ParamType):  # type: ignore[type-arg]
    """The type of an option of the form NAME=VALUE."""

    name = "NAME=VALUE"

    def convert(self, value: str, param: click.Parameter | None, ctx: click.Context | None) -> tuple[str, str]:
        # A label may hold `=`, as in `S[">=65"]=10`.
        after_labels = value.find("]") + 1 if "[" in value.partition("=")[0] else 0
        name, equals, given = value[after_labels:].partition("=")
        if not equals or not given.strip() or not (value[:after_labels] + name).strip():
            self.fail(f"{value!r} is not of the form NAME=VALUE, such as beta=0.4", param, ctx)
        if re.search(r",\s*\w+\s*=(?!=)", given) and '"' not in given:
            self.fail(f"{value!r} has several names: repeat the option for each", param, ctx)
        return (value[:after_labels] + name).strip(), given.strip()


class _Time(click.ParamType):  # type: ignore[type-arg]
    """The type of an option that takes a time or a duration.

    Anything but a number stays text, because only the model can give a date or a formula its value.
    """

    name = "time"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float | str:
        try:
            return float(value)
        except ValueError:
            return str(value)


TIME = _Time()


@dataclass(frozen=True)
class Settings:
    """The changes that the command line makes to a model."""

    scenarios: tuple[str, ...]
    values: tuple[tuple[str, str], ...]
    initial: tuple[tuple[str, str], ...]
    infected: str | None

    def applied(self, model: Model) -> Model:
        """Return `model` with the changes made: the scenarios first, then `--set`, then `--init`."""
        if self.infected is not None:
            model = model.with_infected(name.strip() for name in self.infected.split(","))
        for scenario in self.scenarios:
            model = model.with_scenario(scenario)
        for values in _grouped(self.values):
            model = model.with_values(values)
        for values in _grouped(self.initial):
            model = model.with_init(values)
        return model


def _grouped(pairs: tuple[tuple[str, str], ...]) -> list[dict[str, str]]:
    """Split settings into as few mappings as keep their order, starting a new one when a name comes again.

    Ranges are checked after each mapping, so settings that are only valid together should share one.
    """
    groups: list[dict[str, str]] = []
    for name, value in pairs:
        if not groups or name in groups[-1]:
            groups.append({})
        groups[-1][name] = value
    return groups


def complete_model(ctx: click.Context, param: click.Parameter, incomplete: str) -> list[CompletionItem]:
    """Offer shell completions for MODEL: shipped specs and files."""
    from compartc._front.loading import shipped_specs

    specs = [name for name in shipped_specs() if name.startswith(incomplete)]
    # A shell offers either words or files, so files that could be meant are offered as words.
    files = sorted(glob.glob(glob.escape(incomplete) + "*")) if specs else []
    return [CompletionItem(name) for name in specs + files] or [CompletionItem(incomplete, type="file")]


def settings_options(function: Command) -> Command:
    """Add --scenario, --set, --init and --infected, which the function gets as one `settings`."""

    @click.option("--scenario", "scenarios", multiple=True, metavar="NAME", help="Use a scenario of the spec.")
    @click.option("--set", "values", type=Pair(), multiple=True, help="Set a parameter. Repeatable.")
    @click.option("--init", "initial", type=Pair(), multiple=True, help="Set an initial value. Repeatable.")
    @click.option("--infected", metavar="A,B", help="The compartments that carry infection.")
    @functools.wraps(function)
    def command(scenarios: Any, values: Any, initial: Any, infected: str | None, **rest: Any) -> Any:
        return function(settings=Settings(scenarios, values, initial, infected), **rest)

    return command


def model_options(function: Command) -> Command:
    """Add MODEL and its settings; the function gets the loaded `model`.

    With `watch_option` below this decorator, --watch runs the function again whenever the model changes.
    """

    @click.argument("model_name", metavar="MODEL", shell_complete=complete_model)
    @settings_options
    @functools.wraps(function)
    def command(model_name: str, settings: Settings, watch: bool = False, **rest: Any) -> Any:
        from compartc._api.model import load

        def once() -> Any:
            model = load(model_name)
            show(model.warnings)
            return function(model=settings.applied(model), **rest)

        return watching([model_name], once) if watch else once()

    return command
