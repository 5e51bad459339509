"""Branches of equilibria as one parameter changes, and the bifurcations along them."""
