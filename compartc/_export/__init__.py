"""Exports models as standalone programs."""
