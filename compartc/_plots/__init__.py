"""Figures, drawn from plain arrays and labels."""
