"""A model's right-hand side as numbers: derivatives, conserved totals, eigenvalues and rest points."""
