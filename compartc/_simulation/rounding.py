"""Rounds initial states to whole numbers, for stochastic runs."""

from __future__ import annotations

import numpy as np

from compartc._base.errors import listing, warn
from compartc._model.elements import element_name, split_element, state_names
from compartc._model.expression import Floats
from compartc._model.passes.stages import stage_names, unstage
from compartc._model.system import System


def rounded(unstaged: System, initial: Floats) -> Floats:
    """Round each count, with halves going up. A signed compartment is not a count, so it stays as it is."""
    below = np.floor(initial)
    whole: Floats = below + (initial - below >= 0.5)
    for compartment in unstaged.compartments:
        if compartment.signed:
            slots = unstaged.slots[compartment.name]
            whole[..., slots] = initial[..., slots]
    return whole


def warn_of_rounding(system: System, initial: Floats, whole: Floats) -> bool:
    """Warn if rounding `initial` to `whole` changed any value, and return whether it did."""
    # 0.07 * 100 is 7 in a spec and a little above it in floats.
    changed = np.abs(whole - initial) > 1e-14 * np.abs(initial)
    if not changed.any():
        return False
    # The largest relative change matters most: one that leaves nobody infected, for instance.
    worst = np.argmax(np.abs(whole - initial) / np.where(changed, initial, np.inf))
    staged = {stages[0]: name for name, stages in stage_names(system).items()}
    elements = map(split_element, state_names(unstage(system)))
    names = [element_name(staged.get(name, name), labels) for name, labels in elements]
    name = names[worst % len(names)]
    values = f"`{name}` starts at {whole.flat[worst]:.15g}, not {initial.flat[worst]:.12g}"
    moved = np.flatnonzero(changed.reshape(-1, len(names)).any(axis=0))
    others = listing((names[at] for at in moved if names[at] != name), 5)
    spans = [given.span for given in system.initial if given.target.name == split_element(name)[0]]
    message = f"a stochastic run counts individuals, so {values}" + (others and f"; also rounded: {others}")
    warn("W561", message, spans[-1] if spans else None)
    return True
