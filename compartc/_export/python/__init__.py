"""Exports a model as a standalone Python module that needs only NumPy and SciPy."""

from compartc._export.python.module import python_module

__all__ = ["python_module"]
