"""The Markov chain of a model: exact simulation, and tau-leaping."""

from compartc._native.solvers.stochastic.simulator import stochastic_simulator

__all__ = ["stochastic_simulator"]
