"""Utilities that every stage uses and that know nothing of models: errors, limits, files, locks and extras."""
