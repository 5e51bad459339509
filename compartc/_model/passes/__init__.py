"""Rewritings that take a feature out of a model, so that no back end has to know it."""
