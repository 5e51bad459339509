"""Evaluates quantities over a grid of parameter values."""
