"""Refusals for models in which something other than infection feeds the infected compartments."""

from __future__ import annotations

import numpy as np

from compartc._analysis.invasion.populations import Populations, Transfers, scattered
from compartc._base.errors import AnalysisError, listing
from compartc._dynamics.jacobian import Dynamics
from compartc._dynamics.matrices import Mask, dense, rate_jacobian_matrix, stoichiometry_matrix
from compartc._dynamics.targets import Target, state_mask
from compartc._model.elements import split_element, state_names
from compartc._model.expression import Floats
from compartc._model.points import Ints


def refuse_inflows(dynamics: Dynamics, target: Target, state: Floats, rates: Floats) -> None:
    """Raise if the compartments that should stay empty do not at `state`, which has no infection."""
    if not np.isfinite(rates).all():
        row = int(np.argmin(np.isfinite(rates)))
        flow, time = dynamics.member_name(row), dynamics.time
        message = f"the rate of `{flow}` is {rates[row]} without infection, at t = {time:g}"
        hint = "look for a division by 0, the logarithm of 0, or a time outside the data (--at)"
        raise AnalysisError._of("E405", message, dynamics.flow_of(row).span, hint)
    watched = _watched(dynamics, target)
    if (found := _first_touching(dynamics, watched, rates != 0)) is None:
        return
    row = found
    change = dense(stoichiometry_matrix(dynamics)[watched][:, [row]])[:, 0] * rates[row]
    flow, name = dynamics.member_name(row), state_names(dynamics.system)[watched[np.argmax(np.abs(change))]]
    absent = state_mask(dynamics.system, target.absent)
    if change.max() <= 0:
        what = f"takes from `{name}` even when it is empty"
        hint = f"make the rate vanish with `{name}`, for example with `per capita`"
    else:
        what = f"feeds `{name}` when nobody is infected"
        hint = "make its rate depend on the infected; or, if these are imports, set their rate to 0"
        suspects = ~Transfers(dynamics, absent).susceptible | _exposed(dynamics, absent)
        if drivers := _drivers(dynamics, row, state, ~absent & suspects):
            hint = f"if {listing(drivers)} carries infection, list it as infected; otherwise {hint}"
    message = f"`{flow}` {what}, so there is no disease-free state"
    raise AnalysisError._of("E401", message, dynamics.flow_of(row).span, hint)


def refuse_relapse(dynamics: Dynamics, target: Target, groups: Populations) -> None:
    """Raise if infection comes back by itself from a compartment that is not listed."""
    unlisted = ~groups.kept & ~state_mask(dynamics.system, target.absent)
    if not unlisted.any():
        return
    state = np.where(unlisted, scattered(len(unlisted)), groups.probe)
    started = (dynamics.rates(state) != 0) & (groups.probe_rates == 0)
    if (row := _first_touching(dynamics, _watched(dynamics, target), started)) is not None:
        drivers = listing(_drivers(dynamics, row, state, unlisted)) or "a compartment"
        message = f"`{dynamics.member_name(row)}` brings infection back from {drivers}, not listed as infected"
        hint = f"add {drivers} to `{'reproduction' if target.flows else 'infected'}`"
        raise AnalysisError._of("E402", message, dynamics.flow_of(row).span, hint)


def _exposed(dynamics: Dynamics, absent: Mask) -> Mask:
    """Where contact with the infected takes people, as it does to a latent class that was left off the list."""
    moved, infected = stoichiometry_matrix(dynamics), np.flatnonzero(absent)
    state = np.where(absent, 0.0, scattered(len(absent)))
    driven = rate_jacobian_matrix(dynamics, state, infected) @ np.ones(len(infected)) > 0
    contact = driven & (abs(moved[infected]).sum(axis=0) == 0)
    return np.asarray((abs(moved) + moved) @ contact.astype(np.float64) > 0)


def _watched(dynamics: Dynamics, target: Target) -> Ints:
    """Imported cases do not disturb a number that is not about infection."""
    watched = target.absent if target.of_infection else target.compartments
    return np.flatnonzero(state_mask(dynamics.system, watched))


def _first_touching(dynamics: Dynamics, watched: Ints, among: Mask) -> int | None:
    found = np.flatnonzero((abs(stoichiometry_matrix(dynamics)[watched]).sum(axis=0) > 0) & among)
    return int(found[0]) if len(found) else None


def _drivers(dynamics: Dynamics, row: int, state: Floats, among: Mask) -> list[str]:
    """The compartments that raise a flow's rate."""
    columns, names = np.flatnonzero(among), state_names(dynamics.system)
    raising = columns[dense(rate_jacobian_matrix(dynamics, state, columns)[[row]])[0] > 0]
    return list(dict.fromkeys(split_element(names[at])[0] for at in raising))
