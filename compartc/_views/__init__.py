"""A model as its differential equations and as its Markov chain."""
