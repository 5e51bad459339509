"""Finds the models to compare, and the quantities to compare them by."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import reduce

from compartc._base.errors import UsageError
from compartc._model.settings import with_scenario
from compartc._model.stoichiometry import net_changes
from compartc._model.system import System

BASELINE = "baseline"


def comparison_error(message: str, hint: str | None = None) -> UsageError:
    return UsageError._of("E480", message, hint=hint)


def scenario_models(system: System, given: Iterable[tuple[str, System | None]]) -> dict[str, System]:
    """Return the unchanged model and then each scenario. A name without a model is a scenario of the spec.

    `masks+vaccine` applies two of them in turn. If nothing is given, every scenario of the spec is compared.
    """
    declared = [scenario.name for scenario in system.scenarios]
    models = {BASELINE: system}
    for name, model in list(given) or [(name, None) for name in declared]:
        if name == BASELINE and (model is not None or name in declared):
            hint = "rename it, or make it the model that the others are compared with: --scenario baseline"
            raise comparison_error("`baseline` stands for the unchanged model, so no scenario can have that name", hint)
        if name in models and name != BASELINE:
            raise comparison_error(f"the scenario `{name}` is given twice")
        if name != BASELINE:
            models[name] = model or reduce(with_scenario, map(str.strip, name.split("+")), system)
    if len(models) == 1:
        raise comparison_error(
            "there is no scenario to compare", "add a line such as `scenario masks: beta = beta / 2`"
        )
    _require_one_calendar(models)
    return models


def _require_one_calendar(models: Mapping[str, System]) -> None:
    calendars = {name: (model.time_unit, model.start_date, model.start_time) for name, model in models.items()}
    for name in (name for name, calendar in calendars.items() if calendar != calendars[BASELINE]):
        raise comparison_error(f"`{name}` counts time differently from the baseline", "give both the same `time` line")


def default_quantities(system: System) -> list[str]:
    """Return the final count of each flow that takes the uninfected into an infected compartment."""
    names = []
    for flow in system.flows:
        changes = net_changes(flow).items()
        infects = sum(change for ref, change in changes if ref.name in system.infected) > 0
        if infects and any(change < 0 and ref.name not in system.infected for ref, change in changes):
            names.append(flow.group or flow.name)
    if not names:
        hint = 'name a quantity, as in --of "final(cumulative(infection))" or --of "peak(I)"'
        raise comparison_error("the model has no flow into an `infected` compartment to count cases by", hint)
    return [f"final(cumulative({name}))" for name in dict.fromkeys(names)]
