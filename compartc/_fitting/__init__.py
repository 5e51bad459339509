"""Fits a model to data, and forecasts from the fit."""
