"""Figures that are drawn from plain arrays and labels, with no knowledge of models."""
