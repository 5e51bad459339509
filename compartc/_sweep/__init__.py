"""A quantity over a grid of parameter values."""
