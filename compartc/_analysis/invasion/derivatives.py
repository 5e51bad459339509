"""The derivatives of the flow rates by the infected compartments, at a state without infection."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from compartc._analysis.invasion.inflows import refuse_inflows
from compartc._analysis.invasion.populations import Transfers, scattered
from compartc._base.errors import AnalysisError
from compartc._dynamics.jacobian import TRACE, Dynamics
from compartc._dynamics.matrices import Mask, Matrix, rate_jacobian_matrix, scaled_rows, stoichiometry_matrix
from compartc._dynamics.targets import Target
from compartc._model.expression import Floats
from compartc._model.points import Ints


class RateJacobian(NamedTuple):
    # A row for each flow member, and a column for each infected compartment.
    jacobian: Matrix
    # Whether some row is a limit, because the chain rule meets 0/0 when nobody is infected.
    has_limits: bool


def rate_jacobian(
    dynamics: Dynamics, target: Target, transfers: Transfers, state: Floats, infected: Ints
) -> RateJacobian:
    """Differentiate the rates, and confirm that each is close to linear when only a few are infected.

    The share of patients who get a bed, `min(demand, free) / demand`, is 0/0 without infection but tends to 1.
    For a rate that reads such a share, the derivative is the limit of its derivatives as the infected vanish.
    """
    spread = 10 ** (4 * scattered(len(infected)) - 2)
    directions = np.array([spread, 1 / spread]) * transfers.can_be_occupied(state)[infected]
    jacobian = rate_jacobian_matrix(dynamics, state, infected)
    wrong = _mispredicted(dynamics, state, infected, jacobian, directions)
    jacobian = zero_non_finite(jacobian)
    if not wrong.any():
        return RateJacobian(jacobian, False)
    refuse_inflows(dynamics, target, state, dynamics.rates(state))
    limits = _limit(dynamics, state, infected, directions)
    jacobian = scaled_rows(jacobian, ~wrong) + scaled_rows(limits, wrong)
    if (wrong := _mispredicted(dynamics, state, infected, jacobian, directions, rounding=1e-14)).any():
        member = int(np.argmax(wrong))
        message = (
            f"the rate of `{dynamics.member_name(member)}` has no derivative at the disease-free state, "
            f"so {target.name} is not defined"
        )
        hint = "near 0 a rate must be linear in the infected: look for a power below 1, a jump or an empty divisor"
        raise AnalysisError._of("E405", message, dynamics.flow_of(member).span, hint)
    return RateJacobian(jacobian, True)


def zero_non_finite(jacobian: Matrix) -> Matrix:
    """Set infinite and NaN derivatives to 0, in place.

    They belong to flows that do not change the infected, and 0 times infinity would put NaN into F.
    """
    cells = jacobian if isinstance(jacobian, np.ndarray) else jacobian.data
    cells[~np.isfinite(cells)] = 0.0
    return jacobian


def _limit(dynamics: Dynamics, state: Floats, columns: Ints, directions: Floats) -> Matrix:
    """The derivatives that are the same along two directions of approach. The others are rounding, or tend to 0."""
    near = np.tile(state, (2, 1))
    near[:, columns] = TRACE * directions
    first, second = (zero_non_finite(rate_jacobian_matrix(dynamics, point, columns)) for point in near)
    return first * (1e-9 * abs(first) - abs(first - second) > 0)


def _mispredicted(
    dynamics: Dynamics, state: Floats, infected: Ints, jacobian: Matrix, directions: Floats, rounding: float = 0.0
) -> Mask:
    """The flow members that change the infected, and whose rates with a few cases are not what `jacobian` predicts.

    An error of up to `rounding` times the largest rate is allowed.
    """
    relevant = np.asarray(abs(stoichiometry_matrix(dynamics)[infected]).sum(axis=0) > 0)

    def quotients(size: float) -> Floats:
        states = np.tile(state, (2, 1))
        states[:, infected] = size * directions
        return dynamics.rates(states) / size

    with np.errstate(all="ignore"):
        expected, allowed = (jacobian @ directions.T).T, 1e-4 * (abs(jacobian) @ directions.T).T
        allowed += rounding and rounding * np.abs(expected).max(initial=0.0)
        error = np.abs(quotients(1e-100) - expected)
        wrong = relevant & ~((error <= allowed) & np.isfinite(expected))
        if wrong.any():
            # A power above 1 approaches its derivative slowly, and 1 - exp(-x) rounds to 0 for a tiny x.
            wrong &= ~(error < 0.5 * np.abs(quotients(1e-30) - expected))
            for size in (1e-12, 1e-9, 1e-6, 1e-3):
                wrong &= ~((np.abs(quotients(size) - expected) <= 100 * allowed) & np.isfinite(expected))
    return np.asarray(wrong.any(axis=0))
