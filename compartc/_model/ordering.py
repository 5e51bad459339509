"""The topological sort of formulas, which puts each after those that it reads."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeVar

from compartc._base.errors import Diagnostic
from compartc._model.system import Formula, Parameter
from compartc._model.walk import names

Valued = TypeVar("Valued", Parameter, Formula)


def topological_order(formulas: Sequence[Valued], errors: list[Diagnostic]) -> tuple[Valued, ...]:
    """Sort formulas by dependency, and add an error to `errors` for every cycle.

    The spec's own order is kept, except that a formula moves up when an earlier one reads it. `graphlib` would
    reorder freely, and would stop at the first cycle.
    """
    by_name = {formula.name: formula for formula in formulas}
    rank = {name: position for position, name in enumerate(by_name)}

    def inputs(name: str) -> list[str]:
        """Return the formulas that `name` reads, with the one to visit first at the end."""
        value = by_name[name].value
        return sorted(names(value) & rank.keys(), key=rank.__getitem__, reverse=True) if value else []

    done: dict[str, Valued] = {}
    for root in by_name:
        path: dict[str, list[str]] = {} if root in done else {root: inputs(root)}
        while path:
            name, unvisited = next(reversed(path.items()))
            if not unvisited:
                done[name] = by_name[name]
                path.popitem()
                continue
            read: str = unvisited.pop()
            if read in path:
                cycle: list[str] = [*list(path)[list(path).index(read) :], read]
                shown = " -> ".join(cycle if len(cycle) < 12 else [*cycle[:5], "...", *cycle[-5:]])
                hint = "give one of them a value that does not depend on the others"
                errors.append(Diagnostic("E203", f"`{read}` depends on itself: {shown}", by_name[read].span, hint))
            elif read not in done:
                path[read] = inputs(read)
    return tuple(done.values())
