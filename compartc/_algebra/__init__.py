"""Exact algebra on models, through SymPy and within a time budget."""
