"""Ensembles: from a user's options to the simulators, and from their rows to results and files."""
