"""Prepares a model for a format that has no noise, no draws and no way to start at an equilibrium."""

from __future__ import annotations

from dataclasses import replace

from compartc._base.errors import listing, warn
from compartc._dynamics.start import with_stated_start
from compartc._model import expression as ex
from compartc._model.expression import Expr
from compartc._model.functions import built_in, is_draw
from compartc._model.passes.stages import unstage
from compartc._model.rewriting import map_event_formulas
from compartc._model.system import System
from compartc._model.walk import event_formulas, map_children, nodes


def exportable(system: System, target: str) -> System:
    """Return the model without stays, as `target` can hold it, and warn of each thing that is lost."""
    hint = "`compartc simulate` runs the whole model"
    if statements := (*system.observations, *system.priors):
        message = f"{target} has no observations or priors, so it leaves them out"
        warn("W705", message, statements[0].span, "`Model.log_density` gives them to other samplers")
    if system.noises:
        message = f"{target} has no noise, so {listing(noise.name for noise in system.noises)} is 1 there"
        warn("W705", message, system.noises[0].span, hint)
    if system.starts_at_equilibrium:
        message = f"{target} starts at the equilibrium of the present values, and does not follow other values"
        warn("W705", message, system.span, "export it again after changing a parameter")
    result = with_stated_start(system) if system.starts_at_equilibrium else unstage(system)
    draws = [node for event in system.events for node in nodes(*event_formulas(event)) if is_draw(node)]
    if not draws:
        return result
    warn("W705", f"{target} has no draws in events, so it uses their means", draws[0].span, hint)
    return replace(result, events=tuple(map_event_formulas(e, lambda node, _: _mean(node)) for e in result.events))


def _mean(node: Expr) -> Expr:
    node = map_children(node, _mean)
    return built_in(node.function).expand(node.arguments) if isinstance(node, ex.Call) and is_draw(node) else node
