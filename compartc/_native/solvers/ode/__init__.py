"""Solvers for ordinary differential equations: explicit and stiff methods in native code, and SciPy's BDF."""
