"""The weights of conserved totals as formulas of the parameters."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import sympy

from compartc._algebra.elimination import Elimination
from compartc._algebra.factoring import Field
from compartc._algebra.forms import is_zero
from compartc._algebra.steady import is_linear, terms
from compartc._algebra.symbols import Symbolic, Symbols, rational
from compartc._model.stoichiometry import net_changes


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
