"""The stoichiometry of a flow: what one firing does to the compartments."""

from fractions import Fraction

from compartc._model.expression import Ref
from compartc._model.system import Flow


def net_changes(flow: Flow) -> dict[Ref, Fraction]:
    """Return the net change of each compartment that a firing changes, with the sources first."""
    changes: dict[Ref, Fraction] = {}
    for sign, side in ((-1, flow.sources), (1, flow.targets)):
        for count, compartment in side:
            changes[compartment] = changes.get(compartment, 0) + sign * count
    return {compartment: change for compartment, change in changes.items() if change}
