"""The distributions of observations and priors. Each has one record."""

from __future__ import annotations

from typing import NamedTuple


class DistributionKind(NamedTuple):
    """What a distribution means. `arguments` names its arguments in the order in which a spec gives them."""

    arguments: tuple[str, ...]
    for_observations: bool = False
    for_priors: bool = False


DISTRIBUTIONS: dict[str, DistributionKind] = {
    "normal": DistributionKind(("mean", "sd"), for_observations=True, for_priors=True),
    "lognormal": DistributionKind(("meanlog", "sdlog"), for_observations=True, for_priors=True),
    "poisson": DistributionKind(("mean",), for_observations=True),
    "negative_binomial": DistributionKind(("mean", "size"), for_observations=True),
    "binomial": DistributionKind(("n", "p"), for_observations=True),
    "beta_binomial": DistributionKind(("n", "p", "size"), for_observations=True),
    "rounded_normal": DistributionKind(("mean", "sd"), for_observations=True),
    "gamma": DistributionKind(("shape", "rate"), for_priors=True),
    "exponential": DistributionKind(("rate",), for_priors=True),
    "beta": DistributionKind(("a", "b"), for_priors=True),
    "uniform": DistributionKind(("low", "high"), for_priors=True),
}
