"""Likelihoods, estimates, posteriors and forecasts from case data."""
