"""Compares the scenarios of a model, paired by parameter set and seed."""
