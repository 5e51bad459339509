"""Ordinary differential equations: an explicit solver in native code, and SciPy for stiff problems."""
