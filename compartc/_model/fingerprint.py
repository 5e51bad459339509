"""A fingerprint of a model's structure, by which a saved file recognises the model that it belongs to.

It is computed from the formulas as a spec would write them, so it does not depend on how they are held in
memory. Saved files hold it, so a change to the text that is hashed would stop them from opening.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Collection, Iterable

from compartc._model import expression as ex
from compartc._model.expression import Expr
from compartc._model.notation import bindings_text, text
from compartc._model.system import Assignment, At, Event, Every, Flow, Move, System, Term
from compartc._model.walk import dynamic_formulas, map_children, names, nodes_through_formulas


def fingerprint(system: System) -> dict[str, str]:
    """A hash of each part of the model that decides how a run proceeds, by the name of that part.

    It leaves out what may change between two periods of one run: the values of parameters, the contents of
    data files, initial values, outputs, scenarios, descriptions and the model's name.
    """
    return system.memo.get("fingerprint", lambda: _fingerprint(system))


def _fingerprint(system: System) -> dict[str, str]:
    read = names(*nodes_through_formulas(system, *dynamic_formulas(system)))
    parts: dict[str, object] = {
        "time unit and start date": [system.time_unit, system.start_date],
        "strata": sorted([index.name, *index.labels] for index in system.indices),
        "compartments": [[c.name, c.indices, c.signed] for c in system.compartments],
        "flows": [_flow(system, flow) for flow in system.flows],
        "formulas": {
            let.name: [bindings_text(let.domain, system), _text(system, let.value)]
            for let in system.lets
            if let.name in read
        },
        "events": [_event(system, event) for event in system.events],
    }
    # These parts are left out of a model that lacks them, so that a new kind of part keeps older files opening.
    optional = {
        "start time": system.start_time and str(system.start_time),
        "noises": {noise.name: _text(system, noise.sd) for noise in system.noises if noise.name in read},
    }
    return _hashed(parts | {name: part for name, part in optional.items() if part})


def observation_fingerprint(system: System, observed: Collection[str]) -> dict[str, str]:
    """A hash of each of the observations `observed`, with the formulas that it reads."""
    parts: dict[str, object] = {}
    for observation in (observation for observation in system.observations if observation.name in observed):
        name, arguments = observation.distribution
        read = names(*nodes_through_formulas(system, *arguments))
        formulas = {f.name: _text(system, f.value) for f in (*system.lets, *system.outputs) if f.name in read}
        texts = [bindings_text(observation.domain, system), name, *(_text(system, each) for each in arguments)]
        parts[f"observations of `{observation.name}`"] = [texts, formulas]
    return _hashed(parts)


def _hashed(parts: dict[str, object]) -> dict[str, str]:
    return {
        name: hashlib.sha256(json.dumps(part, sort_keys=True).encode()).hexdigest()[:16] for name, part in parts.items()
    }


def _flow(system: System, flow: Flow) -> list[object]:
    def side(terms: Iterable[Term]) -> list[str]:
        return [f"{count} {_text(system, compartment)}" for count, compartment in terms]

    stages = flow.stay.stages if flow.stay else None
    members = bindings_text(flow.domain, system)
    return [flow.name, members, side(flow.sources), side(flow.targets), _text(system, flow.rate), stages]


def _event(system: System, event: Event) -> list[object]:
    def action(given: Assignment | Move) -> list[str]:
        parts = (given.amount, given.source, given.target) if isinstance(given, Move) else (given.target, given.value)
        return [bindings_text(given.domain, system), *(_text(system, part) for part in parts)]

    trigger: list[object]
    match event.trigger:
        case At(times):
            trigger = ["at", *(_text(system, time) for time in times)]
        case Every(period, start, end):
            trigger = ["every", *(part and _text(system, part) for part in (period, start, end))]
        case when:
            trigger = ["when", _text(system, when.condition), when.at_start]
    return [event.name, bindings_text(event.domain, system), trigger, *map(action, event.actions)]


def _text(system: System, node: Expr) -> str:
    def without_paths(part: Expr) -> Expr:
        return ex.Ref(f"{part.kind}()") if isinstance(part, ex.Series) else map_children(part, without_paths)

    return text(without_paths(node), system)
