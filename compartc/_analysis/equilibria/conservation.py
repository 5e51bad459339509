"""Which conserved totals single out the equilibria, and their weights as formulas of the parameters."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import sympy
from scipy.linalg import null_space, orth

from compartc._algebra.elimination import Elimination
from compartc._algebra.factoring import Field
from compartc._algebra.forms import is_zero
from compartc._algebra.steady import is_linear, terms
from compartc._algebra.symbols import Symbolic, Symbols, rational
from compartc._analysis.dynamics.jacobian import Dynamics
from compartc._analysis.dynamics.matrices import dense, stoichiometry_matrix
from compartc._analysis.dynamics.targets import state_mask
from compartc._analysis.dynamics.totals import Totals, conserved_totals, echelon
from compartc._model.expression import Floats
from compartc._model.stoichiometry import net_changes
from compartc._model.values import parameter_values
from compartc._model.walk import names

# A singular value below this, in a matrix whose cells are at most about 1, counts as 0.
_NEGLIGIBLE = 1e-9


def binding_totals(dynamics: Dynamics) -> Totals:
    """Return the conserved totals, without those that only give the ratio in which final compartments fill.

    If I leaves for R at the rate gamma and for D at the rate mu, then R - gamma / mu * D is conserved. That
    says which equilibrium one path reaches, and is not a population, so R and D are left free. A total is kept
    if it has no compartment without an outflow, if moves between compartments leave it unchanged, or if it is
    conserved at other values of the parameters too.
    """
    system, found = dynamics.system, conserved_totals(dynamics)
    sources = {term.compartment.name for flow in system.flows for term in flow.sources}
    final = ~state_mask(system, sources)
    if not found.weights[:, final].any():
        return found
    stoichiometry = dense(stoichiometry_matrix(dynamics))
    moves = stoichiometry[:, (stoichiometry > 0).any(axis=0) & (stoichiometry < 0).any(axis=0)]
    if not (found.weights @ moves).any():
        return found
    basis = orth(found.weights.T).T
    elsewhere = conserved_totals(Dynamics(system, _perturbed(dynamics), dynamics.time)).weights
    constraints = np.eye(len(final))[:, final], moves, null_space(elsewhere) if len(elsewhere) else np.eye(len(final))
    kept = np.vstack([_annihilating(basis, constraint) for constraint in constraints])
    span = orth(kept.T, _NEGLIGIBLE).T if len(kept) else kept
    if len(span) == len(basis):
        return found
    weights, pivots = echelon(span)
    whole = np.round(weights)
    return Totals(np.where(np.abs(weights - whole) <= 1e-8 * np.abs(whole), whole, weights), pivots)


def _annihilating(basis: Floats, columns: Floats) -> Floats:
    """Return a basis of the combinations w of the rows of `basis` for which w @ columns is 0."""
    square = np.linalg.qr(np.vstack([(basis @ columns).T, np.zeros((len(basis),) * 2)]), mode="r")
    _, sizes, directions = np.linalg.svd(square)
    return np.asarray(directions[sizes <= _NEGLIGIBLE] @ basis)


def _perturbed(dynamics: Dynamics) -> dict[str, Floats]:
    """Return the parameters with each one that follows no other scaled by its own random factor."""
    random, given = np.random.default_rng(0), {}
    for parameter in dynamics.system.parameters:
        if parameter.name in dynamics.parameters and not (parameter.value and names(parameter.value)):
            value = dynamics.parameters[parameter.name]
            given[parameter.name] = value * random.uniform(0.8, 0.95, value.shape)
    return parameter_values(dynamics.system, given, faults=[])


def symbolic_weights(
    symbols: Symbols, given: Mapping[str, Symbolic], weights: Sequence[Symbolic], pivot: int
) -> list[Symbolic] | None:
    """Return the weights with which a total is conserved for all values of the parameters not in `given`.

    `weights` are those at the present values, and only their zeros and the 1 at `pivot` are taken as general.
    The result is None if the total is conserved at special values only, as when births equal deaths.
    """
    system, translation = symbols.system, symbols.at(given)
    state = [symbols[compartment.name] for compartment in system.compartments]
    position = {symbol.name: k for k, symbol in enumerate(state)}

    def rate_of_change(trial: Sequence[Symbolic]) -> list[tuple[Symbolic, Symbolic]]:
        """Return each flow's effect on the total with its rate, for the flows that have an effect."""
        effects = (
            (sympy.Add(*(rational(n) * trial[position[ref.name]] for ref, n in net_changes(flow).items())), flow)
            for flow in system.flows
        )
        return [(effect, translation.formula(flow.rate)) for effect, flow in effects if effect != 0]

    if is_zero(sympy.Add(*(effect * rate for effect, rate in rate_of_change(weights)))):
        return list(weights)
    trial = [w if w == 0 or k == pivot else sympy.Dummy(f"weight{k:04}") for k, w in enumerate(weights)]
    unknowns = [weight for weight in trial if weight.is_Symbol]
    # The coefficient of each distinct function of the state must vanish.
    equations: dict[Symbolic, Symbolic] = {}
    for effect, rate in rate_of_change(trial):
        for coefficient, part in terms(rate, state):
            for inner, simple in terms(sympy.expand_mul(part) if is_linear(part, state) else part, state):
                equations[simple] = equations.get(simple, 0) + effect * coefficient * inner
    field = Field(unknowns, equations.values())
    for branch in Elimination(field, len(unknowns)).branches(map(field.of, equations.values())):
        if len(branch.values) == len(unknowns):
            return [branch.values[weight].expression() if weight.is_Symbol else weight for weight in trial]
    return None
