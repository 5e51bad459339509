"""Simulators of a model's Markov chain: the direct method, the dependency graph and tau-leaping."""
