"""What follows from a model without simulating it: thresholds, equilibria and extinction."""
